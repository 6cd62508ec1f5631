//! What flows have carried since it was last taken, for the history and for the rows of traffic.

use cemon_openflow::Dpid;

use super::Tracker;
use super::matrix::{Seen, Views};
use super::outline::Outline;
use crate::meter::Count;
use crate::network::Network;

/// The flows up to which the whole matrix is taken at once, and about how many are taken beyond that.
const TAKEN_AT_ONCE: [usize; 2] = [50_000, 16_000];

/// What one host has sent to another in some time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub struct Exchange {
    /// The sender and the receiver.
    pub hosts: [std::net::IpAddr; 2],
    /// Their edge switches, as far as they are known.
    pub switches: [Option<Dpid>; 2],
    /// The packets.
    pub packets: u64,
    /// The bytes.
    pub bytes: u64,
}

impl Tracker {
    /// Returns what each pair of hosts has carried, and what each flow has.
    pub(crate) fn take_carried(&mut self, network: &Network) -> (Vec<Exchange>, Vec<(Outline, Count)>) {
        let batches = Some(self.flows.len())
            .filter(|&flows| flows > TAKEN_AT_ONCE[0])
            .map_or(1, |flows| flows / TAKEN_AT_ONCE[1]);
        let batches = batches.next_power_of_two().min(128) as u8;
        self.takings = self.takings.wrapping_add(1);
        let turn = self.takings % batches;
        let mut matrix = self.untaken.get_or_insert_default().take(|batch| batch % batches == turn);
        let mut carried = std::mem::take(&mut self.untaken_flows);
        for slot in 0..self.flows.capacity() {
            let flow = self.flows.get_mut(slot).filter(|flow| flow.batch % batches == turn && flow.shown);
            if let Some(count) = flow.map(|flow| flow.take()).filter(|count| count.bytes > 0) {
                let outline = self.outline(network, &self.flows[slot]);
                matrix.add(&outline, Seen { count, bps: None });
                carried.push((outline, count));
            }
        }
        self.ledger.turn();
        let exchange = |((src, dst), views): (_, &Views)| {
            // Between batches there is so much time that the lag of counters hardly matters.
            let count = if batches == 1 { self.ledger.book((src, dst), views.counts()) } else { views.most().count };
            let (packets, bytes) = count.unsigned();
            let switches = views.edges.map(|edge| edge.map(|switch| network[switch].dpid));
            Exchange { hosts: [src, dst], switches, packets, bytes }
        };
        (matrix.pairs().map(exchange).filter(|exchange| exchange.bytes > 0).collect(), carried)
    }
}
