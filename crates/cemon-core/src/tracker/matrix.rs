//! The traffic between pairs of hosts.
//!
//! Rules that could not be joined may count the same packets, so flows cannot simply be added up.
//! But the rules of one table never share a packet. So a pair's flows are added up table by table,
//! and the table that has seen most stands for the pair.

use std::hash::BuildHasher;
use std::net::IpAddr;

use cemon_openflow::Match;

use smallvec::SmallVec;

use super::outline::{CACHE, Outline, Vantage};
use super::{FlowSlot, Tracker};
use crate::meter::Count;
use crate::network::Network;
use crate::prefix::net_of;
use crate::{KeyedMap, SwitchId};

/// Pairs that are kept. When there are more, the smaller half is forgotten.
const MOST_PAIRS: usize = 1_000_000;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Seen {
    pub(crate) count: Count,
    pub(crate) bps: Option<f64>,
}

impl Seen {
    pub(crate) fn plus(self, more: Self) -> Self {
        Self { count: self.count.plus(more.count), bps: self.bps.into_iter().chain(more.bps).reduce(|a, b| a + b) }
    }
}

/// Flows, added up for each vantage.
#[derive(Debug, Clone, Default)]
pub(crate) struct Views {
    sums: SmallVec<[(Vantage, Seen); 1]>,
    /// Where the latest of them that says so enters and leaves the network.
    pub(crate) edges: [Option<SwitchId>; 2],
}

impl Views {
    pub(crate) fn add(&mut self, flow: &Outline, seen: Seen) {
        self.add_at(&flow.vantages(), flow.edges, seen);
    }

    pub(crate) fn add_at(&mut self, vantages: &[Vantage], edges: [Option<SwitchId>; 2], seen: Seen) {
        self.edges = [0, 1].map(|end| edges[end].or(self.edges[end]));
        for &vantage in vantages {
            match self.sums.binary_search_by_key(&vantage, |&(known, _)| known) {
                Ok(index) => self.sums[index].1 = self.sums[index].1.plus(seen),
                Err(index) => self.sums.insert(index, (vantage, seen)),
            }
        }
    }

    pub(crate) fn counts(&self) -> impl Iterator<Item = (Vantage, Count)> + Clone {
        self.sums.iter().map(|&(vantage, seen)| (vantage, seen.count))
    }

    pub(crate) fn most(&self) -> Seen {
        let larger = |a: Seen, &(_, b): &(Vantage, Seen)| Seen {
            count: a.count.max(b.count),
            bps: a.bps.into_iter().chain(b.bps).reduce(f64::max),
        };
        self.sums.iter().fold(Seen::default(), larger)
    }
}

pub(crate) fn hosts(headers: &Match) -> Option<(IpAddr, IpAddr)> {
    let host = |side| net_of(headers, side).filter(|net| net.prefix_len() == net.max_prefix_len());
    Some((host(0)?.addr(), host(1)?.addr()))
}

/// Pairs are put into batches, to be taken in turn.
pub(super) fn batch(hosts: Option<(IpAddr, IpAddr)>) -> u8 {
    foldhash::quality::FixedState::default().hash_one(hosts) as u8
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Matrix(KeyedMap<(IpAddr, IpAddr), Views>);

impl Matrix {
    /// Adds a flow, if its first rule names one source and one destination.
    pub(crate) fn add(&mut self, flow: &Outline, seen: Seen) {
        if let Some(hosts) = hosts(&flow.headers) {
            self.0.entry(hosts).or_default().add(flow, seen);
        }
    }

    pub(crate) fn add_cached(&mut self, hosts: (IpAddr, IpAddr), edges: [Option<SwitchId>; 2], seen: Seen) {
        self.0.entry(hosts).or_default().add_at(&[CACHE], edges, seen);
    }

    /// Takes out the pairs of some batches.
    pub(crate) fn take(&mut self, is_due: impl Fn(u8) -> bool) -> Self {
        Self(self.0.extract_if(|&hosts, _| is_due(batch(Some(hosts)))).collect())
    }

    pub(super) fn trim(&mut self) {
        if self.0.len() > MOST_PAIRS {
            let mut sizes: Vec<i64> = self.0.values().map(|views| views.most().count.bytes).collect();
            let median = *sizes.select_nth_unstable(MOST_PAIRS / 2).1;
            self.0.retain(|_, views| views.most().count.bytes > median);
        }
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = ((IpAddr, IpAddr), &Views)> {
        self.0.iter().map(|(&pair, views)| (pair, views))
    }
}

impl Tracker {
    /// The part of a flow's total that belongs to the tables on its present path.
    pub(crate) fn unbooked(&self, flow: FlowSlot) -> Count {
        let tracked = self.flow(flow);
        // What a piece shows when it is first read was booked with the flow that it was cut from.
        let cut = if tracked.split_off { tracked.inherited } else { Count::ZERO };
        tracked.tally.total.minus(self.booked.get(&flow).map_or(Count::ZERO, |booked| booked.max(cut)))
    }

    /// Credits that part to them, before the path changes.
    pub(super) fn book_path(&mut self, network: &Network, flow: FlowSlot) {
        self.credit(&self.outline(network, self.flow(flow)), self.unbooked(flow));
        self.booked.insert(flow, self.flow(flow).tally.total);
    }

    pub(super) fn credit(&mut self, outline: &Outline, count: Count) {
        self.past_pairs.add(outline, Seen { count, bps: Some(0.0) });
        self.past_pairs.trim();
    }

    /// Credits what a flow cache has seen of a pair. The cache is one more table beside those of the switches.
    pub(crate) fn credit_cache(&mut self, hosts: (IpAddr, IpAddr), edges: [Option<SwitchId>; 2], count: Count) {
        for matrix in [Some(&mut self.past_pairs), self.untaken.as_mut()].into_iter().flatten() {
            matrix.add_cached(hosts, edges, Seen { count, bps: Some(0.0) });
            matrix.trim();
        }
    }

    /// Whether some table may have been credited with packets of this flow.
    pub(super) fn has_past(&self, flow: FlowSlot) -> bool {
        let pair = || hosts(&self.rule(self.flow(flow).rules[0]).headers);
        self.flow(flow).shown && pair().is_some_and(|pair| self.past_pairs.0.contains_key(&pair))
    }
}
