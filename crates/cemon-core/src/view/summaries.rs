//! All flows, summed up: the traffic matrix and the distribution of sizes.

use std::collections::BTreeMap;

use cemon_openflow::Dpid;
use ipnet::IpNet;

use super::{FlowState, rate_of};
use crate::Engine;
use crate::prefix::shorten;
use crate::tracker::matrix::Seen;

/// What the matrix has a row and a column for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Grain {
    /// Each host.
    #[default]
    Host,
    /// Each prefix of this length. With a length up to 32, IPv6 addresses are cut to 64.
    Subnet(u8),
    /// Each edge switch. A pair of hosts counts where its latest flow enters and leaves.
    Switch,
}

/// A sender or a receiver in the matrix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Party {
    /// A host.
    Host(std::net::IpAddr),
    /// The hosts of a prefix.
    Subnet(IpNet),
    /// The hosts at a switch.
    Switch(Dpid),
}

impl std::fmt::Display for Party {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Host(address) => address.fmt(f),
            Self::Subnet(net) => net.fmt(f),
            Self::Switch(dpid) => dpid.fmt(f),
        }
    }
}

/// The traffic from one party to another, in flows whose rules name both hosts, and as flow caches saw it.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Pair {
    /// The sender.
    pub src: Party,
    /// The receiver.
    pub dst: Party,
    /// The packets so far, those of ended flows included.
    pub packets: u64,
    /// The bytes so far.
    pub bytes: u64,
    /// Bits per second, of those of its flows whose rate is known.
    pub bps: Option<f64>,
}

impl Grain {
    /// The row or column of a host at an edge switch.
    #[doc(hidden)]
    pub fn party(self, host: std::net::IpAddr, switch: Option<Dpid>) -> Option<Party> {
        match self {
            Self::Host => Some(Party::Host(host)),
            Self::Subnet(length) => Some(Party::Subnet(shorten(host.into(), Some(length)))),
            Self::Switch => switch.map(Party::Switch),
        }
    }
}

/// The flows whose bytes lie in a range.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct SizeClass {
    /// The fewest bytes: 0, or a power of two.
    pub min_bytes: u64,
    /// The most.
    pub max_bytes: u64,
    /// How many flows.
    pub flow_count: u64,
    /// Their packets.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
}

/// Flows by the number of bits in their bytes.
#[derive(Debug, Clone, Default)]
pub(crate) struct Sizes(Vec<SizeClass>);

impl Sizes {
    pub(crate) fn add(&mut self, total: crate::meter::Count) {
        let (packets, bytes) = total.unsigned();
        let bits = (u64::BITS - bytes.leading_zeros()) as usize;
        let empty =
            |bits: usize| SizeClass { min_bytes: (1 << bits) / 2, max_bytes: (1 << bits) - 1, ..SizeClass::default() };
        self.0.extend((self.0.len()..=bits).map(empty));
        let class = &mut self.0[bits];
        (class.flow_count, class.packets, class.bytes) =
            (class.flow_count + 1, class.packets.saturating_add(packets), class.bytes.saturating_add(bytes));
    }
}

impl Engine {
    /// The traffic matrix, by source and then destination. No packet is counted twice, even where rules could not be joined.
    pub fn matrix(&self, grain: Grain) -> Vec<Pair> {
        let (tracker, network) = (&self.parts.tracker, &self.parts.network);
        let mut matrix = tracker.past_pairs.clone();
        for (slot, flow) in tracker.flows.iter().filter(|(_, flow)| flow.shown) {
            matrix.add(
                &tracker.outline(network, flow),
                Seen { count: tracker.unbooked(slot as u32), bps: rate_of(flow) },
            );
        }
        for &(hosts, bps) in self.traffic.rates.iter().filter(|_| network.has_cache) {
            matrix.add_cached(hosts, [None; 2], Seen { count: Default::default(), bps: Some(bps) });
        }
        let mut cells = BTreeMap::<_, Seen>::new();
        for ((src, dst), views) in matrix.pairs() {
            let party = |host, end: usize| grain.party(host, views.edges[end].map(|switch| network[switch].dpid));
            if let Some(parties) = party(src, 0).zip(party(dst, 1)) {
                cells.entry(parties).and_modify(|cell| *cell = cell.plus(views.most())).or_insert_with(|| views.most());
            }
        }
        let pair = |((src, dst), Seen { count, bps })| Pair {
            src,
            dst,
            packets: count.packets as u64,
            bytes: count.bytes as u64,
            bps,
        };
        cells.into_iter().map(pair).collect()
    }

    /// The distribution of flows over their bytes, from the smallest class that has any to the largest.
    /// It holds every flow that has ended since the start, and no active one that has yet to be read.
    pub fn sizes(&self, state: FlowState) -> Vec<SizeClass> {
        let tracker = &self.parts.tracker;
        let mut sizes = if state == FlowState::Active { Sizes::default() } else { tracker.ended_sizes.clone() };
        let active = tracker.flows.iter().take_while(|_| state != FlowState::Ended).map(|(_, flow)| flow);
        active
            .filter(|flow| flow.shown && flow.was_read_since(crate::Time::ZERO))
            .for_each(|flow| sizes.add(flow.tally.total));
        sizes.0.into_iter().skip_while(|class| class.flow_count == 0).collect()
    }
}
