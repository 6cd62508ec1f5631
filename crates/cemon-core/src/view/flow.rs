use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cemon_openflow::{Dpid, Field, Match};

use crate::network::Network;
use crate::selection::Selector;
use crate::tracker::{self, Origin, Tracker};
use crate::traffic::{Headers, names_pair};
use crate::{Apart, Endpoint, Engine, Selection, Time};

/// Rules that count the same packets, and what they have counted.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Flow {
    /// Its number. Later flows have higher ones.
    pub id: u64,
    /// Its packets, as its first rule matches them. The input port is left out of a flow that the controller routed.
    pub matching: Match,
    /// The switches on its path.
    pub path: Vec<Dpid>,
    /// The ports that its rules send it to.
    pub exits: Vec<Endpoint>,
    /// Whether the controller routed it.
    pub routed: bool,
    /// How many rules it joins.
    pub rules: usize,
    /// Whether they are joined on the assumption that its source enters the network at one port.
    pub assumed: bool,
    /// Why its last rule is joined to no further one.
    pub apart: Apart,
    /// Its first rule's table.
    pub table: u8,
    /// Its first rule's priority.
    pub priority: u16,
    /// Its first rule's cookie.
    pub cookie: u64,
    /// The packets so far. This never falls.
    pub packets: u64,
    /// The bytes so far. This never falls.
    pub bytes: u64,
    /// The packets and bytes among those that its rules had counted before they were first seen.
    #[doc(hidden)]
    pub inherited: (u64, u64),
    /// Whether the traffic that it carries is taken from a flow cache, and not from its rules.
    #[doc(hidden)]
    pub yields_to_cache: bool,
    /// Bits per second, once that is known, and while the flow can be read.
    pub bps: Option<f64>,
    /// When it was first seen.
    pub started: Time,
    /// When its totals were last brought up to date.
    pub read: Option<Time>,
    /// The switch at which the plan reads it.
    pub read_at: Option<Dpid>,
    /// When it ended.
    pub ended: Option<Time>,
    /// Whether it ended without final counters, so that what it carried after `read` is not in its totals.
    pub tail_unmeasured: bool,
}

impl Flow {
    pub(crate) fn new(network: &Network, tracker: &Tracker, flow: &tracker::Flow) -> Self {
        let first = tracker.rule(flow.rules[0]);
        let routed = flow.origin == Origin::Routed;
        let mut path: Vec<Dpid> = tracker.path(flow).map(|(_, rule)| network[rule.switch].dpid).collect();
        path.dedup();
        let (packets, bytes) = flow.tally.total.unsigned();
        Self {
            id: flow.id,
            matching: first.matching().filtered(|field| field != Field::IN_PORT || !routed),
            rules: tracker.path(flow).count(),
            assumed: flow.assumed,
            apart: tracker.path(flow).last().filter(|_| !routed).map_or(Apart::Leaves, |(_, rule)| rule.joint.apart),
            path,
            exits: tracker
                .legs(flow)
                .filter_map(|leg| Some(Endpoint { dpid: network[leg.switch].dpid, port: leg.out_port? }))
                .collect(),
            routed,
            table: first.table,
            priority: first.priority,
            cookie: first.cookie,
            packets,
            bytes,
            inherited: flow.inherited.unsigned(),
            yields_to_cache: network.has_cache && {
                let outline = tracker.outline(network, flow);
                outline.yields_to_cache(network)
                    || outline.is_cached(network) && !names_pair(&Headers::of(&first.headers))
            },
            bps: rate_of(flow),
            started: flow.started,
            read: Some(flow.read).filter(|&read| read != Time::NEVER),
            read_at: flow.placed.map(|placed| network[placed.switch].dpid),
            ended: None,
            tail_unmeasured: flow.tail_lost,
        }
    }

    pub(crate) fn ended(now: Time, network: &Network, tracker: &Tracker, flow: &tracker::Flow) -> Self {
        Self { ended: Some(now), bps: Some(0.0), read_at: None, ..Self::new(network, tracker, flow) }
    }
}

