//! The LLDP frames that find links.

use cemon_openflow::{Dpid, PortNo};

use super::{Network, Place};
use crate::base::{Endpoint, LLDP};

/// The "nearest bridge" address, which no conforming bridge forwards.
const DESTINATION: [u8; 6] = [0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e];
const CHASSIS: u8 = 1;
const PORT: u8 = 2;
const TIME_TO_LIVE: u8 = 3;
const PORT_DESCRIPTION: u8 = 4;
const ORGANISATION: u8 = 127;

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
fn elements(frame: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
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

/// The port that sent another controller's probe: the one that the probe names, or else the one with its Ethernet source.
pub(super) fn sender(network: &Network, frame: &[u8]) -> Option<Place> {
    named_sender(frame).find_map(|sender| network.place(sender)).or_else(|| {
        let ports =
            network.ids().flat_map(|switch| network[switch].ports.values().map(move |state| (switch, &state.port)));
        let mut owners = ports.filter(|(_, port)| frame.get(6..12) == Some(&port.address));
        owners.next().filter(|_| owners.next().is_none()).map(|(switch, port)| Place { switch, port: port.number })
    })
}

/// The ports that a probe names, the surest first.
pub(super) fn named_sender(frame: &[u8]) -> impl Iterator<Item = Endpoint> {
    // OpenDaylight's port ids are hexadecimal, but it spells the whole port in decimal as well.
    let whole = elements(frame).find_map(|(_, value)| {
        let text = String::from_utf8_lossy(value);
        let (dpid, port) = text.split_once("openflow:")?.1.split_once(':')?;
        Some(Endpoint { dpid: Dpid(dpid.parse().ok()?), port: PortNo(number(port, 10)?.try_into().ok()?) })
    });
    let by_parts = elements(frame).filter_map(|(kind, value)| {
        let (dpid, radix) = named_switch(kind, value)?;
        let id = element(frame, PORT)?.get(1..)?;
        let text = std::str::from_utf8(id).ok().zip(radix).and_then(|(id, radix)| u32::from_str_radix(id, radix).ok());
        let binary = || (id.len() <= 4).then(|| id.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)));
        Some(Endpoint { dpid, port: PortNo(text.or_else(binary)?) })
    });
    whole.into_iter().chain(by_parts)
}

/// The number at the start of a text.
fn number(text: &str, radix: u32) -> Option<u64> {
    u64::from_str_radix(text.split(|c: char| !c.is_digit(radix)).next()?, radix).ok()
}

/// The switch that an element names, and the radix in which its controller spells ports, if it does.
fn named_switch(kind: u8, value: &[u8]) -> Option<(Dpid, Option<u32>)> {
    let text = String::from_utf8_lossy(value);
    // These are the spellings of Ryu and POX, of OpenDaylight, and of ONOS.
    let spelled = [("dpid:", 16, 10), ("openflow:", 10, 16), ("of:", 16, 10)]
        .into_iter()
        .find_map(|(prefix, radix, of_ports)| Some((Dpid(number(text.split_once(prefix)?.1, radix)?), Some(of_ports))));
    spelled.or_else(|| match (kind, value) {
        // Floodlight has the bytes of the id under the identifier of OpenFlow.
        (ORGANISATION, [0x00, 0x26, 0xe1, 0, id @ ..]) => Some((Dpid(u64::from_be_bytes(id.try_into().ok()?)), None)),
        // Faucet has its digits under the start of its own Ethernet address, which is one of local scope.
        (ORGANISATION, [first, _, _, 1, id @ ..]) if first & 2 != 0 => {
            Some((Dpid(std::str::from_utf8(id).ok()?.parse().ok()?), Some(10)))
        }
        _ => None,
    })
}

#[test]
fn the_probes_of_each_controller_name_their_port() {
    type Elements<'a> = &'a [(u8, &'a [u8])];
    let named = |elements: Elements| {
        let mut frame = vec![0; 14];
        elements.iter().for_each(|&(kind, value)| frame.extend([kind << 1, value.len() as u8].iter().chain(value)));
        named_sender(&frame).next().map(|sender| (sender.dpid.0, sender.port.0))
    };
    let mac: (u8, &[u8]) = (CHASSIS, b"\x04\0\0\0\0\0\x1a");
    let probes: [(&str, Elements); 8] = [
        ("Ryu", &[(CHASSIS, b"\x07dpid:000000000000001a"), (PORT, b"\x02\0\0\0\x10")]),
        ("POX", &[(CHASSIS, b"\x07dpid:1a"), (PORT, b"\x0216")]),
        ("ONOS", &[mac, (PORT, b"\x02\0\0\0\x10"), (ORGANISATION, b"\xa4\x23\x05\x02of:000000000000001a")]),
        ("newer ONOS", &[mac, (PORT, b"\x0216"), (ORGANISATION, b"\xa4\x23\x05\x02of:000000000000001a")]),
        ("OpenDaylight", &[mac, (PORT, b"\x0710"), (5, b"openflow:26"), (ORGANISATION, b"\0\x26\xe1\0openflow:26:16")]),
        ("older OpenDaylight", &[mac, (PORT, b"\x0710"), (5, b"openflow:26")]),
        ("Floodlight", &[mac, (PORT, b"\x02\0\x10"), (ORGANISATION, b"\0\x26\xe1\0\0\0\0\0\0\0\0\x1a")]),
        ("Faucet", &[mac, (PORT, b"\x0516"), (ORGANISATION, b"\x0e\0\0\x0126")]),
    ];
    probes.iter().for_each(|(controller, elements)| assert_eq!(named(elements), Some((26, 16)), "{controller}"));
    assert_eq!(named(&[mac, (PORT, b"\x05eth0")]), None);
}
