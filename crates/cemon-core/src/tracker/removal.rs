//! The end of rules and flows.

use std::time::Duration;

use cemon_openflow::{FlowRemoved, RemovedReason};

use super::rule::{self, State};
use super::tally::Inheritance;
use super::{FlowSlot, Origin, RuleSlot, Tracker, hash_of};
use crate::network::Network;
use crate::{Config, Fault, SwitchId, Time, view};

/// How long a rule's final counters may trail the news that it is gone.
const FINAL_COUNTERS: Duration = Duration::from_secs(1);

impl Tracker {
    /// Takes a flow-removed message.
    pub(crate) fn removed(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        switch: SwitchId,
        removed: &FlowRemoved,
    ) {
        let entry = &removed.rule;
        let (in_port, headers) = rule::split(&entry.matching);
        let any_table = network[switch].is_v10();
        let alike = self.lookup(switch, entry.priority, in_port, &headers).filter(|(_, rule)| {
            (any_table || rule.table == entry.table)
                && (rule.cookie == entry.cookie || !self.is_ours(rule.cookie) && !self.is_ours(entry.cookie))
        });
        let best = alike.min_by_key(|&(slot, rule)| (rule.state != State::Leaving, rule.cookie != entry.cookie, slot));
        let slot = match best.map(|(slot, _)| slot) {
            Some(slot) => slot,
            None if self.is_ours(entry.cookie) => return,
            // The rule came and went unseen, and this is all that will be known of it.
            None => match self.entry(now, config, network, switch, 0, entry) {
                Some(slot) => slot,
                None => return,
            },
        };
        let flow = self.flow(self.rule(slot).flow);
        let (before, was_idle) = (flow.tally.total, flow.rate.bps().is_none_or(|bps| bps == 0.0));
        self.rule_mut(slot).finished = true;
        self.count(now, config, network, slot, entry);
        let rested = was_idle && self.flow(self.rule(slot).flow).tally.total == before;
        let resting = removed.reason == RemovedReason::IdleTimeout || rested;
        self.drop_rule(now, network, slot, if resting { Inheritance::Resting } else { Inheritance::Moving });
    }

    /// Stops reading a rule that is out of its table or about to be, and waits a moment for its final counters.
    pub(crate) fn expect_removal(&mut self, now: Time, slot: RuleSlot) {
        let rule = self.rule_mut(slot);
        if matches!(rule.state, State::Pending | State::Live) {
            rule.state = State::Leaving;
            let flow = rule.flow;
            self.leaving.push_back((now + FINAL_COUNTERS, self.reference(flow), slot));
            self.touch(flow);
        }
    }

    pub(crate) fn deadline(&self) -> Time {
        self.leaving.front().map_or(Time::NEVER, |&(when, ..)| when)
    }

    pub(crate) fn tick(&mut self, now: Time, network: &mut Network) {
        while let Some(&(_, flow, slot)) = self.leaving.front().filter(|&&(when, ..)| when <= now) {
            self.leaving.pop_front();
            if self.holds(flow, slot) && self.rule(slot).state == State::Leaving {
                self.drop_rule(now, network, slot, Inheritance::Moving);
            }
        }
    }

    /// Drops a rule that a trusted dump did not hold.
    pub(crate) fn vanished(&mut self, now: Time, network: &mut Network, slot: RuleSlot) {
        if self.is_ours(self.rule(slot).cookie) {
            network.fault(
                self.rule(slot).switch,
                Fault::SilentExpiry,
                "a rule vanished without a flow-removed message",
            );
        }
        self.drop_rule(now, network, slot, Inheritance::Moving);
    }

    fn drop_rule(&mut self, now: Time, network: &Network, slot: RuleSlot, inheritance: Inheritance) {
        let rule = &mut self.rules[slot as usize];
        let (flow_slot, finished, on_path) = (rule.flow, rule.finished, rule.on_path);
        let table = &mut self.tables[rule.switch as usize];
        if let Ok(entry) = table.index.find_entry(hash_of(&self.hasher, rule), |&other| other == slot) {
            entry.remove();
            table.bytes -= u64::from(rule.entry_bytes);
        }
        rule.state = State::Gone;
        if self.flow(flow_slot).origin == Origin::Routed {
            self.notices.damaged.push((self.reference(flow_slot), Clone::clone(&self.rule(slot).headers)));
        }
        let flow = &mut self.flows[flow_slot as usize];
        flow.tally.drop_stand_in(slot);
        // The first rule of the path is the oldest, and sees every packet.
        let left = flow.rules.iter().copied().filter(|&other| self.rules[other as usize].state != State::Gone);
        let heir = left.min_by_key(|&other| !self.rules[other as usize].is_readable());
        if flow.tally.anchor.is_none_or(|anchor| anchor == slot) {
            let counted_to_the_end = finished || flow.tally.inherited == Some(Inheritance::Resting);
            let inheritance = if finished { inheritance } else { flow.tally.inherited.unwrap_or(inheritance) };
            let fallback = flow
                .rules
                .iter()
                .copied()
                .find(|&other| self.rules[other as usize].finished && self.rules[other as usize].on_path);
            match (heir, fallback) {
                (Some(heir), _) if flow.tally.anchor.is_some() => {
                    flow.tally.inherit(heir, inheritance);
                    self.notices.checks.extend((!on_path).then_some(heir));
                }
                (None, Some(other)) if !counted_to_the_end => {
                    flow.tally.total = flow.tally.total.max(self.rules[other as usize].value)
                }
                (None, None) => flow.tail_lost = !counted_to_the_end,
                _ => {}
            }
        }
        if heir.is_none() {
            return self.end(now, network, flow_slot);
        }
        if !on_path {
            self.forget_rule(slot);
        }
        self.touch(flow_slot);
    }

    /// Takes a rule that is gone out of its flow.
    pub(crate) fn forget_rule(&mut self, slot: RuleSlot) {
        let rule = self.rules.remove(slot as usize);
        if let Some(flow) = self.flows.get_mut(rule.flow as usize) {
            flow.rules.retain(|other| *other != slot);
            flow.rate_from.take_if(|from| *from == slot);
        }
    }

    fn end(&mut self, now: Time, network: &Network, slot: FlowSlot) {
        if self.flow(slot).shown {
            self.ended_count += 1;
            self.ended.push_back(view::Flow::ended(now, network, self, self.flow(slot)));
            if self.ended.len() > self.ended_limit {
                self.ended.pop_front();
            }
        }
        let flow = self.flows.remove(slot as usize);
        self.notices.vacated.extend(flow.shown.then_some((flow.id, flow.placed)));
        flow.rules.into_iter().for_each(|rule| self.forget_rule(rule));
    }
}
