//! Flows and rules as the planner sees them.

use cemon_openflow::PortNo;
use cemon_plan::{Flow, Hop, Scheme};
use smallvec::SmallVec;

use crate::base::prefix::net_of;
use crate::network::Context;
use crate::tracker::joint::Flag;
use crate::tracker::{FlowSlot, RuleSlot, Tracker};

pub(crate) fn hop(cx: &Context, tracker: &Tracker, slot: RuleSlot) -> Hop {
    let rule = tracker.rule(slot);
    let mut hop = Hop::at(rule.switch);
    hop.in_port = Some(rule.in_port).filter(|&port| port != PortNo::ANY).map(|port| port.0);
    hop.out_port = rule.out_port().map(|port| port.0);
    (hop.table, hop.cookie, hop.unique_cookie) =
        (Some(rule.table), rule.cookie, tracker.has_unique_cookie(cx.network, slot));
    // The paper's greedy plans with the paper's sizes.
    if cx.config.scheme != Scheme::Mcps {
        hop.entry_bytes = rule.entry_bytes;
        hop.covered_rules = if rule.joint.covered == u16::MAX { u32::MAX } else { rule.joint.covered.into() };
    }
    hop
}

/// The rules at which a flow may be read.
fn readable(tracker: &Tracker, flow: FlowSlot) -> SmallVec<[RuleSlot; 8]> {
    let mut rules: SmallVec<_> = tracker
        .flow(flow)
        .rules
        .iter()
        .copied()
        .filter(|&slot| tracker.rule(slot).is_readable() && !tracker.rule(slot).joint.is(Flag::Resized))
        .collect();
    // Wherever on the path the source enters, the last rule counts its packets.
    if tracker.is_unproven(flow) {
        rules.drain(..rules.len().saturating_sub(1));
    }
    rules
}

/// Fills in the hops and prefixes of a flow, and returns the rule of each of its hops.
pub(crate) fn describe(cx: &Context, tracker: &Tracker, slot: FlowSlot, flow: &mut Flow) -> SmallVec<[RuleSlot; 8]> {
    let rules = readable(tracker, slot);
    flow.hops.clear();
    flow.hops.extend(rules.iter().map(|&rule| hop(cx, tracker, rule)));
    let net = |side| {
        let of = |&rule: &RuleSlot| net_of(&tracker.rule(rule).headers, side);
        let first = rules.first()?;
        let same = |rule: &RuleSlot| {
            std::sync::Arc::ptr_eq(&tracker.rule(*rule).headers, &tracker.rule(*first).headers) || of(rule) == of(first)
        };
        of(first).filter(|_| rules.iter().all(same))
    };
    (flow.source, flow.destination) = (net(0), net(1));
    rules
}

/// A flow's other rules, which only lengthen replies, each as a flow that is not wanted.
pub(crate) fn other_rules<'a>(
    cx: &'a Context,
    tracker: &'a Tracker,
    slot: FlowSlot,
    described: &'a [RuleSlot],
) -> impl Iterator<Item = (RuleSlot, Flow)> + 'a {
    let others =
        tracker.flow(slot).rules.iter().filter(|rule| tracker.rule(**rule).is_readable() && !described.contains(rule));
    others.map(|&rule| {
        let mut flow = Flow::new(vec![hop(cx, tracker, rule)]);
        flow.wanted = false;
        (rule, flow)
    })
}
