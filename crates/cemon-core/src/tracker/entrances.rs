//! Compares a new flow's first rule with a later one, where the first may have been credited with other flows' packets.
//!
//! That helps only if a cable or a tunnel lies between them. Bridges that patch ports join credit all their rules alike,
//! and OpenFlow does not say which ports those are. So where comparisons never show a difference, few are made.

use super::{RuleSlot, Tracker};
use crate::base::HashMap;
use crate::network::Place;

/// After so many comparisons without a difference, only one flow in `SAMPLED` is compared.
const AGREEMENTS: u32 = 32;
const SAMPLED: u32 = 8;

#[derive(Debug, Clone, Copy)]
enum Evidence {
    Agreements(u32),
    /// A first rule has been ahead of a later one that was read after it.
    Difference,
}

#[derive(Debug, Default)]
pub(super) struct Comparisons {
    /// The later rules that have yet to be read, and the ports by which their flows leave their first switches.
    pub(super) open: HashMap<RuleSlot, Place>,
    by_exit: HashMap<Place, Evidence>,
}

impl Tracker {
    /// Has a new flow's total follow this rule until its first rule has been compared with it.
    pub(crate) fn doubt_rules_before(&mut self, slot: RuleSlot) {
        let flow = &mut self.flows[self.rules[slot as usize].flow as usize];
        let Some(exit) = self.rules[flow.rules[0] as usize].exit().filter(|_| flow.tally.anchor.is_none()) else {
            return;
        };
        if let Some(Evidence::Agreements(count @ AGREEMENTS..)) = self.comparisons.by_exit.get_mut(&exit) {
            *count = AGREEMENTS + (*count + 1) % SAMPLED;
            if *count != AGREEMENTS {
                return;
            }
        }
        flow.tally.anchor = Some(slot);
        self.comparisons.open.insert(slot, exit);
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
        let Some(exit) = self.comparisons.open.remove(&slot) else { return };
        let rule = self.rule(slot);
        let [first, later] = [self.rule(self.flow(rule.flow).rules[0]), rule].map(|rule| rule.counter.count().packets);
        match self.comparisons.by_exit.entry(exit).or_insert(Evidence::Agreements(0)) {
            evidence if first > later => *evidence = Evidence::Difference,
            Evidence::Agreements(count @ ..AGREEMENTS) if first == later => *count += 1,
            _ => {}
        }
    }
}
