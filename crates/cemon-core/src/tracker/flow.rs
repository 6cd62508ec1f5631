//! A flow: rules that count the same packets, and their total.

use cemon_plan::Filter;
use smallvec::SmallVec;

use super::RuleSlot;
use super::tally::Tally;
use crate::base::{Count, Rate, Selection, SwitchId, Time};

pub(crate) type FlowSlot = u32;

/// Stands for `None` where an `Option` would make every flow larger.
pub(super) const NO_RULE: RuleSlot = RuleSlot::MAX;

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
    Control,
}

/// Which other flow has counted some of a flow's packets before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ancestry {
    None,
    /// One that users may have seen, and that this flow has absorbed.
    Absorbed,
    /// The one that this flow was cut from.
    SplitOff,
}

/// What a checkpoint lacks of a flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Saving {
    /// Nothing: the flow has not changed since it was saved.
    Done,
    /// Its [`Progress`](super::Progress): only its anchor has counted since.
    Counted,
    /// All of it, since it has changed otherwise.
    Due,
    /// All of it, since it has never been saved.
    New,
}

/// A flow's place in the plan.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Placed {
    pub(crate) rule: RuleSlot,
    pub(crate) switch: SwitchId,
    pub(crate) filter: Filter,
    /// At the flow's nearest switch: the hops, the bytes of its entry, and the other bytes of a request for it alone.
    pub(crate) nearest: [u16; 3],
}

/// The fields that a reading touches come first, so that they share few lines of the processor's cache.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Flow {
    pub(super) tally: Tally,
    pub(super) rate: Rate,
    /// When its total was last brought up to date; `NEVER` before the first time.
    pub(crate) read: Time,
    /// When its total last grew, or a stand-in showed that it may have.
    pub(super) grown: Time,
    /// The rule whose reading was last counted, or [`NO_RULE`].
    pub(super) rate_from: RuleSlot,
    /// How many tasks and queries read it.
    pub(crate) watchers: u32,
    pub(crate) placed: Option<Placed>,
    pub(crate) origin: Origin,
    /// The kind of request whose answer began the open sample of the rate.
    pub(super) sampled: Selection,
    /// Whether the plan has to read it, and has found no rule to read it at.
    pub(super) is_unread: bool,
    /// Whether users see it: a routed flow once its rules are in, another once they have settled.
    pub(crate) shown: bool,
    /// Whether it is left out of the plan for now, because its rules are expiring.
    pub(crate) resting: bool,
    /// Whether one of its joints rests on the assumption that a source enters the network at one port.
    pub(super) assumed: bool,
    /// How often its first rule has stood still since a later one counted.
    pub(super) still_readings: u8,
    /// Whether its first rule had the whole total when it last moved or caught up.
    pub(super) was_level: bool,
    /// Whether the flow needs no more evidence for its present joints. This saves looking at its first rule.
    pub(super) is_proven: bool,
    pub(super) ancestry: Ancestry,
    /// Whether its total may lack packets that could not be read.
    pub(super) is_incomplete: bool,
    /// Whether the flow began while its switch was being monitored, so that none of its packets are history.
    pub(super) is_new: bool,
    /// Whether the read model has its present [`Description`](super::Description).
    pub(super) is_described: bool,
    pub(super) saving: Saving,

    pub(crate) id: u64,
    /// The rules in the order of the path, and then those that have left the path.
    pub(crate) rules: SmallVec<[RuleSlot; 4]>,
    pub(crate) started: Time,
    /// When one of its rules was last read beside the plan; `NEVER` before the first time.
    pub(super) checked: Time,
    /// `inherited` is the flow's history: what its rules had counted before they were first seen. `taken` is its total
    /// at the last [`take_carried`](Self::take_carried).
    pub(super) inherited: Count,
    pub(super) taken: Count,
}

impl Flow {
    pub(super) fn new(id: u64, origin: Origin, now: Time) -> Self {
        Self {
            id,
            origin,
            rules: SmallVec::new(),
            tally: Tally::default(),
            rate: Rate::UNKNOWN,
            sampled: Selection::All,
            rate_from: NO_RULE,
            started: now,
            read: Time::NEVER,
            checked: Time::NEVER,
            grown: now,
            placed: None,
            is_unread: false,
            shown: false,
            assumed: false,
            still_readings: 0,
            was_level: false,
            is_proven: false,
            ancestry: Ancestry::None,
            resting: false,
            is_incomplete: false,
            is_new: false,
            is_described: false,
            saving: Saving::New,
            inherited: Count::ZERO,
            taken: Count::ZERO,
            watchers: 0,
        }
    }

    pub(crate) fn total(&self) -> Count {
        self.tally.total
    }

    /// Whether users may have seen some of its packets: in this flow, or in one that its rules belonged to.
    pub(super) fn was_seen(&self) -> bool {
        self.shown || self.ancestry != Ancestry::None
    }

    pub(super) fn is_split_off(&self) -> bool {
        self.ancestry == Ancestry::SplitOff
    }

    /// The rule that its total follows.
    pub(crate) fn anchor(&self) -> Option<RuleSlot> {
        self.tally.anchor
    }

    /// Its rate in bits per second, once that is known, and while the flow can be read.
    pub(crate) fn bps(&self) -> Option<f64> {
        self.rate.bps().filter(|_| self.placed.is_some() || self.resting)
    }

    /// Its total without its history.
    pub(crate) fn witnessed(&self) -> Count {
        self.tally.total.minus(self.inherited)
    }

    /// Its total, unless that may still turn out to be history.
    pub(super) fn known_total(&self) -> Count {
        if self.read == Time::NEVER && !self.is_new { self.inherited } else { self.tally.total }
    }

    /// What the next [`take_carried`](Self::take_carried) would give.
    pub(super) fn untaken(&self) -> Count {
        self.known_total().minus(self.taken.max(self.inherited))
    }

    /// What it has carried since the last call, its history apart.
    pub(super) fn take_carried(&mut self) -> Count {
        let carried = self.untaken();
        self.taken = self.known_total();
        if carried != Count::ZERO {
            self.note_progress();
        }
        carried
    }

    pub(super) fn note_progress(&mut self) {
        self.saving = self.saving.max(Saving::Counted);
    }

    pub(super) fn note_unsaved(&mut self) {
        self.saving = self.saving.max(Saving::Due);
    }

    pub(crate) fn was_read_since(&self, time: Time) -> bool {
        self.read != Time::NEVER && self.read >= time
    }
}
