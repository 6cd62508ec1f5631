//! Each switch's rules: how they are found, added and changed.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use cemon_openflow::{FlowStats, Instruction, Match, PortNo, Version};
use hashbrown::HashTable;

use super::activity::{Activity, Wakes};
use super::joint::JointState;
use super::outline::{batch_of, hosts, is_plain};
use super::rule::{self, Rule, RuleKey, State, is_wide};
use super::{Edit, FlowSlot, RuleChange, RuleSlot, Tracker, sharing};
use crate::base::{Count, Counter, KeyedMap, Refresh, Refreshes, SwitchId, Time, names_pair};
use crate::network::{Context, Network};

#[derive(Debug, Default)]
pub(super) struct Table {
    /// The rules that are not [`State::Gone`], by priority and match.
    pub(super) index: HashTable<RuleSlot>,
    /// The rules that have a fingerprint, by that.
    pub(super) known: HashTable<RuleSlot>,
    /// In a cluster, the rules of `index` by the keys that instances know them by.
    pub(super) keys: KeyedMap<u64, RuleSlot>,
    /// How many of them are not leaving, and the bytes of those entries.
    pub(super) rules: usize,
    pub(super) bytes: u64,
    /// How many of those are other programs'.
    pub(super) foreign: usize,
    /// How many rules that are not leaving each of the switch's tables has.
    pub(super) occupancy: BTreeMap<u8, u32>,
    /// The share of its latest readings that showed new packets.
    pub(super) busy: f32,
    pub(super) wakes: Wakes,
    /// Whether a rule has shown fewer packets than the controller had sent through it.
    pub(super) misses_first_packets: bool,
    pub(super) refresh: Refreshes,
    /// The version in which its latest rule came.
    pub(super) version: Option<Version>,
    /// The counters of the rules that were given up while the switch was away, and when those were last seen, by their keys.
    pub(super) departed: KeyedMap<u64, (Counter, Time)>,
}

pub(super) fn hash_of(hasher: &foldhash::fast::RandomState, rule: &Rule) -> u64 {
    hasher.hash_one(rule.key())
}

impl Tracker {
    pub(crate) fn rules_on(&self, switch: SwitchId) -> impl Iterator<Item = RuleSlot> {
        self.tables.get(switch as usize).into_iter().flat_map(|table| table.index.iter().copied())
    }

    /// How the counters of a rule's switch are refreshed.
    pub(super) fn refresh_of(&self, rule: RuleSlot) -> &Refresh {
        self.tables[self.rule(rule).switch as usize].refresh.slowest()
    }

    /// How many rules a switch holds, and the bytes of their entries.
    pub(crate) fn size_of(&self, switch: SwitchId) -> (usize, u64) {
        self.tables.get(switch as usize).map_or((0, 0), |table| (table.rules, table.bytes))
    }

    /// The bytes of a request for all rules of a switch, and of its reply.
    pub(crate) fn dump_bytes(&self, network: &Network, switch: SwitchId) -> u64 {
        let costs = network[switch].costs();
        u64::from(costs.request + costs.reply) + self.size_of(switch).1
    }

    pub(crate) fn has_foreign_rules(&self, switch: SwitchId) -> bool {
        self.tables.get(switch as usize).is_some_and(|table| table.foreign > 0)
    }

    /// How many rules a request walks that names this table, or none.
    pub(crate) fn rules_in(&self, switch: SwitchId, table: Option<u8>) -> usize {
        let in_table = |all: &Table| table.map_or(all.rules, |it| all.occupancy.get(&it).map_or(0, |&n| n as usize));
        self.tables.get(switch as usize).map_or(0, in_table)
    }

    /// The share of a switch's latest readings that showed new packets.
    pub(crate) fn busy_share(&self, switch: SwitchId) -> f32 {
        self.tables.get(switch as usize).map_or(0.0, |table| table.busy)
    }

    pub(crate) fn occupancy(&self, switch: SwitchId) -> impl Iterator<Item = (u8, u32)> {
        self.tables
            .get(switch as usize)
            .into_iter()
            .flat_map(|table| &table.occupancy)
            .map(|(&table, &rules)| (table, rules))
            .filter(|&(_, rules)| rules > 0)
    }

    /// How seldom a switch refreshes the counters of its rules.
    pub(crate) fn refresh(&self, switch: SwitchId) -> Refresh {
        self.tables.get(switch as usize).map_or_else(Refresh::default, |table| *table.refresh.slowest())
    }

    /// Whether a switch answers some kinds of request from a copy of its counters that it seldom refreshes.
    pub(crate) fn has_slow_copy(&self, switch: SwitchId) -> bool {
        self.tables.get(switch as usize).is_some_and(|table| table.refresh.has_slow_copy())
    }

