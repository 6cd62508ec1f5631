//! What a reply lacks casts doubt on a rule.
//!
//! Only a whole dump ends a rule, and only a moment later: the rule's flow-removed message, or more
//! parts of the dump, may still come. A rule that a filtered request lacks brings the next dump forward.

use std::time::Duration;

use cemon_plan::Filter;

use super::channel::{Asked, Doubt, MOST_PATIENCE, PATIENCE};
use super::{Ask, Collector};
use crate::SwitchId;
use crate::engine::Parts;
use crate::tracker::RuleSlot;
use crate::tracker::rule::State;

const DOUBT: Duration = Duration::from_secs(1);

impl Collector {
    pub(super) fn dump_done(&mut self, parts: &mut Parts, switch: SwitchId, asked: &Asked) {
        let channel = &mut self.channels[switch as usize];
        channel.patience = ((parts.now - asked.sent) * 4).clamp(PATIENCE, MOST_PATIENCE);
        channel.sweep.done(parts.now, channel.sweep_period(&parts.config));
        channel.short.clear();
        if !channel.is_newcomer {
            self.dumped.push(switch);
        }
        parts.network[switch].rules_known = true;
        let tracker = &parts.tracker;
        let there = |&(slot, _): &(RuleSlot, Ask)| {
            tracker.rules.get(slot as usize).is_some_and(|rule| rule.switch == switch && rule.seen_in == asked.xid)
        };
        if let Some((_, ask)) = std::mem::take(&mut channel.missed).into_iter().find(there) {
            channel.distrust(parts, switch, ask, "leaves out rules under");
        }
        if asked.awaited as usize != parts.tracker.size_of(switch).0 {
            let missing =
                parts.tracker.rules_on(switch).filter(|&rule| parts.tracker.rule(rule).seen_in != asked.xid).collect();
            self.doubt(parts, switch, asked, missing);
        }
    }

    pub(super) fn doubt_the_missing(&mut self, parts: &Parts, switch: SwitchId) {
        let short = std::mem::take(&mut self.channels[switch as usize].short);
        let filters: crate::HashMap<Filter, ()> = short.iter().map(|asked| (asked.ask.plan_filter(), ())).collect();
        let mut missing: Vec<_> =
            short.iter().filter_map(|asked| if let Ask::Rule(rule) = asked.ask { Some(rule) } else { None }).collect();
        if missing.len() < short.len() {
            missing.extend(parts.tracker.rules_on(switch).filter(|&rule| {
                let placed = parts.tracker.flow(parts.tracker.rule(rule).flow).placed;
                placed.is_some_and(|placed| placed.rule == rule && filters.contains_key(&placed.filter))
            }));
        }
        self.doubt(parts, switch, &short[0], missing);
    }

    pub(super) fn doubt(&mut self, parts: &Parts, switch: SwitchId, asked: &Asked, mut missing: Vec<RuleSlot>) {
        let tracker = &parts.tracker;
        missing.retain(|&slot| {
            tracker.rules.get(slot as usize).is_some_and(|rule| rule.switch == switch && rule.seen < asked.sent)
        });
        missing.sort_unstable();
        if !missing.is_empty() {
            let until = parts.now + DOUBT;
            let doubt = Doubt { until, xid: asked.xid, sent: asked.sent, ask: asked.ask, rules: missing };
            self.channels[switch as usize].doubts.push_back(doubt);
            self.deadline = self.deadline.min(until);
        }
    }

    pub(super) fn settle_doubts(&mut self, parts: &mut Parts, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        while channel.doubts.front().is_some_and(|doubt| doubt.until <= parts.now) {
            let Some(doubt) = channel.doubts.pop_front() else { break };
            for slot in doubt.rules {
                let unseen = |rule: &crate::tracker::rule::Rule| rule.state == State::Live && rule.seen < doubt.sent;
                // A rule that has taken over the slot was seen later.
                if !parts.tracker.rules.get(slot as usize).is_some_and(unseen) {
                    continue;
                }
                if doubt.ask.is_dump() {
                    parts.tracker.vanished(parts.now, &mut parts.network, slot);
                } else {
                    let placed =
                        parts.tracker.flow(parts.tracker.rule(slot).flow).placed.filter(|placed| placed.rule == slot);
                    let blamed = if doubt.ask.is_sifting() {
                        Some(doubt.ask)
                    } else {
                        placed.map(|placed| Ask::Rules(placed.filter, 0))
                    };
                    channel.missed.extend(blamed.map(|ask| (slot, ask)));
                    channel.sweep.bring_forward(parts.now);
                }
            }
        }
    }
}
