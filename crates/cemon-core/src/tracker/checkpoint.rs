//! What the next run needs to go on with the flows of this one. `restart.rs` takes it back.
//!
//! A checkpoint has only the flows that have changed, and those that have gone, so checkpoints form a log. Each also has
//! some unchanged flows, in turn. Once such a sweep has passed all flows, the checkpoints before it are needless.
//!
//! Most changes are only new counts of one rule. Those are saved apart as [`Progress`], again at each of the flow's
//! turns, until the flow is saved whole. So once every batch has had a turn, all progress before that is needless.

use std::sync::Arc;
use std::time::Duration;

use cemon_openflow::{Dpid, FlowStats, Instruction, Match, PortNo, Version};

use super::flow::Saving;
use super::joint::Flag;
use super::rule::{Rule, State, whole_match};
use super::{FETCHED, Flow, FlowRef, FlowSlot, Origin, Tracker};
use crate::base::{Count, SavedCounter, Time};
use crate::network::{Context, Network};

/// While flows change, a sweep takes at most so many rounds.
const LONGEST_SWEEP: usize = 600;
/// A flow that has not grown for this long is saved whole, so that its progress need not be saved again.
const RESTING: Duration = Duration::from_secs(30);
/// The flags of a joint that are saved, in the order of their bits. The others follow from these.
pub(super) const SAVED_FLAGS: [Flag; 5] =
    [Flag::Assumed, Flag::Resizes, Flag::Claims, Flag::Witnessed, Flag::Rewritten];

#[derive(Debug, Clone, Default)]
#[doc(hidden)]
pub struct Checkpoint {
    pub is_controller: bool,
    /// When the last rows of the rules ended.
    pub booked_until: Time,
    /// For some switches, a time since which each rule that has had a row is in a saved flow.
    pub known_since: Vec<(Dpid, Time)>,
    pub flows: Vec<SavedFlow>,
    /// The ids of the flows that have ended, or have been joined to others.
    pub gone: Vec<u64>,
    pub ends_sweep: bool,
    pub progress: Vec<Progress>,
    /// Whether every batch has had a turn since the last checkpoint that said so.
    pub ends_turns: bool,
    /// Whether it is the first since [`Engine::save_anew`](crate::Engine::save_anew).
    pub starts_anew: bool,
}

/// What a flow and its anchor have counted. [`SavedFlow`] and [`SavedRule`] explain the fields.
#[derive(Debug, Clone, PartialEq)]
#[doc(hidden)]
pub struct Progress {
    pub id: u64,
    pub total: Count,
    pub booked: Option<Count>,
    /// The anchor's place among the flow's rules, and its switch.
    pub anchor: (usize, Dpid),
    pub counter: Option<SavedCounter>,
    pub value: Count,
    pub joint: u8,
    pub is_late: bool,
}

