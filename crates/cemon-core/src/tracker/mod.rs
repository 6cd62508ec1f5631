//! The flow tracker: which rules exist, and which flows they make up.

mod chains;
pub(crate) mod joint;
pub(crate) mod ledger;
pub(crate) mod matrix;
mod notices;
pub(crate) mod outline;
mod pulse;
mod readings;
pub(crate) mod recognition;
mod removal;
pub(crate) mod rule;
mod sharing;
mod taking;
pub(crate) mod tally;

use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::sync::Arc;

use cemon_openflow::{FlowStats, Instruction, Match, PortNo};
use cemon_plan::Filter;
use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

pub(crate) use self::notices::{Edit, Ending, Notices, RuleChange};
use self::rule::{Rule, RuleKey, State};
pub use self::taking::Exchange;
use self::tally::Tally;
use crate::join::index::is_wide;
use crate::meter::{Count, Odometer, Rate};
use crate::network::Network;
use crate::pool::Pool;
use crate::scheduler::Placed;
use crate::traffic::{Headers, names_pair};
use crate::{Config, Mode, SwitchId, Time, cookie, view};

pub(crate) type RuleSlot = u32;
pub(crate) type FlowSlot = u32;

/// A flow's slot with its id, for use after the slot may have gone to another flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct FlowRef {
    pub(crate) slot: FlowSlot,
    pub(crate) id: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The controller routed it.
    Routed,
    /// Another program installed it.
    Foreign,
    /// The controller's table-miss or probe rule, which is no flow to users.
    Plumbing,
}

#[derive(Debug)]
pub(crate) struct Flow {
    pub(crate) id: u64,
    pub(crate) origin: Origin,
    /// In the order of the path; then those that have left the path.
    pub(crate) rules: SmallVec<[RuleSlot; 4]>,
    pub(crate) tally: Tally,
    pub(crate) rate: Rate,
    /// The rule whose reading was last counted.
    rate_from: Option<RuleSlot>,
    pub(crate) started: Time,
    /// When its total was last brought up to date; `NEVER` before the first time.
    pub(crate) read: Time,
    /// When one of its rules was last read beside the plan; `NEVER` before the first time.
    pub(crate) checked: Time,
    /// When its total last grew.
    grown: Time,
    pub(crate) placed: Option<Placed>,
    /// Whether users see it: a routed flow once its rules are in, another once they have settled.
    pub(crate) shown: bool,
    /// Whether it is left out of the plan for now, because its rules are expiring.
    pub(crate) resting: bool,
    /// Whether one of its joints rests on the assumption, and how often its first rule has failed to bear that out.
    pub(crate) assumed: bool,
    silences: u8,
    /// Whether it has been found to need no more evidence, since its joints last changed. This spares a look at its first rule.
    is_proven: bool,
    /// Whether its rules were part of another flow, which has counted their packets too.
    split_off: bool,
    /// Whether its anchor went without final counters.
    pub(crate) tail_lost: bool,
    /// Whether it began while its switch was being watched, so that none of its packets are history.
    pub(crate) is_new: bool,
    /// The part of its total that is history, and its total at the last [`take_update`](crate::Engine::take_update).
    pub(crate) inherited: Count,
    pub(crate) taken: Count,
    /// The batch of its hosts in the matrix.
    pub(crate) batch: u8,
    /// How many tasks and queries read it.
    pub(crate) watchers: u32,
}

impl Flow {
    /// Its total without its history.
    pub(crate) fn witnessed(&self) -> Count {
        self.tally.total.minus(self.inherited)
    }

    /// What it has carried since the last call, its history apart.
    pub(crate) fn take(&mut self) -> Count {
        let total = if self.read == Time::NEVER && !self.is_new { self.inherited } else { self.tally.total };
        total.minus(std::mem::replace(&mut self.taken, total).max(self.inherited))
    }

    pub(crate) fn was_read_since(&self, time: Time) -> bool {
        self.read != Time::NEVER && self.read >= time
    }
}

/// One switch's rules.
#[derive(Debug, Default)]
pub(crate) struct Table {
    /// The rules that are not [`State::Gone`], by table, priority and match.
    index: HashTable<RuleSlot>,
    /// In a cluster, the same by the keys that instances know them by.
    keys: crate::KeyedMap<u64, RuleSlot>,
    /// How many of them are not leaving, and the bytes of those entries.
    rules: usize,
    bytes: u64,
    /// How many of them each table has.
    pub(crate) occupancy: BTreeMap<u8, u32>,
    /// The share of its latest readings that showed new packets.
    busy: f32,
}

