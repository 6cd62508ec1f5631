//! What the tracker leaves for the other parts to act on.

use std::sync::Arc;

use cemon_openflow::{FlowStats, Match};

use super::outline::Outline;
use super::rule::Rule;
use super::{FlowRef, RuleSlot};
use crate::meter::Count;
use crate::scheduler::Placed;
use crate::{SwitchId, view};

/// A change to one of the rules that an observer may join.
#[derive(Debug)]
pub(crate) struct Edit {
    pub(crate) slot: RuleSlot,
    pub(crate) switch: SwitchId,
    pub(crate) headers: Arc<Match>,
    pub(crate) was_live: bool,
    pub(crate) is_live: bool,
}

/// A flow that has ended.
#[derive(Debug)]
pub(crate) struct Ending {
    pub(crate) outline: Outline,
    pub(crate) witnessed: Count,
    /// Whether it came and went before it was shown.
    pub(crate) unseen: bool,
}

/// What takes a rule's packets out of an aggregate, or brings them in.
#[derive(Debug)]
pub(crate) enum RuleChange {
    /// It has gone, with these final counters.
    Finished(Box<Rule>),
    /// It has gone or been overwritten without them.
    Uncounted(Box<Rule>),
    /// It was the first, and is the second.
    Amended(Box<[Rule; 2]>),
}

#[derive(Debug, Default)]
pub(crate) struct Notices {
    /// Flows that may have to be read elsewhere.
    pub(crate) changed: Vec<FlowRef>,
    /// The ids of flows that have ended or been joined to another, with their places in the plan.
    pub(crate) vacated: Vec<(u64, Option<Placed>)>,
    /// Rules to read now, beside the plan.
    pub(crate) checks: Vec<RuleSlot>,
    pub(crate) edits: Vec<Edit>,
    /// Rules whose joints are to be looked at again.
    pub(crate) rejoin: Vec<RuleSlot>,
    /// Routed flows that lost a rule, with their headers.
    pub(crate) damaged: Vec<(FlowRef, Arc<Match>)>,
    /// Rules with the controller's cookie that it does not know.
    pub(crate) strays: Vec<(SwitchId, FlowStats)>,
    /// Routed flows whose rules another instance has changed.
    pub(crate) relaid: Vec<FlowRef>,
    /// New flows that have just been shown, and the headers of those that never will be.
    pub(crate) begun: Vec<FlowRef>,
    pub(crate) attempts: Vec<Arc<Match>>,
    /// For tasks: their flows that have been read, the flows that have ended, and changes to rules.
    pub(crate) read: Vec<FlowRef>,
    pub(crate) ended: Vec<Ending>,
    pub(crate) rules: Vec<RuleChange>,
    /// The flows that have ended, for the engine's caller.
    pub(crate) records: Vec<view::Flow>,
}
