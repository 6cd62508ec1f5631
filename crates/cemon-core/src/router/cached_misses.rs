//! Packets that came to the controller, and that Open vSwitch may count in their flow's rules all the same.
//!
//! A flow's first miss makes an entry in the switch's flow cache, and later ones only hit that entry. The switch
//! credits an entry's packets, up to half a second late, to the rules that they would hit by then. So if such a packet
//! went through the tables again, it could count twice. Nothing shows whether it would, and it goes round those rules.

use std::hash::BuildHasher;
use std::time::Duration;

use cemon_openflow::Match;

use super::packet::Packet;
use super::{PRIORITY, Router};
use crate::base::{KeyedMap, Time};
use crate::network::{Context, Place};
use crate::tracker::rule::Rule;
use crate::tracker::{Changes, FlowRef, Tracker};

/// How long an entry stays in the cache after its last packet, with the switch's default `max-idle`.
const IDLE: Duration = Duration::from_millis(10_500);

/// The flows that may have an entry in a cache, by the hash of their headers, and until when.
#[derive(Debug, Default)]
pub(super) struct CachedFlows(KeyedMap<u64, Time>);

impl CachedFlows {
    /// Notes a packet of a flow, and returns whether the flow may have had an entry already.
    fn note(&mut self, headers: &Match, at: Time) -> bool {
        let until = self.0.entry(self.0.hasher().hash_one(headers)).or_default();
        std::mem::replace(until, (at + IDLE).max(*until)) > at
    }

    /// An entry outlives the rules that it was made from, and then sends its packets to the controller.
    pub(super) fn follow(&mut self, now: Time, changes: &Changes) {
        for ending in changes.ended().filter(|ending| ending.grown + IDLE > now) {
            self.note(&ending.description.outline.headers, ending.grown);
        }
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.0.retain(|_, until| *until > now);
    }
}

/// Whether a rule sends its packets out of Open vSwitch's datapath. A patch port does not, and has no speed.
pub(super) fn leads_to_cable(cx: &Context, rule: &Rule) -> bool {
    rule.exit().and_then(|exit| cx.network.port(exit)).is_some_and(|state| state.port.speed_kbps > 0)
}

impl Router {
    /// Whether a packet that has just come may have hit an entry of its switch's cache.
    pub(super) fn is_cached_miss(&mut self, cx: &Context, tracker: &Tracker, packet: &Packet) -> bool {
        let Place { switch, port } = packet.from;
        let has_cache = cx.network[switch].is_open_vswitch() && packet.inner.buffer.is_none();
        let Some(headers) = has_cache.then(|| packet.flow()).flatten() else { return false };
        self.cached.note(&headers, cx.now)
            || self.routed.has(&headers)
            || tracker.lookup(switch, PRIORITY, port, &headers).next().is_some()
    }

    /// Sends a cached miss on from the first cable on its path, or else from the path's end. Beyond a cable it is a new
    /// packet to every rule, but one entry of the cache spans all bridges that patch ports join.
    pub(super) fn bypass(&mut self, cx: &mut Context, tracker: &mut Tracker, flow: FlowRef, packet: Packet) {
        let (mut passed, mut exit) = (Vec::new(), None);
        for (slot, rule) in tracker.path(tracker.flow(flow.slot)).skip_while(|(_, rule)| rule.entrance() != packet.from)
        {
            passed.push(slot);
            exit = rule.exit();
            if leads_to_cable(cx, rule) {
                break;
            }
        }
        tracker.note_losses(cx, &passed);
        match exit {
            Some(exit) => Self::send_to(cx, &packet, &[exit]),
            None => self.deliver_if_located(cx, packet),
        }
    }
}
