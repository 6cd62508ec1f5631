//! All flows at one moment, in a form that another thread than the engine's can query.

use cemon_openflow::Dpid;

use super::listing::{self, Flows, Position};
use super::replica::Descriptions;
use super::summaries::{self, MatrixBase};
use super::{EndedFlows, Flow, FlowState, Grain, Listing, Pair, Rank, SizeClass};
use crate::base::{SwitchId, Time};
use crate::tracker::{Counters, Description, FlowSlot};

/// What the engine copies in one step for a snapshot, so that all of it is of one moment.
#[derive(Debug)]
pub(super) struct Moment {
    pub(super) now: Time,
    /// The counters by the flows' slots.
    pub(super) counters: Vec<Counters>,
    pub(super) dpids: Vec<Dpid>,
    pub(super) ended: EndedFlows,
    pub(super) matrix: Option<MatrixBase>,
}

/// All flows at one moment. Its methods give what the [`Engine`](crate::Engine)'s of the same names gave then.
#[derive(Debug)]
#[doc(hidden)]
pub struct Snapshot {
    pub(super) descriptions: Descriptions,
    pub(super) moment: Moment,
}

impl Flows for Snapshot {
    fn now(&self) -> Time {
        self.moment.now
    }

    fn active(&self) -> impl Iterator<Item = (FlowSlot, u64, Counters)> {
        let shown = (0..).zip(&self.moment.counters).filter(|(_, counters)| !counters.is_vacant());
        shown.filter_map(|(slot, &counters)| Some((slot, self.descriptions.id(slot)?, counters)))
    }

    fn get(&self, slot: FlowSlot) -> Option<(Description, Counters)> {
        self.descriptions.get(slot).zip(self.moment.counters.get(slot as usize).copied())
    }

    fn ended(&self) -> &EndedFlows {
        &self.moment.ended
    }

    fn dpid(&self, switch: SwitchId) -> Dpid {
        self.moment.dpids[switch as usize]
    }
}

impl Snapshot {
    /// About how many flows a query has to look at.
    pub fn size(&self) -> usize {
        self.moment.counters.len() + self.moment.ended.latest.len()
    }

    pub fn top_flows(&self, listing: &Listing, rank: Rank, limit: usize) -> Vec<Flow> {
        listing::largest(self, listing, rank, limit)
    }

    /// `None` unless the snapshot was asked for with its matrix.
    pub fn matrix(&self, grain: Grain) -> Option<Vec<Pair>> {
        self.moment.matrix.as_ref().map(|base| summaries::matrix(self, base, grain))
    }

    pub fn sizes(&self, state: FlowState) -> Vec<SizeClass> {
        summaries::sizes(self, state)
    }

    /// Selects flows and sorts them by id, once for all pages.
    pub fn into_list(self, listing: &Listing) -> FlowList {
        let mut order = Vec::new();
        listing::for_each(&self, listing, |position, id, _, _| order.push((id, position)));
        order.sort_unstable();
        FlowList { snapshot: self, order }
    }
}

/// The flows of a listing. A page of them takes time only for its own flows.
#[derive(Debug)]
#[doc(hidden)]
pub struct FlowList {
    snapshot: Snapshot,
    order: Vec<(u64, Position)>,
}

impl FlowList {
    /// Up to `limit` flows with ids above `after`, lowest id first.
    pub fn flows(&self, after: u64, limit: usize) -> Vec<Flow> {
        let rest = &self.order[self.order.partition_point(|&(id, _)| id <= after)..];
        rest.iter().take(limit).filter_map(|(_, position)| position.copy(&self.snapshot)).collect()
    }
}
