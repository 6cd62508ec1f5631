//! Makes flows of rules that have the controller's cookie and that this engine has not laid: those of an earlier run,
//! and in a cluster those of the instance that routes.

use cemon_openflow::FlowStats;

use super::readings::reading_of;
use super::rule::State;
use super::{FlowRef, FlowSlot, Origin, RuleSlot, Tracker};
use crate::base::{Rate, SwitchId, Time, cookie};
use crate::network::{Context, Network};

impl Tracker {
    /// Adds a rule to a flow, or to a new one, and returns the flow.
    pub(crate) fn adopt(
        &mut self,
        cx: &mut Context,
        flow: Option<FlowRef>,
        switch: SwitchId,
        entry: &FlowStats,
    ) -> FlowRef {
        let flow = flow.map_or_else(|| self.add_flow(cx.now, Origin::Routed), |flow| flow.slot);
        let slot = self.add_rule(cx, flow, switch, entry, State::Live);
        // A report of the flow monitor has no counters. Its rule has only just been added.
        let (ingress, is_reported) =
            (cookie::is_ingress(entry.cookie), entry.duration.is_none() && entry.bytes.is_none());
        if is_reported && cookie::is_relaid(entry.cookie) && self.flow(flow).shown {
            self.start_late(slot);
        }
        let is_restored = self.is_restored(flow);
        self.rule_mut(slot).late |= is_restored;
        let tracked = self.flow_mut(flow);
        if is_reported && !tracked.shown && ingress {
            (tracked.is_new, tracked.rate) = (true, Rate::since(cx.now));
        } else if !is_reported && (ingress && !is_restored || tracked.tally.anchor.is_none()) {
            // Only the first rule is sure to have seen the whole flow; others may date from a reroute.
            (tracked.tally.anchor, tracked.rate) = (Some(slot), Rate::UNKNOWN);
        }
        // Reports of one flow's rules can come far apart, and must not show as several flows.
        if ingress || !cx.network[switch].is_fenced {
            self.show(flow);
        }
        let before = self.flow(flow).witnessed();
        self.count(cx, slot, reading_of(cx, switch, entry.counters(), None), Time::ZERO, None);
        let tracked = self.flow_mut(flow);
        // What this rule has counted beyond those that were found before it is history too.
        if !tracked.is_new {
            let jump = tracked.witnessed().minus(before);
            (tracked.inherited, tracked.taken) = (tracked.inherited.plus(jump), tracked.taken.plus(jump));
        }
        self.reorder(cx.network, flow);
        self.reference(flow)
    }

    /// Puts an adopted flow's rules in the order of its path, as far as the links are known.
    pub(crate) fn reorder(&mut self, network: &Network, flow: FlowSlot) {
        let mut rules = self.flow(flow).rules.clone();
        let stands_by = network[self.rule(rules[0]).switch].is_fenced;
        let counts = |slot: RuleSlot| self.rule(slot).on_path || stands_by;
        let is_gone = |slot: RuleSlot| self.rule(slot).state == State::Gone && stands_by;
        rules.sort_by_key(|&slot| (!counts(slot), !cookie::is_ingress(self.rule(slot).cookie), is_gone(slot)));
        for next in 1..rules.len() {
            let reached = self.rule(rules[next - 1]).exit().and_then(|exit| network.links.peer(exit));
            let follows = |&slot: &_| counts(slot) && Some(self.rule(slot).entrance()) == reached;
            if let Some(offset) = rules[next..].iter().position(follows) {
                rules[next..=next + offset].rotate_right(1);
            }
        }
        let tracked = self.flow_mut(flow);
        tracked.is_described &= tracked.rules == rules;
        tracked.rules = rules;
        if stands_by {
            self.retrace(network, flow);
        }
    }

    /// Takes the rules that a flow's packets no longer reach off its path. They must be in order.
    fn retrace(&mut self, network: &Network, flow: FlowSlot) {
        let rules = self.flow(flow).rules.clone();
        let leads_on = |pair: &[RuleSlot]| {
            self.rule(pair[0]).exit().and_then(|exit| network.links.peer(exit)) == Some(self.rule(pair[1]).entrance())
        };
        let len = 1 + rules.windows(2).take_while(|pair| leads_on(pair)).count();
        let last = self.rule(rules[len - 1]);
        let is_whole = cookie::is_ingress(self.rule(rules[0]).cookie)
            && cookie::is_egress(last.cookie)
            && last.exit().is_some_and(|exit| !network.links.has(exit));
        if is_whole {
            rules.iter().enumerate().for_each(|(index, &slot)| self.rule_mut(slot).on_path = index < len);
            let is_expiring = rules[..len].iter().any(|&slot| self.rule(slot).state == State::Gone);
            self.flow_mut(flow).resting &= is_expiring;
            self.touch(flow);
        }
    }
}