#[derive(Debug, Default)]
pub(crate) struct Tracker {
    pub(crate) rules: Slab<Rule>,
    pub(crate) flows: Slab<Flow>,
    tables: Vec<Table>,
    hasher: foldhash::fast::RandomState,
    headers: Pool<Match>,
    instructions: Pool<Vec<Instruction>>,
    /// Rules that are [`State::Leaving`], with the time at which to stop waiting for their final counters.
    leaving: VecDeque<(Time, RuleSlot)>,
    /// An observer's flows that are new, and those that have lost a rule, with the time at which to look again.
    settling: VecDeque<(Time, FlowRef)>,
    draining: VecDeque<(Time, FlowRef)>,
    pub(crate) ended: VecDeque<view::Flow>,
    pub(crate) ended_count: u64,
    pub(crate) ended_sizes: view::Sizes,
    /// What flows carried between hosts before they ended or changed their path, and each active one's part of that.
    pub(crate) past_pairs: matrix::Matrix,
    booked: crate::HashMap<FlowSlot, Count>,
    /// What ended flows carried since the matrix was last taken, once it has been.
    untaken: Option<matrix::Matrix>,
    /// The same for each of those flows.
    untaken_flows: Vec<(outline::Outline, Count)>,
    /// Whether there has been a rule that names a pair of hosts and could stand in for a cache.
    pub(crate) has_pair_rules: bool,
    ledger: ledger::Ledger<(std::net::IpAddr, std::net::IpAddr)>,
    takings: u8,
    /// Whether there are tasks, to leave notices for.
    pub(crate) has_tasks: bool,
    pub(crate) notices: Notices,
    pub(crate) odds: pulse::Odds,
    pub(crate) last_id: u64,
    owns_cookies: bool,
    is_clustered: bool,
    pub(crate) ended_limit: usize,
}

