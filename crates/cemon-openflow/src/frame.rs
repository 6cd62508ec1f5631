//! The fields that a switch sees in an Ethernet frame.

use etherparse::{Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket};

use crate::matching::field::to_number;
use crate::matching::v10::TAGGED;
use crate::{Field, Match};

const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];
const IPV6_FRAGMENT: u8 = 44;

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().map(|&pair| u16::from_be_bytes(pair))
}

impl Match {
    /// The exact match of a frame: Ethernet, outer VLAN, ARP, IP addresses, protocol and ports.
    ///
    /// The frame may be cut short. Fragments have ports 0, which is how a switch matches them
    /// by default. Returns `None` if there is no whole Ethernet header.
    pub fn of_frame(frame: &[u8]) -> Option<Self> {
        let mut type_at = 12;
        let mut eth_type = u16_at(frame, type_at)?;
        let vlan = if VLAN_TYPES.contains(&eth_type) { u16_at(frame, 14)? & 0xfff | TAGGED } else { 0 };
        while VLAN_TYPES.contains(&eth_type) {
            type_at += 4;
            eth_type = u16_at(frame, type_at)?;
        }
        let m = Self::any()
            .with(Field::ETH_DST, to_number(&frame[..6]))
            .with(Field::ETH_SRC, to_number(&frame[6..12]))
            .with(Field::ETH_TYPE, eth_type)
            .with(Field::VLAN_VID, vlan);
        Some(match LaxSlicedPacket::from_ether_type(eth_type.into(), &frame[type_at + 2..]).net {
            Some(LaxNetSlice::Ipv4(ip)) if eth_type == 0x0800 => {
                let header = ip.header();
                let m = m
                    .with(Field::IPV4_SRC, to_number(&header.source()))
                    .with(Field::IPV4_DST, to_number(&header.destination()));
                with_transport(m, header.protocol().0, ip.payload().payload, ip.payload().fragmented)
            }
            Some(LaxNetSlice::Ipv6(ip)) if eth_type == 0x86dd => {
                let header = ip.header();
                let m = m
                    .with(Field::IPV6_SRC, to_number(&header.source()))
                    .with(Field::IPV6_DST, to_number(&header.destination()));
                let later_fragment = ip.extensions().clone().into_iter().any(|extension| {
                    matches!(extension, Ipv6ExtensionSlice::Fragment(f) if f.fragment_offset().value() != 0)
                });
                let proto = if later_fragment { IPV6_FRAGMENT } else { ip.payload().ip_number.0 };
                with_transport(m, proto, ip.payload().payload, ip.payload().fragmented)
            }
            Some(LaxNetSlice::Arp(arp)) if arp.sender_protocol_addr().len() == 4 => m
                .with(Field::ARP_OP, arp.operation().0)
                .with(Field::ARP_SPA, to_number(arp.sender_protocol_addr()))
                .with(Field::ARP_TPA, to_number(arp.target_protocol_addr())),
            _ => m,
        })
    }
}

fn with_transport(m: Match, proto: u8, payload: &[u8], fragmented: bool) -> Match {
    let m = m.with(Field::IP_PROTO, proto);
    // A switch reads nothing from a header that is not whole.
    let header_len = match proto {
        6 => 20,
        132 => 12,
        _ => 8,
    };
    let payload = if fragmented || payload.len() < header_len { &[] } else { payload };
    let icmp_type = payload.first().copied().unwrap_or(0);
    match (Field::ports_of(proto), proto) {
        (Some((src, dst)), _) => {
            m.with(src, u16_at(payload, 0).unwrap_or(0)).with(dst, u16_at(payload, 2).unwrap_or(0))
        }
        (None, 1) => m.with(Field::ICMPV4_TYPE, icmp_type),
        (None, 58) => m.with(Field::ICMPV6_TYPE, icmp_type),
        (None, _) => m,
    }
}
