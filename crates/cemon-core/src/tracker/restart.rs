//! Goes on with the flows of an earlier run.
//!
//! They are put back as if their switches had only lost their connections, so the first dump shows which rules are
//! left. A flow's first reading brings its total up to date, and is history to tasks and rates. What it adds beyond
//! the earlier run's rows belongs to the *absence*, the time between the two runs, and is handed out apart.

use std::time::Duration;

use cemon_openflow::FlowStats;

use super::checkpoint::SAVED_FLAGS;
use super::flow::{Ancestry, Saving};
use super::outline::Outline;
use super::readings::reading_of;
use super::rule::{Rule, State};
use super::tally::Inheritance;
use super::{Answered, Apart, Checkpoint, Flow, FlowSlot, Joint, Origin, RuleChange, RuleSlot, SavedFlow, Tracker};
use crate::base::{Count, Counter, HashMap, SwitchId, Time};
use crate::network::{Context, Network};

/// How long after a restart switches, links and groups may still be unknown.
const SETTLING: Duration = Duration::from_secs(32);
/// When the deferred proofs are first tried again. Each further wait is as long as all before it.
const FIRST_REVIEW: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Restart {
    /// When the flows were restored. A rule that was last seen before then has yet to be confirmed.
    at: Time,
    /// The highest id of the earlier run.
    last_id: u64,
    /// When its last rows ended, and when a flow last had its first reading.
    absent_since: Time,
    pub(super) read: Time,
    /// While the restart settles: when to look at it next, and since when the earlier run knew each switch's rules.
    pub(super) review: Option<Time>,
    known_since: HashMap<SwitchId, Time>,
    deferred: Vec<RuleSlot>,
    /// The flows whose share of the absence has yet to be handed out, by their ids, with what was booked of each.
    awaited: HashMap<u64, (FlowSlot, Count)>,
    carried: Vec<(Outline, Count)>,
}

impl Tracker {
    /// Takes back the flows of a checkpoint, whose switches the network must have. There must be no others.
    pub(crate) fn restore(&mut self, cx: &Context, checkpoint: Checkpoint) {
        let Checkpoint { is_controller, booked_until, known_since, flows, .. } = checkpoint;
        self.last_id = flows.iter().map(|flow| flow.id).fold(self.last_id, u64::max);
        // In the other mode rules make other flows, so these only end.
        let goes_on = is_controller == self.owns_cookies;
        let known_since = known_since.into_iter().filter_map(|(dpid, time)| Some((cx.network.find(dpid)?, time)));
        self.restart = Restart {
            at: cx.now,
            last_id: self.last_id,
            absent_since: booked_until.min(cx.now),
            read: cx.now,
            review: goes_on.then_some(cx.now + FIRST_REVIEW),
            known_since: known_since.filter(|_| goes_on).collect(),
            ..Restart::default()
        };
        let mut ending = Vec::new();
        for saved in flows {
            let fits = self.rules.len() + saved.rules.len() <= cx.config.limits.rules;
            let slot = self.restore_flow(cx, &saved);
            ending.extend(slot.filter(|_| saved.has_ended || !goes_on || !fits));
        }
        for flow in ending {
            let rules = self.flow(flow).rules.iter().copied().filter(|&slot| self.rule(slot).state == State::Live);
            Vec::from_iter(rules).into_iter().for_each(|slot| self.drop_rule(cx, slot, Inheritance::Moving));
        }
    }

