//! Compares a new flow's first rule with a later one, where the first may have been credited with other flows' packets.
//!
//! That helps only if a cable or a tunnel lies between them, since bridges that patch ports join credit all their rules
//! alike. A port with a speed is a cable, but OpenFlow does not say what the others are. So while comparisons across those
//! show no difference, few are made.

use super::{RuleSlot, Tracker};
use crate::base::HashMap;

/// After so many comparisons without a difference, only one flow in `SAMPLED` is compared.
const AGREEMENTS: u32 = 32;
const SAMPLED: u32 = 32;

#[derive(Debug, Default)]
pub(super) struct Comparisons {
    /// The later rules that have yet to be read, and whether each is known to lie beyond a cable.
    pub(super) open: HashMap<RuleSlot, bool>,
    /// Of the other comparisons: how many have agreed, and whether a first rule has been ahead of one read after it.
    agreements: u32,
    has_differed: bool,
    /// The flows since the last one that was sampled.
    passed: u32,
}

impl Tracker {
    /// Has a new flow's total follow this rule until its first rule has been compared with it.
    pub(crate) fn doubt_rules_before(&mut self, slot: RuleSlot, is_beyond_cable: bool) {
        let (flow, comparisons) = (&mut self.flows[self.rules[slot as usize].flow as usize], &mut self.comparisons);
        if !is_beyond_cable && !comparisons.has_differed && comparisons.agreements >= AGREEMENTS {
            comparisons.passed = (comparisons.passed + 1) % SAMPLED;
            if comparisons.passed != 0 {
                return;
            }
        }
        if flow.tally.anchor.is_none() {
            flow.tally.anchor = Some(slot);
            comparisons.open.insert(slot, is_beyond_cable);
        }
    }

    /// Has a flow's total follow its first rule after all, if that is in doubt.
    pub(super) fn clear_doubt(&mut self, first: RuleSlot) {
        let tally = &mut self.flows[self.rules[first as usize].flow as usize].tally;
        if tally.anchor.and_then(|anchor| self.comparisons.open.remove(&anchor)).is_some() {
            tally.anchor = Some(first);
            tally.drop_stand_in(first);
        }
    }

    /// Takes the first reading of a rule.
    pub(super) fn compare_with_first_rule(&mut self, slot: RuleSlot) {
        if self.comparisons.open.remove(&slot) == Some(false) {
            let rule = self.rule(slot);
            let [first, later] = [self.rule(self.flow(rule.flow).rules[0]), rule].map(|it| it.counter.count().packets);
            self.comparisons.has_differed |= first > later;
            self.comparisons.agreements = self.comparisons.agreements.saturating_add((first == later).into());
        }
    }
}
