//! A packet-in, and what the router reads from its headers.

use std::net::IpAddr;

use cemon_openflow::{Field, Match, PacketIn};

use crate::network::Place;

/// A packet that a switch has handed over.
#[derive(Debug)]
pub(super) struct Packet {
    pub(super) from: Place,
    pub(super) fields: Match,
    pub(super) inner: PacketIn,
    /// Whether it has already waited for new ports to settle.
    pub(super) waited: bool,
    /// Whether its switch may yet credit it to its flow's rules.
    pub(super) is_cached_miss: bool,
}

pub(super) fn address(fields: &Match, candidates: &[Field]) -> Option<IpAddr> {
    candidates.iter().find_map(|&field| fields.prefix(field)).map(|(address, _)| address)
}

pub(super) const SOURCES: &[Field] = &[Field::IPV4_SRC, Field::IPV6_SRC, Field::ARP_SPA];
pub(super) const DESTINATIONS: &[Field] = &[Field::IPV4_DST, Field::IPV6_DST, Field::ARP_TPA];

impl Packet {
    /// An Ethernet address, unless it is that of a group.
    pub(super) fn unicast(&self, field: Field) -> Option<u64> {
        self.fields.exact(field).filter(|mac| mac >> 40 & 1 == 0)
    }

    /// Whether it is for a bridge's own protocols, such as spanning tree, which are never forwarded.
    pub(super) fn is_link_local(&self) -> bool {
        self.fields.exact(Field::ETH_DST).is_some_and(|mac| mac & !0xf == 0x0180_c200_0000)
    }

    /// Whether it is ARP or neighbour discovery, by which a host says which address it has.
    pub(super) fn is_address_resolution(&self) -> bool {
        self.fields.exact(Field::ARP_OP).is_some()
            || self.fields.exact(Field::ICMPV6_TYPE).is_some_and(|kind| (133..=137).contains(&kind))
    }

    /// Whether it has a second VLAN tag. A switch looks only behind the first, so no five-tuple matches the packet.
    pub(super) fn is_double_tagged(&self) -> bool {
        [12, 16].iter().all(|&at| matches!(self.inner.data.get(at..at + 2), Some([0x81, 0x00] | [0x88, 0xa8])))
    }

    /// The five-tuple of its flow, if it is unicast IP that a rule can match, and not neighbour discovery.
    pub(super) fn flow(&self) -> Option<Match> {
        let proto = self.fields.exact(Field::IP_PROTO)? as u8;
        self.unicast(Field::ETH_DST).filter(|_| !self.is_address_resolution() && !self.is_double_tagged())?;
        let ports = Field::ports_of(proto);
        Some(self.fields.filtered(|field| {
            let network =
                [Field::ETH_TYPE, Field::IP_PROTO, Field::IPV4_SRC, Field::IPV4_DST, Field::IPV6_SRC, Field::IPV6_DST];
            network.contains(&field) || ports.is_some_and(|(src, dst)| field == src || field == dst)
        }))
    }

    /// For an ARP request, the addresses of the flow that is to follow. A scan of a subnet shows only as such requests.
    pub(super) fn sought(&self) -> Option<Match> {
        self.fields.exact(Field::ARP_OP).filter(|&operation| operation == 1)?;
        let (src, dst) = (self.fields.exact(Field::ARP_SPA)?, self.fields.exact(Field::ARP_TPA)?);
        Some(Match::any().with(Field::IPV4_SRC, src).with(Field::IPV4_DST, dst))
    }

    /// About how much memory it takes.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>() + self.inner.data.len()
    }
}
