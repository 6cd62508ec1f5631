use std::fmt;

/// A version of the protocol that this crate speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Version {
    /// OpenFlow 1.0.
    V1_0,
    /// OpenFlow 1.3.
    V1_3,
    /// OpenFlow 1.4.
    V1_4,
    /// OpenFlow 1.5.
    V1_5,
}

impl Version {
    /// Every version, oldest first.
    pub const ALL: &[Self] = &[Self::V1_0, Self::V1_3, Self::V1_4, Self::V1_5];

    /// The number in a message's first byte.
    pub fn wire(self) -> u8 {
        match self {
            Self::V1_0 => 1,
            Self::V1_3 => 4,
            Self::V1_4 => 5,
            Self::V1_5 => 6,
        }
    }

    /// The version with this number in a message's first byte.
    pub fn from_wire(number: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|version| version.wire() == number)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "1.{}", self.wire() - 1)
    }
}
