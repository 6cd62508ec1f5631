//! Taking over a switch: the rules that an earlier run left, and those that bring packets to the controller.

use cemon_openflow::{Field, FlowCommand, FlowStats, Match, PortNo};

use super::Router;
use super::packet::{DESTINATIONS, SOURCES, address};
use super::routed::Routed;
use super::setup::{command, forward};
use crate::engine::Parts;
use crate::network::probe::LLDP;
use crate::tracker::rule::{self, State};
use crate::tracker::{FlowSlot, Origin, RuleSlot};
use crate::{SwitchId, cookie};

impl Router {
    /// Notes that a switch has been dumped, so that all its rules are known.
    pub(crate) fn dumped(&mut self, parts: &mut Parts, switch: SwitchId) {
        if self.paths.is_ready(switch) || parts.network[switch].is_fenced {
            return;
        }
        self.paths.set_ready(switch, true);
        parts.network.changed = true;
        Self::plumb(parts, switch);
        let any = Match::any();
        let mut misses = parts.tracker.lookup(switch, 0, PortNo::ANY, &any).filter(|(_, rule)| rule.table == 0);
        if misses.any(|(_, rule)| !rule.outputs().any(|port| port == PortNo::CONTROLLER)) {
            tracing::warn!(switch = %parts.network[switch].dpid, "its table-miss rule does not send to the controller, so new flows are not routed there");
        }
    }

    /// Adds the probe rule and the table-miss rule, unless a rule already stands in their place.
    pub(super) fn plumb(parts: &mut Parts, switch: SwitchId) {
        let probes = (u16::MAX, Match::any().with(Field::ETH_TYPE, LLDP));
        // In 1.0 a miss goes to the controller without a rule.
        let miss = (!parts.network[switch].is_v10()).then(|| (0, Match::any()));
        for (priority, matching) in [probes].into_iter().chain(miss) {
            if parts.tracker.lookup(switch, priority, PortNo::ANY, &matching).all(|(_, rule)| rule.table != 0) {
                let entry = FlowStats {
                    priority,
                    matching,
                    cookie: cookie::PLUMBING,
                    instructions: forward(PortNo::CONTROLLER).into(),
                    ..FlowStats::default()
                };
                let flow = parts.tracker.add_flow(parts.now, Origin::Plumbing);
                parts.tracker.add_rule(parts.now, &parts.network, flow, switch, &entry, State::Live);
                command(parts, FlowCommand::Add, switch, entry);
            }
        }
    }

    /// Takes a rule that has the controller's cookie and is not tracked. In a switch's first dump it
    /// is from an earlier run. Later it is left from a flow that ended while the switch was away.
    pub(crate) fn stray(&mut self, parts: &mut Parts, switch: SwitchId, entry: FlowStats) {
        let (in_port, headers) = rule::split(&entry.matching);
        if !self.paths.was_ever_ready(switch) && parts.tracker.rules.len() < parts.config.limits.rules {
            self.adopt(parts, switch, &entry, &headers);
        } else if parts.tracker.lookup(switch, entry.priority, in_port, &headers).next().is_none() {
            command(parts, FlowCommand::DeleteStrict, switch, entry);
        }
    }

