//! Finds the rules, on all switches, whose headers may overlap a match.
//!
//! Rules with the same fields and masks form a shape. For a query, a shape is looked up by the
//! bits that both match on, in a hash table that is built when that combination is first needed.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use cemon_openflow::{FieldMatch, Match};
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::base::HashMap;
use crate::tracker::rule::{ADDRESS_FIELDS, Rule};
use crate::tracker::{RuleSlot, Tracker};

/// The most hash tables that a shape has. A query for a further combination of bits walks the shape.
const MOST_VIEWS: usize = 6;
/// A shape with up to this many rules is walked, and gets no hash table.
const FEW: usize = 16;

/// Fewer rules than this stay in the processor's cache.
const MANY: usize = 20_000;

const END: RuleSlot = RuleSlot::MAX;

/// A shape's rules by the hash of some of their bits: for each hash, the first rule of a chain.
#[derive(Debug)]
struct View {
    bits: Match,
    hasher: foldhash::fast::RandomState,
    firsts: HashTable<(u32, RuleSlot)>,
}

/// Lists of the rules that have the same hash, linked by their slots.
#[derive(Debug, Default)]
struct Chains {
    /// [`END`] for the last rule of a chain, and for a slot that is in none.
    next: Vec<RuleSlot>,
    /// The links of `next`, backwards. Most chains are short, so these are kept only once a long one has been walked.
    previous: Option<Vec<RuleSlot>>,
}

impl Chains {
    fn walk(&self, first: RuleSlot) -> impl Iterator<Item = RuleSlot> {
        let rule = |slot: RuleSlot| (slot != END).then_some(slot);
        std::iter::successors(rule(first), move |&slot| rule(self.next[slot as usize]))
    }

    /// Makes `next` follow `slot`. With [`END`], nothing does.
    fn link(&mut self, slot: RuleSlot, next: RuleSlot) {
        self.next.resize(self.next.len().max(slot as usize + 1), END);
        self.next[slot as usize] = next;
        if let Some(previous) = self.previous.as_mut().filter(|_| next != END) {
            previous.resize(self.next.len(), END);
            previous[next as usize] = slot;
        }
    }

    /// The rule before `slot`, which is in the chain from `first`, and not the first.
    fn before(&mut self, first: RuleSlot, slot: RuleSlot) -> RuleSlot {
        let near = self.walk(first).take(FEW).find(|&other| self.next[other as usize] == slot);
        near.unwrap_or_else(|| {
            let previous = self.previous.get_or_insert_with(|| {
                let mut previous = vec![END; self.next.len()];
                let links = (0..).zip(&self.next).filter(|&(_, &next)| next != END);
                links.for_each(|(slot, &next)| previous[next as usize] = slot);
                previous
            });
            previous[slot as usize]
        })
    }
}

#[derive(Debug, Default)]
struct Shape {
    /// A bit for each slot, in the words that have any.
    rules: BTreeMap<u32, u64>,
    count: usize,
    views: Vec<View>,
}

#[derive(Debug, Default)]
pub(crate) struct Index {
    shapes: HashMap<Match, Shape>,
    /// One set of chains for the first view of every shape, one for the second, and so on.
    chains: [Chains; MOST_VIEWS],
    /// The last query, unless a rule has come or gone since, and the rules that may overlap it. A proof asks the same
    /// of several switches.
    asked: Option<Match>,
    candidates: Vec<RuleSlot>,
}

/// A mask of the indexed bits that a match looks at.
fn bits(matching: &Match) -> Match {
    matching.bits(|entry| ADDRESS_FIELDS.contains(&entry.field) && Some(entry.value.len()) == entry.field.width())
}

/// The values of a match under `bits`.
fn project(matching: &Match, bits: &Match) -> SmallVec<[u8; 48]> {
    let (mut values, mut entries) = (SmallVec::new(), matching.fields());
    // Both are in canonical order.
    for wanted in bits.fields() {
        let value = entries.find(|entry| entry.field == wanted.field).map_or(&[][..], |entry| entry.value);
        let start = values.len();
        values.extend_from_slice(&value[..value.len().min(wanted.value.len())]);
        values[start..].iter_mut().zip(wanted.value).for_each(|(value, mask)| *value &= mask);
    }
    values
}

