//! Switches that stay away. Their rules are given up, so that their flows end. Should one come back after all, its
//! rules start new flows, which have only what has been counted since.

use super::rule::State;
use super::tally::Inheritance;
use super::{RuleSlot, Tracker, sharing};
use crate::base::{SwitchId, Time};
use crate::network::Context;

impl Tracker {
    /// Drops the rules of a switch that is gone.
    pub(crate) fn give_up_switch(&mut self, cx: &Context, switch: SwitchId) {
        // The switch may only have lost its controller, and a routed flow that loses a rule is taken down.
        let is_in_use = |slot: RuleSlot| {
            let mut path = self.path(self.flow(self.rule(slot).flow));
            path.any(|(_, rule)| rule.state == State::Live && !cx.network[rule.switch].is_gone)
        };
        let is_given_up = |&slot: &RuleSlot| !self.is_ours(self.rule(slot).cookie) || !is_in_use(slot);
        let mut slots = Vec::from_iter(self.rules_on(switch).filter(is_given_up));
        slots.sort_unstable();
        let kept: usize = self.tables.iter().take_while(|_| !slots.is_empty()).map(|table| table.departed.len()).sum();
        if kept + slots.len() > cx.config.limits.rules {
            self.tables.iter_mut().for_each(|table| table.departed = Default::default());
        }
        for slot in slots {
            let Some(rule) = self.get_rule(slot).filter(|rule| rule.state != State::Gone) else { continue };
            let departed = (!self.is_ours(rule.cookie)).then(|| (sharing::key(rule), (rule.counter, rule.seen)));
            self.table_mut(switch).departed.extend(departed);
            self.drop_rule(cx, slot, Inheritance::Moving);
        }
    }

    /// Has a rule that has just been found go on from its counters, if it was given up. Returns whether it was.
    pub(super) fn resume_counter(&mut self, now: Time, slot: RuleSlot) -> bool {
        let rule = &mut self.rules[slot as usize];
        let departed = Some(&mut self.tables[rule.switch as usize].departed).filter(|departed| !departed.is_empty());
        let Some((counter, seen)) = departed.and_then(|departed| departed.remove(&sharing::key(rule))) else {
            return false;
        };
        rule.counter = counter;
        rule.counter.grow_older(seen, now);
        rule.counter.note_handover();
        true
    }
}
