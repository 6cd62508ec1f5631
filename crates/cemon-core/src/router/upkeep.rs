//! Keeps routed flows right as links fail, hosts move and rules expire.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::Match;

use super::Router;
use super::delivery::ECHO_MEMORY;
use super::packet::{DESTINATIONS, Packet, address};
use super::setup::delete;
use crate::base::{SwitchId, Time, cookie};
use crate::network::{Context, Place};
use crate::tracker::rule::State;
use crate::tracker::{FlowRef, RuleSlot, Tracker};

/// How long after one rule of an idle flow the others may take to expire.
const DRAIN: Duration = Duration::from_secs(3);
/// The least time between two looks at every flow.
const REVIEW_GAP: Duration = Duration::from_millis(100);
const MAINTENANCE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    draining: VecDeque<(Time, FlowRef)>,
    review_at: Option<Time>,
    reviewed: Time,
    /// When the network or a host's place last changed.
    changed: Time,
    maintenance_at: Time,
}

impl Upkeep {
    pub(super) fn deadline(&self) -> Time {
        self.draining
            .front()
            .map(|&(until, _)| until)
            .into_iter()
            .chain(self.review_at)
            .fold(self.maintenance_at, Time::min)
    }

    pub(super) fn ask_for_review(&mut self, now: Time) {
        (self.changed, self.review_at) = (now, Some(now.max(self.reviewed + REVIEW_GAP)));
    }
}

impl Router {
    /// Notes that a switch, port or link has come or gone.
    pub(crate) fn network_changed(&mut self, cx: &Context) {
        self.paths.outdate();
        let ready = |switch| self.paths.is_ready(switch) && cx.network[switch].ports_known;
        self.discovery.review(cx.now, cx.network, ready);
        self.upkeep.ask_for_review(cx.now);
    }

    /// Notes that a switch has connected or disconnected.
    pub(crate) fn reset(&mut self, switch: SwitchId) {
        self.paths.set_ready(switch, false);
    }

    /// Notes that a routed flow has lost a rule.
    pub(super) fn damaged(&mut self, cx: &mut Context, tracker: &mut Tracker, flow: FlowRef, headers: &Match) {
        if !tracker.exists(flow) {
            return self.routed.remove(headers, flow);
        }
        let tracked = tracker.flow(flow.slot);
        if !tracked.resting && tracker.path(tracked).any(|(_, rule)| rule.state == State::Gone) {
            tracker.set_resting(flow.slot, true);
            self.upkeep.draining.push_back((cx.now + DRAIN, flow));
        }
    }

    pub(super) fn run_upkeep(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        let now = cx.now;
        while let Some(&(_, flow)) = self.upkeep.draining.front().filter(|&&(until, _)| until <= now) {
            self.upkeep.draining.pop_front();
            if tracker.exists(flow) && tracker.flow(flow.slot).resting {
                tracker.set_resting(flow.slot, false);
                let first = tracker.rule(tracker.flow(flow.slot).rules[0]);
                if first.state == State::Gone && cookie::is_ingress(first.cookie) {
                    self.tear_down(cx, tracker, flow);
                }
            }
        }
        if self.upkeep.maintenance_at <= now {
            self.upkeep.maintenance_at = now + MAINTENANCE;
            self.flooded.retain(|_, &mut (_, when)| now - when < ECHO_MEMORY);
            self.resubmitted = Default::default();
            self.cached.expire(now);
            self.strays.expire(now);
            self.expire_setups(cx, tracker);
            self.drop_unproven_links(cx);
            if self.adopted.len() > 2 * tracker.flow_count() {
                self.adopted.retain(|_, flow| tracker.exists(*flow));
            }
            cx.network
                .ids()
                .filter(|&switch| self.paths.is_ready(switch))
                .for_each(|switch| Self::add_control_rules(cx, tracker, switch));
        }
        if std::mem::take(&mut self.hosts.moved) {
            self.upkeep.ask_for_review(now);
        }
        if self.upkeep.review_at.take_if(|when| *when <= now).is_some() {
            self.upkeep.reviewed = now;
            self.review(cx, tracker);
        }
    }

