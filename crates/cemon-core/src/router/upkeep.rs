//! Keeps routed flows right as links fail, hosts move and rules expire.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::Match;

use super::Router;
use super::delivery::ECHO_MEMORY;
use super::packet::{DESTINATIONS, Packet, address};
use super::setup::delete;
use crate::engine::Parts;
use crate::network::Place;
use crate::tracker::rule::State;
use crate::tracker::tally::Inheritance;
use crate::tracker::{FlowRef, RuleSlot};
use crate::{SwitchId, Time, cookie};

/// How long after one rule of an idle flow the others may take to expire.
const DRAIN: Duration = Duration::from_secs(3);
/// The least time between two looks at every flow.
const REVIEW_GAP: Duration = Duration::from_millis(100);
const CHORES: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    draining: VecDeque<(Time, FlowRef)>,
    review_at: Option<Time>,
    reviewed: Time,
    /// When the network or a host's place last changed.
    changed: Time,
    chores_at: Time,
}

impl Upkeep {
    pub(super) fn deadline(&self) -> Time {
        self.draining.front().map(|&(until, _)| until).into_iter().chain(self.review_at).fold(self.chores_at, Time::min)
    }

    pub(super) fn ask_for_review(&mut self, now: Time) {
        (self.changed, self.review_at) = (now, Some(now.max(self.reviewed + REVIEW_GAP)));
    }
}

impl Router {
    /// Notes that a switch, port or link has come or gone.
    pub(crate) fn network_changed(&mut self, parts: &Parts) {
        self.paths.outdate();
        let ready = |switch| self.paths.is_ready(switch) && parts.network[switch].ports_known;
        self.discovery.review(parts.now, &parts.network, ready);
        self.upkeep.ask_for_review(parts.now);
    }

    /// Notes that a switch has connected or disconnected.
    pub(crate) fn reset(&mut self, switch: SwitchId) {
        self.paths.set_ready(switch, false);
    }

    /// Notes that a routed flow has lost a rule.
    pub(crate) fn damaged(&mut self, parts: &mut Parts, flow: FlowRef, headers: &Match) {
        if !parts.tracker.exists(flow) {
            return self.routed.remove(headers, flow);
        }
        let tracked = parts.tracker.flow(flow.slot);
        if !tracked.resting && parts.tracker.path(tracked).any(|(_, rule)| rule.state == State::Gone) {
            parts.tracker.flow_mut(flow.slot).resting = true;
            self.upkeep.draining.push_back((parts.now + DRAIN, flow));
        }
    }

    pub(super) fn keep_up(&mut self, parts: &mut Parts) {
        let now = parts.now;
        while let Some(&(_, flow)) = self.upkeep.draining.front().filter(|&&(until, _)| until <= now) {
            self.upkeep.draining.pop_front();
            if parts.tracker.exists(flow) && parts.tracker.flow(flow.slot).resting {
                parts.tracker.flow_mut(flow.slot).resting = false;
                parts.tracker.touch(flow.slot);
                let first = parts.tracker.rule(parts.tracker.flow(flow.slot).rules[0]);
                if first.state == State::Gone && cookie::is_ingress(first.cookie) {
                    self.tear_down(parts, flow);
                }
            }
        }
        if self.upkeep.chores_at <= now {
            self.upkeep.chores_at = now + CHORES;
            self.flooded.retain(|_, &mut (_, when)| now - when < ECHO_MEMORY);
            self.expire_setups(parts);
            self.doubt_links(parts);
            if self.adopted.len() > 2 * parts.tracker.flows.len() {
                self.adopted.retain(|_, flow| parts.tracker.exists(*flow));
            }
            parts
                .network
                .ids()
                .filter(|&switch| self.paths.is_ready(switch))
                .for_each(|switch| Self::plumb(parts, switch));
        }
        if std::mem::take(&mut self.hosts.moved) {
            self.upkeep.ask_for_review(now);
        }
        if self.upkeep.review_at.take_if(|when| *when <= now).is_some() {
            self.upkeep.reviewed = now;
            self.review(parts);
        }
    }