impl SavedFlow {
    /// Takes the flow's latest progress, which must have been saved after the flow.
    pub fn advance(&mut self, progress: &Progress) {
        let (place, dpid) = progress.anchor;
        if let Some(rule) = self.rules.get_mut(place).filter(|rule| rule.dpid == dpid) {
            (rule.counter, rule.value) = (progress.counter, progress.value);
            (rule.joint, rule.is_late) = (progress.joint, progress.is_late);
            (self.total, self.booked, self.anchor) = (progress.total, progress.booked, Some((place, false)));
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
#[doc(hidden)]
pub struct SavedFlow {
    pub id: u64,
    pub is_routed: bool,
    pub started: Time,
    pub total: Count,
    /// The part of the total that rows have had, or that is history. `None` if the flow has never been read.
    pub booked: Option<Count>,
    pub is_incomplete: bool,
    /// The place in `rules` of the one that the total follows, and whether that has yet to be compared with the total.
    pub anchor: Option<(usize, bool)>,
    pub rules: Vec<SavedRule>,
    /// Whether the history has it as ended, with this total. The engine never sets this.
    pub has_ended: bool,
}

#[derive(Debug, Clone, PartialEq)]
#[doc(hidden)]
pub struct SavedRule {
    pub dpid: Dpid,
    pub version: Version,
    pub table: u8,
    pub priority: u16,
    pub cookie: u64,
    /// [`PortNo::ANY`] if it matches on none, or if `headers` has it.
    pub in_port: PortNo,
    pub headers: Arc<Match>,
    pub instructions: Arc<Vec<Instruction>>,
    pub counter: Option<SavedCounter>,
    pub value: Count,
    pub joint: u8,
    pub is_late: bool,
    pub is_on_path: bool,
    /// `Some` if it is out of its table, and then whether its final counters came.
    pub is_finished: Option<bool>,
}

impl SavedRule {
    /// The rule as a switch would list it, without counters.
    pub fn entry(&self) -> FlowStats {
        FlowStats {
            table: self.table,
            priority: self.priority,
            matching: whole_match(self.in_port, &self.headers),
            cookie: self.cookie,
            instructions: self.instructions[..].into(),
            ..FlowStats::default()
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Unsaved {
    /// The flows that have gone since the last checkpoint.
    pub(super) absorbed: Vec<u64>,
    pub(super) ended: Vec<u64>,
    /// The flows that do not wait for their turn.
    urgent: Vec<FlowRef>,
    /// The slot that the sweep has come to.
    swept: usize,
    /// The batches that have yet to have their turn, unless all have had it.
    awaited: Vec<u8>,
    starts_anew: bool,
}

fn saved_joint(rule: &Rule) -> u8 {
    (0..).zip(SAVED_FLAGS).map(|(place, flag)| u8::from(rule.joint.is(flag)) << place).sum()
}

impl Tracker {
    pub(crate) fn start_checkpoints(&mut self) {
        self.unsaved.get_or_insert_default();
    }

    /// Has every flow saved whole at its next turn, since a checkpoint has been lost.
    pub(crate) fn save_anew(&mut self) {
        self.flows.iter_mut().for_each(|(_, flow)| flow.note_unsaved());
        self.unsaved.iter_mut().for_each(|unsaved| (unsaved.awaited, unsaved.starts_anew) = (Vec::new(), true));
    }

    /// Has a flow saved in the next checkpoint, since it has exchanged rules with another.
    pub(super) fn save_at_once(&mut self, slot: FlowSlot) {
        let flow = self.reference(slot);
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.urgent.push(flow));
    }

    fn save_rule(&self, network: &Network, rule: &Rule) -> SavedRule {
        SavedRule {
            dpid: network[rule.switch].dpid,
            version: self.tables[rule.switch as usize].version.unwrap_or(Version::V1_3),
            table: rule.table,
            priority: rule.priority,
            cookie: rule.cookie,
            in_port: rule.in_port,
            headers: Arc::clone(&rule.headers),
            instructions: Arc::clone(&rule.instructions),
            counter: rule.counter.save(rule.seen),
            value: rule.value,
            joint: saved_joint(rule),
            is_late: rule.late,
            is_on_path: rule.on_path,
            is_finished: (rule.state == State::Gone).then_some(rule.finished),
        }
    }

    fn booked(&self, flow: &Flow) -> Option<Count> {
        let is_known = flow.read != Time::NEVER || flow.is_new;
        self.booked_before_restart(flow).or(is_known.then(|| flow.taken.max(flow.inherited)))
    }

    /// A flow's progress, if that is all that has to be saved of it.
    fn progress(&self, cx: &Context, flow: &Flow) -> Option<Progress> {
        let is_busy = flow.saving == Saving::Counted && cx.now < flow.grown + RESTING;
        let anchor = flow.rules.iter().position(|&slot| flow.tally.follows_only(slot)).filter(|_| is_busy)?;
        let rule = self.rule(flow.rules[anchor]);
        Some(Progress {
            id: flow.id,
            total: flow.total(),
            booked: self.booked(flow),
            anchor: (anchor, cx.network[rule.switch].dpid),
            counter: rule.counter.save(rule.seen),
            value: rule.value,
            joint: saved_joint(rule),
            is_late: rule.late,
        })
    }

    fn save(&self, network: &Network, flow: &Flow) -> SavedFlow {
        let anchor = flow.rules.iter().position(|&slot| Some(slot) == flow.anchor());
        SavedFlow {
            id: flow.id,
            is_routed: flow.origin == Origin::Routed,
            started: flow.started,
            total: flow.total(),
            booked: self.booked(flow),
            is_incomplete: flow.is_incomplete,
            anchor: anchor.map(|place| (place, flow.tally.inherited.is_some())),
            rules: flow.rules.iter().map(|&slot| self.save_rule(network, self.rule(slot))).collect(),
            has_ended: false,
        }
    }

    /// What has changed since the last call, of the batches that are due. `None` unless checkpoints have been started.
    ///
    /// `ends_round` says that what the flows have carried has just been taken. Only then is an ended flow given as gone,
    /// since until then the next run may have to book its last packets.
    pub(crate) fn take_checkpoint(
        &mut self,
        cx: &Context,
        is_due: impl Fn(u8) -> bool + Copy,
        ends_round: bool,
    ) -> Option<Checkpoint> {
        let mut unsaved = self.unsaved.take()?;
        let mut gone = std::mem::take(&mut unsaved.absorbed);
        gone.extend(unsaved.ended.drain(..if ends_round { unsaved.ended.len() } else { 0 }));
        let urgent = std::mem::take(&mut unsaved.urgent).into_iter().filter(|&flow| self.exists(flow));
        let (mut whole, mut progress) = (Vec::from_iter(urgent.map(|flow| flow.slot)), Vec::new());
        for slots in self.slots_of(is_due).chunks(FETCHED) {
            if ends_round {
                self.fetch_flows(slots.iter().copied());
            }
            for (slot, flow) in slots.iter().filter_map(|&slot| Some((slot, self.get_flow(slot)?))) {
                if flow.was_seen() && flow.saving > if ends_round { Saving::Done } else { Saving::Counted } {
                    self.progress(cx, flow).map_or_else(|| whole.push(slot), |it| progress.push(it));
                }
            }
        }

        // The sweep keeps pace with what the log no longer needs.
        let outdated = gone.len() + whole.iter().filter(|&&slot| self.flow(slot).saving != Saving::New).count();
        let (all, has_changes) = (self.batches.len(), outdated + whole.len() + progress.len() > 0);
        let length = if ends_round && has_changes { 2 * outdated + all.div_ceil(LONGEST_SWEEP) } else { 0 };
        let sweep = unsaved.swept..all.min(unsaved.swept + length);
        let ends_sweep = length > 0 && sweep.end == all;
        unsaved.swept = if ends_sweep { 0 } else { sweep.end };
        whole
            .extend(sweep.map(|slot| slot as FlowSlot).filter(|&slot| self.get_flow(slot).is_some_and(Flow::was_seen)));
        whole.sort_unstable();
        whole.dedup();

        let mut flows = Vec::with_capacity(whole.len());
        for slots in whole.chunks(FETCHED) {
            self.fetch_flows(slots.iter().copied());
            flows.extend(slots.iter().map(|&slot| self.save(cx.network, self.flow(slot))));
            slots.iter().for_each(|&slot| self.flow_mut(slot).saving = Saving::Done);
        }
        let known = |switch| Some((cx.network[switch].dpid, self.known_since(cx.network, switch)?));
        let checkpoint = Checkpoint {
            is_controller: self.owns_cookies,
            known_since: cx.network.ids().filter_map(known).collect(),
            flows,
            gone,
            ends_sweep,
            progress,
            ends_turns: ends_round && unsaved.take_turn(is_due),
            starts_anew: ends_round && std::mem::take(&mut unsaved.starts_anew),
            ..Checkpoint::default()
        };
        self.unsaved = Some(unsaved);
        Some(checkpoint)
    }
}

impl Unsaved {
    /// Notes that some batches have had their turn, and returns whether all have.
    fn take_turn(&mut self, is_due: impl Fn(u8) -> bool) -> bool {
        if self.awaited.is_empty() {
            self.awaited.extend(0..=u8::MAX);
        }
        self.awaited.retain(|&batch| !is_due(batch));
        self.awaited.is_empty()
    }
}
