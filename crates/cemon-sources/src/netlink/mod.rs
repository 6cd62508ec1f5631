//! Netlink's messages and attributes, and the few requests that CeMon sends. Each of those only reads.

mod devices;
mod families;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};

pub use self::devices::Device;
pub(crate) use self::families::attributes_of;
pub use self::families::{Family, datapath_of, family_of, port_of};

const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NetlinkError {
    #[error("a netlink message is cut short")]
    Malformed,
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Refused(i32),
}

fn message(kind: u16, is_dump: bool, payload: &[u8]) -> Vec<u8> {
    let flags = NLM_F_REQUEST | if is_dump { NLM_F_DUMP } else { 0 };
    [&(16 + payload.len() as u32).to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], payload]
        .concat()
}

/// An attribute, with its padding.
pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let padding = &[0; 3][..value.len().wrapping_neg() % 4];
    [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value, padding].concat()
}

/// Hands each answer in a datagram to `visit`. Returns whether the dump is over.
pub fn each_answer(mut datagram: &[u8], mut visit: impl FnMut(&[u8])) -> Result<bool, NetlinkError> {
    while !datagram.is_empty() {
        let message = NetlinkBuffer::new(datagram).map_err(|_| NetlinkError::Malformed)?;
        if [NLMSG_DONE, NLMSG_ERROR].contains(&message.message_type()) {
            let code = message.payload().first_chunk().map_or(0, |&code| i32::from_ne_bytes(code));
            return if code < 0 { Err(NetlinkError::Refused(code.saturating_neg())) } else { Ok(true) };
        }
        visit(message.payload());
        datagram = datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(false)
}

/// Each attribute's type and value. `None` if one is cut short.
pub(crate) fn attributes(bytes: &[u8]) -> Option<impl Iterator<Item = (u16, &[u8])>> {
    Some(NlasIterator::new(bytes).ok()?.map(|attribute| (attribute.kind_bare(), attribute.value())))
}

pub(crate) fn find(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes)?.find(|&(own, _)| own == kind).map(|(_, value)| value)
}

/// A number in the machine's byte order.
pub(crate) fn native(value: &[u8]) -> Option<u32> {
    value.first_chunk().map(|&bytes| u32::from_ne_bytes(bytes))
}

fn name(value: &[u8]) -> String {
    String::from_utf8_lossy(value.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}
