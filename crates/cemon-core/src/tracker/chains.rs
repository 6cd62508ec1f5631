//! Putting the flows of other programs together and taking them apart, without a total falling or jumping.

use std::time::Duration;

use super::rule::State;
use super::tally::{Inheritance, Tally};
use super::{FlowSlot, Origin, RuleSlot, Tracker, matrix};
use crate::Time;
use crate::join::Apart;
use crate::meter::Count;
use crate::network::Network;
use crate::tracker::joint::Flag;

/// How long a new flow is hidden, so that the rest of its rules can come and be joined.
pub(super) const SETTLING: Duration = Duration::from_millis(250);
/// How long after one rule of a flow has gone the others may take to follow.
pub(super) const DRAINING: Duration = Duration::from_secs(2);
/// Readings in which a first rule stands still after the flow has counted, before the source is taken to enter further on.
const BARREN_AFTER: u8 = 3;

impl Tracker {
    fn on_path(&self, flow: FlowSlot) -> impl Iterator<Item = RuleSlot> + Clone {
        self.path(self.flow(flow)).map(|(slot, _)| slot)
    }

    pub(crate) fn next_of(&self, rule: RuleSlot) -> Option<RuleSlot> {
        self.on_path(self.rule(rule).flow).skip_while(|&slot| slot != rule).nth(1)
    }

    pub(crate) fn previous_of(&self, rule: RuleSlot) -> Option<RuleSlot> {
        self.on_path(self.rule(rule).flow).take_while(|&slot| slot != rule).last()
    }

    /// Whether `earlier` is `rule`, or comes before it in its flow.
    pub(crate) fn precedes(&self, earlier: RuleSlot, rule: RuleSlot) -> bool {
        self.on_path(self.rule(rule).flow).find(|slot| [earlier, rule].contains(slot)) == Some(earlier)
    }

    /// Whether a flow's joints rest on the assumption, and its first rule has yet to show where the source enters.
    pub(crate) fn is_unproven(&self, flow: FlowSlot) -> bool {
        let flow = self.flow(flow);
        flow.assumed && !self.rule(flow.rules[0]).joint.is(Flag::Witnessed)
    }

    /// Follows up a reading of one of a flow's rules, as far as its joints depend on that.
    pub(super) fn weigh_evidence(&mut self, slot: RuleSlot, moved: bool) {
        let flow = self.rule(slot).flow;
        if self.flow(flow).is_proven && (!moved || self.rule(slot).joint.is(Flag::Witnessed)) {
            return;
        }
        let first = self.flow(flow).rules[0];
        if moved && !self.rule(slot).joint.is(Flag::Witnessed) {
            let joint = &mut self.rule_mut(slot).joint;
            joint.set(Flag::Witnessed, true);
            joint.set(Flag::Barren, false);
            let last = self.on_path(flow).last().filter(|&last| self.rule(last).joint.apart == Apart::Unproven);
            self.notices.rejoin.extend(last);
            if slot == first && self.flow(flow).assumed {
                self.flow_mut(flow).silences = 0;
                self.touch(flow);
            }
        }
        if !self.is_unproven(flow) {
            return self.flow_mut(flow).is_proven = true;
        }
        // Counting starts at 1, when a later rule moves.
        let silences = &mut self.flows[flow as usize].silences;
        if slot != first {
            *silences = (*silences).max(moved.into());
            self.notices.checks.extend((*silences > 0).then_some(first));
        } else if *silences >= BARREN_AFTER {
            *silences = 1;
            // The rules up to the first joint that rests on the assumption count the same for certain.
            let claimant = self.on_path(flow).find(|&slot| self.rule(slot).joint.is(Flag::Assumed)).unwrap_or(first);
            let joint = &mut self.rule_mut(claimant).joint;
            joint.set(Flag::Barren, true);
            joint.set(Flag::Witnessed, false);
            self.notices.rejoin.push(claimant);
        } else {
            *silences += u8::from(*silences > 0);
        }
    }