    fn adopt(&mut self, parts: &mut Parts, switch: SwitchId, entry: &FlowStats, headers: &Match) {
        let (tracker, serial) = (&mut parts.tracker, cookie::serial(entry.cookie));
        let same =
            |flow: &_| tracker.exists(*flow) && *tracker.rule(tracker.flow(flow.slot).rules[0]).headers == *headers;
        let flow = self.adopted.get(&serial).copied().filter(same).unwrap_or_else(|| {
            let slot = tracker.add_flow(parts.now, Origin::Routed);
            tracker.reference(slot)
        });
        self.adopted.insert(serial, flow);
        let slot = tracker.add_rule(parts.now, &parts.network, flow.slot, switch, entry, State::Live);
        let ingress = cookie::is_ingress(entry.cookie);
        let (is_fenced, is_reported) =
            (parts.network[switch].is_fenced, entry.duration.is_none() && entry.bytes.is_none());
        if is_reported {
            Self::mirror(parts, flow.slot, slot);
        }
        let tracker = &mut parts.tracker;
        let tracked = tracker.flow_mut(flow.slot);
        if is_reported && !tracked.shown && ingress {
            (tracked.is_new, tracked.rate) = (true, crate::meter::Rate::since(parts.now));
        } else if !is_reported && (ingress || tracked.tally.anchor.is_none()) {
            // Only the first rule is sure to have seen the whole flow; others may date from a reroute.
            (tracked.tally.anchor, tracked.rate) = (Some(slot), crate::meter::Rate::UNKNOWN);
        }
        // News of one flow can come from its switches far apart, and must not make several flows.
        if ingress || !is_fenced {
            tracker.show(flow.slot);
        }
        let before = tracker.flow(flow.slot).witnessed();
        tracker.count(parts.now, &parts.config, &mut parts.network, slot, entry.into());
        let tracked = tracker.flow_mut(flow.slot);
        // What this rule has counted beyond those that were found before it is history too.
        if !tracked.is_new {
            let jump = tracked.witnessed().minus(before);
            (tracked.inherited, tracked.taken) = (tracked.inherited.plus(jump), tracked.taken.plus(jump));
        }
        Self::order(parts, flow.slot);
        if ingress || !self.routed.has(headers) {
            let shared = Clone::clone(&parts.tracker.rule(slot).headers);
            self.routed.insert(shared, Routed::new(flow, None, None));
        }
    }

    /// Puts an adopted flow's rules in the order of its path, as far as the links are known.
    pub(crate) fn order(parts: &mut Parts, flow: FlowSlot) {
        let tracker = &parts.tracker;
        let stands_by = parts.network[tracker.rule(tracker.flow(flow).rules[0]).switch].is_fenced;
        let mut rules = tracker.flow(flow).rules.clone();
        let counts = |slot: RuleSlot| tracker.rule(slot).on_path || stands_by;
        let is_gone = |slot: RuleSlot| tracker.rule(slot).state == State::Gone && stands_by;
        rules.sort_by_key(|&slot| (!counts(slot), !cookie::is_ingress(tracker.rule(slot).cookie), is_gone(slot)));
        for next in 1..rules.len() {
            let reached = tracker.rule(rules[next - 1]).exit().and_then(|exit| parts.network.links.peer(exit));
            let follows = |&slot: &_| counts(slot) && Some(tracker.rule(slot).entrance()) == reached;
            if let Some(offset) = rules[next..].iter().position(follows) {
                rules[next..=next + offset].rotate_right(1);
            }
        }
        parts.tracker.flow_mut(flow).rules = rules;
        if stands_by {
            Self::retrace(parts, flow);
        }
    }

    /// Orders adopted flows by the links that are known by now, and learns their hosts' places from them.
    pub(super) fn review_adopted(&mut self, parts: &mut Parts) {
        self.adopted.retain(|_, flow| parts.tracker.exists(*flow));
        for flow in self.adopted.values() {
            Self::order(parts, flow.slot);
            let path = parts.tracker.path(parts.tracker.flow(flow.slot)).map(|(_, rule)| rule);
            let Some((first, last)) =
                path.clone().next().zip(path.last()).filter(|(first, _)| cookie::is_ingress(first.cookie))
            else {
                continue;
            };
            for (place, fields) in [
                (Some(first.entrance()), SOURCES),
                (last.exit().filter(|_| cookie::is_egress(last.cookie)), DESTINATIONS),
            ] {
                if let Some(place) =
                    place.filter(|&place| !parts.network.is_down(place) && parts.network.links.at(place).is_none())
                {
                    self.hosts.learn(parts.now, place, None, address(&first.headers, fields));
                }
            }
        }
    }
}
