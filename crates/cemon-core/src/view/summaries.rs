//! All flows, summed up: the traffic matrix and the distribution of sizes.

use std::net::IpAddr;

use cemon_openflow::Dpid;
use ipnet::IpNet;

use super::FlowState;
use super::listing::Flows;
use crate::base::prefix::shorten;
use crate::base::{Count, Time};
use crate::network::Network;
use crate::tracker::outline::CACHE;
use crate::traffic::matrix::{Lives, Matrix, Seen};
use crate::traffic::{PastPairs, TrafficState};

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
    Host(IpAddr),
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
    pub fn party(self, host: IpAddr, switch: Option<Dpid>) -> Option<Party> {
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
    /// The most bytes.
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
pub(super) struct Sizes(Vec<SizeClass>);

impl Sizes {
    pub(super) fn add(&mut self, total: Count) {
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

/// What the matrix needs beside the active flows. It is quickly copied.
#[derive(Debug, Clone, Default)]
pub(crate) struct MatrixBase {
    past: PastPairs,
    lives: Lives,
    /// The rates of the pairs in the last reading of a flow cache.
    cached: Vec<((IpAddr, IpAddr), f64)>,
}

impl MatrixBase {
    pub(crate) fn of(network: &Network, traffic: &TrafficState) -> Self {
        Self {
            past: traffic.pairs.past.clone(),
            lives: Lives::of(network),
            cached: if network.has_cache { traffic.rates.clone() } else { Vec::new() },
        }
    }
}

/// The traffic matrix, by source and then destination.
pub(crate) fn matrix(flows: &impl Flows, base: &MatrixBase, grain: Grain) -> Vec<Pair> {
    let mut matrix: Matrix = base.past.pairs().map(|(hosts, views)| (hosts, views.clone())).collect();
    for (flow, counters) in flows.active().filter_map(|(slot, ..)| flows.get(slot)) {
        let Some(views) = flow.outline.hosts().map(|hosts| matrix.views(hosts)) else { continue };
        let (count, points) = base.past.uncredited(&flow.outline, counters.total);
        views.add_at(&points, flow.outline.edges, Seen { count, bps: None });
        views.add(&flow.outline, Seen { count: Count::ZERO, bps: counters.bps() });
    }
    for &(hosts, bps) in &base.cached {
        matrix.views(hosts).add_at(&[CACHE], [None; 2], Seen { count: Count::ZERO, bps: Some(bps) });
    }
    let mut cells = Vec::from_iter(matrix.pairs().filter_map(|((src, dst), views)| {
        let party = |host, end: usize| grain.party(host, views.edges[end].map(|switch| flows.dpid(switch)));
        Some(((party(src, 0)?, party(dst, 1)?), base.lives.most(views)))
    }));
    drop(matrix);
    cells.sort_unstable_by_key(|&(parties, _)| parties);
    let pair = |cells: &[((Party, Party), Seen)]| {
        let ((src, dst), sum) = (cells[0].0, cells.iter().fold(Seen::default(), |sum, &(_, seen)| sum.plus(seen)));
        Pair { src, dst, packets: sum.count.packets as u64, bytes: sum.count.bytes as u64, bps: sum.bps }
    };
    cells.chunk_by(|(a, _), (b, _)| a == b).map(pair).collect()
}

/// The distribution of flows over their bytes, from the smallest class that has any to the largest.
pub(crate) fn sizes(flows: &impl Flows, state: FlowState) -> Vec<SizeClass> {
    let mut sizes = if state == FlowState::Active { Sizes::default() } else { flows.ended().sizes.clone() };
    let active = flows.active().take_while(|_| state != FlowState::Ended);
    active.filter(|(.., counters)| counters.read != Time::NEVER).for_each(|(.., counters)| sizes.add(counters.total));
    sizes.0.into_iter().skip_while(|class| class.flow_count == 0).collect()
}
