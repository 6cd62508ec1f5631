//! Questions that are answered once: the counters of some flows now, and the loss along a flow's path.

use std::time::Duration;

use cemon_openflow::Dpid;

use super::Outcome;
use crate::base::{Count, Time};
use crate::collector::Collector;
use crate::network::Context;
use crate::selection::Selector;
use crate::tracker::{FlowRef, RuleSlot, Tracker};
use crate::view;

/// How long a question waits for the switches.
const PATIENCE: Duration = Duration::from_secs(3);
/// A reading that is no older than this answers a query, so that many queries cannot load the switches.
const FRESH: Duration = Duration::from_millis(100);
/// Two rules whose ages are within so many seconds have seen the same packets.
const SAME_AGE: u32 = 2;

/// The number by which a question's answer is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub u64);

/// The packets of a flow at the two ends of its path.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// The first switch and the last.
    pub ends: [Dpid; 2],
    /// When counting began, or `None` if the counts cover the flow's whole life.
    pub since: Option<Time>,
    /// The packets at the first rule.
    pub sent: u64,
    /// The packets at the last.
    pub received: u64,
    /// By how many packets the two can differ without any loss, because a switch's counters lag. 0 for a flow at rest.
    pub margin: u64,
}

impl Loss {
    /// The packets that entered and did not arrive.
    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.received)
    }
}

/// Why a flow's loss is not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LossError {
    /// No active flow has that id.
    #[error("there is no such active flow")]
    NoFlow,
    /// There is nothing to compare.
    #[error("the flow has only one rule")]
    OneRule,
    /// The flow ended or was rerouted meanwhile.
    #[error("the flow has ended or changed its path while it was measured")]
    Changed,
    /// A switch gave no counters in time.
    #[error("a switch at one of the flow's ends does not answer")]
    NoAnswer,
}

#[derive(Debug)]
pub(super) enum Inquiry {
    Query { flows: Vec<FlowRef>, since: Time, deadline: Time },
    Loss(LossProbe),
}

impl Inquiry {
    pub(super) fn query(cx: &Context, tracker: &mut Tracker, collector: &mut Collector, selector: &Selector) -> Self {
        let selected = tracker.flows().filter(|(_, flow)| selector.selects_active(cx.network, tracker, flow));
        let flows: Vec<_> = selected.map(|(slot, _)| tracker.reference(slot)).collect();
        let since = cx.now.back(FRESH);
        for &flow in &flows {
            tracker.watch(cx, flow, true);
            collector.want(flow, since);
        }
        Self::Query { flows, since, deadline: cx.now + PATIENCE }
    }

    pub(super) fn deadline(&self) -> Time {
        match self {
            Self::Query { deadline, .. } => *deadline,
            Self::Loss(probe) if probe.is_asked => probe.due + PATIENCE,
            Self::Loss(probe) => probe.due,
        }
    }

    /// Takes the inquiry a step further, and returns its answer once there is one.
    pub(super) fn advance(
        &mut self,
        cx: &Context,
        tracker: &mut Tracker,
        collector: &mut Collector,
        id: QueryId,
    ) -> Option<Outcome> {
        let (flows, since, deadline) = match self {
            Self::Loss(probe) => {
                return probe.advance(cx, tracker, collector).transpose().map(|loss| Outcome::Loss(id, loss));
            }
            Self::Query { flows, since, deadline } => (flows, *since, *deadline),
        };
        let active = || flows.iter().filter(|flow| tracker.exists(**flow)).map(|flow| tracker.flow(flow.slot));
        let is_awaited = |flow: &crate::tracker::Flow| flow.placed.is_some() && !flow.was_read_since(since);
        if cx.now < deadline && collector.is_reading(cx) && active().any(is_awaited) {
            return None;
        }
        let mut answer: Vec<_> = active().map(|flow| view::Flow::of(cx.network, tracker, flow)).collect();
        answer.sort_unstable_by_key(|flow| flow.id);
        flows.iter().for_each(|&flow| tracker.watch(cx, flow, false));
        Some(Outcome::Answer(id, answer))
    }
}

/// Reads both ends of a flow twice.
#[derive(Debug)]
pub(super) struct LossProbe {
    flow: u64,
    window: Duration,
    ends: Option<(FlowRef, [RuleSlot; 2])>,
    /// When the next pair of readings is or was asked for.
    due: Time,
    is_asked: bool,
    first: Option<(Time, [Count; 2])>,
}

impl LossProbe {
    pub(super) fn new(now: Time, flow: u64, window: Duration) -> Self {
        Self { flow, window, ends: None, due: now, is_asked: false, first: None }
    }

    fn find_ends(&self, tracker: &Tracker) -> Result<(FlowRef, [RuleSlot; 2]), LossError> {
        let (slot, flow) =
            tracker.flows().find(|(_, flow)| flow.id == self.flow && flow.shown).ok_or(LossError::NoFlow)?;
        let mut path = tracker.path(flow).map(|(slot, _)| slot);
        Ok((tracker.reference(slot), path.next().zip(path.last()).ok_or(LossError::OneRule)?.into()))
    }

    fn advance(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        collector: &mut Collector,
    ) -> Result<Option<Loss>, LossError> {
        let (flow, ends) = self.ends.map_or_else(|| self.find_ends(tracker), Ok)?;
        self.ends = Some((flow, ends));
        if !ends.iter().all(|&rule| tracker.holds(flow, rule) && tracker.rule(rule).is_readable()) {
            return Err(LossError::Changed);
        }
        let rules = ends.map(|rule| tracker.rule(rule));
        if !self.is_asked && self.due <= cx.now {
            ends.into_iter().for_each(|rule| collector.read_rule(cx, tracker, rule));
            (self.is_asked, self.due) = (true, cx.now);
            return Ok(None);
        }
        if !self.is_asked
            || ends.iter().any(|&rule| collector.is_reading_rule(tracker, rule)) && cx.now < self.due + PATIENCE
        {
            return Ok(None);
        }
        if rules.iter().any(|rule| rule.seen < self.due) {
            return Err(LossError::NoAnswer);
        }
        let counts = rules.map(|rule| rule.counter.count());
        let Some((since, first)) = self.first.replace((self.due, counts)) else {
            (self.is_asked, self.due) = (false, self.due + self.window);
            return Ok(None);
        };

        let added = [0, 1].map(|end| counts[end].minus(first[end]));
        let lifelong =
            rules.iter().all(|rule| !rule.late) && rules[0].counter.age().abs_diff(rules[1].counter.age()) <= SAME_AGE;
        let [sent, received] = if lifelong { counts } else { added }.map(|count| count.packets.max(0) as u64);
        let lag = rules.iter().map(|rule| tracker.refresh(rule.switch).lag()).max().unwrap_or_default();
        let margin = (added[0].max(added[1]).packets.max(0) as f64 * lag.div_duration_f64(self.window)).ceil() as u64;
        let ends = rules.map(|rule| cx.network[rule.switch].dpid);
        Ok(Some(Loss { ends, since: (!lifelong).then_some(since), sent, received, margin }))
    }
}
