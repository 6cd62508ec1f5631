//! Which of the controller's rules send their final counters, and how the others end.
//!
//! Only a flow's first rule asks for a flow-removed message, since it has counted all that was sent. The others are
//! *silent*. They have the same idle timeout, so they expire with the first rule, and need not be deleted.
//!
//! There are two exceptions. A task's aggregate needs the final counters of each rule under its filter. In a cluster,
//! the instances that do not route learn of each rule's end from its message.

use std::time::Duration;

use cemon_openflow::FlowFilter;

use super::rule::State;
use super::tally::Inheritance;
use super::{FlowRef, Origin, RuleChange, RuleSlot, Tracker};
use crate::base::{HashMap, SwitchId, Time, cookie};
use crate::network::Context;

/// How long a rule that a dump has lacked is kept, in case its flow-removed message or more of the dump still comes.
pub(crate) const MISSING_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Finals {
    /// The filters of the tasks' aggregates.
    aggregated: Vec<(SwitchId, FlowFilter)>,
    /// The rules that would be silent, had they not been under one of those.
    pub(super) asked: HashMap<RuleSlot, ()>,
}

impl Tracker {
    pub(crate) fn is_silent(&self, slot: RuleSlot) -> bool {
        let rule = self.rule(slot);
        self.flow(rule.flow).origin == Origin::Routed
            && !cookie::is_ingress(rule.cookie)
            && !self.is_clustered
            && !self.finals.asked.contains_key(&slot)
    }

    /// Says under which filters new rules have to send their final counters.
    pub(crate) fn set_aggregated<'a>(&mut self, filters: impl Iterator<Item = (SwitchId, &'a FlowFilter)> + Clone) {
        let known = &mut self.finals.aggregated;
        let is_same = filters.clone().count() == known.len()
            && filters.clone().zip(&*known).all(|((switch, filter), known)| switch == known.0 && *filter == known.1);
        if !is_same {
            *known = filters.map(|(switch, filter)| (switch, filter.clone())).collect();
        }
    }

    /// Notes a rule that is about to be added.
    pub(super) fn choose_finals(&mut self, slot: RuleSlot) {
        let rule = self.rule(slot);
        if self.finals.aggregated.iter().any(|(switch, filter)| *switch == rule.switch && rule.is_under(filter)) {
            self.finals.asked.insert(slot, ());
        }
    }

    /// Has the router add the silent rules under a filter again, so that they send their final counters.
    pub(crate) fn ask_for_finals(&mut self, switch: SwitchId, filter: &FlowFilter) {
        let is_due = |&slot: &RuleSlot| {
            self.is_silent(slot) && self.rule(slot).state != State::Leaving && self.rule(slot).is_under(filter)
        };
        let mut silent = Vec::from_iter(self.rules_on(switch).filter(is_due));
        silent.sort_unstable();
        for slot in silent {
            self.finals.asked.insert(slot, ());
            self.rule_mut(slot).counter.note_change();
            // In OpenFlow 1.0 the rule loses its past, so the total must not begin to follow it.
            let flow = self.flow_mut(self.rule(slot).flow);
            flow.tally.anchor.get_or_insert(flow.rules[0]);
            self.changes.rules.push(RuleChange::FinalsWanted(self.reference(self.rule(slot).flow), slot));
        }
    }

    /// The routed flows that enter at a switch. While it is out of reach, their final counters cannot come.
    pub(crate) fn routed_from(&self, switch: SwitchId) -> impl Iterator<Item = FlowRef> {
        let first = self.rules_on(switch).map(|slot| self.rule(slot)).filter(|rule| cookie::is_ingress(rule.cookie));
        first.filter(|rule| self.is_ours(rule.cookie)).map(|rule| self.reference(rule.flow))
    }

    /// Whether a routed rule that has vanished has expired, with no packet since its flow was last read. The flow must
    /// have been at rest for the idle timeout, and must have been read within it.
    pub(super) fn has_expired_at_rest(&self, cx: &Context, slot: RuleSlot) -> bool {
        let (flow, idle) = (self.flow(self.rule(slot).flow), Duration::from_secs(cx.config.idle_timeout.into()));
        flow.origin == Origin::Routed
            && flow.read != Time::NEVER
            && flow.read > flow.grown
            && cx.now - flow.grown + cx.config.interval >= idle
            && cx.now - flow.read < idle + MISSING_GRACE
    }

    /// Drops the silent rules of a flow, now that its rule `expired` has had no packet since `quiet_since`. If the total
    /// follows one of them and has not been read since, it takes the count of `expired`.
    pub(super) fn expire_silent_rules(&mut self, cx: &Context, expired: RuleSlot, quiet_since: Time) {
        let flow_slot = self.rule(expired).flow;
        let mut silent = self.flow(flow_slot).rules.clone();
        silent.retain(|&mut slot| slot != expired && self.rule(slot).state == State::Live && self.is_silent(slot));
        if self.flow(flow_slot).tally.anchor.is_some_and(|anchor| silent.contains(&anchor)) {
            let is_whole = self.has_counted_until(flow_slot, quiet_since);
            let (rule, flow) = (&self.rules[expired as usize], &mut self.flows[flow_slot as usize]);
            if !is_whole {
                flow.tally.total = flow.tally.total.max(rule.value);
                flow.is_incomplete |= rule.late && flow.tally.is_untried(expired);
            }
            flow.tally.inherit(expired, Inheritance::Resting);
        }
        silent.into_iter().for_each(|slot| self.drop_rule(cx, slot, Inheritance::Resting));
    }
}
