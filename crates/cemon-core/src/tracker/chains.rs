//! Putting the flows of other programs together and taking them apart, without a total falling or jumping.

use std::time::Duration;

use smallvec::SmallVec;

use super::flow::{Ancestry, NO_RULE};
use super::joint::Flag;
use super::outline::{batch_of, hosts};
use super::rule::{Rule, State};
use super::tally::{Inheritance, Tally};
use super::{Apart, Flow, FlowChange, FlowSlot, Origin, PathChange, RuleSlot, Tracker};
use crate::base::{Count, Time};
use crate::network::{Context, Network};

/// How long after one rule of a flow has gone the others may take to follow.
pub(super) const DRAINING: Duration = Duration::from_secs(2);
/// Readings in which a first rule stands still after the flow has counted, before the source is taken to enter further on.
const STILL_READINGS: u8 = 3;

type Slots = SmallVec<[RuleSlot; 8]>;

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
    pub(super) fn precedes(&self, earlier: RuleSlot, rule: RuleSlot) -> bool {
        self.on_path(self.rule(rule).flow).find(|slot| [earlier, rule].contains(slot)) == Some(earlier)
    }

    /// Whether a flow's joints rest on the assumption, and its first rule has yet to show where the source enters.
    pub(crate) fn is_unproven(&self, flow: FlowSlot) -> bool {
        let flow = self.flow(flow);
        flow.assumed && !self.rule(flow.rules[0]).joint.is(Flag::Witnessed)
    }

    /// Asks for new evidence if a reading suggests that a source has moved further along its flow's path: the first rule
    /// stands still while the flow grows, or a later one is ahead while the flow stands still.
    pub(super) fn doubt_entrance(&mut self, now: Time, slot: RuleSlot, moved: bool) {
        let (rule, flow_slot) = (self.rule(slot), self.rule(slot).flow);
        let flow = self.flow(flow_slot);
        if !flow.assumed {
            return;
        }
        let (first, ahead) = (flow.rules[0], rule.value.packets - flow.total().packets);
        let is_suspect = match slot == first {
            true => {
                // A rule that was behind already may have shown the latest packets at its last reading.
                let lag = self.refresh_of(slot).known_lag();
                !moved && ahead < 0 && (flow.grown - rule.seen > lag || flow.was_level && now - flow.grown > lag)
            }
            false => {
                moved
                    && ahead > 0
                    && flow.tally.sources().all(|source| source != slot)
                    && flow.tally.anchor == Some(first)
                    && flow.grown < rule.seen.max(flow.read.back(DRAINING))
            }
        };
        if slot == first {
            self.flow_mut(flow_slot).was_level = ahead >= 0 || flow.was_level && !moved && !is_suspect;
        }
        if is_suspect && self.rule_mut(first).joint.set(Flag::Witnessed, false) {
            self.flow_mut(flow_slot).still_readings = 1;
            self.changes.to_read.push(first);
            self.relabel(flow_slot);
        }
    }

    /// Takes a reading of one of a flow's rules as evidence for or against the joints that rest on the assumption.
    pub(super) fn weigh_evidence(&mut self, slot: RuleSlot, moved: bool) {
        let flow = self.rule(slot).flow;
        if self.flow(flow).is_proven && (!moved || self.rule(slot).joint.is(Flag::Witnessed)) {
            return;
        }
        let first = self.flow(flow).rules[0];
        if moved && !self.rule(slot).joint.is(Flag::Witnessed) {
            let joint = &mut self.rule_mut(slot).joint;
            joint.set(Flag::Witnessed, true);
            joint.set(Flag::StoodStill, false);
            let last = self.on_path(flow).last().filter(|&last| self.rule(last).joint.apart == Apart::Unproven);
            self.changes.reexamine(last);
            if slot == first && self.flow(flow).assumed {
                self.flow_mut(flow).still_readings = 0;
                self.touch(flow);
            }
        }
        if !self.is_unproven(flow) {
            return self.flow_mut(flow).is_proven = true;
        }
        // `still_readings` starts at 1 when a later rule counts a packet.
        let still_readings = &mut self.flows[flow as usize].still_readings;
        if slot != first {
            *still_readings = (*still_readings).max(moved.into());
            self.changes.to_read.extend((*still_readings > 0).then_some(first));
        } else if *still_readings >= STILL_READINGS {
            *still_readings = 1;
            // The rules up to the first joint that rests on the assumption count the same for certain.
            let claimant = self.on_path(flow).find(|&slot| self.rule(slot).joint.is(Flag::Assumed)).unwrap_or(first);
            let joint = &mut self.rule_mut(claimant).joint;
            joint.set(Flag::StoodStill, true);
            joint.set(Flag::Witnessed, false);
            self.changes.reexamine([claimant]);
        } else {
            *still_readings += u8::from(*still_readings > 0);
        }
    }

    /// Brings what follows from a flow's joints up to date.
    pub(super) fn relabel(&mut self, flow: FlowSlot) {
        let (mut resized, mut assumed) = (false, false);
        let path: Slots = self.on_path(flow).collect();
        for (index, &slot) in path.iter().enumerate() {
            let joint = &mut self.rules[slot as usize].joint;
            if joint.set(Flag::Resized, resized) != resized {
                self.changes.reexamine([slot]);
            }
            resized |= joint.is(Flag::Resizes);
            assumed |= joint.is(Flag::Assumed) && index + 1 < path.len();
        }
        let tracked = self.flow_mut(flow);
        (tracked.assumed, tracked.is_proven) = (assumed, false);
        let usable =
            |slot: &RuleSlot| self.rule(*slot).state == State::Live && !self.rule(*slot).joint.is(Flag::Resized);
        let live = path.iter().copied().filter(usable);
        let (first, last) = (live.clone().next(), live.clone().next_back());
        if self.flow(flow).tally.sources().any(|slot| {
            !path.contains(&slot) && self.rule(slot).flow != flow || self.rule(slot).joint.is(Flag::Resized)
        }) {
            first.into_iter().for_each(|first| self.follow_from(flow, first));
        }
        // A rule that has only just been joined may lack the flow's past, and could not tell it from new packets.
        let total = self.flow(flow).total().packets;
        let last = last.filter(|&last| !self.rule(last).late || self.rule(last).value.packets >= total);
        if let Some(last) = last.filter(|&last| self.is_unproven(flow) && self.flow(flow).tally.anchor != Some(last)) {
            self.follow_from(flow, last);
        }
        self.touch(flow);
    }

    /// Has a flow's total follow another of its rules from now on.
    pub(super) fn follow_from(&mut self, flow: FlowSlot, rule: RuleSlot) {
        self.flow_mut(flow).tally.inherit(rule, Inheritance::Moving);
        self.changes.to_read.extend(self.flow(flow).shown.then_some(rule));
    }

    fn path_change(&self, network: &Network, slot: FlowSlot) -> Box<PathChange> {
        let flow = self.flow(slot);
        Box::new(PathChange { flow: self.reference(slot), outline: self.outline(network, flow), total: flow.total() })
    }

    /// Makes `second` the rule after `first`.
    pub(super) fn join(&mut self, cx: &Context, first: RuleSlot, second: RuleSlot) {
        self.part(cx, self.rule(first).flow, Some(first), false);
        let before = self.previous_of(second);
        self.part(cx, self.rule(second).flow, before, false);
        self.changes.reexamine(before);

        let (upper, lower) = (self.rule(first).flow, self.rule(second).flow);
        let mut rules = self.flow(upper).rules.clone();
        rules.extend_from_slice(&self.flow(lower).rules);
        rules.sort_by_key(|&slot| !self.rule(slot).on_path);
        // The lower rules may once have counted other packets too, so the upper flow stays. But the flow that users know
        // carries on if the upper one has only just been added, has been reset, or has not been read since it was cut off.
        let (above, below) = (self.flow(upper), self.flow(lower));
        let is_stale = |flow: &Flow| flow.is_split_off() && flow.read == Time::NEVER;
        let is_blank = !above.shown && above.total() == Count::ZERO;
        let lacks_past = !self.rule(above.rules[0]).counter.is_whole() && above.total().bytes < below.total().bytes;
        let takes_over = below.shown && (is_blank || lacks_past || is_stale(above) && !is_stale(below));
        // A new rule starts from the flow's total, if it is sure to have counted none of those packets.
        let lag = if above.read == Time::NEVER { Duration::ZERO } else { self.refresh_of(first).known_lag() };
        let starts_from_total = takes_over && !above.was_seen() && below.grown + lag <= above.started;
        let (kept, absorbed) = if takes_over { (lower, upper) } else { (upper, lower) };
        if above.was_seen() || below.was_seen() {
            let absorbed = self.flow(absorbed).was_seen().then(|| self.path_change(cx.network, absorbed));
            self.changes.flows.push(FlowChange::Joined { kept: self.path_change(cx.network, kept), absorbed });
        }
        if self.flow(absorbed).was_seen() {
            self.settle_absence(cx.network, absorbed);
            self.unsaved.iter_mut().for_each(|unsaved| unsaved.absorbed.push(self.flows[absorbed as usize].id));
            self.save_at_once(kept);
        }
        let total = self.flow(kept).tally.total;
        let is_known = self.flow(kept).read != Time::NEVER || self.flow(kept).is_split_off();
        // A piece that was cut off has the total of its first rule. An absorbed rule that has less would hide new packets.
        if is_known {
            let flow = self.flow_mut(kept);
            flow.tally.anchor.get_or_insert(flow.rules[0]);
        }
        // The absorbed rules must not be ahead of the total. Some have not been read lately, so all are lowered alike.
        let excess = self.flow(absorbed).total().minus(total).max(Count::ZERO);
        for slot in self.flow(absorbed).rules.clone().into_iter().filter(|_| is_known) {
            let rule = self.rule_mut(slot);
            rule.late |= takes_over || rule.value != total || excess != Count::ZERO;
            rule.value = if starts_from_total { rule.value.plus(total) } else { rule.value.minus(excess) };
        }
        let absorbed = self.remove_flow(absorbed);
        rules.iter().for_each(|&slot| self.rule_mut(slot).flow = kept);
        let flow = self.flow_mut(kept);
        (flow.rules, flow.started) = (rules, flow.started.min(absorbed.started));
        // The joined flow is not new if the absorbed one was shown, since tasks may have reported its packets.
        flow.is_new &= !absorbed.shown;
        if absorbed.was_seen() && !flow.was_seen() {
            flow.ancestry = Ancestry::Absorbed;
        }
        // A flow that was never read can follow any of its rules, unless one of them has a history.
        if !is_known && absorbed.tally.total == Count::ZERO {
            flow.tally = Tally::default();
        }
        self.relabel(kept);
    }

    /// Cuts a flow after a rule, and wherever it has lost one. The first piece stays the flow, or the
    /// piece that its total follows if `by_anchor`. The others start anew from their own counters.
    pub(super) fn part(&mut self, cx: &Context, flow: FlowSlot, after: Option<RuleSlot>, by_anchor: bool) {
        let path: Slots = self.on_path(flow).collect();
        let is_live = |slot: &RuleSlot| self.rule(*slot).state == State::Live;
        let runs = path.chunk_by(|a, b| is_live(a) && is_live(b) && Some(*a) != after);
        let (mut pieces, dead): (SmallVec<[_; 2]>, SmallVec<[_; 2]>) = runs.partition(|run| is_live(&run[0]));
        if pieces.is_empty() {
            return;
        }
        let is_urgent = pieces.len() + dead.len() > 1 && self.flow(flow).was_seen();
        if is_urgent {
            self.changes.flows.push(FlowChange::Parted(self.path_change(cx.network, flow)));
            self.save_at_once(flow);
        }
        let anchor = self.flow(flow).tally.anchor.filter(|_| by_anchor);
        pieces
            .remove(pieces.iter().position(|piece| anchor.is_some_and(|anchor| piece.contains(&anchor))).unwrap_or(0));
        for piece in pieces {
            let new = self.add_flow(cx.now, Origin::Foreign);
            self.flow_mut(flow).rules.retain(|slot| !piece.contains(slot));
            // The piece counts as its first rule does. Its other rules keep their differences to that one.
            let (Rule { counter, value, .. }, parent) = (self.rule(piece[0]), self.flow(flow).id);
            let total = if counter.is_whole() { counter.count() } else { counter.count().max(*value) };
            let (shift, is_incomplete) = (total.minus(*value), !counter.is_whole());
            for &slot in piece {
                let rule = self.rule_mut(slot);
                (rule.flow, rule.value) = (new, rule.value.plus(shift));
            }
            self.changes.flows.push(FlowChange::SplitOff { flow: self.reference(new), parent, shift });
            self.batches[new as usize] = batch_of(hosts(&self.rule(piece[0]).headers));
            if is_urgent {
                self.save_at_once(new);
            }
            let split_off = self.flow_mut(new);
            (split_off.rules, split_off.tally.total) = (piece.into(), total);
            (split_off.ancestry, split_off.is_incomplete) = (Ancestry::SplitOff, is_incomplete);
            self.relabel(new);
        }
        for &slot in dead.concat().iter() {
            self.rule_mut(slot).on_path = false;
        }
        let mut rules = std::mem::take(&mut self.flow_mut(flow).rules);
        rules.sort_by_key(|&slot| !self.rule(slot).on_path);
        let kept = self.flow_mut(flow);
        (kept.rules, kept.resting, kept.rate_from) = (rules, false, NO_RULE);
        self.relabel(flow);
        dead.concat()
            .into_iter()
            .filter(|&slot| self.rule(slot).state == State::Gone)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|slot| self.forget_rule(slot));
    }

    /// Parts the flows that have lost some rules and kept others.
    pub(super) fn part_drained_flows(&mut self, cx: &Context) {
        while let Some((_, flow)) = self.draining.front().copied().filter(|&(when, _)| when <= cx.now) {
            self.draining.pop_front();
            if self.exists(flow) && self.flow(flow.slot).resting {
                self.changes.reexamine(self.flow(flow.slot).rules.clone());
                self.part(cx, flow.slot, None, false);
            }
        }
    }
}