/// Repeats a 32-bit key, because the hash table uses all 64 bits of a hash.
fn widen(key: u32) -> u64 {
    u64::from(key) << 32 | u64::from(key)
}

impl View {
    fn key(&self, matching: &Match) -> u32 {
        self.hasher.hash_one(&project(matching, &self.bits)[..]) as u32
    }

    fn add(&mut self, chain: &mut Chains, slot: RuleSlot, headers: &Match) {
        let key = self.key(headers);
        let first = self.firsts.entry(widen(key), |it| it.0 == key, |it| widen(it.0)).or_insert((key, END)).into_mut();
        chain.link(slot, std::mem::replace(&mut first.1, slot));
    }

    fn alike<'a>(&self, chain: &'a Chains, key: u32) -> impl Iterator<Item = RuleSlot> + use<'a> {
        chain.walk(self.firsts.find(widen(key), |it| it.0 == key).map_or(END, |it| it.1))
    }

    fn remove(&mut self, chain: &mut Chains, slot: RuleSlot, headers: &Match) {
        let key = self.key(headers);
        let Ok(mut first) = self.firsts.find_entry(widen(key), |it| it.0 == key) else { return };
        let next = chain.next[slot as usize];
        if first.get().1 != slot {
            let before = chain.before(first.get().1, slot);
            chain.link(before, next);
        } else if next == END {
            first.remove();
        } else {
            first.get_mut().1 = next;
        }
        chain.link(slot, END);
    }
}

impl Shape {
    fn slots(&self) -> impl Iterator<Item = RuleSlot> {
        self.rules
            .iter()
            .flat_map(|(&at, &word)| (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * 64 + bit))
    }
}

impl Index {
    pub(crate) fn insert(&mut self, slot: RuleSlot, headers: &Match) {
        self.asked = None;
        let shape = self.shapes.entry(bits(headers)).or_default();
        *shape.rules.entry(slot / 64).or_default() |= 1 << (slot % 64);
        shape.count += 1;
        shape.views.iter_mut().zip(&mut self.chains).for_each(|(view, chain)| view.add(chain, slot, headers));
    }

    pub(crate) fn remove(&mut self, slot: RuleSlot, headers: &Match) {
        self.asked = None;
        let (bits, bit) = (bits(headers), 1 << (slot % 64));
        let Some(shape) = self.shapes.get_mut(&bits) else { return };
        let Some(word) = shape.rules.get_mut(&(slot / 64)).filter(|word| **word & bit != 0) else { return };
        (*word, shape.count) = (*word ^ bit, shape.count - 1);
        if *word == 0 {
            shape.rules.remove(&(slot / 64));
        }
        shape.views.iter_mut().zip(&mut self.chains).for_each(|(view, chain)| view.remove(chain, slot, headers));
        if shape.count == 0 {
            self.shapes.remove(&bits);
        }
    }

