//! Finds the rules of many entries at once.
//!
//! With a million flows nearly every step from an entry to its flow misses the processor's caches. Taking
//! each step for a batch before the next lets those waits overlap.

use std::hash::BuildHasher;
use std::hint::black_box;

use cemon_openflow::{FlowStats, PortNo};

use super::flow::NO_RULE;
use super::rule::{RuleKey, State};
use super::{RuleSlot, Tracker};
use crate::base::{SwitchId, Time};

pub(super) const BATCH: usize = 32;

fn key(entry: &FlowStats) -> RuleKey<'_> {
    let (in_port, headers) = entry.matching.key();
    (entry.priority, in_port.unwrap_or(PortNo::ANY), headers)
}

impl Tracker {
    /// The live rules of up to [`BATCH`] entries, where the first candidate in the index is the right one. The switch
    /// must not have two rules that look alike, as it can in 1.0.
    pub(super) fn recognize(&self, switch: SwitchId, entries: &[FlowStats]) -> [Option<RuleSlot>; BATCH] {
        let mut found = [None; BATCH];
        let Some(table) = self.tables.get(switch as usize) else { return found };
        let mut hashes = [0; BATCH];
        for (hash, entry) in hashes.iter_mut().zip(entries) {
            *hash = self.hasher.hash_one(key(entry));
        }
        for (slot, &hash) in found.iter_mut().zip(&hashes[..entries.len()]) {
            *slot = table.index.iter_hash(hash).next().copied();
        }
        let rules = || found.iter().flatten().map(|&slot| self.rule(slot));
        black_box(rules().fold(0, |sum, rule| sum ^ rule.cookie ^ rule.value.bytes as u64 ^ u64::from(rule.priority)));
        black_box(rules().fold(0, |sum, rule| {
            let flow = self.flow(rule.flow);
            let words = [flow.id, flow.tally.total.bytes as u64, flow.rules.len() as u64, flow.watchers.into()];
            let times = [flow.read, flow.grown].map(|time| time == Time::NEVER);
            let flags = [
                flow.placed.is_some(),
                flow.shown,
                flow.rate_from != NO_RULE,
                times[0],
                times[1],
                flow.rate.is_unknown(),
                rule.headers.is_any(),
            ];
            sum ^ words.iter().fold(0, |all, word| all ^ word) ^ flags.map(u64::from).iter().sum::<u64>()
        }));
        for (slot, entry) in found.iter_mut().zip(entries) {
            slot.take_if(|slot| {
                let rule = self.rule(*slot);
                (rule.state, rule.cookie, rule.table, rule.key())
                    != (State::Live, entry.cookie, entry.table, key(entry))
            });
        }
        found
    }
}