    fn restore_flow(&mut self, cx: &Context, saved: &SavedFlow) -> Option<FlowSlot> {
        let switches: Vec<_> = saved.rules.iter().map(|rule| cx.network.find(rule.dpid)).collect::<Option<_>>()?;
        saved.rules.iter().find(|rule| rule.is_finished.is_none())?;
        let origin = if saved.is_routed { Origin::Routed } else { Origin::Foreign };
        let slot = self.insert_flow(Flow::new(saved.id, origin, saved.started.min(cx.now)));
        for (it, switch) in saved.rules.iter().zip(switches) {
            let seen = cx.now.before(Duration::from_nanos(1));
            let added = self.add_rule_in(Some(it.version), seen, slot, switch, &it.entry(), State::Live);
            let rule = self.rule_mut(added);
            rule.counter = it.counter.map_or_else(Counter::default, |counter| Counter::restore(counter, cx.now));
            (rule.value, rule.late, rule.on_path) = (it.value, it.is_late, it.is_on_path);
            (0..).zip(SAVED_FLAGS).for_each(|(place, flag)| _ = rule.joint.set(flag, it.joint >> place & 1 == 1));
            if let Some(is_finished) = it.is_finished {
                rule.finished = is_finished;
                self.unlist(cx, added);
            }
        }
        let flow = self.flow_mut(slot);
        (flow.tally.total, flow.inherited, flow.is_incomplete) = (saved.total, saved.total, saved.is_incomplete);
        flow.tally.anchor = saved.anchor.and_then(|(place, _)| flow.rules.get(place).copied());
        flow.tally.inherited = saved.anchor.filter(|&(_, is_new)| is_new).map(|_| Inheritance::Moving);
        flow.grown = cx.now.before(SETTLING);
        if saved.has_ended {
            // It is never shown, so it ends without an event.
            flow.ancestry = Ancestry::SplitOff;
        } else {
            self.show(slot);
        }
        if !self.owns_cookies {
            self.relabel(slot);
        }
        // What the earlier run has saved of it may be partly progress, which does not last.
        self.flow_mut(slot).saving = Saving::Due;
        saved.booked.into_iter().for_each(|booked| self.await_absence(slot, booked));
        Some(slot)
    }

    pub(super) fn is_restored(&self, flow: FlowSlot) -> bool {
        self.flow(flow).id <= self.restart.last_id
    }

    /// Whether a rule is from the earlier run, and its switch has yet to show it.
    #[inline]
    pub(crate) fn is_unconfirmed(&self, rule: &Rule) -> bool {
        rule.seen < self.restart.at
    }

    /// Takes the first entry for a rule of the earlier run. Returns the rule that it stands for: the same one if its
    /// duration and counters agree, or else a new one.
    #[cold]
    pub(super) fn confirm_restored(
        &mut self,
        cx: &mut Context,
        slot: RuleSlot,
        request: Answered,
        entry: &FlowStats,
    ) -> Option<RuleSlot> {
        let Rule { switch, flow, mut counter, seen, .. } = *self.rule(slot);
        if self.is_ours(entry.cookie) {
            self.changes.rules.push(RuleChange::Confirmed(self.reference(flow), entry.cookie));
            return Some(slot);
        }
        counter.grow_older(seen, cx.now);
        let reading = reading_of(cx, switch, entry.counters(), request.sent);
        let Some(taken_over) = counter.replaced_by(reading, self.keeper(cx, switch)) else { return Some(slot) };
        self.drop_rule(cx, slot, Inheritance::Moving);
        let new = self.discover(cx, switch, entry)?;
        self.flow_mut(self.rule(new).flow).is_new = false;
        self.await_absence(self.rule(new).flow, taken_over);
        Some(new)
    }

    /// Whether a rule that no restored flow has is too young for the earlier run to have booked any of its packets.
    pub(super) fn was_added_while_away(&self, cx: &Context, switch: SwitchId, entry: &FlowStats) -> bool {
        let Restart { review, known_since, absent_since, .. } = &self.restart;
        let since = known_since.get(&switch).unwrap_or(absent_since);
        // Without durations a switch gives 0.
        review.is_some() && entry.duration.is_some_and(|age| !age.is_zero() && age < cx.now - *since)
    }

    /// See [`Checkpoint::known_since`]. The rules of a switch that is gone have had rows, and are in no flow.
    pub(super) fn known_since(&self, network: &Network, switch: SwitchId) -> Option<Time> {
        self.restart.known_since.get(&switch).copied().or(network[switch].dumped).filter(|_| !network[switch].is_gone)
    }