    /// Brings the rules that are likely to overlap these headers, and their flows, into the processor's cache. Each step
    /// is taken for all headers before the next, so that the waits for memory overlap.
    pub(super) fn fetch<'a>(&self, tracker: &Tracker, headers: impl Iterator<Item = &'a Match>) {
        // New rules are likely to have the commonest shape.
        let largest = self.shapes.values().max_by_key(|shape| shape.count).filter(|shape| shape.count > MANY);
        let Some(view) = largest.and_then(|shape| shape.views.first()) else { return };
        let keys = Vec::from_iter(headers.map(|headers| view.key(headers)));
        let firsts = Vec::from_iter(keys.iter().map(|&key| view.firsts.iter_hash(widen(key)).next()));
        let mut rules = Vec::from_iter(firsts.into_iter().flatten().map(|&(_, first)| first));
        let mut walked = 0;
        for _ in 0..FEW {
            let level = std::mem::replace(&mut walked, rules.len())..rules.len();
            level.for_each(|at| rules.push(self.chains[0].next[rules[at] as usize]));
            rules.retain(|&slot| slot != END);
        }
        tracker.fetch_rules(&rules);
    }

    /// The rules that `keep` accepts and whose headers overlap `query`.
    pub(super) fn overlapping(
        &mut self,
        tracker: &Tracker,
        query: &Match,
        keep: impl Fn(&Rule) -> bool,
    ) -> impl Iterator<Item = RuleSlot> {
        if self.asked.as_ref() != Some(query) {
            self.find_candidates(tracker, query);
            self.asked = Some(query.clone());
        }
        let fits = move |rule: &Rule| keep(rule) && (*rule.headers == *query || rule.headers.overlaps(query));
        self.candidates.iter().copied().filter(move |&slot| fits(tracker.rule(slot)))
    }

    fn find_candidates(&mut self, tracker: &Tracker, query: &Match) {
        let (found, asked) = (&mut self.candidates, bits(query));
        found.clear();
        found.shrink_to(1_024);
        for (own, shape) in &mut self.shapes {
            let mut common = if *own == asked { own.clone() } else { Match::any() };
            for (ours, theirs) in
                own.fields().take_while(|_| *own != asked).filter_map(|ours| Some((ours, asked.get(ours.field)?)))
            {
                let mask: SmallVec<[u8; 16]> = ours.value.iter().zip(theirs.value).map(|(a, b)| a & b).collect();
                common.set(FieldMatch { field: ours.field, value: &mask, mask: Some(&mask) });
            }
            let known = shape.views.iter().any(|view| view.bits == common);
            if !known && !common.is_any() && shape.count > FEW && shape.views.len() < MOST_VIEWS {
                let mut view = View { bits: common.clone(), hasher: Default::default(), firsts: HashTable::new() };
                let chain = &mut self.chains[shape.views.len()];
                shape.slots().for_each(|slot| view.add(chain, slot, &tracker.rule(slot).headers));
                shape.views.push(view);
            }
            match shape.views.iter().zip(&self.chains).find(|(view, _)| view.bits == common) {
                Some((view, chain)) => found.extend(view.alike(chain, view.key(query))),
                None => found.extend(shape.slots()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use cemon_openflow::Field;

    use super::*;
    use crate::tracker::fixture::{Fixture, entry, ip};

    #[test]
    fn it_finds_what_a_walk_finds_while_rules_leave_long_chains_in_any_order() {
        let (mut fixture, mut index) = (Fixture::line(1), Index::default());
        let matching =
            |n: u32| ip(&[(Field::IPV4_SRC, &format!("10.0.0.{n}")), (Field::IPV4_DST, &format!("10.1.0.{}", n % 2))]);
        let mut live = Vec::from_iter((0..200).map(|n| fixture.read(0, entry(matching(n), &[1]))));
        let tracker = &fixture.tracker;
        live.iter().for_each(|&slot| index.insert(slot, &tracker.rule(slot).headers));
        let queries = [matching(7), ip(&[(Field::IPV4_DST, "10.1.0.1")]), ip(&[(Field::IPV4_SRC, "10.0.0.64/26")])];
        for step in 0..400 {
            for query in &queries {
                let mut found = Vec::from_iter(index.overlapping(tracker, query, |_| true));
                let mut walked =
                    Vec::from_iter(live.iter().copied().filter(|&slot| tracker.rule(slot).headers.overlaps(query)));
                [&mut found, &mut walked].iter_mut().for_each(|slots| slots.sort_unstable());
                assert_eq!(found, walked, "step {step}");
            }
            let slot = live.swap_remove(step * 37 % live.len());
            index.remove(slot, &tracker.rule(slot).headers);
            if step % 2 == 0 {
                index.insert(slot, &tracker.rule(slot).headers);
                live.push(slot);
            }
        }
        assert!(index.shapes.is_empty());
    }
}
