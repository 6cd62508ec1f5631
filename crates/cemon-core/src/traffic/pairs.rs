//! What pairs of hosts have carried: since the start, for the matrix, and since it was last taken, for the history.

use std::net::IpAddr;

use cemon_openflow::Dpid;

use super::credits::PastPairs;
use super::dedup::Dedup;
use super::matrix::{Seen, SharedMatrix, Views};
use crate::base::{Count, SwitchId, Time};
use crate::network::Network;
use crate::tracker::outline::{CACHE, Outline};
use crate::tracker::{Changes, Ending, Tracker};

/// With more flows than the first number the matrix is taken in batches, of about the second number of flows.
const TAKEN_AT_ONCE: [usize; 2] = [50_000, 16_000];

/// What one host has sent to another in some time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub struct Exchange {
    /// The sender and the receiver.
    pub hosts: [IpAddr; 2],
    /// Their edge switches, as far as they are known.
    pub switches: [Option<Dpid>; 2],
    /// The packets.
    pub packets: u64,
    /// The bytes.
    pub bytes: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Pairs {
    pub(crate) past: PastPairs,
    /// What ended flows and flow caches have added since it was last taken. `None` until it first is.
    untaken: Option<SharedMatrix>,
    /// What each of the ended flows has added to `untaken`.
    untaken_flows: Vec<(Outline, Count)>,
    dedup: Dedup<(IpAddr, IpAddr)>,
    takings: u8,
}

impl Pairs {
    pub(crate) fn follow(&mut self, now: Time, changes: &Changes) {
        changes.flows.iter().for_each(|change| self.past.follow(now, change));
        changes.ended().for_each(|ending| self.end(ending));
    }

    fn end(&mut self, Ending { description, untaken, .. }: &Ending) {
        if let Some(matrix) = self.untaken.as_mut().filter(|_| *untaken != Count::ZERO) {
            matrix.add(&description.outline, Seen { count: *untaken, bps: None });
            self.untaken_flows.push((description.outline.clone(), *untaken));
        }
    }

    /// Credits what a flow cache has seen of a pair. The cache is one more table beside those of the switches.
    /// The pairs of an absence are taken from its rows, and not from here.
    pub(crate) fn credit_cache(
        &mut self,
        hosts: (IpAddr, IpAddr),
        edges: [Option<SwitchId>; 2],
        count: Count,
        is_absence: bool,
    ) {
        for matrix in [Some(&mut self.past.matrix), self.untaken.as_mut().filter(|_| !is_absence)].into_iter().flatten()
        {
            matrix.add_at(hosts, &[CACHE], edges, Seen { count, bps: Some(0.0) });
        }
    }

    /// How many turns it takes until every flow has been due.
    pub(crate) fn turns(tracker: &Tracker) -> u8 {
        let many = Some(tracker.flow_count()).filter(|&flows| flows > TAKEN_AT_ONCE[0]);
        many.map_or(1, |flows| flows / TAKEN_AT_ONCE[1]).next_power_of_two().min(128) as u8
    }

    /// Starts the next turn, and returns the test for the batches that are due in it.
    pub(crate) fn next_turn(&mut self, tracker: &Tracker) -> impl Fn(u8) -> bool + Copy + use<> {
        self.takings = self.takings.wrapping_add(1);
        let (turns, takings) = (Self::turns(tracker), self.takings);
        move |batch| batch % turns == takings % turns
    }

    /// Returns what each pair of hosts that is due has carried since it last was, and what each flow has.
    pub(crate) fn take(
        &mut self,
        network: &Network,
        tracker: &mut Tracker,
        is_due: impl Fn(u8) -> bool + Copy,
    ) -> (Vec<Exchange>, Vec<(Outline, Count)>) {
        let batches = Self::turns(tracker);
        let mut matrix = self.untaken.get_or_insert_default().take(is_due);
        let (mut carried, active) = (std::mem::take(&mut self.untaken_flows), tracker.take_carried(network, is_due));
        active.iter().for_each(|(outline, count)| matrix.add(outline, Seen { count: *count, bps: None }));
        carried.extend(active);
        self.dedup.rotate();
        let exchange = |((src, dst), views): (_, &Views)| {
            // Between batches there is so much time that the lag of counters hardly matters.
            let count = if batches == 1 { self.dedup.count((src, dst), views.counts()) } else { views.most().count };
            let (packets, bytes) = count.unsigned();
            let switches = views.edges.map(|edge| edge.map(|switch| network[switch].dpid));
            Exchange { hosts: [src, dst], switches, packets, bytes }
        };
        (matrix.pairs().map(exchange).filter(|exchange| exchange.bytes > 0).collect(), carried)
    }
}
