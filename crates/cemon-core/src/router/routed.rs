//! The flows that the router has laid, by their headers.

use std::sync::Arc;

use cemon_openflow::Match;
use smallvec::SmallVec;

use crate::base::{KeyedMap, Time};
use crate::tracker::FlowRef;

/// What the router keeps about a flow.
#[derive(Debug)]
pub(super) struct Routed {
    pub(super) flow: FlowRef,
    /// The Ethernet addresses of its ends, unless it was adopted.
    pub(super) src: Option<u64>,
    pub(super) dst: Option<u64>,
    /// When its rules were last confirmed, and how many packets have gone back through the tables since.
    pub(super) confirmed: Time,
    pub(super) resubmitted: u16,
    /// The hash of the last packet that went back through the tables, and when it did.
    pub(super) last: (u64, Time),
}

impl Routed {
    pub(super) fn new(flow: FlowRef, src: Option<u64>, dst: Option<u64>) -> Self {
        Self { flow, src, dst, confirmed: Time::ZERO, resubmitted: u16::MAX, last: (0, Time::ZERO) }
    }
}

/// Packets that pass a gateway enter the network twice with the same headers. The two legs differ
/// in their Ethernet source, and are two flows.
#[derive(Debug, Default)]
pub(super) struct RoutedFlows(KeyedMap<Arc<Match>, SmallVec<[Routed; 1]>>);

/// The most legs that are kept for one set of headers. More mean that a host keeps changing its address.
const MOST_LEGS: usize = 8;

impl RoutedFlows {
    pub(super) fn insert(&mut self, headers: Arc<Match>, routed: Routed) {
        let legs = self.0.entry(headers).or_default();
        legs.retain(|leg| leg.flow != routed.flow);
        legs.truncate(MOST_LEGS - 1);
        legs.insert(0, routed);
    }

    /// The flow of a packet with these headers and this Ethernet source.
    pub(super) fn of_packet(&mut self, headers: &Match, src: Option<u64>) -> Option<&mut Routed> {
        self.0.get_mut(headers)?.iter_mut().find(|leg| leg.src.is_none() || leg.src == src)
    }

    pub(super) fn of_flow(&mut self, headers: &Match, flow: FlowRef) -> Option<&mut Routed> {
        self.0.get_mut(headers)?.iter_mut().find(|leg| leg.flow == flow)
    }

    pub(super) fn has(&self, headers: &Match) -> bool {
        self.0.contains_key(headers)
    }

    pub(super) fn remove(&mut self, headers: &Match, flow: FlowRef) {
        if let Some(legs) = self.0.get_mut(headers) {
            legs.retain(|leg| leg.flow != flow);
            if legs.is_empty() {
                self.0.remove(headers);
            }
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Match, &Routed)> {
        self.0.iter().flat_map(|(headers, legs)| legs.iter().map(move |leg| (&**headers, leg)))
    }
}
