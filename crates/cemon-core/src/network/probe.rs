//! The LLDP frames that find links.

use cemon_openflow::{Dpid, PortNo};

use super::Endpoint;

pub(crate) const LLDP: u16 = 0x88cc;
/// The "nearest bridge" address, which no conforming bridge forwards.
const DESTINATION: [u8; 6] = [0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e];
const CHASSIS: u8 = 1;
const PORT: u8 = 2;
const TIME_TO_LIVE: u8 = 3;
const PORT_DESCRIPTION: u8 = 4;

pub(crate) fn is_lldp(frame: &[u8]) -> bool {
    frame.get(12..14) == Some(&LLDP.to_be_bytes())
}

/// A probe from a port, spelled as Ryu spells its own, with the nonce as the port's description.
pub(crate) fn write(from: Endpoint, address: [u8; 6], nonce: u64) -> Vec<u8> {
    let mut frame = [&DESTINATION[..], &address, &LLDP.to_be_bytes()].concat();
    let mut element = |kind: u8, value: &[u8]| frame.extend([kind << 1, value.len() as u8].iter().chain(value));
    element(CHASSIS, format!("\x07dpid:{}", from.dpid).as_bytes());
    element(PORT, &[&[2], &from.port.0.to_be_bytes()[..]].concat());
    element(TIME_TO_LIVE, &[0, 10]);
    element(PORT_DESCRIPTION, format!("cemon:{nonce:016x}").as_bytes());
    element(0, &[]);
    frame
}

/// The kind and the value of each element.
pub(super) fn elements(frame: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut rest = frame.get(14..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (&header, after) = rest.split_first_chunk().filter(|(header, _)| header[0] >> 1 != 0)?;
        let value;
        (value, rest) = after.split_at_checked(usize::from(u16::from_be_bytes(header) & 0x1ff))?;
        Some((header[0] >> 1, value))
    })
}

fn element(frame: &[u8], kind: u8) -> Option<&[u8]> {
    elements(frame).find(|&(found, _)| found == kind).map(|(_, value)| value)
}

/// The sender and the nonce of one of CeMon's probes.
pub(crate) fn read(frame: &[u8]) -> Option<(Endpoint, u64)> {
    let hex = |bytes: &[u8]| u64::from_str_radix(std::str::from_utf8(bytes).ok()?, 16).ok();
    let dpid = Dpid(hex(element(frame, CHASSIS)?.strip_prefix(b"\x07dpid:")?)?);
    let port = PortNo(u32::from_be_bytes(element(frame, PORT)?.get(1..)?.try_into().ok()?));
    Some((Endpoint { dpid, port }, hex(element(frame, PORT_DESCRIPTION)?.strip_prefix(b"cemon:")?)?))
}
