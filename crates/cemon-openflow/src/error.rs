use crate::Version;

/// Why some bytes are not a message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("at byte {offset}: expected {expected}, found {found}")]
#[non_exhaustive]
pub struct DecodeError {
    /// Bytes from the start of the message.
    pub offset: usize,
    /// What the protocol asks for at this place.
    pub expected: String,
    /// What stands there.
    pub found: String,
}

/// Why a message cannot be put on the wire.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodeError {
    /// The version has no way to say this.
    #[error("OpenFlow {version} cannot express {what}")]
    Unsupported {
        /// The version asked for.
        version: Version,
        /// The part of the message that it lacks.
        what: &'static str,
    },
    /// A length does not fit its 16-bit field.
    #[error("{0} bytes do not fit in one message")]
    TooLong(usize),
}
