//! From a reading of a rule's counters to its flow's total and rate.

use std::time::Duration;

use super::flow::Saving;
use super::joint::Flag;
use super::rule::State;
use super::tally::Effect;
use super::{FlowRef, FlowSlot, RuleSlot, Tracker};
use crate::base::{Count, Fault, Keeper, Reading, Refresh, Selection, Step, SwitchId, Time};
use crate::network::Context;

/// Readings of a rule that come closer than this are of one round.
const SAME_READING: Duration = Duration::from_millis(100);

impl Tracker {
    /// Notes that a flow's total may lack packets that could not be read.
    pub(crate) fn mark_incomplete(&mut self, flow: FlowSlot) {
        let flow = self.flow_mut(flow);
        flow.is_described &= std::mem::replace(&mut flow.is_incomplete, true);
        flow.note_unsaved();
    }

    /// Notes whether a rule has counted since its last reading.
    fn note_activity(&mut self, cx: &Context, slot: RuleSlot, moved: bool) {
        let rule = &mut self.rules[slot as usize];
        if rule.finished || cx.now < rule.seen + SAME_READING && cx.now - rule.seen < cx.config.interval / 2 {
            return rule.activity.amend(moved);
        }
        let table = &mut self.tables[rule.switch as usize];
        self.odds.learn(&mut rule.activity, &mut table.wakes, moved, self.flows.len());
        table.busy += (f32::from(u8::from(moved)) - table.busy) / (table.rules as f32 / 4.0).max(8.0);
    }

    #[inline]
    pub(super) fn keeper(&self, cx: &Context, switch: SwitchId) -> Keeper {
        Keeper {
            is_narrow: cx.network[switch].narrow_counters,
            is_exact: self.tables[switch as usize].refresh.is_trusted(),
            uptime: cx.network[switch].started.map(|started| cx.now - started),
        }
    }

    /// What a reading adds to a rule, unless it has to be passed over.
    fn step(&mut self, cx: &mut Context, slot: RuleSlot, reading: Reading, selection: Selection) -> Option<Count> {
        let switch = self.rule(slot).switch;
        let (keeper, rule) = (self.keeper(cx, switch), &mut self.rules[slot as usize]);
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
            Step::Fell if reading.may_be_older => {
                self.tables[switch as usize].refresh.note_lag(cx.now, selection);
                (Fault::CounterFell, "some requests are answered from older counters than others; the newest stand")
            }
            step @ (Step::Fell | Step::StayedLow) => {
                if step == Step::StayedLow {
                    self.note_losses(cx, &[slot]);
                }
                (Fault::CounterFell, "a rule's counter fell; its last value stands")
            }
            Step::Implausible => (Fault::BadMessage, "a rule's counters cannot be true; its last ones stand"),
        };
        // Final counters that are passed over are as good as none.
        self.rule_mut(slot).finished = false;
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
    pub(super) fn count(
        &mut self,
        cx: &mut Context,
        slot: RuleSlot,
        reading: Reading,
        sent: Time,
        selection: Option<Selection>,
    ) {
        let rule = &mut self.rules[slot as usize];
        rule.counter.grow_older(rule.seen, cx.now);
        if reading.packets.is_none() && reading.bytes.is_none() {
            return;
        }
        let is_trusted = self.tables[rule.switch as usize].refresh.is_trusted();
        let selection = selection.filter(|_| !is_trusted).unwrap_or(rule.activity.selection());
        let is_like_last = selection == rule.activity.selection();
        let reading = Reading { may_be_older: !is_like_last, ..reading };
        let Some(added) = self.step(cx, slot, reading, selection) else { return };
        let rule = &mut self.rules[slot as usize];
        rule.activity.set_selection(selection);
        let (switch, flow_slot, finished) = (rule.switch, rule.flow, rule.finished);
        rule.value = rule.value.plus(added);
        let resized = rule.joint.is(Flag::Resized);
        if self.owns_cookies && self.rule(slot).activity.readings() == 0 {
            self.compare_with_first_rule(slot);
        }
        let unexpected = self.beyond_first_packets(slot, added, sent);
        self.note_activity(cx, slot, unexpected != Count::ZERO);
        if resized {
            return;
        }
        if !self.owns_cookies {
            self.doubt_entrance(cx.now, slot, added != Count::ZERO);
            self.weigh_evidence(slot, added != Count::ZERO);
            self.look_for_rewriter(cx.network, flow_slot);
        }
        let flow = &mut self.flows[flow_slot as usize];
        if added != Count::ZERO && !finished || flow.read == Time::NEVER {
            self.tables[switch as usize].refresh.moved(cx.now, cx.config.interval, selection, is_like_last);
        }
        let (before, moved) = (flow.tally.total, added != Count::ZERO);
        let wanted = finished || flow.placed.is_some_and(|placed| placed.rule == slot);
        let lag = |rule: RuleSlot| self.tables[self.rules[rule as usize].switch as usize].refresh.slowest().lag();
        let (anchor, is_alone) = (flow.tally.anchor, flow.tally.follows_only(slot));
        // `settled` is not needed for a stand-in that has moved, and looking at the anchor for it would take as long as
        // all the rest.
        let matters = !is_alone && (!moved || wanted && flow.tally.is_untried(slot) || flow.tally.inherited.is_some());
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
            (flow.inherited, flow.is_described, self.restart.read) = (flow.tally.total, false, cx.now);
            flow.note_unsaved();
        } else if is_alone && flow.tally.total != before {
            flow.note_progress();
        } else if flow.tally.total != before
            || flow.tally.anchor != anchor
            || !is_alone && flow.saving == Saving::Counted
        {
            flow.note_unsaved();
        }
        let has_grown = flow.tally.total != before || flow.tally.is_provisional() && (moved || may_compare);
        let last = std::mem::replace(&mut flow.read, cx.now);
        flow.grown = if has_grown { cx.now } else { flow.grown };
        if flow.watchers > 0 {
            self.changes.flows.push(super::FlowChange::Read(FlowRef { slot: flow_slot, id: flow.id }));
        }
        // A stand-in's own steps give the rate, so that corrections to the total do not show in it.
        let steady = std::mem::replace(&mut flow.rate_from, slot) == slot;
        let bytes = if steady { added.bytes } else { flow.tally.total.minus(before).bytes };
        if reading.bytes.is_some() {
            self.sample(cx, slot, bytes, (steady && is_like_last).then_some(last));
        }
    }

    /// Takes the bytes of a rule's reading into its flow's rate. `last` is the time of the flow's previous reading,
    /// if that was of the same rule and kind.
    ///
    /// The step between the answers to two kinds of request includes the difference in their age. So, where that may
    /// show, a sample waits for the kind that it began with, or begins again once the other kind has come twice.
    fn sample(&mut self, cx: &Context, slot: RuleSlot, bytes: i64, last: Option<Time>) {
        let rule = &self.rules[slot as usize];
        let (flow, refreshes) = (&mut self.flows[rule.flow as usize], &self.tables[rule.switch as usize].refresh);
        let selection = rule.activity.selection();
        let (now, interval, refresh) = (cx.now, cx.config.interval, refreshes.of(selection));
        let is_unlike = flow.sampled != selection && !refreshes.is_trusted();
        if is_unlike
            && (refreshes.differ() && flow.rate.bps() != Some(0.0) || flow.rate.would_swerve(now, bytes, refresh))
        {
            let longest = if refreshes.differ() { Refresh::LONGEST } else { refresh.period() + interval * 3 };
            match last {
                Some(last) => {
                    flow.rate.resume(last);
                    flow.sampled = selection;
                }
                None if flow.rate.age(now).is_some_and(|age| age < longest) => return flow.rate.hold(bytes),
                None => {}
            }
        }
        if flow.rate.add(now, bytes, interval, refresh) {
            flow.sampled = selection;
        }
    }
}

