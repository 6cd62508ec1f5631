//! The tracker owns the rules, the flows that they make up, and the flows' totals.
//!
//! Any part may read them. To change them, a part calls one of the verbs in the file that is meant for it:
//!
//! | Caller | Files | Main verbs |
//! |---|---|---|
//! | The collector | `recognition.rs`, `readings.rs`, `removal.rs` | `recognize`, `read_entries`, `read_count`, `report`, `removed`, `vanished` |
//! | The engine | `departures.rs`, `settling.rs`, `checkpoint.rs`, `restart.rs` | `give_up_switch`, `hold_new_flows`, `take_checkpoint`, `restore` |
//! | The joiner | `joining.rs` | `set_queued`, `take_proof` |
//! | The router | `routing.rs`, `first_packets.rs`, `entrances.rs`, `adoption.rs`, `removal.rs` | `begin_flow`, `route`, `confirm`, `steer`, `set_path`, `retire`, `adopt` |
//! | The scheduler and tasks | `polling.rs`, `finals.rs` | `read_at`, `watch`, `ask_for_finals` |
//! | The cluster | `sharing.rs` | `read_shared` |
//!
//! What the verbs have done comes out as [`Changes`], which the engine hands to every part. `invariants.rs` states
//! what holds between any two calls of the engine.

mod activity;
mod adoption;
mod apart;
mod chains;
mod changes;
mod checkpoint;
mod counting;
mod departures;
mod description;
mod entrances;
mod fetching;
mod finals;
mod first_packets;
#[cfg(test)]
pub(crate) mod fixture;
mod flow;
mod invariants;
mod joining;
pub(crate) mod joint;
pub(crate) mod outline;
mod polling;
mod readings;
mod recognition;
mod removal;
mod restart;
mod rewrites;
mod routing;
pub(crate) mod rule;
mod settling;
mod sharing;
mod table;
mod tally;

use std::collections::VecDeque;

use cemon_openflow::{Instruction, Match};
use slab::Slab;

pub use self::apart::Apart;
pub(crate) use self::changes::{Changes, Edit, Ending, FlowChange, PathChange, RuleChange};
pub use self::checkpoint::{Checkpoint, Progress, SavedFlow, SavedRule};
pub(crate) use self::description::{Counters, Description, Details};
pub(crate) use self::fetching::FETCHED;
pub(crate) use self::finals::MISSING_GRACE;
pub(crate) use self::flow::{Flow, FlowRef, FlowSlot, Origin, Placed};
pub use self::invariants::Violation;
pub(crate) use self::joining::{Joint, Proof};
use self::outline::Outline;
pub(crate) use self::readings::Answered;
use self::rule::Rule;
pub(crate) use self::rule::RuleSlot;
use crate::base::{Config, Count, HashMap, Mode, Pool, Time, cookie};
use crate::network::Network;

#[derive(Debug, Default)]
pub(crate) struct Tracker {
    rules: Slab<Rule>,
    flows: Slab<Flow>,
    /// For each slot of a flow, the [`batch_of`](outline::batch_of) its hosts. Finding a batch's flows then touches no others.
    batches: Vec<u8>,
    tables: Vec<table::Table>,
    hasher: foldhash::fast::RandomState,
    headers: Pool<Match>,
    instructions: Pool<Vec<Instruction>>,
    /// Rules that are leaving, with the time at which to stop waiting for their final counters.
    leaving: VecDeque<(Time, RuleSlot)>,
    settling: settling::Settling,
    /// An observer's flows that have lost a rule, with the time at which to look again.
    draining: VecDeque<(Time, FlowRef)>,
    /// How many flows are shown, and how many of those are unread.
    shown: u64,
    unread: u64,
    /// Whether there has been a rule that names a pair of hosts and could stand in for a cache.
    has_pair_rules: bool,
    /// Whether there has been a rule that hands packets to connection tracking.
    has_conntrack: bool,
    /// Whether there are tasks, which need to know the final counters of the rules that go.
    has_tasks: bool,
    changes: Changes,
    finals: finals::Finals,
    comparisons: entrances::Comparisons,
    /// The packets that the controller has sent through rules which have yet to be read.
    first_packets: HashMap<RuleSlot, Count>,
    odds: activity::Odds,
    rewrites: rewrites::Rewrites,
    /// `None` unless checkpoints are taken.
    unsaved: Option<checkpoint::Unsaved>,
    restart: restart::Restart,
    last_id: u64,
    owns_cookies: bool,
    is_clustered: bool,
    /// What [`check`](Self::check) remembers, from its first call on.
    audit: Option<Box<invariants::Audit>>,
}

/// What any part may read.
impl Tracker {
    pub(crate) fn rule(&self, rule: RuleSlot) -> &Rule {
        &self.rules[rule as usize]
    }

