//! Selects and orders flows. The engine and a [`Snapshot`](super::Snapshot) answer with this same code.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cemon_openflow::Dpid;

use super::{EndedFlows, Flow};
use crate::base::{SwitchId, Time};
use crate::network::Network;
use crate::selection::{Selection, Selector};
use crate::tracker::{Counters, Description, FlowSlot, Tracker};

/// Which flows to list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum FlowState {
    /// Those that have rules.
    #[default]
    Active,
    /// The most recent of those that have ended.
    Ended,
    /// Active flows and the most recent ended ones.
    All,
}

/// Which flows to list. The default is all active ones.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// What they must be like.
    pub select: Selection,
    /// Whether they may have ended.
    pub state: FlowState,
    /// Only those that were active at some time in this range.
    pub during: Option<std::ops::Range<Time>>,
}

impl From<FlowState> for Listing {
    fn from(state: FlowState) -> Self {
        Self { state, ..Self::default() }
    }
}

/// What makes a flow large.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Rank {
    /// Its rate now.
    #[default]
    Bps,
    /// Its bytes so far.
    Bytes,
}

/// All flows at one moment.
pub(crate) trait Flows {
    fn now(&self) -> Time;
    /// The slot, the id and the counters of each active flow.
    fn active(&self) -> impl Iterator<Item = (FlowSlot, u64, Counters)>;
    fn get(&self, slot: FlowSlot) -> Option<(Description, Counters)>;
    fn ended(&self) -> &EndedFlows;
    fn dpid(&self, switch: SwitchId) -> Dpid;
}

/// The engine's own flows.
pub(crate) struct Current<'a> {
    pub(crate) now: Time,
    pub(crate) network: &'a Network,
    pub(crate) tracker: &'a Tracker,
    pub(crate) ended: &'a EndedFlows,
}

impl Flows for Current<'_> {
    fn now(&self) -> Time {
        self.now
    }

    fn active(&self) -> impl Iterator<Item = (FlowSlot, u64, Counters)> {
        self.tracker.flows().filter(|(_, flow)| flow.shown).map(|(slot, flow)| (slot, flow.id, Counters::of(flow)))
    }

    fn get(&self, slot: FlowSlot) -> Option<(Description, Counters)> {
        self.tracker.get_flow(slot).map(|flow| (self.tracker.describe(self.network, flow), Counters::of(flow)))
    }

    fn ended(&self) -> &EndedFlows {
        self.ended
    }

    fn dpid(&self, switch: SwitchId) -> Dpid {
        self.network[switch].dpid
    }
}

/// Where a flow is kept: in a slot, or at an index of the ended ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Position {
    Active(FlowSlot),
    Ended(u32),
}

impl Position {
    pub(super) fn copy(self, flows: &impl Flows) -> Option<Flow> {
        match self {
            Self::Active(slot) => {
                flows.get(slot).map(|(flow, counters)| Flow::new(&flow, counters, |it| flows.dpid(it)))
            }
            Self::Ended(index) => flows.ended().latest.get(index as usize).map(|flow| Flow::clone(flow)),
        }
    }
}

/// Calls `each` with the position, the id, the bytes and the rate of every flow that a listing has.
pub(super) fn for_each(flows: &impl Flows, listing: &Listing, mut each: impl FnMut(Position, u64, u64, Option<f64>)) {
    let selector = Selector::new(&listing.select);
    let overlaps =
        |started, ended| listing.during.as_ref().is_none_or(|during| started < during.end && during.start <= ended);
    let is_listed = |(flow, _): (Description, _)| {
        overlaps(flow.details.started, flows.now())
            && selector.selects_outline(&flow.outline, |switch| flows.dpid(switch))
    };
    let has_all = selector.is_all() && listing.during.is_none();
    for (slot, id, counters) in flows.active().take_while(|_| listing.state != FlowState::Ended) {
        if has_all || flows.get(slot).is_some_and(is_listed) {
            each(Position::Active(slot), id, counters.total.bytes as u64, counters.bps());
        }
    }
    for (index, flow) in (0..).zip(flows.ended().latest.iter()).take_while(|_| listing.state != FlowState::Active) {
        if overlaps(flow.started, flow.ended.unwrap_or(Time::NEVER))
            && selector.selects_record(flow.id, &flow.matching, &flow.path, &flow.exits)
        {
            each(Position::Ended(index), flow.id, flow.bytes, flow.bps);
        }
    }
}

/// Up to `limit` flows with ids above `after`, lowest id first.
pub(crate) fn by_id(flows: &impl Flows, listing: &Listing, after: u64, limit: usize) -> Vec<Flow> {
    lowest(flows, listing, limit, |id, _, _| (id > after).then_some(id))
}

/// The `limit` largest flows, largest first.
pub(crate) fn largest(flows: &impl Flows, listing: &Listing, rank: Rank, limit: usize) -> Vec<Flow> {
    lowest(flows, listing, limit, |id, bytes, bps| {
        let size = if rank == Rank::Bytes { bytes } else { bps.map_or(0, |bps| bps as u64 + 1) };
        Some((Reverse(size), Reverse(bytes), id))
    })
}

/// The flows with the lowest keys. `key` takes a flow's id, bytes and rate.
fn lowest<K: Ord>(
    flows: &impl Flows,
    listing: &Listing,
    limit: usize,
    key: impl Fn(u64, u64, Option<f64>) -> Option<K>,
) -> Vec<Flow> {
    let mut kept = BinaryHeap::new();
    for_each(flows, listing, |position, id, bytes, bps| {
        let Some(item) = key(id, bytes, bps).map(|key| (key, position)) else { return };
        if kept.len() < limit {
            kept.push(item);
        } else if let Some(mut last) = kept.peek_mut().filter(|last| item < **last) {
            *last = item;
        }
    });
    kept.into_sorted_vec().into_iter().filter_map(|(_, position)| position.copy(flows)).collect()
}