#[cfg(test)]
mod tests {
    use cemon_openflow::FlowStats;

    use super::*;
    use crate::tracker::fixture::{Fixture, entry, ip};

    /// The rate in bytes a second and the total after each second's reading, which is a kind and so many bytes.
    fn shown(readings: impl Iterator<Item = (Selection, f64)>) -> Vec<(f64, f64)> {
        let mut fixture = Fixture::line(1);
        let show = |(selection, bytes): (Selection, f64)| {
            let slot = fixture.read_by(selection, 0, FlowStats { bytes: Some(bytes as u64), ..entry(ip(&[]), &[1]) });
            let flow = fixture.tracker.flow(fixture.tracker.rule(slot).flow);
            (flow.rate.bps().unwrap_or(0.0) / 8.0, flow.total().bytes as f64)
        };
        readings.map(show).collect()
    }

    #[test]
    fn a_steady_flow_is_steady_whichever_kind_of_request_has_the_older_counters() {
        let copies: [fn(f64) -> f64; 5] = [
            |now| now - 0.7,
            |now| now - 3.0,
            |now| now - 8.0,
            |now| now - (now + 0.4) % 2.0,
            |now| now - (now + 0.4) % 5.0,
        ];
        let schedules: [fn(u32) -> bool; 4] = [
            |second| second % 11 == 0,
            |second| second % 11 != 0,
            |second| second % 3 == 0,
            |second| second / 17 % 2 == 0,
        ];
        for (copy, made) in copies.into_iter().enumerate() {
            for (schedule, is_older) in schedules.into_iter().enumerate() {
                let reading = |second: u32| match is_older(second) {
                    true => (Selection::All, 1e3 * made(second.into())),
                    false => (Selection::One, 1e3 * f64::from(second)),
                };
                let shown = shown((0..120).map(reading));
                let values = Vec::from_iter((0..120).map(|second| reading(second).1));
                // A copy that stands still, and is never seen to be behind, cannot be told from traffic in bursts.
                let is_telling = !values.is_sorted() || values.is_sorted_by(|a, b| a < b);
                let rates = Vec::from_iter(shown[40..].iter().map(|(rate, _)| rate.round()));
                assert!(
                    !is_telling || rates.iter().all(|rate| (850.0..1150.0).contains(rate)),
                    "{copy} {schedule}: {rates:?}"
                );
                assert!((0..).zip(&shown).all(|(second, (_, total))| *total <= 1e3 * f64::from(second)), "{shown:?}");
            }
        }
    }

    #[test]
    fn a_change_of_rate_beside_a_change_of_kind_is_one_reading_late() {
        let bytes = [0.0, 1e3, 2e3, 3e3, 4e3, 13e3, 22e3, 31e3];
        let kinds = [[Selection::All; 5].as_slice(), &[Selection::One; 3]].concat();
        let rates = Vec::from_iter(shown(kinds.into_iter().zip(bytes)).into_iter().map(|(rate, _)| rate));
        assert_eq!(rates[4..], [1e3, 1e3, 9e3, 9e3]);
    }
}
