//! Joins the rules of other programs into flows, where they provably count the same packets, and
//! parts them again when a change to any rule or link undoes the proof.

mod apart;
pub(crate) mod effect;
mod facts;
pub(crate) mod index;
mod proof;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use cemon_openflow::Match;

pub use self::apart::Apart;
use self::effect::Effect;
use self::facts::{Facts, alone};
use self::index::{Index, is_wide};
use self::proof::{Joint, Prover, SOURCES};
use crate::engine::Parts;
use crate::meter::Count;
use crate::tracker::joint::Flag;
use crate::tracker::rule::{Rule, State};
use crate::tracker::{Edit, RuleSlot};
use crate::{KeyedMap, SwitchId, Time};

/// Rules that the proofs of one step may touch.
const SLICE: usize = 50_000;
/// How often a rule without addresses is tried again while it is not joined. Each try walks a table.
const WIDE_RETRY: Duration = Duration::from_secs(2);

/// One joint can call another into question. This gap bounds the work, should that ever go round in circles.
const REJOIN_GAP: Duration = Duration::from_millis(50);

fn holds_against(rival: &Rule, challenger_is_silent: bool) -> bool {
    rival.state == State::Live
        && !rival.joint.is(Flag::Queued)
        && (challenger_is_silent || rival.joint.is(Flag::Witnessed))
}

fn is_unused(rule: &Rule) -> bool {
    rule.odometer.count() == Count::ZERO
}

#[derive(Debug, Default)]
pub(crate) struct Joiner {
    index: Index,
    facts: Facts,
    /// The versions of the links and the groups that the facts are from.
    versions: (u64, u64),
    queue: VecDeque<RuleSlot>,
    /// Headers whose rules have changed, and switches on and near which all must be looked at again.
    changed: KeyedMap<Match, ()>,
    switches: BTreeSet<SwitchId>,
    postponed: BTreeSet<RuleSlot>,
    retry_at: Time,
    rejoin_at: Time,
}

impl Joiner {
    /// Takes the tracker's edits. This must follow each input, before a rule's slot can be used again.
    pub(crate) fn note(&mut self, parts: &mut Parts) {
        for edit in std::mem::take(&mut parts.tracker.notices.edits) {
            let Edit { slot, switch, headers, was_live, is_live } = edit;
            match (was_live, is_live) {
                (false, true) => self.index.insert(slot, &headers),
                (true, false) => self.index.remove(slot, &headers),
                _ => {}
            }
            let was_opaque = self.facts.is_opaque(switch);
            self.facts.opaque.entry(switch).or_default().remove(&slot);
            let rewrote = self.facts.rewriters.entry(switch).or_default().remove(&slot);
            if is_live && parts.tracker.rules.get(slot as usize).is_some_and(|rule| rule.switch == switch) {
                self.learn(parts, slot);
                self.enqueue(parts, slot);
            }
            let stable = self.facts.stable(&headers);
            let rewrites = rewrote || self.facts.rewriters[&switch].contains(&slot);
            let reach = if is_wide(&stable) && !rewrites { Match::clone(&headers) } else { stable };
            if is_wide(&reach) || was_opaque != self.facts.is_opaque(switch) {
                self.switches.insert(switch);
            } else {
                self.changed.insert(reach, ());
            }
        }
    }

    /// Adds what a rule does to the facts.
    fn learn(&mut self, parts: &mut Parts, slot: RuleSlot) {
        let rule = parts.tracker.rule(slot);
        let effect = Effect::of(rule, &parts.network[rule.switch].groups);
        if effect.opaque {
            self.facts.opaque.entry(rule.switch).or_default().insert(slot);
        }
        if effect.uses_group {
            parts.network[rule.switch].want_groups(parts.now, effect.opaque);
        }
        for (_, rewrite) in &effect.exits {
            for &field in &rewrite.fields {
                self.facts.rewriters.entry(rule.switch).or_default().insert(slot);
                if !self.facts.rewritten.contains(&field) {
                    self.facts.rewritten.push(field);
                }
            }
            for source in rewrite.values.fields().filter(|entry| SOURCES.contains(&entry.field)) {
                if self.facts.written.insert(alone(source), ()).is_none() {
                    self.changed.insert(alone(source), ());
                }
            }
        }
    }