    /// Reroutes the flows whose path is cut, or whose destination has moved.
    fn review(&mut self, parts: &mut Parts) {
        let network = &parts.network;
        let cut = |place: Place| network.is_down(place) || self.discovery.is_cut(network, place);
        self.hosts.forget_unless(|place| !cut(place) && network.links.peer(place).is_none());
        self.admission.forget_unless(|place| network.port(place).is_some());
        self.review_adopted(parts);

        let network = &parts.network;
        let cut = |place: Place| network.is_down(place) || self.discovery.is_cut(network, place);
        let mut broken = Vec::new();
        for (headers, routed) in self.routed.iter().filter(|(_, routed)| parts.tracker.exists(routed.flow)) {
            let first = parts.tracker.rule(parts.tracker.flow(routed.flow.slot).rules[0]);
            if self.setups.is_running(routed.flow) || network[first.switch].is_fenced {
                continue;
            }
            let mut exits =
                parts.tracker.path(parts.tracker.flow(routed.flow.slot)).filter_map(|(_, rule)| rule.exit());
            // A path that ends at a link is whole only if the rest of it is on a switch that has yet to connect.
            let astray = exits.clone().last().is_some_and(|last| match network.links.peer(last) {
                Some(next) => self.paths.is_ready(next.switch),
                None if routed.dst.is_none() && !self.ends_at_host(parts, routed.flow) => false,
                None => {
                    self.hosts.locate(routed.dst, address(headers, DESTINATIONS)).is_some_and(|place| place != last)
                }
            });
            if astray || exits.any(cut) {
                broken.push(routed.flow);
            }
        }
        broken.sort_unstable_by_key(|flow| flow.slot);
        let left = broken.into_iter().filter(|&flow| !self.reroute(parts, flow)).count();
        // A flow that is being set up may be on a path that has just been cut, and a full table may get room.
        if self.setups.any_begun_by(self.upkeep.changed) {
            self.upkeep.review_at = Some(parts.now + REVIEW_GAP);
        } else if left > 0 {
            self.upkeep.review_at = Some(parts.now + CHORES);
        }
    }

    fn ends_at_host(&self, parts: &Parts, flow: FlowRef) -> bool {
        parts.tracker.path(parts.tracker.flow(flow.slot)).last().is_some_and(|(_, rule)| cookie::is_egress(rule.cookie))
    }

    /// Lays a flow's path anew from its first rule. Returns whether that has begun.
    fn reroute(&mut self, parts: &mut Parts, flow: FlowRef) -> bool {
        let path = || parts.tracker.path(parts.tracker.flow(flow.slot)).map(|(_, rule)| rule);
        let last_exit = path().last().and_then(|rule| rule.exit()).filter(|_| self.ends_at_host(parts, flow));
        let Some(first) = path().next().filter(|rule| rule.is_readable() && cookie::is_ingress(rule.cookie)) else {
            return false;
        };
        let (from, headers) = (first.entrance(), Clone::clone(&first.headers));
        let cookie = cookie::next_generation(
            parts.tracker.flow(flow.slot).rules.iter().map(|&slot| parts.tracker.rule(slot).cookie),
        );
        let mac = self.routed.of_flow(&headers, flow).and_then(|routed| routed.dst);
        let unchanged = last_exit.filter(|&exit| self.discovery.is_edge(parts.now, &parts.network, exit));
        let Some(to) = self.hosts.locate(mac, address(&headers, DESTINATIONS)).or(unchanged).filter(|&to| to != from)
        else {
            // Its next packet will be flooded, to find the host.
            self.tear_down(parts, flow);
            return false;
        };
        // Without another path the old one stays, since its switches may only have lost the controller.
        let Some(steps) = self
            .paths
            .find(parts, from, to, &headers)
            .ok()
            .filter(|steps| Self::is_free(parts, steps, &headers, Some(flow.slot)))
        else {
            return false;
        };
        self.lay(parts, flow, &steps, &headers, cookie);
        true
    }

    /// Puts back the rule that a packet has missed in the middle of its path.
    pub(super) fn repair(&mut self, parts: &mut Parts, flow: FlowRef, missed: RuleSlot, packet: Packet) {
        delete(parts, missed);
        let tally = &mut parts.tracker.flow_mut(flow.slot).tally;
        tally.inherited = tally.inherited.map(|_| Inheritance::Moving);
        if self.reroute(parts, flow) && self.setups.is_running(flow) {
            self.hold(parts, flow, packet);
        } else {
            self.deliver_stray(parts, packet);
        }
    }
}
