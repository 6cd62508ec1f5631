//! The verbs of the scheduler, the collector and tasks, which decide where and when flows are read.

use cemon_plan::Filter;

use super::{FlowChange, FlowRef, FlowSlot, Placed, RuleSlot, Tracker};
use crate::base::{SwitchId, Time};
use crate::network::Context;

impl Tracker {
    /// Whether the plan reads the rule's flow at this rule, by this request.
    pub(crate) fn is_planned(&self, slot: RuleSlot, filter: &Filter) -> bool {
        self.flow(self.rule(slot).flow).placed.is_some_and(|placed| placed.rule == slot && placed.filter == *filter)
    }

    /// Gives a flow its place in the plan, or none. One that `is_wanted` and has none counts as unread.
    pub(crate) fn read_at(&mut self, slot: FlowSlot, placed: Option<Placed>, is_wanted: bool) {
        let (flow, is_unread) = (&mut self.flows[slot as usize], is_wanted && placed.is_none());
        self.unread = self.unread + u64::from(is_unread) - u64::from(flow.is_unread);
        (flow.placed, flow.is_unread) = (placed, is_unread);
    }

    /// Takes every flow out of the plan.
    pub(crate) fn clear_plan(&mut self) {
        self.flows.iter_mut().for_each(|(_, flow)| flow.placed = None);
    }

    /// Notes that a task or query starts or stops reading a flow.
    pub(crate) fn watch(&mut self, cx: &Context, flow: FlowRef, starts: bool) {
        if self.exists(flow) {
            let watchers = &mut self.flow_mut(flow.slot).watchers;
            *watchers = watchers.saturating_add_signed(if starts { 1 } else { -1 });
            if *watchers == u32::from(starts) && (!cx.config.polls_flows() || cx.leaves_rules_to_cache()) {
                self.changes.flows.push(FlowChange::Changed(flow));
            }
        }
    }

    pub(crate) fn set_has_tasks(&mut self, has_tasks: bool) {
        self.has_tasks = has_tasks;
    }

    /// Has every flow with a rule on a switch placed anew, and returns those flows.
    pub(crate) fn replan_switch(&mut self, switch: SwitchId) -> Vec<FlowRef> {
        let mut slots: Vec<_> = self.rules_on(switch).map(|rule| self.rule(rule).flow).collect();
        slots.sort_unstable();
        slots.dedup();
        let flows: Vec<_> = slots.into_iter().map(|slot| self.reference(slot)).collect();
        self.changes.flows.extend(flows.iter().copied().map(FlowChange::Changed));
        flows
    }

    /// Whether a rule may be read beside the plan now. One such reading can call for another, so a flow gets at most
    /// two in a round.
    pub(crate) fn claim_check(&mut self, cx: &Context, rule: RuleSlot) -> bool {
        let Some(flow) = self.get_rule(rule).map(|rule| rule.flow) else { return false };
        let checked = &mut self.flow_mut(flow).checked;
        let is_due = *checked == Time::NEVER || cx.now - *checked >= cx.config.interval / 2;
        *checked = if is_due { cx.now } else { *checked };
        is_due
    }

    /// Whether a flow's total has all the packets up to some time, as far as the lag of its counters is known.
    pub(crate) fn has_counted_until(&self, flow: FlowSlot, time: Time) -> bool {
        let flow = self.flow(flow);
        let lags = flow.tally.sources().map(|rule| self.refresh_of(rule).known_lag());
        !flow.tally.is_provisional() && flow.was_read_since(time + lags.max().unwrap_or_default())
    }

    /// Says whether a switch is of a kind that refreshes its counters often.
    pub(crate) fn set_refreshes_often(&mut self, switch: SwitchId, refreshes_often: bool) {
        self.table_mut(switch).refresh.set_trusted(refreshes_often);
    }

    /// Notes that a switch's rules are read again after a pause, which says nothing about its counters.
    pub(crate) fn resume_reading(&mut self, switch: SwitchId) {
        self.table_mut(switch).refresh.restart();
    }
}
