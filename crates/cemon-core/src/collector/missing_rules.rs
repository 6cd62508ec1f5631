//! Handles rules that are missing from a reply.
//!
//! Only a whole dump ends a rule, and only a moment later: the rule's flow-removed message, or more
//! parts of the dump, may still come. A rule that a filtered request lacks brings the next dump forward.

use cemon_plan::Filter;

use super::channel::{InFlight, MOST_PATIENCE, MissingRules, PATIENCE};
use super::{Collector, Request};
use crate::base::{SwitchId, Time};
use crate::network::{Context, Notice};
use crate::tracker::rule::State;
use crate::tracker::{MISSING_GRACE, RuleSlot, Tracker};

impl Collector {
    pub(super) fn dump_done(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId, pending: &InFlight) {
        let channel = &mut self.channels[switch as usize];
        channel.patience = ((cx.now - pending.sent) * 4).clamp(PATIENCE, MOST_PATIENCE);
        channel.sweep.done(cx.now, channel.sweep_period(cx.config));
        channel.short.clear();
        if !channel.is_newcomer {
            self.dumped.push(switch);
        }
        cx.notify(Notice::Dumped(switch, pending.sent));
        let there = |&(slot, _): &(RuleSlot, Request)| {
            tracker.get_rule(slot).is_some_and(|rule| rule.switch == switch && rule.seen_in == pending.xid)
        };
        if let Some((rule, request)) = std::mem::take(&mut channel.missed).into_iter().find(there) {
            let is_to_blame = tracker.rule(rule).is_ordinary() && !cx.network[switch].hides_fields;
            channel.distrust(cx, switch, request, is_to_blame.then_some("leaves out rules under"));
        }
        if pending.awaited as usize != tracker.size_of(switch).0 {
            let missing = tracker.rules_on(switch).filter(|&rule| tracker.rule(rule).seen_in != pending.xid).collect();
            self.note_missing(cx, tracker, switch, pending, missing);
        }
    }

    pub(super) fn note_short_replies(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId) {
        let short = std::mem::take(&mut self.channels[switch as usize].short);
        let filters: crate::base::HashMap<Filter, ()> =
            short.iter().map(|pending| (pending.request.plan_filter(), ())).collect();
        let mut missing: Vec<_> = short
            .iter()
            .filter_map(|pending| if let Request::Rule(rule) = pending.request { Some(rule) } else { None })
            .collect();
        if missing.len() < short.len() {
            missing.extend(tracker.rules_on(switch).filter(|&rule| {
                let placed = tracker.flow(tracker.rule(rule).flow).placed;
                placed.is_some_and(|placed| placed.rule == rule && filters.contains_key(&placed.filter))
            }));
        }
        self.note_missing(cx, tracker, switch, &short[0], missing);
    }

    pub(super) fn note_missing(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        pending: &InFlight,
        mut missing: Vec<RuleSlot>,
    ) {
        missing.retain(|&slot| {
            tracker.get_rule(slot).is_some_and(|rule| rule.switch == switch && rule.seen < pending.sent)
        });
        missing.sort_unstable();
        if !missing.is_empty() {
            let until = cx.now + MISSING_GRACE;
            let missing =
                MissingRules { until, xid: pending.xid, sent: pending.sent, request: pending.request, rules: missing };
            self.channels[switch as usize].missing.push_back(missing);
            self.deadline = self.deadline.min(until);
        }
    }

    /// The rules that a dump has lacked, and that are still kept: how many they are, and the bytes of their entries.
    pub(crate) fn vanishing(&self, tracker: &Tracker, switch: SwitchId) -> (u64, u64) {
        let missing = self.channels.get(switch as usize).into_iter().flat_map(|channel| &channel.missing);
        let is_unseen = |&(slot, sent): &(RuleSlot, Time)| {
            tracker.get_rule(slot).is_some_and(|it| it.switch == switch && it.state == State::Live && it.seen < sent)
        };
        let slots =
            missing.filter(|it| it.request.is_dump()).flat_map(|it| it.rules.iter().map(|&slot| (slot, it.sent)));
        let slots = std::collections::BTreeSet::from_iter(slots.filter(is_unseen).map(|(slot, _)| slot));
        (slots.len() as u64, slots.iter().map(|&slot| u64::from(tracker.rule(slot).entry_bytes)).sum())
    }

    pub(super) fn review_missing(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        while channel.missing.front().is_some_and(|missing| missing.until <= cx.now) {
            let Some(missing) = channel.missing.pop_front() else { break };
            for slot in missing.rules {
                let unseen = |rule: &crate::tracker::rule::Rule| rule.state == State::Live && rule.seen < missing.sent;
                // A rule that has taken over the slot was seen later.
                if !tracker.get_rule(slot).is_some_and(unseen) {
                    continue;
                }
                if missing.request.is_dump() {
                    tracker.vanished(cx, slot);
                } else {
                    let placed = tracker.flow(tracker.rule(slot).flow).placed.filter(|placed| placed.rule == slot);
                    let blamed = if missing.request.skips_idle_rules() {
                        Some(missing.request)
                    } else {
                        placed.map(|placed| Request::Rules(placed.filter, 0))
                    };
                    channel.missed.extend(blamed.map(|request| (slot, request)));
                    channel.sweep.bring_forward(cx.now);
                }
            }
        }
    }
}
