//! The planner's input: switches, and the flows through them.

use crate::cost::{Load, Price};
use crate::flow::{Addresses, Entry};
use crate::lists::Lists;
use crate::{Flow, Hop, Site};

/// Why a flow cannot be part of a problem.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FlowError {
    /// It has no hops.
    #[error("the flow has no hops")]
    NoHops,
    /// A hop names a switch for which the problem has no site.
    #[error("there is no switch {0}")]
    NoSuchSwitch(u32),
    /// The problem is at its limit of a hundred million hops.
    #[error("the problem has too many hops")]
    TooLarge,
}

/// Switches and the flows through them.
#[derive(Debug, Clone)]
pub struct Problem {
    pub(crate) sites: Vec<Site>,
    hops: Vec<Hop>,
    /// For each flow, what the planners need most often of its hops.
    entries: Lists<Entry>,
    floor: u64,
    pub(crate) wanted: Vec<bool>,
    /// The addresses of each flow. The list ends with the last flow that has any.
    addresses: Vec<Addresses>,
    /// Whether asking for one rule costs the same for all rules of a switch.
    pub(crate) plain: bool,
    /// For each switch, the size of a reply with all its rules.
    pub(crate) loads: Vec<Load>,
    /// For each switch, its nearest controller and the hops to it.
    pub(crate) nearest: Vec<Option<(usize, u32)>>,
}

impl Problem {
    /// A problem without flows. A switch's index is its place in `sites`.
    pub fn new(sites: Vec<Site>) -> Self {
        let (loads, nearest) = (vec![Load::default(); sites.len()], sites.iter().map(Site::nearest).collect());
        let (hops, entries, wanted, addresses) = Default::default();
        Self { sites, hops, entries, floor: 0, wanted, addresses, loads, nearest, plain: true }
    }

    /// Adds a flow and returns its index, which counts from 0.
    pub fn add(&mut self, flow: &Flow) -> Result<u32, FlowError> {
        if flow.hops.is_empty() {
            return Err(FlowError::NoHops);
        }
        if let Some(hop) = flow.hops.iter().find(|hop| hop.switch as usize >= self.sites.len()) {
            return Err(FlowError::NoSuchSwitch(hop.switch));
        }
        if self.hops.len() + flow.hops.len() > 100_000_000 {
            return Err(FlowError::TooLarge);
        }
        let (index, start) = (self.wanted.len(), self.hops.len());
        self.entries.push(flow.hops.iter().enumerate().map(|(at, hop)| Entry {
            flow: index as u32,
            hop: (start + at) as u32,
            switch: hop.switch,
            bytes: self.sites[hop.switch as usize].entry_bytes(hop),
            is_first: at == 0,
            is_last: at + 1 == flow.hops.len(),
        }));
        self.entries[index].iter().for_each(|&entry| self.loads[entry.switch as usize].add(entry));
        let least = self.entries[index].iter().filter_map(|&entry| self.cost_of_entry(entry)).min();
        self.floor += least.filter(|_| flow.wanted).unwrap_or(0);
        self.plain &= flow.hops.iter().all(|hop| !hop.unique_cookie && hop.covered_rules == 0 && hop.entry_bytes == 0);
        if flow.addresses() != [None; 2] {
            self.addresses.resize(index, [None; 2]);
            self.addresses.push(flow.addresses());
        }
        self.hops.extend_from_slice(&flow.hops);
        self.wanted.push(flow.wanted);
        Ok(index as u32)
    }

    /// The bytes that no plan can go below: each wanted flow's entry sent once, from its nearest switch.
    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// An entry's bytes times the hops to its switch's nearest controller, if one can be reached.
    pub(crate) fn cost_of_entry(&self, entry: Entry) -> Option<u64> {
        Some(u64::from(entry.bytes) * u64::from(self.nearest[entry.switch as usize]?.1))
    }

    pub(crate) fn wanted_flows(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.wanted.len()).filter(|&flow| self.wanted[flow])
    }

    pub(crate) fn entry(&self, hop: u32) -> Entry {
        self.entries.items()[hop as usize]
    }

    pub(crate) fn hop(&self, entry: Entry) -> &Hop {
        &self.hops[entry.hop as usize]
    }

    pub(crate) fn addresses(&self, flow: u32) -> &Addresses {
        self.addresses.get(flow as usize).unwrap_or(&[None; 2])
    }

    pub(crate) fn rules(&self, switch: usize) -> usize {
        self.loads[switch].entries as usize
    }

    pub(crate) fn entries_of(&self, flow: usize) -> impl DoubleEndedIterator<Item = Entry> + Clone {
        self.entries[flow].iter().copied()
    }

    pub(crate) fn all_entries(&self) -> impl Iterator<Item = Entry> + Clone {
        self.entries.items().iter().copied()
    }

    /// For each switch, its flows.
    pub(crate) fn flows_by_switch(&self) -> Lists<u32> {
        Lists::grouped(self.sites.len(), self.all_entries().map(|entry| (entry.switch as usize, entry.flow)))
            .deduplicated()
    }

    /// For each flow that is wanted and can be reached, the cheapest place to ask for it alone, and
    /// the cost there. Of equal places it takes the first, whose counters also hold the packets that are lost further on.
    pub(crate) fn singles(&self, cost: impl Fn(usize, Price) -> u64) -> impl Iterator<Item = (Entry, u64)> {
        let alone = move |switch: usize, hop: &Hop| {
            Some(cost(switch, self.sites[switch].price_of_one(hop, self.rules(switch), self.nearest[switch]?.1)))
        };
        let usual: Vec<Option<u64>> = (0..self.sites.len()).map(|switch| alone(switch, &Hop::at(0))).collect();
        self.wanted_flows().filter_map(move |flow| {
            let costed = self.entries_of(flow).filter_map(|entry| match self.plain {
                true => Some((entry, usual[entry.switch as usize]?)),
                false => Some((entry, alone(entry.switch as usize, self.hop(entry))?)),
            });
            costed.min_by_key(|&(_, cost)| cost)
        })
    }

    pub(crate) fn cost(&self, switch: usize, price: Price) -> u64 {
        self.sites[switch].cost(price)
    }
}