    pub(crate) fn get_rule(&self, rule: RuleSlot) -> Option<&Rule> {
        self.rules.get(rule as usize)
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = (RuleSlot, &Rule)> {
        self.rules.iter().map(|(slot, rule)| (slot as RuleSlot, rule))
    }

    pub(crate) fn rule_count(&self) -> usize {
        self.rules.len()
    }

    /// A bound on the slots of rules.
    pub(crate) fn rule_slots(&self) -> RuleSlot {
        self.rules.capacity() as RuleSlot
    }

    pub(crate) fn flow(&self, flow: FlowSlot) -> &Flow {
        &self.flows[flow as usize]
    }

    pub(crate) fn get_flow(&self, flow: FlowSlot) -> Option<&Flow> {
        self.flows.get(flow as usize)
    }

    /// All flows, also those that are not shown.
    pub(crate) fn flows(&self) -> impl Iterator<Item = (FlowSlot, &Flow)> {
        self.flows.iter().map(|(slot, flow)| (slot as FlowSlot, flow))
    }

    pub(crate) fn flow_count(&self) -> usize {
        self.flows.len()
    }

    /// A bound on the slots of flows.
    pub(crate) fn flow_slots(&self) -> FlowSlot {
        self.batches.len() as FlowSlot
    }

    /// How many flows are shown, and how many of those the plan has found no rule to read at.
    pub(crate) fn shown_counts(&self) -> (u64, u64) {
        (self.shown, self.unread)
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

    /// The highest id that a flow has had.
    pub(crate) fn last_id(&self) -> u64 {
        self.last_id
    }

    pub(crate) fn has_pair_rules(&self) -> bool {
        self.has_pair_rules
    }

    pub(crate) fn has_tasks(&self) -> bool {
        self.has_tasks
    }

    pub(crate) fn has_conntrack(&self) -> bool {
        self.has_conntrack
    }

    /// How likely a rule is to have counted since its last reading.
    pub(crate) fn odds(&self, rule: &Rule) -> f32 {
        self.odds.of(rule.activity, &self.tables[rule.switch as usize].wakes)
    }

    /// Whether a rule can be asked for by its cookie alone, which spares the switch a walk of its table.
    pub(crate) fn has_unique_cookie(&self, network: &Network, slot: RuleSlot) -> bool {
        let rule = self.rule(slot);
        self.flow(rule.flow).origin == Origin::Routed && !network[rule.switch].is_v10()
    }
}

/// What the engine calls.
impl Tracker {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            owns_cookies: config.mode == Mode::Controller,
            is_clustered: config.clustered,
            last_id: config.last_flow_id,
            ..Self::default()
        }
    }

    /// What has changed since the last call, if anything has.
    pub(crate) fn take_changes(&mut self) -> Option<Changes> {
        let changes = (!self.changes.is_empty()).then(|| std::mem::take(&mut self.changes))?;
        self.audit.iter_mut().for_each(|audit| audit.follow(&changes));
        Some(changes)
    }

    /// What each shown flow of the batches that are due has carried since it was last taken, if anything.
    pub(crate) fn take_carried(&mut self, network: &Network, is_due: impl Fn(u8) -> bool) -> Vec<(Outline, Count)> {
        let due = self.slots_of(is_due);
        let mut carried = Vec::with_capacity(due.len());
        for slots in due.chunks(FETCHED) {
            self.fetch_flows(slots.iter().copied());
            for &slot in slots {
                let Some(flow) = self.flows.get_mut(slot as usize).filter(|flow| flow.shown) else { continue };
                let count = flow.take_carried();
                self.audit.iter_mut().for_each(|audit| audit.taken(flow.id, count));
                if count.bytes > 0 {
                    carried.push((self.outline(network, self.flow(slot)), count));
                }
            }
        }
        carried
    }
}

/// Helpers that the verbs share.
impl Tracker {
    fn rule_mut(&mut self, rule: RuleSlot) -> &mut Rule {
        &mut self.rules[rule as usize]
    }

    fn flow_mut(&mut self, flow: FlowSlot) -> &mut Flow {
        &mut self.flows[flow as usize]
    }

    /// The slots of the batches that are due. Some may have no flow.
    fn slots_of(&self, is_due: impl Fn(u8) -> bool) -> Vec<FlowSlot> {
        let is_due: [bool; 256] = std::array::from_fn(|batch| is_due(batch as u8));
        let due = (0..).zip(&self.batches).filter(|&(_, &batch)| is_due[usize::from(batch)]);
        due.map(|(slot, _)| slot).collect()
    }

    fn is_ours(&self, cookie: u64) -> bool {
        self.owns_cookies && cookie::is_ours(cookie)
    }

    /// Notes that a flow's rules or path have changed, so that it is placed and described anew.
    fn touch(&mut self, flow: FlowSlot) {
        self.flow_mut(flow).is_described = false;
        self.flow_mut(flow).note_unsaved();
        self.changes.flows.push(FlowChange::Changed(self.reference(flow)));
    }

    /// Lets users see a flow.
    fn show(&mut self, slot: FlowSlot) {
        if !std::mem::replace(&mut self.flow_mut(slot).shown, true) {
            self.shown += 1;
            self.changes.flows.push(FlowChange::Shown { flow: self.reference(slot), is_new: self.flow(slot).is_new });
        }
        self.touch(slot);
    }

    /// Starts a flow. It must get a rule before the engine's call ends.
    fn add_flow(&mut self, now: Time, origin: Origin) -> FlowSlot {
        self.last_id += 1;
        let slot = self.insert_flow(Flow::new(self.last_id, origin, now));
        if !self.owns_cookies {
            self.settling.add(now, self.reference(slot));
        }
        slot
    }

    fn insert_flow(&mut self, flow: Flow) -> FlowSlot {
        let slot = self.flows.insert(flow);
        self.batches.resize(self.batches.len().max(slot + 1), 0);
        slot as FlowSlot
    }

    /// Takes out a flow that has ended, or has been joined to another.
    fn remove_flow(&mut self, slot: FlowSlot) -> Flow {
        let flow = self.flows.remove(slot as usize);
        self.shown -= u64::from(flow.shown);
        self.unread -= u64::from(flow.is_unread);
        if flow.was_seen() {
            self.changes.flows.push(FlowChange::Removed { id: flow.id, was_shown: flow.shown, placed: flow.placed });
        }
        flow
    }
}
