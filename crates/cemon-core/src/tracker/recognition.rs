//! Knows the entries of rules that are read again and again by their fingerprints, without decoding them.

use std::num::NonZeroU64;

use cemon_openflow::{DecodeError, FlowEntries, FlowEntry, FlowStats, KnownInstructions};

use super::rule::split;
use super::{RuleSlot, Tracker};
use crate::base::SwitchId;

/// The entries of a reply, each with its rule or else decoded.
pub(crate) struct Entries<'a> {
    pub(super) all: Vec<FlowEntry<'a>>,
    pub(super) rules: Vec<Option<RuleSlot>>,
    /// One for each entry that has no rule, in their order.
    pub(super) decoded: Vec<FlowStats>,
}

impl Entries<'_> {
    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }
}

impl Tracker {
    /// Finds the rules of the entries that are known, and decodes the others. Nothing is taken of a reply that is damaged.
    pub(crate) fn recognize<'a>(&self, switch: SwitchId, reply: &'a FlowEntries) -> Result<Entries<'a>, DecodeError> {
        let all = reply.split(&self.hasher)?;
        let mut rules = vec![None; all.len()];
        if let Some(known) = self.tables.get(switch as usize).map(|table| &table.known).filter(|it| !it.is_empty()) {
            let candidates = Vec::from_iter(all.iter().map(|entry| known.iter_hash(entry.fingerprint).next()));
            rules.iter_mut().zip(candidates).for_each(|(slot, candidate)| *slot = candidate.copied());
            self.fetch_counters(rules.iter().flatten().copied());
            for (slot, entry) in rules.iter_mut().zip(&all) {
                if slot.is_some_and(|slot| !self.is_known_by(slot, entry)) {
                    *slot = known.find(entry.fingerprint, |&other| self.is_known_by(other, entry)).copied();
                }
            }
        }
        let (unknown, mut known) =
            (all.iter().zip(&rules).filter(|(_, slot)| slot.is_none()), KnownInstructions::default());
        let decoded: Vec<FlowStats> = unknown.map(|(entry, _)| entry.decode(&mut known)).collect::<Result<_, _>>()?;
        self.headers.fetch(decoded.iter().map(|entry| split(&entry.matching).1), |it| it.key().0.is_some());
        Ok(Entries { all, rules, decoded })
    }

    pub(super) fn is_known_by(&self, slot: RuleSlot, entry: &FlowEntry) -> bool {
        self.get_rule(slot).and_then(|rule| rule.fingerprint).is_some_and(|own| own.get() == entry.fingerprint)
    }

    /// Has a rule known by the fingerprint of its entry from now on. With `None` it is not known by any, as it must not
    /// be once it has changed or is no longer live.
    pub(super) fn set_fingerprint(&mut self, slot: RuleSlot, fingerprint: Option<u64>) {
        let (rule, new) = (&mut self.rules[slot as usize], fingerprint.and_then(NonZeroU64::new));
        let known = &mut self.tables[rule.switch as usize].known;
        let old = std::mem::replace(&mut rule.fingerprint, new);
        if let Some(Ok(entry)) = old.map(|old| known.find_entry(old.get(), |&other| other == slot)) {
            entry.remove();
        }
        if let Some(new) = new {
            known.insert_unique(new.get(), slot, |&other| self.rules[other as usize].fingerprint.map_or(0, u64::from));
        }
    }
}
