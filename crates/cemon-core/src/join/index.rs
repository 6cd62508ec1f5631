//! Finds the rules, on all switches, whose headers may overlap a match.
//!
//! Rules with the same fields and masks form a shape. For a query, a shape is looked up by the
//! bits that both match on, in a hash table that is built when that combination is first needed.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use cemon_openflow::{Field, FieldMatch, Match};
use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use crate::HashMap;
use crate::tracker::RuleSlot;
use crate::tracker::rule::Rule;

/// Hash tables for each shape. Further combinations walk the shape.
const MOST_VIEWS: usize = 6;
/// A shape of this many rules is walked.
const FEW: usize = 16;

/// The fields by which rules are indexed. Leaving the others out keeps the shapes few.
const KEYS: [Field; 12] = [
    Field::ETH_SRC,
    Field::ETH_DST,
    Field::IPV4_SRC,
    Field::IPV4_DST,
    Field::IPV6_SRC,
    Field::IPV6_DST,
    Field::TCP_SRC,
    Field::TCP_DST,
    Field::UDP_SRC,
    Field::UDP_DST,
    Field::ARP_SPA,
    Field::ARP_TPA,
];

const END: RuleSlot = RuleSlot::MAX;

/// A shape's rules by the hash of some of their bits: for each hash, the first rule of a chain.
#[derive(Debug)]
struct View {
    bits: Match,
    hasher: foldhash::fast::RandomState,
    firsts: HashTable<(u32, RuleSlot)>,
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
    /// For the first view of any shape, the second, and so on: each rule's next in its chain.
    chains: [Vec<RuleSlot>; MOST_VIEWS],
}

/// The indexed bits that a match has, set.
fn bits(matching: &Match) -> Match {
    matching.bits(|entry| KEYS.contains(&entry.field) && Some(entry.value.len()) == entry.field.width())
}

/// Whether the index cannot narrow a query by this match.
pub(crate) fn is_wide(matching: &Match) -> bool {
    !matching.fields().any(|entry| KEYS.contains(&entry.field))
}

/// The values of a match under `bits`.
fn project(matching: &Match, bits: &Match) -> SmallVec<[u8; 48]> {
    let (mut values, mut entries) = (SmallVec::new(), matching.fields());
    // Both are in canonical order.
    for wanted in bits.fields() {
        let value = entries.find(|entry| entry.field == wanted.field).map_or(&[][..], |entry| entry.value);
        values.extend(value.iter().zip(wanted.value).map(|(value, mask)| value & mask));
    }
    values
}

/// A table wants all 64 bits of a hash filled.
fn widen(key: u32) -> u64 {
    u64::from(key) << 32 | u64::from(key)
}

impl View {
    fn key(&self, matching: &Match) -> u32 {
        self.hasher.hash_one(project(matching, &self.bits)) as u32
    }

    fn add(&mut self, chain: &mut Vec<RuleSlot>, slot: RuleSlot, headers: &Match) {
        let key = self.key(headers);
        let first = self.firsts.entry(widen(key), |it| it.0 == key, |it| widen(it.0)).or_insert((key, END)).into_mut();
        chain.resize(chain.len().max(slot as usize + 1), END);
        chain[slot as usize] = std::mem::replace(&mut first.1, slot);
    }

    fn alike<'a>(&self, chain: &'a [RuleSlot], key: u32) -> impl Iterator<Item = RuleSlot> + use<'a> {
        let first = self.firsts.find(widen(key), |it| it.0 == key).map(|it| it.1);
        std::iter::successors(first, |&slot| Some(chain[slot as usize]).filter(|&next| next != END))
    }

    fn remove(&mut self, chain: &mut [RuleSlot], slot: RuleSlot, headers: &Match) {
        let key = self.key(headers);
        let before = self.alike(chain, key).take_while(|&other| other != slot).last();
        let Ok(mut first) = self.firsts.find_entry(widen(key), |it| it.0 == key) else { return };
        match (before, chain[slot as usize]) {
            (Some(before), next) => chain[before as usize] = next,
            (None, END) => _ = first.remove(),
            (None, next) => first.get_mut().1 = next,
        }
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
        let shape = self.shapes.entry(bits(headers)).or_default();
        *shape.rules.entry(slot / 64).or_default() |= 1 << (slot % 64);
        shape.count += 1;
        shape.views.iter_mut().zip(&mut self.chains).for_each(|(view, chain)| view.add(chain, slot, headers));
    }

    pub(crate) fn remove(&mut self, slot: RuleSlot, headers: &Match) {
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

    /// The rules that `keep` accepts and whose headers overlap `query`.
    pub(super) fn overlapping(
        &mut self,
        rules: &Slab<Rule>,
        query: &Match,
        keep: impl Fn(&Rule) -> bool,
    ) -> Vec<RuleSlot> {
        let (mut found, asked) = (Vec::new(), bits(query));
        let overlaps = |headers: &Match| headers == query || headers.overlaps(query);
        let fits = |slot: &RuleSlot| keep(&rules[*slot as usize]) && overlaps(&rules[*slot as usize].headers);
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
                shape.slots().for_each(|slot| view.add(chain, slot, &rules[slot as usize].headers));
                shape.views.push(view);
            }
            match shape.views.iter().zip(&self.chains).find(|(view, _)| view.bits == common) {
                Some((view, chain)) => found.extend(view.alike(chain, view.key(query)).filter(fits)),
                None => found.extend(shape.slots().filter(fits)),
            }
        }
        found
    }
}
