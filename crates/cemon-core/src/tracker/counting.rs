//! From a reading of a rule's counters to its flow's total and rate.

use std::time::Duration;

use super::joint::Flag;
use super::rule::State;
use super::tally::Effect;
use super::{FlowRef, FlowSlot, RuleSlot, Tracker};
use crate::base::{Count, Fault, Keeper, Reading, Step, Time};
use crate::network::Context;

/// Readings of a rule that come closer than this are of one round.
const SAME_READING: Duration = Duration::from_millis(100);

impl Tracker {
    /// Notes that a flow's total may lack packets that could not be read.
    pub(crate) fn mark_incomplete(&mut self, flow: FlowSlot) {
        let flow = self.flow_mut(flow);
        flow.is_described &= std::mem::replace(&mut flow.is_incomplete, true);
    }

    /// Notes whether a rule has counted since its last reading.
    fn note_activity(&mut self, cx: &Context, slot: RuleSlot, moved: bool) {
        let rule = &mut self.rules[slot as usize];
        if rule.finished || cx.now - rule.seen < (cx.config.interval / 2).min(SAME_READING) {
            return rule.activity.amend(moved);
        }
        self.odds.learn(&mut rule.activity, moved);
        let table = &mut self.tables[rule.switch as usize];
        table.busy += (f32::from(u8::from(moved)) - table.busy) / (table.rules as f32 / 4.0).max(8.0);
    }

    /// What a reading adds to a rule, unless it has to be passed over.
    fn step(&mut self, cx: &mut Context, slot: RuleSlot, reading: Reading) -> Option<Count> {
        let rule = &mut self.rules[slot as usize];
        let (switch, owner) = (rule.switch, &cx.network[rule.switch]);
        let keeper = Keeper {
            is_narrow: owner.narrow_counters,
            is_exact: self.tables[switch as usize].refresh.trusted,
            uptime: owner.started.map(|started| cx.now - started),
        };
        let (fault, detail) = match rule.counter.read(reading, keeper) {
            Step::Counted(added) => return Some(added),
            Step::AtLeast(added) => {
                self.note_losses(cx, &[slot]);
                return Some(added);
            }
            Step::Reset(added) => {
                // The packets since the reset are beyond the total if that has not grown since.
                let (flow, since) = (&self.flows[rule.flow as usize], reading.duration.map(|age| cx.now.back(age)));
                rule.value = if Some(flow.grown) <= since { rule.value.max(flow.total()) } else { rule.value };
                self.note_losses(cx, &[slot]);
                return Some(added);
            }
            Step::Fell => (Fault::CounterFell, "a rule's counter fell; its last value stands"),
            Step::Implausible => (Fault::BadMessage, "a rule's counters cannot be true; its last ones stand"),
        };
        // Final counters that are passed over are as good as none.
        rule.finished = false;
        cx.fault(switch, fault, detail);
        None
    }

    /// Notes that these rules of one flow may lack some of its packets. If the total follows one of them, it turns to a
    /// rule which has them all, or else the flow is marked.
    pub(crate) fn note_losses(&mut self, cx: &Context, slots: &[RuleSlot]) {
        slots.iter().for_each(|&slot| self.rule_mut(slot).late = true);
        let Some(flow_slot) = slots.first().map(|&slot| self.rule(slot).flow) else { return };
        let flow = self.flow(flow_slot);
        if flow.tally.anchor.is_some_and(|anchor| !slots.contains(&anchor)) {
            return;
        }
        let intact = self.path(flow).find(|(_, rule)| {
            let is_whole = !rule.late && !rule.counter.may_be_reset() && !rule.joint.is(Flag::Resized);
            is_whole && rule.is_readable() && cx.network[rule.switch].is_readable()
        });
        match intact.map(|(other, _)| other) {
            Some(other) => self.follow_from(flow_slot, other),
            None => self.mark_incomplete(flow_slot),
        }
    }

    /// Takes a rule's counters into its flow's total and rate.
    pub(super) fn count(&mut self, cx: &mut Context, slot: RuleSlot, reading: Reading, sent: Time) {
        let rule = &mut self.rules[slot as usize];
        rule.counter.grow_older(rule.seen, cx.now);
        if reading.packets.is_none() && reading.bytes.is_none() {
            return;
        }
        let Some(added) = self.step(cx, slot, reading) else { return };
        let rule = &mut self.rules[slot as usize];
        let (switch, flow_slot, finished) = (rule.switch, rule.flow, rule.finished);
        rule.value = rule.value.plus(added);
        let resized = rule.joint.is(Flag::Resized);
        self.note_activity(cx, slot, added != Count::ZERO);
        if resized {
            return;
        }
        if !self.owns_cookies {
            self.doubt_entrance(slot, added != Count::ZERO);
            self.weigh_evidence(slot, added != Count::ZERO);
            self.look_for_rewriter(cx.network, flow_slot);
        }
        let flow = &mut self.flows[flow_slot as usize];
        if added != Count::ZERO && !finished || flow.read == Time::NEVER {
            self.tables[switch as usize].refresh.moved(cx.now, cx.config.interval);
        }
        let (before, moved) = (flow.tally.total, added != Count::ZERO);
        let wanted = finished || flow.placed.is_some_and(|placed| placed.rule == slot);
        let lag = |rule: RuleSlot| self.tables[self.rules[rule as usize].switch as usize].refresh.lag();
        // `settled` is not needed for a stand-in that has moved, and looking at the anchor for it would take as long as
        // all the rest.
        let matters = !moved || wanted && flow.tally.is_untried(slot) || flow.tally.inherited.is_some();
        let settled =
            matters && flow.tally.sources().chain([slot]).all(|rule| finished || sent - flow.grown >= lag(rule));
        let may_compare = flow.tally.anchor == Some(slot) && !flow.tally.is_provisional();
        let mut effect = flow.tally.read(&mut self.rules, slot, moved, wanted, settled);
        if let Effect::Check(anchor) | Effect::CountedCheck(anchor) = effect {
            let anchor_rule = &self.rules[anchor as usize];
            if anchor_rule.state == State::Leaving {
                // The anchor's final counters are on their way, so it need not be read.
            } else if cx.network[anchor_rule.switch].is_readable() {
                self.changes.to_read.push(anchor);
            } else {
                effect = flow.tally.do_without_anchor(&mut self.rules, slot, settled);
            }
        }
        if matches!(effect, Effect::Ignored | Effect::Check(_)) {
            return;
        }
        if flow.read == Time::NEVER && !flow.is_new {
            (flow.inherited, flow.is_described) = (flow.tally.total, false);
        }
        let has_grown = flow.tally.total != before || flow.tally.is_provisional() && (moved || may_compare);
        (flow.read, flow.grown) = (cx.now, if has_grown { cx.now } else { flow.grown });
        if flow.watchers > 0 {
            self.changes.flows.push(super::FlowChange::Read(FlowRef { slot: flow_slot, id: flow.id }));
        }
        // A stand-in's own steps give the rate, so that corrections to the total do not show in it.
        let steady = flow.rate_from.replace(slot) == Some(slot);
        let bytes = if steady { added.bytes } else { flow.tally.total.minus(before).bytes };
        if reading.bytes.is_some() {
            flow.rate.add(cx.now, bytes, cx.config.interval, &self.tables[switch as usize].refresh);
        }
    }
}
