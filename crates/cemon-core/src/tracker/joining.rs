//! The joiner's verbs. A proof looks only at rules and links; whether it stands also depends on what the rules have counted.

use super::joint::Flag;
use super::rule::{Rule, State};
use super::{Apart, RuleSlot, Tracker};
use crate::base::Count;
use crate::network::Context;

/// The next rule that counts just the packets of some rule.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Joint {
    pub(crate) next: RuleSlot,
    /// Whether this holds only if a source enters the network at one port.
    pub(crate) assumed: bool,
    /// Whether packets change their length on the way.
    pub(crate) resizes: bool,
}

/// What the joiner has found out about a rule.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Proof {
    pub(crate) found: Result<Joint, Apart>,
    /// How many other rules a request for its match returns too.
    pub(crate) covered: usize,
}

fn holds_against(rival: &Rule, challenger_is_silent: bool) -> bool {
    rival.state == State::Live
        && !rival.joint.is(Flag::Queued)
        && (challenger_is_silent || rival.joint.is(Flag::Witnessed))
}

fn is_unused(rule: &Rule) -> bool {
    rule.counter.count() == Count::ZERO
}

impl Tracker {
    /// Notes whether a rule waits for the joiner, which keeps a new flow hidden. Returns whether that is a change to a live rule.
    pub(crate) fn set_queued(&mut self, slot: RuleSlot, is_queued: bool) -> bool {
        let Some(rule) = self.rules.get_mut(slot as usize) else { return false };
        let is_live = rule.state == State::Live;
        rule.joint.set(Flag::Queued, is_queued && is_live) != is_queued && is_live
    }

    /// Joins a rule to the next one, or parts them. Returns whether that has followed from the proof alone.
    pub(crate) fn take_proof(&mut self, cx: &Context, slot: RuleSlot, Proof { found, covered }: Proof) -> bool {
        let (flow, next) = (self.rule(slot).flow, self.next_of(slot));
        if found.ok().map(|joint| joint.next) != next && self.defers_proof(cx.now, slot, found) {
            return false;
        }
        let first = self.flow(flow).rules[0];
        let claim = found.ok().filter(|joint| joint.assumed).map(|joint| joint.next);
        let claimed = self.rule_mut(slot).joint.set(Flag::Claims, claim.is_some());
        let is_new_claim = claim.is_some() && (!claimed || next.is_some() && next != claim);
        for rule in [first, slot].into_iter().filter(|_| is_new_claim) {
            self.rule_mut(rule).joint.set(Flag::Witnessed, false);
        }
        let rule = self.rule(slot);
        let silent = !rule.joint.is(Flag::Witnessed) && !self.rule(first).joint.is(Flag::Witnessed);
        let proved = found;
        let found = found.and_then(|joint| match joint {
            // Until the rule has counted a packet, the flow is read at its last rule. That is impossible if packets
            // change their length on the way.
            _ if joint.assumed
                && silent
                && (joint.resizes || rule.joint.is(Flag::Resized) || rule.joint.is(Flag::StoodStill)) =>
            {
                Err(Apart::Unproven)
            }
            // A rule that has counted nothing is not joined on the assumption to one that has counted something.
            _ if joint.assumed
                && silent
                && Some(joint.next) != next
                && is_unused(rule)
                && !is_unused(self.rule(joint.next)) =>
            {
                Err(Apart::Unproven)
            }
            _ if Some(joint.next) != next && self.precedes(joint.next, slot) => Err(Apart::Loop),
            // On the assumption, two rules can each claim the same next rule. The one that has seen the source's
            // packets keeps it.
            _ if self
                .previous_of(joint.next)
                .is_some_and(|rival| rival != slot && holds_against(self.rule(rival), silent)) =>
            {
                Err(if silent { Apart::Unproven } else { Apart::Merges })
            }
            _ => Ok(joint),
        });
        let state = &mut self.rule_mut(slot).joint;
        let before = *state;
        state.covered = covered.min(u16::MAX.into()) as u16;
        match found {
            Ok(joint) => {
                state.set(Flag::Assumed, joint.assumed);
                state.set(Flag::Resizes, joint.resizes);
                if Some(joint.next) != next {
                    self.join(cx, slot, joint.next);
                }
            }
            // When a flow is taken down, its rules go one by one. It should end whole.
            Err(_) if self.flow(flow).resting => return false,
            Err(why) => {
                let state = &mut self.rule_mut(slot).joint;
                state.apart = why;
                state.set(Flag::Assumed, false);
                state.set(Flag::Resizes, false);
                if next.is_some() {
                    self.part(
                        cx,
                        flow,
                        Some(slot),
                        matches!(why, Apart::Merges | Apart::Unproven | Apart::UnknownActionNearby),
                    );
                }
            }
        }
        if self.rule(slot).joint != before || is_new_claim {
            self.relabel(self.rule(slot).flow);
        }
        // A claim can lose against that of a rule on any neighbour of the next switch.
        found == proved && claim.is_none()
    }
}