    fn enqueue(&mut self, parts: &mut Parts, slot: RuleSlot) {
        let Some(rule) = parts
            .tracker
            .rules
            .get_mut(slot as usize)
            .filter(|rule| rule.state == State::Live && !rule.joint.is(Flag::Queued))
        else {
            return;
        };
        rule.joint.set(Flag::Queued, true);
        self.queue.push_back(slot);
    }

    /// Starts over if links or groups have changed.
    fn review_network(&mut self, parts: &mut Parts) {
        let versions = (parts.network.links.version, parts.network.groups_version);
        if std::mem::replace(&mut self.versions, versions) == versions {
            return;
        }
        self.facts = Facts::default();
        for [near, far] in parts.network.links.up().flat_map(|link| [link.ends, [link.ends[1], link.ends[0]]]) {
            self.facts.links.entry(near.switch).or_default().push((near.port, far));
        }
        let live: Vec<_> = parts
            .tracker
            .rules
            .iter()
            .filter(|(_, rule)| rule.state == State::Live)
            .map(|(slot, _)| slot as RuleSlot)
            .collect();
        for slot in live {
            self.learn(parts, slot);
            self.enqueue(parts, slot);
        }
    }

    /// Queues the rules whose proofs the latest edits may touch.
    fn spread(&mut self, parts: &mut Parts) {
        let mut touched = Vec::new();
        for headers in std::mem::take(&mut self.changed).into_keys() {
            touched.extend(self.index.overlapping(&parts.tracker.rules, &headers, |_| true));
        }
        // A proof looks at the next switch and at that switch's neighbours.
        let mut switches = std::mem::take(&mut self.switches);
        for _ in 0..2 {
            switches.extend(
                switches.clone().into_iter().flat_map(|switch| self.facts.links(switch)).map(|(_, peer)| peer.switch),
            );
        }
        touched.extend(switches.into_iter().flat_map(|switch| parts.tracker.rules_on(switch)));
        // A rule that can now get other packets no longer counts just those of the rule before it.
        touched.retain(|&slot| parts.tracker.rule(slot).state == State::Live);
        touched.extend(touched.iter().filter_map(|&slot| parts.tracker.previous_of(slot)).collect::<Vec<_>>());
        touched.sort_unstable();
        touched.dedup();
        for slot in touched {
            if is_wide(&parts.tracker.rule(slot).headers) && parts.tracker.next_of(slot).is_none() {
                self.postponed.insert(slot);
            } else {
                self.enqueue(parts, slot);
            }
        }
        if parts.now >= self.retry_at && !self.postponed.is_empty() {
            self.retry_at = parts.now + WIDE_RETRY;
            std::mem::take(&mut self.postponed).into_iter().for_each(|slot| self.enqueue(parts, slot));
        }
        if parts.now >= self.rejoin_at && !parts.tracker.notices.rejoin.is_empty() {
            self.rejoin_at = parts.now + REJOIN_GAP;
            std::mem::take(&mut parts.tracker.notices.rejoin).into_iter().for_each(|slot| self.enqueue(parts, slot));
        }
    }

    /// Whether so many rules wait that more would only take memory: each is a flow until it is joined.
    pub(crate) fn is_swamped(&self) -> bool {
        self.queue.len() > SLICE
    }

    pub(crate) fn deadline(&self, parts: &Parts) -> Time {
        let waiting = [
            (self.queue.len(), Time::ZERO),
            (parts.tracker.notices.rejoin.len(), self.rejoin_at),
            (self.postponed.len(), self.retry_at),
        ];
        waiting.into_iter().filter(|&(rules, _)| rules > 0).map(|(_, due)| due).min().unwrap_or(Time::NEVER)
    }