pub(crate) fn rate_of(flow: &tracker::Flow) -> Option<f64> {
    flow.rate.bps().filter(|_| flow.placed.is_some() || flow.resting)
}

/// Which flows to list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum FlowState {
    /// Those that have rules.
    #[default]
    Active,
    /// The most recent of those that have ended.
    Ended,
    /// Both.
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

/// How many flows and rules there are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowCounts {
    /// Flows that have rules.
    pub active: u64,
    /// Those of them that are to be read, and that no switch can be asked about just now.
    pub unread: u64,
    /// Flows that have ended since the start.
    pub ended: u64,
    /// Rules that are tracked.
    pub rules: u64,
}

/// A flow before it is copied.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Held {
    Active(usize),
    Ended(usize),
}

impl Engine {
    /// Up to `limit` flows with ids above `after`, lowest id first.
    pub fn flows(&self, listing: &Listing, after: u64, limit: usize) -> Vec<Flow> {
        self.first_flows(listing, limit, |id, _, _| (id > after).then_some(id))
    }

    /// The `limit` largest flows, largest first.
    pub fn top_flows(&self, listing: &Listing, rank: Rank, limit: usize) -> Vec<Flow> {
        self.first_flows(listing, limit, |id, bytes, bps| {
            let size = if rank == Rank::Bytes { bytes } else { bps.map_or(0, |bps| bps as u64 + 1) };
            Some((Reverse(size), Reverse(bytes), id))
        })
    }

    /// The flows with the lowest keys. `key` takes a flow's id, bytes and rate.
    fn first_flows<K: Ord>(
        &self,
        listing: &Listing,
        limit: usize,
        key: impl Fn(u64, u64, Option<f64>) -> Option<K>,
    ) -> Vec<Flow> {
        let tracker = &self.parts.tracker;
        let (selector, state) = (Selector::new(&listing.select), listing.state);
        let overlaps =
            |started, ended| listing.during.as_ref().is_none_or(|during| started < during.end && during.start <= ended);
        let active =
            tracker.flows.iter().take_while(|_| state != FlowState::Ended).filter(|(_, flow)| {
                overlaps(flow.started, self.parts.now) && selector.selects_active(&self.parts, flow)
            });
        let active = active.filter_map(|(slot, flow)| {
            Some((key(flow.id, flow.tally.total.bytes as u64, rate_of(flow))?, Held::Active(slot)))
        });
        let ended = tracker.ended.iter().enumerate().take_while(|_| state != FlowState::Active).filter(|(_, flow)| {
            overlaps(flow.started, flow.ended.unwrap_or(Time::NEVER))
                && selector.selects_record(flow.id, &flow.matching, &flow.path, &flow.exits)
        });
        let ended = ended.filter_map(|(index, flow)| Some((key(flow.id, flow.bytes, flow.bps)?, Held::Ended(index))));
        let mut first = BinaryHeap::new();
        for item in active.chain(ended) {
            if first.len() < limit {
                first.push(item);
            } else if let Some(mut last) = first.peek_mut().filter(|last| item < **last) {
                *last = item;
            }
        }
        let copy = |(_, held)| match held {
            Held::Active(slot) => Flow::new(&self.parts.network, tracker, &tracker.flows[slot]),
            Held::Ended(index) => tracker.ended[index].clone(),
        };
        first.into_sorted_vec().into_iter().map(copy).collect()
    }

    /// The highest id that a flow has had.
    #[doc(hidden)]
    pub fn last_flow_id(&self) -> u64 {
        self.parts.tracker.last_id
    }

    /// How many flows and rules there are.
    pub fn flow_counts(&self) -> FlowCounts {
        let tracker = &self.parts.tracker;
        let mut counts =
            FlowCounts { active: 0, unread: 0, ended: tracker.ended_count, rules: tracker.rules.len() as u64 };
        for (_, flow) in tracker.flows.iter().filter(|(_, flow)| flow.shown) {
            counts.active += 1;
            counts.unread += u64::from(flow.placed.is_none() && self.parts.is_wanted(flow));
        }
        counts
    }
}
