//! Finds the rules, on all switches, whose headers may overlap a match.
//!
//! Rules with the same fields and masks form a shape. For a query, a shape is looked up by the
//! bits that both match on, in a hash table that is built when that combination is first needed.

use std::hash::BuildHasher;

use cemon_openflow::{Field, FieldMatch, Match};
use slab::Slab;
use smallvec::SmallVec;

use crate::tracker::RuleSlot;
use crate::tracker::rule::Rule;
use crate::{HashMap, KeyedMap};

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

/// A shape's rules by the hash of some of their bits.
#[derive(Debug)]
struct View {
    bits: Match,
    rules: KeyedMap<u64, SmallVec<[RuleSlot; 4]>>,
}

#[derive(Debug, Default)]
struct Shape {
    rules: HashMap<RuleSlot, ()>,
    views: Vec<View>,
}

#[derive(Debug, Default)]
pub(crate) struct Index {
    shapes: HashMap<Match, Shape>,
}

/// The indexed bits that a match has, set.
fn bits(matching: &Match) -> Match {
    let mut bits = Match::any();
    let keys =
        matching.fields().filter(|entry| KEYS.contains(&entry.field) && Some(entry.value.len()) == entry.field.width());
    keys.for_each(|entry| bits.set(FieldMatch { value: &[0xff; 16][..entry.value.len()], ..entry }));
    bits
}

/// Whether the index cannot narrow a query by this match.
pub(crate) fn is_wide(matching: &Match) -> bool {
    !matching.fields().any(|entry| KEYS.contains(&entry.field))
}

/// The values of a match under `bits`.
fn project(matching: &Match, bits: &Match) -> SmallVec<[u8; 48]> {
    let masked = |wanted: FieldMatch| {
        let value = matching.get(wanted.field).map_or(&[][..], |entry| entry.value);
        value.iter().zip(wanted.value).map(|(value, mask)| value & mask).collect::<SmallVec<[u8; 16]>>()
    };
    bits.fields().flat_map(masked).collect()
}

impl View {
    fn key(&self, matching: &Match) -> u64 {
        self.rules.hasher().hash_one(project(matching, &self.bits))
    }

    fn add(&mut self, slot: RuleSlot, headers: &Match) {
        self.rules.entry(self.key(headers)).or_default().push(slot);
    }
}

impl Index {
    pub(crate) fn insert(&mut self, slot: RuleSlot, headers: &Match) {
        let shape = self.shapes.entry(bits(headers)).or_default();
        shape.rules.insert(slot, ());
        shape.views.iter_mut().for_each(|view| view.add(slot, headers));
    }

    pub(crate) fn remove(&mut self, slot: RuleSlot, headers: &Match) {
        let bits = bits(headers);
        let Some(shape) = self.shapes.get_mut(&bits) else { return };
        shape.rules.remove(&slot);
        for view in &mut shape.views {
            if let std::collections::hash_map::Entry::Occupied(mut alike) = view.rules.entry(view.key(headers)) {
                alike.get_mut().retain(|other| *other != slot);
                if alike.get().is_empty() {
                    alike.remove();
                }
            }
        }
        if shape.rules.is_empty() {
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
        let fits = |slot: &RuleSlot| keep(&rules[*slot as usize]) && rules[*slot as usize].headers.overlaps(query);
        for (own, shape) in &mut self.shapes {
            let mut common = Match::any();
            for (ours, theirs) in own.fields().filter_map(|ours| Some((ours, asked.get(ours.field)?))) {
                let mask: SmallVec<[u8; 16]> = ours.value.iter().zip(theirs.value).map(|(a, b)| a & b).collect();
                common.set(FieldMatch { field: ours.field, value: &mask, mask: Some(&mask) });
            }
            let known = shape.views.iter().any(|view| view.bits == common);
            if !known && !common.is_any() && shape.rules.len() > FEW && shape.views.len() < MOST_VIEWS {
                let mut view = View { bits: common.clone(), rules: KeyedMap::default() };
                shape.rules.keys().for_each(|&slot| view.add(slot, &rules[slot as usize].headers));
                shape.views.push(view);
            }
            match shape.views.iter().find(|view| view.bits == common) {
                Some(view) => {
                    found.extend(view.rules.get(&view.key(query)).into_iter().flatten().copied().filter(fits))
                }
                None => found.extend(shape.rules.keys().copied().filter(fits)),
            }
        }
        found
    }
}
