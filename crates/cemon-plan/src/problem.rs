use crate::cost::{Load, Price};
use crate::flow::Addresses;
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
    pub(crate) hops: Lists<Hop>,
    pub(crate) wanted: Vec<bool>,
    /// Only as long as the last flow that has an address.
    addresses: Vec<Addresses>,
    /// For each switch, everything on it.
    pub(crate) loads: Vec<Load>,
    /// For each switch, its nearest controller and the hops to it.
    pub(crate) nearest: Vec<Option<(usize, u32)>>,
}

/// A hop in [`Problem::hops`], with its flow.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Entry {
    pub(crate) flow: u32,
    pub(crate) hop: u32,
}

impl Problem {
    /// A problem without flows. A switch's index is its place in `sites`.
    pub fn new(sites: Vec<Site>) -> Self {
        let (loads, nearest) =
            (vec![Load::default(); sites.len()], sites.iter().map(Site::nearest).collect());
        Self {
            sites,
            hops: Lists::default(),
            wanted: Vec::new(),
            addresses: Vec::new(),
            loads,
            nearest,
        }
    }

    /// Adds a flow and returns its index, which counts from 0.
    pub fn add(&mut self, flow: &Flow) -> Result<u32, FlowError> {
        if flow.hops.is_empty() {
            return Err(FlowError::NoHops);
        }
        if let Some(hop) = flow.hops.iter().find(|hop| hop.switch as usize >= self.sites.len()) {
            return Err(FlowError::NoSuchSwitch(hop.switch));
        }
        if self.hops.items().len() + flow.hops.len() > 100_000_000 {
            return Err(FlowError::TooLarge);
        }
        for hop in &flow.hops {
            let load = &mut self.loads[hop.switch as usize];
            load.entries += 1;
            load.bytes += self.sites[hop.switch as usize].entry_bytes(hop);
        }
        let index = self.wanted.len();
        if flow.addresses() != [None; 2] {
            self.addresses.resize(index, [None; 2]);
            self.addresses.push(flow.addresses());
        }
        self.hops.push(flow.hops.iter().copied());
        self.wanted.push(flow.wanted);
        Ok(index as u32)
    }

    /// The bytes that no plan can go below: each wanted flow's entry sent once, from its nearest switch.
    pub fn floor(&self) -> u64 {
        let sent = |hop: &Hop| {
            Some(self.site(hop).entry_bytes(hop) * u64::from(self.nearest[hop.switch as usize]?.1))
        };
        self.wanted_flows().filter_map(|flow| self.hops[flow].iter().filter_map(sent).min()).sum()
    }

    pub(crate) fn wanted_flows(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.wanted.len()).filter(|&flow| self.wanted[flow])
    }

    pub(crate) fn site(&self, hop: &Hop) -> &Site {
        &self.sites[hop.switch as usize]
    }

    pub(crate) fn hop(&self, entry: Entry) -> &Hop {
        &self.hops.items()[entry.hop as usize]
    }

    pub(crate) fn rules(&self, switch: usize) -> usize {
        self.loads[switch].entries as usize
    }

    pub(crate) fn entries_of(
        &self,
        flow: usize,
    ) -> impl DoubleEndedIterator<Item = Entry> + Clone + use<> {
        self.hops.range(flow).map(move |hop| Entry { flow: flow as u32, hop: hop as u32 })
    }

    /// For each switch, its rules.
    pub(crate) fn entries_by_switch(&self) -> Lists<Entry> {
        let entries = (0..self.hops.len()).flat_map(|flow| self.entries_of(flow));
        Lists::grouped(
            self.sites.len(),
            entries.map(|entry| (self.hop(entry).switch as usize, entry)),
        )
    }

    /// The price of asking for one rule from the nearest controller.
    pub(crate) fn price_of_one(&self, hop: &Hop) -> Option<Price> {
        let (_, hops) = self.nearest[hop.switch as usize]?;
        Some(self.site(hop).price_of_one(hop, self.rules(hop.switch as usize), hops))
    }

    /// The cheapest place to ask for a flow alone, and the cost. Of equal places it takes the
    /// last, whose counters hold no packets that were lost on the way.
    pub(crate) fn cheapest_single(&self, flow: usize) -> Option<(Entry, u64)> {
        let cost = |hop| Some(self.site(hop).cost(self.price_of_one(hop)?));
        self.entries_of(flow)
            .rev()
            .filter_map(|entry| Some((entry, cost(self.hop(entry))?)))
            .min_by_key(|&(_, cost)| cost)
    }
}
