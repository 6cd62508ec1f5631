//! Flow tables. Rules that match on the same fields and bits share a hash table, as in Open vSwitch.

use std::collections::BTreeSet;

use cemon_core::Time;
use cemon_openflow::{FieldMatch, FlowFilter, FlowStats, Match};
use slab::Slab;

use crate::HashMap;

#[derive(Debug)]
pub(super) struct Rule {
    pub(super) entry: FlowStats,
    pub(super) added: Time,
    pub(super) used: Time,
    /// The packets and bytes since the last refresh before it was `used`.
    pub(super) unpublished: (u64, u64),
}

impl Rule {
    /// Its entry, with the counters that it had when they were `refreshed`.
    pub(super) fn stats(&self, now: Time, refreshed: Time) -> FlowStats {
        let (packets, bytes) = if self.used >= refreshed { self.unpublished } else { (0, 0) };
        let (packets, bytes) = (self.entry.packets.map(|all| all - packets), self.entry.bytes.map(|all| all - bytes));
        FlowStats { duration: Some(now - self.added), packets, bytes, ..self.entry.clone() }
    }
}

#[derive(Debug)]
struct Shape {
    table: u8,
    /// A match with every matched bit set.
    bits: Match,
    rules: HashMap<Match, Vec<usize>>,
}

#[derive(Debug, Default)]
pub(super) struct Tables {
    pub(super) rules: Slab<Rule>,
    shapes: Vec<Shape>,
    by_cookie: BTreeSet<(u64, usize)>,
}

impl Tables {
    /// The rule with the same table, priority and match.
    pub(super) fn find(&self, table: u8, priority: u16, matching: &Match) -> Option<usize> {
        let alike =
            self.shapes.iter().filter(|shape| shape.table == table).filter_map(|shape| shape.rules.get(matching));
        alike.flatten().copied().find(|&rule| self.rules[rule].entry.priority == priority)
    }

    pub(super) fn insert(&mut self, rule: Rule) {
        let (table, bits) = (rule.entry.table, rule.entry.matching.bits(|_| true));
        let index =
            self.shapes.iter().position(|shape| shape.table == table && shape.bits == bits).unwrap_or_else(|| {
                self.shapes.push(Shape { table, bits, rules: HashMap::default() });
                self.shapes.len() - 1
            });
        let alike = self.shapes[index].rules.entry(rule.entry.matching.clone()).or_default();
        self.by_cookie.insert((rule.entry.cookie, self.rules.vacant_key()));
        alike.push(self.rules.insert(rule));
    }

    pub(super) fn remove(&mut self, slot: usize) -> Rule {
        let rule = self.rules.remove(slot);
        self.by_cookie.remove(&(rule.entry.cookie, slot));
        for shape in &mut self.shapes {
            if let Some(alike) = shape.rules.get_mut(&rule.entry.matching) {
                alike.retain(|&other| other != slot);
                if alike.is_empty() {
                    shape.rules.remove(&rule.entry.matching);
                }
            }
        }
        rule
    }

    /// The rules that a filter selects.
    pub(super) fn select<'a>(&'a self, filter: &'a FlowFilter) -> impl Iterator<Item = &'a Rule> {
        let prefix = !u64::MAX.checked_shr(filter.cookie_mask.leading_ones()).unwrap_or(0);
        let near = self.by_cookie.range((filter.cookie & prefix, 0)..=(filter.cookie | !prefix, usize::MAX));
        near.map(|&(_, slot)| &self.rules[slot]).filter(|rule| filter.selects(&rule.entry))
    }

    /// How many rules Open vSwitch looks at for a filter: those with its exact cookie, or else those of its tables.
    pub(super) fn walked(&self, filter: &FlowFilter) -> usize {
        match (filter.cookie_mask, filter.table) {
            (u64::MAX, _) => self.by_cookie.range((filter.cookie, 0)..=(filter.cookie, usize::MAX)).skip(1).count(),
            (_, Some(table)) => self.rules.iter().filter(|(_, rule)| rule.entry.table == table).count(),
            (_, None) => self.rules.len(),
        }
    }

    /// The rule of highest priority that matches a packet's fields.
    pub(super) fn lookup(&self, table: u8, fields: &Match) -> Option<usize> {
        let matches =
            self.shapes.iter().filter(|shape| shape.table == table && !shape.rules.is_empty()).filter_map(|shape| {
                let mut key = fields.filtered(|field| shape.bits.get(field).is_some());
                for masked in shape.bits.fields().filter(|entry| entry.mask.is_some()) {
                    key.set(FieldMatch { mask: masked.mask, ..fields.get(masked.field)? });
                }
                shape.rules.get(&key).filter(|_| key.fields().count() == shape.bits.fields().count())
            });
        matches.flatten().copied().max_by_key(|&rule| self.rules[rule].entry.priority)
    }
}