    /// The rules on a switch with this priority and match, in any table.
    pub(crate) fn lookup<'a>(
        &'a self,
        switch: SwitchId,
        priority: u16,
        in_port: PortNo,
        headers: &'a Match,
    ) -> impl Iterator<Item = (RuleSlot, &'a Rule)> {
        let hash = self.hasher.hash_one::<RuleKey>((priority, in_port, headers.key().1));
        let candidates =
            self.tables.get(switch as usize).into_iter().flat_map(move |table| table.index.iter_hash(hash));
        let same = move |rule: &Rule| rule.priority == priority && rule.in_port == in_port && *rule.headers == *headers;
        candidates.map(|&slot| (slot, self.rule(slot))).filter(move |(_, rule)| same(rule))
    }

    pub(super) fn table_mut(&mut self, switch: SwitchId) -> &mut Table {
        self.tables.resize_with(self.tables.len().max(switch as usize + 1), Table::default);
        &mut self.tables[switch as usize]
    }

    pub(super) fn edited(&mut self, slot: RuleSlot, was_live: bool, is_live: bool) {
        if !self.owns_cookies {
            let rule = self.rule(slot);
            self.changes.rules.push(RuleChange::Edited(Edit {
                slot,
                switch: rule.switch,
                headers: Arc::clone(&rule.headers),
                was_live,
                is_live,
            }));
        }
    }

    /// Adds a rule to the end of a flow, without reading its counters.
    pub(super) fn add_rule(
        &mut self,
        cx: &Context,
        flow: FlowSlot,
        switch: SwitchId,
        entry: &FlowStats,
        state: State,
    ) -> RuleSlot {
        self.add_rule_in(cx.network[switch].version, cx.now, flow, switch, entry, state)
    }

    /// Like [`add_rule`](Self::add_rule), for a switch that need not have connected.
    pub(super) fn add_rule_in(
        &mut self,
        version: Option<Version>,
        seen: Time,
        flow: FlowSlot,
        switch: SwitchId,
        entry: &FlowStats,
        state: State,
    ) -> RuleSlot {
        self.table_mut(switch).version = version;
        let (in_port, headers) = rule::split(&entry.matching);
        let rule = Rule {
            fingerprint: None,
            switch,
            flow,
            table: entry.table,
            priority: entry.priority,
            in_port,
            headers: self.headers.share(&headers),
            instructions: self.instructions.share(&*entry.instructions),
            cookie: entry.cookie,
            entry_bytes: rule::entry_bytes(entry.clone(), version),
            state,
            on_path: true,
            finished: false,
            joint: JointState::new(if is_wide(&headers) { u16::MAX } else { 0 }),
            counter: Counter::default(),
            activity: Activity::new(&headers),
            value: Count::ZERO,
            late: false,
            seen,
            seen_in: 0,
        };
        self.rewrites.learn(&rule);
        let mut actions = rule.instructions.iter().flat_map(Instruction::actions);
        self.has_conntrack = self.has_conntrack || actions.any(cemon_openflow::Action::is_conntrack);
        self.has_pair_rules = self.has_pair_rules || is_plain(&headers) && names_pair(&headers);
        let is_foreign = !self.is_ours(rule.cookie);
        let table = &mut self.tables[switch as usize];
        table.bytes += u64::from(rule.entry_bytes);
        table.rules += 1;
        table.foreign += usize::from(is_foreign);
        *table.occupancy.entry(rule.table).or_default() += 1;
        table.keys.extend(self.is_clustered.then(|| (sharing::key(&rule), self.rules.vacant_key() as RuleSlot)));
        let slot = self.rules.insert(rule) as RuleSlot;
        let hash = |&slot: &RuleSlot| hash_of(&self.hasher, &self.rules[slot as usize]);
        table.index.insert_unique(hash(&slot), slot, hash);
        if self.flow(flow).rules.is_empty() {
            self.batches[flow as usize] = batch_of(hosts(&headers));
        }
        self.flow_mut(flow).rules.push(slot);
        self.edited(slot, false, true);
        self.touch(flow);
        slot
    }

    /// Gives a rule another cookie or other instructions.
    pub(super) fn amend(&mut self, network: &Network, slot: RuleSlot, cookie: u64, instructions: &[Instruction]) {
        let rule = &mut self.rules[slot as usize];
        if rule.cookie == cookie && **rule.instructions == *instructions
            || matches!(rule.state, State::Leaving | State::Gone)
        {
            return;
        }
        let before = self.has_tasks.then(|| rule.clone());
        rule.instructions = self.instructions.share(instructions);
        rule.cookie = cookie;
        self.rewrites.learn(rule);
        self.changes.rules.extend(before.map(|before| RuleChange::Amended(Box::new([before, rule.clone()]))));
        let table = &mut self.tables[rule.switch as usize];
        table.bytes -= u64::from(rule.entry_bytes);
        rule.entry_bytes = rule::entry_bytes(rule.entry(), network[rule.switch].version);
        table.bytes += u64::from(rule.entry_bytes);
        let flow = rule.flow;
        self.set_fingerprint(slot, None);
        self.edited(slot, true, true);
        self.touch(flow);
    }
}