    /// Looks at one slice of the queued rules.
    pub(crate) fn step(&mut self, parts: &mut Parts) {
        self.review_network(parts);
        self.spread(parts);
        let mut work = 0;
        while work < SLICE {
            let Some(slot) = self.queue.pop_front() else { break };
            let Some(rule) = parts.tracker.rules.get_mut(slot as usize) else { continue };
            if rule.joint.set(Flag::Queued, false) && rule.state == State::Live {
                work += self.examine(parts, slot);
            }
        }
        crate::trim(&mut self.queue);
    }

    /// Returns how many rules that touched.
    fn examine(&mut self, parts: &mut Parts, slot: RuleSlot) -> usize {
        let mut prover = Prover::new(&parts.tracker, &parts.network, &self.facts, &mut self.index, slot);
        let (covered, found, work) = (prover.covered(), prover.follow(), prover.work());
        Self::apply(parts, slot, covered, found);
        work + 10
    }

    /// Joins or parts a rule by what its proof has found.
    fn apply(parts: &mut Parts, slot: RuleSlot, covered: usize, found: Result<Joint, Apart>) {
        let (now, Parts { tracker, network, .. }) = (parts.now, parts);
        let (flow, next) = (tracker.rule(slot).flow, tracker.next_of(slot));
        let first = tracker.flow(flow).rules[0];
        let claim = found.ok().filter(|joint| joint.assumed).map(|joint| joint.next);
        let claimed = tracker.rule_mut(slot).joint.set(Flag::Claims, claim.is_some());
        let is_new_claim = claim.is_some() && (!claimed || next.is_some() && next != claim);
        for rule in [first, slot].into_iter().filter(|_| is_new_claim) {
            tracker.rule_mut(rule).joint.set(Flag::Witnessed, false);
        }
        let rule = tracker.rule(slot);
        let silent = !rule.joint.is(Flag::Witnessed) && !tracker.rule(first).joint.is(Flag::Witnessed);
        let found = found.and_then(|joint| match joint {
            // Until the rule has counted a packet, the flow is read at its last rule, which a changed length forbids.
            _ if joint.assumed
                && silent
                && (joint.resizes || rule.joint.is(Flag::Resized) || rule.joint.is(Flag::Barren)) =>
            {
                Err(Apart::Unproven)
            }
            // Counters that have already disagreed leave no benefit of the doubt.
            _ if joint.assumed
                && silent
                && Some(joint.next) != next
                && is_unused(rule)
                && !is_unused(tracker.rule(joint.next)) =>
            {
                Err(Apart::Unproven)
            }
            _ if Some(joint.next) != next && tracker.precedes(joint.next, slot) => Err(Apart::Loop),
            // On the assumption two rules can each claim the next. The one that has seen the source keeps it.
            _ if tracker
                .previous_of(joint.next)
                .is_some_and(|rival| rival != slot && holds_against(tracker.rule(rival), silent)) =>
            {
                Err(if silent { Apart::Unproven } else { Apart::Merges })
            }
            _ => Ok(joint),
        });
        let state = &mut tracker.rule_mut(slot).joint;
        let before = *state;
        state.covered = covered.min(u16::MAX.into()) as u16;
        match found {
            Ok(joint) => {
                state.set(Flag::Assumed, joint.assumed);
                state.set(Flag::Resizes, joint.resizes);
                if Some(joint.next) != next {
                    tracker.join(now, network, slot, joint.next);
                }
            }
            // When a flow is taken down, its rules go one by one. It should end whole.
            Err(_) if tracker.flow(flow).resting => return,
            Err(why) => {
                let state = &mut tracker.rule_mut(slot).joint;
                state.apart = why;
                state.set(Flag::Assumed, false);
                state.set(Flag::Resizes, false);
                if next.is_some() {
                    tracker.part(
                        now,
                        network,
                        flow,
                        Some(slot),
                        matches!(why, Apart::Merges | Apart::Unproven | Apart::UnknownActionNearby),
                    );
                }
            }
        }
        if tracker.rule(slot).joint != before || is_new_claim {
            tracker.relabel(tracker.rule(slot).flow);
        }
    }
}