impl Tracker {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            owns_cookies: config.mode == Mode::Controller,
            is_clustered: config.clustered,
            ended_limit: config.limits.ended_flows,
            last_id: config.last_flow_id,
            ..Self::default()
        }
    }

    pub(crate) fn rule(&self, rule: RuleSlot) -> &Rule {
        &self.rules[rule as usize]
    }

    pub(crate) fn rule_mut(&mut self, rule: RuleSlot) -> &mut Rule {
        &mut self.rules[rule as usize]
    }

    pub(crate) fn flow(&self, flow: FlowSlot) -> &Flow {
        &self.flows[flow as usize]
    }

    pub(crate) fn flow_mut(&mut self, flow: FlowSlot) -> &mut Flow {
        &mut self.flows[flow as usize]
    }

    pub(crate) fn reference(&self, slot: FlowSlot) -> FlowRef {
        FlowRef { slot, id: self.flow(slot).id }
    }

    pub(crate) fn exists(&self, flow: FlowRef) -> bool {
        self.flows.get(flow.slot as usize).is_some_and(|found| found.id == flow.id)
    }

    /// Whether the flow still exists and has this rule.
    pub(crate) fn holds(&self, flow: FlowRef, rule: RuleSlot) -> bool {
        self.exists(flow) && self.flow(flow.slot).rules.contains(&rule)
    }

    /// The rules along a flow's path, gone or not.
    pub(crate) fn path<'a>(&'a self, flow: &'a Flow) -> impl Iterator<Item = (RuleSlot, &'a Rule)> + Clone {
        flow.rules.iter().map(|&slot| (slot, self.rule(slot))).filter(|(_, rule)| rule.on_path)
    }

    pub(crate) fn rules_on(&self, switch: SwitchId) -> impl Iterator<Item = RuleSlot> {
        self.tables.get(switch as usize).into_iter().flat_map(|table| table.index.iter().copied())
    }

    /// How many rules a switch holds, and the bytes of their entries.
    pub(crate) fn size_of(&self, switch: SwitchId) -> (usize, u64) {
        self.tables.get(switch as usize).map_or((0, 0), |table| (table.rules, table.bytes))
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

    fn edited(&mut self, slot: RuleSlot, was_live: bool, is_live: bool) {
        if !self.owns_cookies {
            let rule = self.rule(slot);
            self.notices.edits.push(Edit {
                slot,
                switch: rule.switch,
                headers: Arc::clone(&rule.headers),
                was_live,
                is_live,
            });
        }
    }

    pub(crate) fn is_ours(&self, cookie: u64) -> bool {
        self.owns_cookies && cookie::is_ours(cookie)
    }

    /// Has the scheduler look at a flow again.
    pub(crate) fn touch(&mut self, flow: FlowSlot) {
        self.notices.changed.push(self.reference(flow));
    }

    /// The same for every flow with a rule on a switch. Returns those flows.
    pub(crate) fn touch_all_on(&mut self, switch: SwitchId) -> Vec<FlowRef> {
        let mut slots: Vec<_> = self.rules_on(switch).map(|rule| self.rule(rule).flow).collect();
        slots.sort_unstable();
        slots.dedup();
        let flows: Vec<_> = slots.into_iter().map(|slot| self.reference(slot)).collect();
        self.notices.changed.extend(&flows);
        flows
    }

    /// Lets users see a flow.
    pub(crate) fn show(&mut self, slot: FlowSlot) {
        let flow = self.flow_mut(slot);
        if !std::mem::replace(&mut flow.shown, true) && flow.is_new {
            self.notices.begun.push(self.reference(slot));
        }
        self.touch(slot);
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

    /// Starts a flow. It must get a rule before the tracker is used again.
    pub(crate) fn add_flow(&mut self, now: Time, origin: Origin) -> FlowSlot {
        self.last_id += 1;
        if !self.owns_cookies {
            self.settling.push_back((
                now + chains::SETTLING,
                FlowRef { slot: self.flows.vacant_key() as FlowSlot, id: self.last_id },
            ));
        }
        self.flows.insert(Flow {
            id: self.last_id,
            origin,
            rules: SmallVec::new(),
            tally: Tally::default(),
            rate: Rate::UNKNOWN,
            rate_from: None,
            started: now,
            read: Time::NEVER,
            checked: Time::NEVER,
            grown: now,
            placed: None,
            shown: false,
            assumed: false,
            silences: 0,
            is_proven: false,
            split_off: false,
            resting: false,
            tail_lost: false,
            is_new: false,
            inherited: Count::ZERO,
            taken: Count::ZERO,
            batch: 0,
            watchers: 0,
        }) as FlowSlot
    }

    /// Adds a rule to the end of a flow, without reading its counters.
    pub(crate) fn add_rule(
        &mut self,
        now: Time,
        network: &Network,
        flow: FlowSlot,
        switch: SwitchId,
        entry: &FlowStats,
        state: State,
    ) -> RuleSlot {
        let (in_port, headers) = rule::split(&entry.matching);
        let mut rule = Rule {
            switch,
            flow,
            table: entry.table,
            priority: entry.priority,
            in_port,
            headers: self.headers.share(&headers),
            instructions: self.instructions.share(&entry.instructions.to_vec()),
            cookie: entry.cookie,
            entry_bytes: 0,
            state,
            on_path: true,
            finished: false,
            joint: joint::JointState::new(if is_wide(&headers) { u16::MAX } else { 0 }),
            odometer: Odometer::default(),
            pulse: pulse::Pulse::default(),
            value: Count::ZERO,
            late: false,
            seen: now,
            seen_in: 0,
        };
        rule.measure(network[switch].version);
        self.has_pair_rules = self.has_pair_rules || outline::is_plain(&headers) && names_pair(&Headers::of(&headers));
        if self.tables.len() <= switch as usize {
            self.tables.resize_with(switch as usize + 1, Table::default);
        }
        let table = &mut self.tables[switch as usize];
        table.bytes += u64::from(rule.entry_bytes);
        table.rules += 1;
        *table.occupancy.entry(rule.table).or_default() += 1;
        table.keys.extend(self.is_clustered.then(|| (sharing::key(&rule), self.rules.vacant_key() as RuleSlot)));
        let slot = self.rules.insert(rule) as RuleSlot;
        let hash = |&slot: &RuleSlot| hash_of(&self.hasher, &self.rules[slot as usize]);
        table.index.insert_unique(hash(&slot), slot, hash);
        let tracked = self.flow_mut(flow);
        if tracked.rules.is_empty() {
            tracked.batch = matrix::batch(matrix::hosts(&headers));
        }
        tracked.rules.push(slot);
        self.edited(slot, false, true);
        self.touch(flow);
        slot
    }

    /// Gives a rule another cookie or other instructions.
    pub(crate) fn amend(&mut self, network: &Network, slot: RuleSlot, cookie: u64, instructions: &[Instruction]) {
        let rule = &mut self.rules[slot as usize];
        if rule.cookie == cookie && **rule.instructions == *instructions
            || matches!(rule.state, State::Leaving | State::Gone)
        {
            return;
        }
        let before = self.has_tasks.then(|| rule.clone());
        rule.instructions = self.instructions.share(&instructions.to_vec());
        rule.cookie = cookie;
        self.notices.rules.extend(before.map(|before| RuleChange::Amended(Box::new([before, rule.clone()]))));
        let table = &mut self.tables[rule.switch as usize];
        table.bytes -= u64::from(rule.entry_bytes);
        rule.measure(network[rule.switch].version);
        table.bytes += u64::from(rule.entry_bytes);
        let flow = rule.flow;
        self.edited(slot, true, true);
        self.touch(flow);
    }

    /// Has a rule that is added to a running flow start from the flow's total.
    pub(crate) fn start_late(&mut self, slot: RuleSlot) {
        let flow = &mut self.flows[self.rules[slot as usize].flow as usize];
        if flow.shown {
            flow.tally.anchor.get_or_insert(flow.rules[0]);
        }
        let rule = &mut self.rules[slot as usize];
        (rule.value, rule.late) = (flow.tally.total, flow.shown);
    }

    /// Whether the plan reads the rule's flow at this rule, by this request.
    pub(crate) fn is_planned(&self, slot: RuleSlot, filter: &Filter) -> bool {
        self.flow(self.rule(slot).flow).placed.is_some_and(|placed| placed.rule == slot && placed.filter == *filter)
    }
}

fn hash_of(hasher: &foldhash::fast::RandomState, rule: &Rule) -> u64 {
    hasher.hash_one(rule.key())
}