    /// Whether a proof that would join or part a restored flow has to wait until more is known.
    pub(super) fn defers_proof(&mut self, now: Time, slot: RuleSlot, found: Result<Joint, Apart>) -> bool {
        let is_unsure = |slot: RuleSlot| {
            let flow = self.flow(self.rule(slot).flow);
            let has_unconfirmed = flow.rules.iter().any(|&slot| self.is_unconfirmed(self.rule(slot)));
            self.is_restored(self.rule(slot).flow) && (flow.read == Time::NEVER || has_unconfirmed)
        };
        let may_be_ignorance =
            matches!(found, Err(Apart::Leaves | Apart::Group | Apart::UnknownAction | Apart::UnknownActionNearby));
        let is_early = self.restart.review.is_some() && now - self.restart.at < SETTLING;
        let defers = is_early
            && (is_unsure(slot)
                || found.is_ok_and(|joint| is_unsure(joint.next))
                || may_be_ignorance && self.is_restored(self.rule(slot).flow));
        self.restart.deferred.extend(defers.then_some(slot));
        defers
    }

    pub(super) fn review_restart(&mut self, now: Time) {
        let restart = &mut self.restart;
        if restart.review.take_if(|due| *due <= now).is_none() {
            return;
        }
        self.changes.reexamine(std::mem::take(&mut restart.deferred));
        if now - restart.at < SETTLING {
            restart.review = Some((now + (now - restart.at)).min(restart.at + SETTLING));
        } else {
            restart.known_since = HashMap::default();
        }
    }
}

/// The absence.
impl Tracker {
    pub(super) fn await_absence(&mut self, slot: FlowSlot, booked: Count) {
        self.restart.awaited.insert(self.flow(slot).id, (slot, booked));
    }

    pub(super) fn booked_before_restart(&self, flow: &Flow) -> Option<Count> {
        self.restart.awaited.get(&flow.id).map(|&(_, booked)| booked)
    }

    /// Sets a flow's share of the absence aside to be handed out, if it has one.
    pub(super) fn settle_absence(&mut self, network: &Network, slot: FlowSlot) {
        let flow = &mut self.flows[slot as usize];
        let awaited = Some(&mut self.restart.awaited).filter(|awaited| !awaited.is_empty());
        let Some((_, booked)) = awaited.and_then(|awaited| awaited.remove(&flow.id)) else { return };
        flow.note_unsaved();
        let count = flow.inherited.minus(booked).max(Count::ZERO);
        if count.bytes > 0 {
            self.restart.carried.push((self.outline(network, self.flow(slot)), count));
        }
    }

    /// Whether some flows have yet to give their share of the absence, or a switch of the earlier run has yet to show its rules.
    pub(crate) fn awaits_absence(&self, network: &Network) -> bool {
        let is_awaited = |&switch: &SwitchId| !network[switch].rules_known() && !network[switch].is_gone;
        !self.restart.awaited.is_empty() || self.restart.known_since.keys().any(is_awaited)
    }

    /// The absence, and what the flows of the due batches that have now been read carried in it.
    pub(crate) fn take_absence(
        &mut self,
        network: &Network,
        is_due: impl Fn(u8) -> bool,
    ) -> (std::ops::Range<Time>, Vec<(Outline, Count)>) {
        let mut ready = Vec::new();
        self.restart.awaited.retain(|&id, &mut (slot, _)| {
            let flow = self.flows.get(slot as usize).filter(|flow| flow.id == id);
            ready.extend(
                flow.filter(|it| it.shown && it.read != Time::NEVER && is_due(self.batches[slot as usize]))
                    .map(|_| slot),
            );
            flow.is_some()
        });
        ready.sort_unstable();
        ready.into_iter().for_each(|slot| self.settle_absence(network, slot));
        if self.restart.awaited.is_empty() {
            self.restart.awaited = HashMap::default();
        }
        (self.restart.absent_since..self.restart.read, std::mem::take(&mut self.restart.carried))
    }

    /// When the rows of the rules last had everything: the start of the absence while some of that is awaited.
    pub(crate) fn booked_until(&self, last_rows: Time) -> Time {
        let is_unread = !self.restart.awaited.is_empty() && self.restart.read == self.restart.at;
        if is_unread || last_rows <= self.restart.at { self.restart.absent_since } else { last_rows }
    }
}
