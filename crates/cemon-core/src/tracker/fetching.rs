//! Brings rules and flows into the processor's cache before they are worked on.
//!
//! In a large network each step from a flow to its rules and their headers waits for memory, for longer than the work on
//! them takes. The waits overlap if a short loop takes one step for many flows. Nothing here changes a result.

use std::hint::black_box;

use super::rule::Rule;
use super::{Flow, FlowSlot, RuleSlot, Tracker};
use crate::base::Time;

/// How many flows or rules are best fetched at once.
pub(crate) const FETCHED: usize = 128;
/// Fewer rules than this stay in the cache anyway.
const MANY: usize = 5_000;

/// Each of these reads from every line of the cache that a reading touches, or from all.
impl Rule {
    #[inline]
    fn touch_counters(&self) -> u64 {
        self.fingerprint.map_or(0, u64::from) ^ self.value.packets as u64 ^ u64::from(self.late)
    }

    #[inline]
    fn touch(&self) -> u64 {
        self.touch_counters() ^ self.cookie
    }
}

impl Flow {
    #[inline]
    fn touch_counters(&self) -> u64 {
        self.tally.total.packets as u64 ^ u64::from(self.read == Time::NEVER) ^ u64::from(self.is_described)
    }

    #[inline]
    fn touch(&self) -> u64 {
        self.touch_counters() ^ self.rules.len() as u64 ^ self.taken.bytes as u64
    }
}

impl Tracker {
    /// Fetches what a reading of these rules touches.
    pub(super) fn fetch_counters(&self, rules: impl Iterator<Item = RuleSlot> + Clone) {
        black_box(rules.clone().fold(0, |all, slot| all ^ self.rule(slot).touch_counters()));
        black_box(rules.fold(0, |all, slot| all ^ self.flow(self.rule(slot).flow).touch_counters()));
    }

    /// Fetches rules with their flows.
    pub(crate) fn fetch_rules(&self, rules: &[RuleSlot]) {
        let rules = || rules.iter().filter_map(|&slot| self.get_rule(slot));
        black_box(rules().fold(0, |all, rule| all ^ rule.touch()));
        black_box(rules().fold(0, |all, rule| all ^ self.flow(rule.flow).touch()));
    }

    /// Fetches flows with their rules and headers.
    pub(crate) fn fetch_flows(&self, slots: impl Iterator<Item = FlowSlot> + Clone) {
        if self.rules.len() < MANY {
            return;
        }
        let flows = || slots.clone().filter_map(|slot| self.get_flow(slot));
        black_box(flows().fold(0, |all, flow| all ^ flow.touch()));
        let mut rules = Vec::with_capacity(8 * FETCHED);
        flows().for_each(|flow| rules.extend_from_slice(&flow.rules));
        black_box(rules.iter().fold(0, |all, &slot| all ^ self.rule(slot).touch()));
        let headers = flows().filter_map(|flow| Some(&self.rule(*flow.rules.first()?).headers));
        black_box(headers.fold(0, |all, it| all ^ std::sync::Arc::strong_count(it) ^ usize::from(it.is_any())));
    }
}
