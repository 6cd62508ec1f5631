//! What the next run needs to go on with the flows of this one. `restart.rs` takes it back.
//!
//! A checkpoint has only the flows that have changed, and those that have gone, so checkpoints form a log. Each also has
//! some unchanged flows, in turn. Once such a sweep has passed all flows, the checkpoints before it are needless.

use std::sync::Arc;

use cemon_openflow::{Dpid, FlowStats, Instruction, Match, PortNo, Version};

use super::flow::Saving;
use super::joint::Flag;
use super::rule::{Rule, State, whole_match};
use super::{Flow, Origin, Tracker};
use crate::base::{Count, SavedCounter, Time};
use crate::network::Network;

/// While flows change, a sweep takes at most so many rounds.
const LONGEST_SWEEP: usize = 600;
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
    /// The slot that the sweep has come to.
    swept: usize,
}

impl Tracker {
    pub(crate) fn start_checkpoints(&mut self) {
        self.unsaved.get_or_insert_default();
    }

    fn save_rule(&self, network: &Network, rule: &Rule) -> SavedRule {
        let bit = |(place, flag): (usize, Flag)| u8::from(rule.joint.is(flag)) << place;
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
            joint: SAVED_FLAGS.into_iter().enumerate().map(bit).sum(),
            is_late: rule.late,
            is_on_path: rule.on_path,
            is_finished: (rule.state == State::Gone).then_some(rule.finished),
        }
    }

    fn save(&self, network: &Network, flow: &Flow) -> SavedFlow {
        let is_known = flow.read != Time::NEVER || flow.is_new;
        let anchor = flow.rules.iter().position(|&slot| Some(slot) == flow.anchor());
        SavedFlow {
            id: flow.id,
            is_routed: flow.origin == Origin::Routed,
            started: flow.started,
            total: flow.total(),
            booked: self.booked_before_restart(flow).or(is_known.then(|| flow.taken.max(flow.inherited))),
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
        network: &Network,
        is_due: impl Fn(u8) -> bool,
        ends_round: bool,
    ) -> Option<Checkpoint> {
        let unsaved = self.unsaved.as_mut()?;
        let mut gone = std::mem::take(&mut unsaved.absorbed);
        gone.extend(unsaved.ended.drain(..if ends_round { unsaved.ended.len() } else { 0 }));
        let has_changed =
            |flow: &Flow| flow.saving == Saving::Urgent || flow.saving == Saving::Due && is_due(flow.batch);
        let changed = self.flows.iter().filter(|(_, flow)| flow.was_seen() && has_changed(flow));
        let mut slots = Vec::from_iter(changed.map(|(slot, _)| slot));

        let (changes, all) = (slots.len() + gone.len(), self.flows.capacity());
        let length = if ends_round && changes > 0 { 2 * changes + all / LONGEST_SWEEP } else { 0 };
        let sweep = unsaved.swept..all.min(unsaved.swept + length);
        let ends_sweep = length > 0 && sweep.end == all;
        unsaved.swept = if ends_sweep { 0 } else { sweep.end };
        slots.extend(sweep.filter(|&slot| self.flows.get(slot).is_some_and(|it| it.was_seen() && !has_changed(it))));

        let flows = slots.iter().map(|&slot| self.save(network, &self.flows[slot])).collect();
        slots.into_iter().for_each(|slot| self.flows[slot].saving = Saving::Done);
        let known = |switch| Some((network[switch].dpid, self.known_since(network, switch)?));
        let known_since = network.ids().filter_map(known).collect();
        Some(Checkpoint {
            is_controller: self.owns_cookies,
            known_since,
            flows,
            gone,
            ends_sweep,
            ..Checkpoint::default()
        })
    }
}
