//! Taking over a switch: the rules that an earlier run left, and those that bring packets to the controller.

use std::sync::Arc;

use cemon_openflow::{Field, FlowCommand, FlowMod, FlowStats, Match, PortNo};

use super::Router;
use super::packet::{DESTINATIONS, SOURCES, address};
use super::routed::Routed;
use super::setup::{command, forward};
use crate::base::{LLDP, SwitchId, cookie};
use crate::network::{Context, Notice};
use crate::tracker::{FlowRef, Origin, Tracker, rule};

fn first_headers(tracker: &Tracker, flow: FlowRef) -> &Arc<Match> {
    &tracker.rule(tracker.flow(flow.slot).rules[0]).headers
}

impl Router {
    /// Notes that a switch has been dumped, so that all its rules are known.
    pub(crate) fn dumped(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId) {
        if self.paths.is_ready(switch) || cx.network[switch].is_fenced {
            return;
        }
        self.paths.set_ready(switch, true);
        cx.notify(Notice::Changed);
        Self::add_control_rules(cx, tracker, switch);
        let any = Match::any();
        let mut misses = tracker.lookup(switch, 0, PortNo::ANY, &any).filter(|(_, rule)| rule.table == 0);
        if misses.any(|(_, rule)| !rule.outputs().any(|port| port == PortNo::CONTROLLER)) {
            tracing::warn!(switch = %cx.network[switch].dpid, "its table-miss rule does not send to the controller, so new flows are not routed there");
        }
    }

    /// Adds the probe rule and the table-miss rule, unless a rule already stands in their place.
    pub(super) fn add_control_rules(cx: &mut Context, tracker: &mut Tracker, switch: SwitchId) {
        let probes = (u16::MAX, Match::any().with(Field::ETH_TYPE, LLDP));
        // In 1.0 a miss goes to the controller without a rule.
        let miss = (!cx.network[switch].is_v10()).then(|| (0, Match::any()));
        for (priority, matching) in [probes].into_iter().chain(miss) {
            if tracker.lookup(switch, priority, PortNo::ANY, &matching).all(|(_, rule)| rule.table != 0) {
                let entry = FlowStats {
                    priority,
                    matching,
                    cookie: cookie::CONTROL,
                    flags: FlowMod::SEND_FLOW_REMOVED | FlowMod::RESET_COUNTS,
                    instructions: forward(PortNo::CONTROLLER).into(),
                    ..FlowStats::default()
                };
                tracker.add_control_rule(cx, switch, &entry);
                command(cx, FlowCommand::Add, switch, entry);
            }
        }
    }

    /// Takes a rule that has the controller's cookie and is not tracked. In a switch's first dump it
    /// is from an earlier run. Later it is left from a flow that ended while the switch was away.
    pub(super) fn adopt_or_delete(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        switch: SwitchId,
        entry: &FlowStats,
    ) {
        let (in_port, headers) = rule::split(&entry.matching);
        if !self.paths.was_ever_ready(switch) && tracker.rule_count() < cx.config.limits.rules {
            self.adopt(cx, tracker, switch, entry, &headers);
        } else if tracker.lookup(switch, entry.priority, in_port, &headers).next().is_none() {
            command(cx, FlowCommand::DeleteStrict, switch, entry.clone());
        }
    }

    fn adopt(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId, entry: &FlowStats, headers: &Match) {
        let serial = cookie::serial(entry.cookie);
        let is_same = |&flow: &FlowRef| tracker.exists(flow) && **first_headers(tracker, flow) == *headers;
        let flow = tracker.adopt(cx, self.adopted.get(&serial).copied().filter(is_same), switch, entry);
        self.route_by(tracker, flow, entry.cookie);
    }

    /// Takes charge of a flow, now that a switch has shown its rule with this cookie.
    pub(super) fn route_by(&mut self, tracker: &Tracker, flow: FlowRef, cookie: u64) {
        self.adopted.insert(cookie::serial(cookie), flow);
        let headers = first_headers(tracker, flow);
        if cookie::is_ingress(cookie) || !self.routed.has(headers) {
            self.routed.insert(Arc::clone(headers), Routed::new(flow, None, None));
        }
    }

    /// Has rules that are found from now on go to the tracker's routed flows, by their serial numbers.
    pub(crate) fn adopt_tracked(&mut self, tracker: &Tracker) {
        for (slot, flow) in tracker.flows().filter(|(_, flow)| flow.origin == Origin::Routed) {
            self.adopted.insert(cookie::serial(tracker.rule(flow.rules[0]).cookie), tracker.reference(slot));
        }
    }

    /// Orders adopted flows by the links that are known by now, and learns their hosts' places from them.
    pub(super) fn review_adopted(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        self.adopted.retain(|_, flow| tracker.exists(*flow));
        for flow in self.adopted.values() {
            tracker.reorder(cx.network, flow.slot);
            let path = tracker.path(tracker.flow(flow.slot)).map(|(_, rule)| rule);
            let Some((first, last)) =
                path.clone().next().zip(path.last()).filter(|(first, _)| cookie::is_ingress(first.cookie))
            else {
                continue;
            };
            // A rule that only the earlier run has seen may be long gone, and its host elsewhere.
            let is_sure = |rule: &rule::Rule| rule.state == rule::State::Live && !tracker.is_unconfirmed(rule);
            for (place, fields) in [
                (Some(first.entrance()).filter(|_| is_sure(first)), SOURCES),
                (last.exit().filter(|_| cookie::is_egress(last.cookie) && is_sure(last)), DESTINATIONS),
            ] {
                if let Some(place) =
                    place.filter(|&place| !cx.network.is_down(place) && cx.network.links.at(place).is_none())
                {
                    self.hosts.learn(cx.now, place, None, address(&first.headers, fields));
                }
            }
        }
    }
}
