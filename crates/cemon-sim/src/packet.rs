use std::net::IpAddr;
use std::rc::Rc;

use cemon_core::{Selection, Time};
use cemon_openflow::{Field, Match};
use etherparse::{ArpOperation, ArpPacket, IpNumber, PacketBuilder};

/// What the packets of one flow share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FiveTuple {
    /// The source address.
    pub src: IpAddr,
    /// The destination address, of the same family.
    pub dst: IpAddr,
    /// The IP protocol.
    pub proto: u8,
    /// The source port; 0 if the protocol has none.
    pub src_port: u16,
    /// The destination port; 0 if the protocol has none.
    pub dst_port: u16,
}

impl FiveTuple {
    /// The five-tuple of a frame's fields, or of a routed flow's.
    #[doc(hidden)]
    pub fn of(fields: &Match) -> Option<Self> {
        let address = |v4, v6| fields.prefix(v4).or_else(|| fields.prefix(v6)).map(|(address, _): (IpAddr, _)| address);
        let (src, dst) = (address(Field::IPV4_SRC, Field::IPV6_SRC)?, address(Field::IPV4_DST, Field::IPV6_DST)?);
        let proto = fields.exact(Field::IP_PROTO)? as u8;
        let [src_port, dst_port] = Field::ports_of(proto)
            .map_or([0; 2], |ports| <[_; 2]>::from(ports).map(|port| fields.exact(port).unwrap_or(0) as u16));
        Some(Self { src, dst, proto, src_port, dst_port })
    }

    /// Whether its headers meet a selection. This shares no code with the engine, which it is to judge.
    pub(crate) fn meets(&self, selection: &Selection) -> bool {
        let (addresses, ports) = ([self.src, self.dst], [self.src_port, self.dst_port]);
        let has_port = |port: u16, ports: &[u16]| Field::ports_of(self.proto).is_some() && ports.contains(&port);
        selection.src.is_none_or(|net| net.contains(&self.src))
            && selection.dst.is_none_or(|net| net.contains(&self.dst))
            && selection.subnet.is_none_or(|net| addresses.iter().any(|address| net.contains(address)))
            && selection.protocol.is_none_or(|protocol| protocol == self.proto)
            && selection.src_port.is_none_or(|port| has_port(port, &ports[..1]))
            && selection.dst_port.is_none_or(|port| has_port(port, &ports[1..]))
            && selection.port.is_none_or(|port| has_port(port, &ports))
    }
}

/// A packet that a host sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet {
    /// When.
    pub time: Time,
    /// Its flow.
    pub flow: FiveTuple,
    /// Its length on the wire.
    pub len: u32,
}

/// A frame on its way through the switches. Its bytes beyond the headers are zeros, and are not kept.
#[derive(Debug, Clone)]
pub(crate) struct Frame {
    headers: Rc<[u8]>,
    /// The fields as rules see them, after any rewrites.
    pub(crate) fields: Match,
    /// As it was sent.
    pub(crate) flow: Option<FiveTuple>,
    pub(crate) len: u32,
    /// How many such frames travel together.
    pub(crate) copies: u32,
    /// Whether the rule that it last met was a table-miss rule.
    pub(crate) missed: bool,
}

/// A host's Ethernet address follows from its IP address.
fn mac(ip: IpAddr) -> [u8; 6] {
    let [.., a, b, c, d] = v6(ip);
    let fold = v6(ip)[..12].iter().fold(0u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(*byte));
    [2, if ip.is_ipv4() { 0 } else { fold | 1 }, a, b, c, d]
}

fn v6(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

impl Frame {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let fields = Match::of_frame(bytes)?;
        Some(Self {
            headers: bytes.into(),
            flow: FiveTuple::of(&fields),
            fields,
            len: bytes.len() as u32,
            copies: 1,
            missed: false,
        })
    }

    pub(crate) fn of(flow: &FiveTuple, len: u32) -> Option<Self> {
        let ethernet = PacketBuilder::ethernet2(mac(flow.src), mac(flow.dst));
        let ip = match (flow.src, flow.dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => ethernet.ipv4(src.octets(), dst.octets(), 64),
            (src, dst) => ethernet.ipv6(v6(src), v6(dst), 64),
        };
        let mut bytes = Vec::with_capacity(64);
        let mut transport = [0; 20];
        transport[..4].copy_from_slice([flow.src_port.to_be_bytes(), flow.dst_port.to_be_bytes()].as_flattened());
        ip.write(&mut bytes, IpNumber(flow.proto), &transport).ok()?;
        Some(Self { len, ..Self::parse(&bytes)? })
    }

    /// The broadcast by which a new host shows where it is.
    pub(crate) fn announcement(ip: IpAddr) -> Option<Self> {
        let ethernet = PacketBuilder::ethernet2(mac(ip), [0xff; 6]);
        let mut bytes = Vec::new();
        match ip {
            IpAddr::V4(v4) => {
                let (link, proto) = (etherparse::ArpHardwareId::ETHERNET, etherparse::EtherType::IPV4);
                let arp =
                    ArpPacket::new(link, proto, ArpOperation::REQUEST, &mac(ip), &v4.octets(), &[0; 6], &v4.octets())
                        .ok()?;
                ethernet.arp(arp).write(&mut bytes).ok()?;
            }
            IpAddr::V6(_) => ethernet
                .ipv6(v6(ip), v6(ip), 255)
                .write(&mut bytes, IpNumber::IPV6_ICMP, &[136, 0, 0, 0, 0, 0, 0, 0])
                .ok()?,
        }
        Self::parse(&bytes)
    }

    /// The whole frame, as far as a packet-in can hold it.
    pub(crate) fn bytes(&self) -> Vec<u8> {
        let mut bytes = self.headers.to_vec();
        bytes.resize((self.len as usize).max(bytes.len()).min(65_000), 0);
        bytes
    }
}