    /// Brings what follows from a flow's joints up to date.
    pub(crate) fn relabel(&mut self, flow: FlowSlot) {
        let (mut resized, mut assumed) = (false, false);
        let path: Vec<_> = self.on_path(flow).collect();
        for (index, &slot) in path.iter().enumerate() {
            let joint = &mut self.rules[slot as usize].joint;
            if joint.set(Flag::Resized, resized) != resized {
                self.notices.rejoin.push(slot);
            }
            resized |= joint.is(Flag::Resizes);
            assumed |= joint.is(Flag::Assumed) && index + 1 < path.len();
        }
        let tracked = self.flow_mut(flow);
        (tracked.assumed, tracked.is_proven) = (assumed, false);
        let usable =
            |slot: &RuleSlot| self.rule(*slot).state == State::Live && !self.rule(*slot).joint.is(Flag::Resized);
        let live = path.iter().copied().filter(usable).collect::<Vec<_>>().into_iter();
        if self.flow(flow).tally.sources().any(|slot| {
            !path.contains(&slot) && self.rule(slot).flow != flow || self.rule(slot).joint.is(Flag::Resized)
        }) {
            live.clone().next().into_iter().for_each(|first| self.follow_from(flow, first));
        }
        let last = live.last();
        if let Some(last) = last.filter(|&last| self.is_unproven(flow) && self.flow(flow).tally.anchor != Some(last)) {
            self.follow_from(flow, last);
        }
        self.touch(flow);
    }

    /// Has a flow's total follow another of its rules from now on.
    fn follow_from(&mut self, flow: FlowSlot, rule: RuleSlot) {
        self.flow_mut(flow).tally.inherit(rule, Inheritance::Moving);
        self.notices.checks.extend(self.flow(flow).shown.then_some(rule));
    }

    /// Makes `second` the rule after `first`.
    pub(crate) fn join(&mut self, now: Time, network: &Network, first: RuleSlot, second: RuleSlot) {
        self.part(now, network, self.rule(first).flow, Some(first), false);
        let before = self.previous_of(second);
        self.part(now, network, self.rule(second).flow, before, false);
        self.notices.rejoin.extend(before);

        let (upper, lower) = (self.rule(first).flow, self.rule(second).flow);
        let (mut rules, off_path): (Vec<_>, Vec<_>) = [upper, lower]
            .into_iter()
            .flat_map(|flow| self.flow(flow).rules.clone())
            .partition(|&slot| self.rule(slot).on_path);
        rules.extend(off_path);
        // The lower rules may once have counted other packets too, so the upper flow stays. But a
        // first rule that has only just been added carries on the flow that users know.
        let (above, below) = (self.flow(upper), self.flow(lower));
        let takes_over = below.shown && !above.shown && above.tally.total == Count::ZERO;
        let (kept, absorbed) = if takes_over { (lower, upper) } else { (upper, lower) };
        if self.has_past(kept) {
            self.book_path(network, kept);
        }
        self.booked.remove(&absorbed);
        let total = self.flow(kept).tally.total;
        let is_known = self.flow(kept).read != Time::NEVER || self.flow(kept).split_off;
        for slot in self.flow(absorbed).rules.clone().into_iter().filter(|_| is_known) {
            let rule = self.rule_mut(slot);
            rule.late |= takes_over || rule.value != total;
            rule.value = if takes_over { rule.value.plus(total) } else { rule.value.min(total) };
        }
        let absorbed = self.flows.remove(absorbed as usize);
        self.notices.vacated.extend(absorbed.shown.then_some((absorbed.id, absorbed.placed)));
        rules.iter().for_each(|&slot| self.rule_mut(slot).flow = kept);
        let flow = self.flow_mut(kept);
        (flow.rules, flow.started) = (rules.into(), flow.started.min(absorbed.started));
        // Tasks may have reported the packets of a piece that was shown.
        flow.is_new &= !absorbed.shown;
        // A flow that was never read can follow any of its rules, unless one of them has a history.
        if !is_known && absorbed.tally.total == Count::ZERO {
            flow.tally = Tally::default();
        }
        self.relabel(kept);
    }

