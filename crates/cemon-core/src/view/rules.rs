use std::collections::BTreeMap;

use cemon_openflow::{Dpid, Field, Instruction, Match};

use crate::tracker::RuleSlot;
use crate::tracker::joint::Flag;
use crate::{Engine, Time};

/// A rule on a switch.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Rule {
    /// Its place in the list of rules. It may go to another rule once this one has gone.
    pub position: u32,
    /// Its switch.
    pub switch: Dpid,
    /// Its table.
    pub table: u8,
    /// Its priority.
    pub priority: u16,
    /// Its cookie.
    pub cookie: u64,
    /// Its packets.
    pub matching: Match,
    /// What it does.
    pub instructions: Vec<Instruction>,
    /// The flow that it belongs to, unless it is one of the controller's that carry none.
    pub flow: Option<u64>,
    /// What it has counted. For a rule that is read through another of its flow, this follows that one.
    pub counts: Counts,
}

/// What one rule, or several of one table, have counted.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Counts {
    /// How many rules.
    pub rules: u64,
    /// Their packets.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Bits per second, of those of them whose rate is known.
    pub bps: Option<f64>,
    /// When the one that was read longest ago was read; `None` if one never was.
    pub read: Option<Time>,
}

impl Counts {
    /// Takes in those of other rules of the same table.
    #[doc(hidden)]
    pub fn add(&mut self, more: Self) {
        (self.rules, self.read) = (self.rules + more.rules, self.read.min(more.read));
        (self.packets, self.bytes) = (self.packets.saturating_add(more.packets), self.bytes.saturating_add(more.bytes));
        self.bps = self.bps.into_iter().chain(more.bps).reduce(|a, b| a + b);
    }
}

/// Which rules to list. The default is all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RuleSelection {
    /// Only those on this switch.
    pub switch: Option<Dpid>,
    /// Only those in this table.
    pub table: Option<u8>,
    /// Only those with this cookie.
    pub cookie: Option<u64>,
    /// Only those that are as specific as this, or more.
    pub matching: Match,
}

/// Rules of one table that agree in what they are grouped by. Nothing is summed across tables or
/// switches, because a packet can be counted in each.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct RuleGroup {
    /// Their switch.
    pub switch: Dpid,
    /// Their table.
    pub table: u8,
    /// Their cookie, if they are grouped by that.
    pub cookie: Option<u64>,
    /// The fields that they are grouped by.
    pub matching: Match,
    /// Their sums.
    pub counts: Counts,
}

impl Engine {
    fn selected(&self, selection: &RuleSelection) -> impl Iterator<Item = (RuleSlot, &crate::tracker::rule::Rule)> {
        self.parts.tracker.rules.iter().map(|(slot, rule)| (slot as RuleSlot, rule)).filter(move |(_, rule)| {
            rule.is_readable()
                && selection.switch.is_none_or(|dpid| dpid == self.parts.network[rule.switch].dpid)
                && selection.table.is_none_or(|table| table == rule.table)
                && selection.cookie.is_none_or(|cookie| cookie == rule.cookie)
                && (selection.matching.is_any() || selection.matching.covers(&rule.matching()))
        })
    }

    fn counts(&self, rule: &crate::tracker::rule::Rule) -> Counts {
        let flow = self.parts.tracker.flow(rule.flow);
        let own = rule.odometer.count();
        let count = if rule.joint.is(Flag::Resized) {
            own.max(flow.tally.total)
        } else {
            own.max(own.plus(flow.tally.total.minus(rule.value)))
        };
        let read = Some(flow.read).filter(|&read| read != Time::NEVER);
        Counts { rules: 1, packets: count.packets as u64, bytes: count.bytes as u64, bps: super::rate_of(flow), read }
    }

    /// Up to `limit` rules from position `from` on.
    pub fn rules(&self, selection: &RuleSelection, from: u32, limit: usize) -> Vec<Rule> {
        let rules = self.selected(selection).skip_while(|&(slot, _)| slot < from).take(limit);
        let view = |(position, rule): (RuleSlot, &crate::tracker::rule::Rule)| {
            let flow = self.parts.tracker.flow(rule.flow);
            Rule {
                position,
                switch: self.parts.network[rule.switch].dpid,
                table: rule.table,
                priority: rule.priority,
                cookie: rule.cookie,
                matching: rule.matching(),
                instructions: Vec::clone(&rule.instructions),
                flow: flow.shown.then_some(flow.id),
                counts: self.counts(rule),
            }
        };
        rules.map(view).collect()
    }

    /// Sums rules by switch and table, by cookie if `by_cookie`, and by `fields`. A rule that does
    /// not match on all of these fields is left out.
    pub fn rule_groups(&self, selection: &RuleSelection, by_cookie: bool, fields: &[Field]) -> Vec<RuleGroup> {
        let mut groups = BTreeMap::<_, Counts>::new();
        for (_, rule) in self.selected(selection) {
            let matching = rule.matching().filtered(|field| fields.contains(&field));
            if fields.iter().all(|&field| matching.get(field).is_some()) {
                let (key, more) = (
                    (self.parts.network[rule.switch].dpid, rule.table, by_cookie.then_some(rule.cookie), matching),
                    self.counts(rule),
                );
                groups.entry(key).and_modify(|sum| sum.add(more)).or_insert(more);
            }
        }
        groups
            .into_iter()
            .map(|((switch, table, cookie, matching), counts)| RuleGroup { switch, table, cookie, matching, counts })
            .collect()
    }
}
