//! The router's verbs: a flow's rules are added, confirmed and made its path.

use cemon_openflow::{FlowStats, Instruction};
use smallvec::SmallVec;

use super::rule::State;
use super::tally::Inheritance;
use super::{FlowRef, FlowSlot, Origin, RuleSlot, Tracker};
use crate::base::{Rate, SwitchId, Time};
use crate::network::{Context, Network};

impl Tracker {
    /// Starts a flow for a packet that has come to the controller. It must be given a rule at once.
    pub(crate) fn begin_flow(&mut self, now: Time) -> FlowRef {
        let slot = self.add_flow(now, Origin::Routed);
        self.flow_mut(slot).is_new = true;
        self.reference(slot)
    }

    /// Tracks a rule that is about to be added for a flow. It is not on the path before [`set_path`](Self::set_path).
    pub(crate) fn route(&mut self, cx: &Context, flow: FlowSlot, switch: SwitchId, entry: &FlowStats) -> RuleSlot {
        let slot = self.add_rule(cx, flow, switch, entry, State::Pending);
        self.start_late(slot);
        self.choose_finals(slot);
        self.rule_mut(slot).on_path = false;
        slot
    }

    /// Tracks a table-miss or probe rule that is about to be added.
    pub(crate) fn add_control_rule(&mut self, cx: &Context, switch: SwitchId, entry: &FlowStats) {
        let flow = self.add_flow(cx.now, Origin::Control);
        self.add_rule(cx, flow, switch, entry, State::Live);
    }

    /// Has a rule that is added to a running flow start from the flow's total.
    pub(super) fn start_late(&mut self, slot: RuleSlot) {
        let flow = &mut self.flows[self.rules[slot as usize].flow as usize];
        if flow.shown {
            flow.tally.anchor.get_or_insert(flow.rules[0]);
        }
        let rule = &mut self.rules[slot as usize];
        (rule.value, rule.late) = (flow.tally.total, flow.shown);
    }

    /// Notes that a switch has confirmed a rule.
    pub(crate) fn confirm(&mut self, now: Time, slot: RuleSlot) {
        let rule = self.rule_mut(slot);
        if rule.state == State::Pending {
            (rule.state, rule.seen) = (State::Live, now);
        }
    }

    /// Takes every pending rule as added. The next dump shows whether it was.
    pub(crate) fn confirm_all(&mut self) {
        let pending = self.rules.iter_mut().filter(|(_, rule)| rule.state == State::Pending);
        pending.for_each(|(_, rule)| rule.state = State::Live);
    }

    /// Gives one of the controller's rules other instructions.
    pub(crate) fn steer(&mut self, network: &Network, slot: RuleSlot, instructions: &[Instruction]) {
        self.amend(network, slot, self.rule(slot).cookie, instructions);
    }

    /// Makes these rules a flow's path, and shows the flow. Returns its other rules, which are to be deleted.
    pub(crate) fn set_path(&mut self, now: Time, flow: FlowSlot, path: &[RuleSlot]) -> SmallVec<[RuleSlot; 4]> {
        let mut old = self.flow(flow).rules.clone();
        old.retain(|slot| !path.contains(slot));
        let tracked = self.flow_mut(flow);
        (tracked.rules, tracked.resting) = (path.iter().chain(&old).copied().collect(), false);
        if !tracked.shown {
            tracked.rate = Rate::since(now);
        }
        path.iter().for_each(|&slot| self.rule_mut(slot).on_path = true);
        old.retain(|&mut slot| {
            self.rule_mut(slot).on_path = false;
            let is_gone = self.rule(slot).state == State::Gone;
            if is_gone {
                self.forget_rule(slot);
            }
            !is_gone
        });
        self.show(flow);
        old
    }

    /// Leaves a flow out of the plan while its rules expire, or takes it in again.
    pub(crate) fn set_resting(&mut self, flow: FlowSlot, resting: bool) {
        self.flow_mut(flow).resting = resting;
        self.touch(flow);
    }

    /// Notes that a flow which has lost a rule still has packets, so that it was not at rest when it did.
    pub(crate) fn note_packet(&mut self, flow: FlowSlot) {
        let tally = &mut self.flow_mut(flow).tally;
        tally.inherited = tally.inherited.map(|_| Inheritance::Moving);
    }
}