    /// Cuts a flow after a rule, and wherever it has lost one. The first piece stays the flow, or the
    /// piece that its total follows if `by_anchor`. The others start anew from their own counters.
    pub(crate) fn part(
        &mut self,
        now: Time,
        network: &Network,
        flow: FlowSlot,
        after: Option<RuleSlot>,
        by_anchor: bool,
    ) {
        let path: Vec<_> = self.on_path(flow).collect();
        let is_live = |slot: &RuleSlot| self.rule(*slot).state == State::Live;
        let runs = path.chunk_by(|a, b| is_live(a) && is_live(b) && Some(*a) != after);
        let (mut pieces, dead): (Vec<_>, Vec<_>) = runs.partition(|run| is_live(&run[0]));
        if pieces.is_empty() {
            return;
        }
        let is_booked = self.flow(flow).shown && pieces.len() + dead.len() > 1;
        if is_booked {
            self.book_path(network, flow);
        }
        let anchor = self.flow(flow).tally.anchor.filter(|_| by_anchor);
        pieces
            .remove(pieces.iter().position(|piece| anchor.is_some_and(|anchor| piece.contains(&anchor))).unwrap_or(0));
        for piece in pieces {
            let new = self.add_flow(now, Origin::Foreign);
            self.flow_mut(flow).rules.retain(|slot| !piece.contains(slot));
            for &slot in piece {
                let rule = self.rule_mut(slot);
                (rule.flow, rule.value) = (new, rule.odometer.count());
            }
            let total = self.rule(piece[0]).value;
            self.booked.extend(is_booked.then_some((new, total)));
            let batch = matrix::batch(matrix::hosts(&self.rule(piece[0]).headers));
            let split_off = self.flow_mut(new);
            split_off.batch = batch;
            (split_off.rules, split_off.tally.total, split_off.split_off) = (piece.into(), total, true);
            self.relabel(new);
        }
        for &slot in dead.concat().iter() {
            self.rule_mut(slot).on_path = false;
        }
        let mut rules = std::mem::take(&mut self.flow_mut(flow).rules);
        rules.sort_by_key(|&slot| !self.rule(slot).on_path);
        let kept = self.flow_mut(flow);
        (kept.rules, kept.resting, kept.rate_from) = (rules, false, None);
        self.relabel(flow);
        dead.concat()
            .into_iter()
            .filter(|&slot| self.rule(slot).state == State::Gone)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|slot| self.forget_rule(slot));
    }

    /// Shows the flows that have settled, and parts those that have lost some rules and kept others.
    pub(super) fn settle_flows(&mut self, now: Time, network: &Network) {
        while let Some((_, flow)) = self.settling.front().copied().filter(|&(when, _)| when <= now) {
            self.settling.pop_front();
            if self.exists(flow) {
                let tracked = self.flow(flow.slot);
                // A piece that is still being looked at or taken down may yet turn out to be no flow of its own.
                if tracked.resting && tracked.split_off
                    || tracked
                        .rules
                        .iter()
                        .any(|&slot| self.rule(slot).joint.is(Flag::Queued) && self.rule(slot).is_readable())
                {
                    self.settling.push_back((now + SETTLING, flow));
                } else {
                    self.show(flow.slot);
                }
            }
        }
        crate::trim(&mut self.settling);
        while let Some((_, flow)) = self.draining.front().copied().filter(|&(when, _)| when <= now) {
            self.draining.pop_front();
            if self.exists(flow) && self.flow(flow.slot).resting {
                self.notices.rejoin.extend(self.flow(flow.slot).rules.clone());
                self.part(now, network, flow.slot, None, false);
            }
        }
    }
}