    /// Reroutes the flows whose path is cut, or whose destination has moved.
    fn review(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        let network = cx.network;
        let cut = |place: Place| network.is_down(place) || self.discovery.is_cut(network, place);
        self.hosts.forget_unless(|place| !cut(place) && network.links.peer(place).is_none());
        self.admission.forget_unless(|place| network.port(place).is_some());
        self.review_adopted(cx, tracker);

        let network = cx.network;
        let cut = |place: Place| network.is_down(place) || self.discovery.is_cut(network, place);
        let mut broken = Vec::new();
        for (headers, routed) in self.routed.iter().filter(|(_, routed)| tracker.exists(routed.flow)) {
            let first = tracker.rule(tracker.flow(routed.flow.slot).rules[0]);
            if self.setups.is_running(routed.flow) || network[first.switch].is_fenced {
                continue;
            }
            let mut exits = tracker.path(tracker.flow(routed.flow.slot)).filter_map(|(_, rule)| rule.exit());
            // A path that ends at a link is whole only if the rest of it is on a switch that has yet to connect.
            let is_misrouted = exits.clone().last().is_some_and(|last| match network.links.peer(last) {
                Some(next) => self.paths.is_ready(next.switch),
                None if routed.dst.is_none() && !self.ends_at_host(tracker, routed.flow) => false,
                None => {
                    self.hosts.follow(routed.dst, address(headers, DESTINATIONS)).is_some_and(|place| place != last)
                }
            });
            if is_misrouted || exits.any(cut) {
                broken.push(routed.flow);
            }
        }
        broken.sort_unstable_by_key(|flow| flow.slot);
        let left = broken.into_iter().filter(|&flow| !self.reroute(cx, tracker, flow)).count();
        // A flow that is being set up may be on a path that has just been cut, and a full table may get room.
        if self.setups.any_begun_by(self.upkeep.changed) {
            self.upkeep.review_at = Some(cx.now + REVIEW_GAP);
        } else if left > 0 {
            self.upkeep.review_at = Some(cx.now + MAINTENANCE);
        }
    }

    fn ends_at_host(&self, tracker: &Tracker, flow: FlowRef) -> bool {
        tracker.path(tracker.flow(flow.slot)).last().is_some_and(|(_, rule)| cookie::is_egress(rule.cookie))
    }

    /// Lays a flow's path anew from its first rule. Returns whether that has begun.
    fn reroute(&mut self, cx: &mut Context, tracker: &mut Tracker, flow: FlowRef) -> bool {
        let path = || tracker.path(tracker.flow(flow.slot)).map(|(_, rule)| rule);
        let last_exit = path().last().and_then(|rule| rule.exit()).filter(|_| self.ends_at_host(tracker, flow));
        let Some(first) = path().next().filter(|rule| rule.is_readable() && cookie::is_ingress(rule.cookie)) else {
            return false;
        };
        let (from, headers) = (first.entrance(), Clone::clone(&first.headers));
        let cookie =
            cookie::next_generation(tracker.flow(flow.slot).rules.iter().map(|&slot| tracker.rule(slot).cookie));
        let mac = self.routed.of_flow(&headers, flow).and_then(|routed| routed.dst);
        let unchanged = last_exit.filter(|&exit| self.discovery.is_edge(cx.now, cx.network, exit));
        let Some(to) = self.hosts.follow(mac, address(&headers, DESTINATIONS)).or(unchanged).filter(|&to| to != from)
        else {
            // The destination is unknown, so the flow is deleted. Its next packet will be flooded, to find the host.
            self.tear_down(cx, tracker, flow);
            return false;
        };
        // Without another path the old one stays, since its switches may only have lost the controller.
        let Some(steps) = self
            .paths
            .find(cx, from, to, &headers)
            .ok()
            .filter(|steps| Self::is_free(tracker, steps, &headers, Some(flow.slot)))
        else {
            return false;
        };
        self.lay(cx, tracker, flow, &steps, &headers, cookie);
        true
    }

    /// Puts back the rule that a packet has missed in the middle of its path.
    pub(super) fn repair(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        flow: FlowRef,
        missed: RuleSlot,
        packet: Packet,
    ) {
        // The silent rules further on may have expired too.
        let onward = tracker.path(tracker.flow(flow.slot)).map(|(slot, _)| slot).skip_while(|&slot| slot != missed);
        let doubtful = Vec::from_iter(onward.filter(|&slot| slot == missed || tracker.is_silent(slot)));
        doubtful.into_iter().for_each(|slot| delete(cx, tracker, slot));
        tracker.note_packet(flow.slot);
        if self.reroute(cx, tracker, flow) && self.setups.is_running(flow) {
            self.hold(cx, flow, packet);
        } else {
            self.deliver_if_located(cx, packet);
        }
    }
}
