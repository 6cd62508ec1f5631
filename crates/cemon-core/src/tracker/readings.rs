//! What switches say about their rules: entries of replies, and the flow monitor's reports.

use std::time::Duration;

use cemon_openflow::{FlowChange, FlowStats, Version};

use super::rule::{self, State};
use super::tally::{Effect, Inheritance};
use super::{FlowRef, Origin, RuleChange, RuleSlot, Tracker};
use crate::meter::{Count, Rate, Reading};
use crate::network::Network;
use crate::tracker::joint::Flag;
use crate::{Config, Fault, SwitchId, Time, cookie};

/// Readings of a rule that come closer than this are of one round.
const SAME_READING: Duration = Duration::from_millis(100);

impl Tracker {
    /// The rule that an entry stands for. Those of the controller are told apart by their cookies,
    /// because an old and a new one can have the same match.
    fn identify(&self, network: &Network, switch: SwitchId, entry: &FlowStats, xid: Option<u32>) -> Option<RuleSlot> {
        let (in_port, headers) = rule::split(&entry.matching);
        let mut alike =
            self.lookup(switch, entry.priority, in_port, &headers).filter(|(_, rule)| rule.table == entry.table);
        if self.is_ours(entry.cookie) {
            return alike.find(|(_, rule)| rule.cookie == entry.cookie).map(|(slot, _)| slot);
        }
        // 1.0 hides the fields that it cannot express, so there two entries of one reply can be
        // different rules with the same match.
        let twins = network[switch].version == Some(Version::V1_0);
        let open = alike.filter(|(_, rule)| {
            rule.state == State::Live && !self.is_ours(rule.cookie) && !(twins && Some(rule.seen_in) == xid)
        });
        let unlike = |rule: &rule::Rule| {
            (rule.cookie != entry.cookie, **rule.instructions != *entry.instructions, rule.odometer.distance(entry))
        };
        let mut open = open.peekable();
        let first = open.next()?;
        Some(if open.peek().is_none() {
            first.0
        } else {
            open.chain([first]).min_by_key(|&(slot, rule)| (unlike(rule), slot))?.0
        })
    }

    /// Starts tracking a rule that another program installed, or one of the controller's plumbing.
    fn discover(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        switch: SwitchId,
        entry: &FlowStats,
    ) -> Option<RuleSlot> {
        if self.rules.len() >= config.limits.rules {
            network.fault(
                switch,
                Fault::Limit,
                format_args!("rules beyond the limit of {} are not measured", config.limits.rules),
            );
            return None;
        }
        let origin = if self.is_ours(entry.cookie) { Origin::Plumbing } else { Origin::Foreign };
        // What a rule has counted long before it is found, a cache has reported already.
        let is_awaited = self.has_pair_rules && entry.duration.is_some_and(|age| age < crate::traffic::lag(config));
        let is_reported = network[switch].is_cached && entry.packets > Some(0) && !is_awaited;
        let flow = self.add_flow(now, origin);
        let slot = self.add_rule(now, network, flow, switch, entry, State::Live);
        let tracked = self.flow_mut(flow);
        (tracked.tally.anchor, tracked.is_new) = (Some(slot), network[switch].rules_known && !is_reported);
        if origin == Origin::Foreign && self.owns_cookies {
            self.show(flow);
        }
        Some(slot)
    }

    /// Takes an entry of the reply to request `xid`, and returns its rule.
    pub(crate) fn entry(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        switch: SwitchId,
        xid: u32,
        entry: &FlowStats,
    ) -> Option<RuleSlot> {
        let slot = match self.identify(network, switch, entry, Some(xid)) {
            Some(slot) => slot,
            None if self.is_ours(entry.cookie) && entry.cookie != cookie::PLUMBING => {
                self.notices.strays.push((switch, entry.clone()));
                return None;
            }
            None => self.discover(now, config, network, switch, entry)?,
        };
        self.take_entry(now, config, network, slot, xid, entry);
        Some(slot)
    }

    /// The same for an entry whose rule is known.
    pub(crate) fn take_entry(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        slot: RuleSlot,
        xid: u32,
        entry: &FlowStats,
    ) {
        // The controller knows what its own rules do, and a reply may be older than its last change.
        if !self.is_ours(entry.cookie) {
            self.amend(network, slot, entry.cookie, &entry.instructions);
        } else if network[self.rule(slot).switch].is_fenced {
            self.follow_leader(network, slot, entry);
        }
        self.count(now, config, network, slot, entry.into());
        let rule = self.rule_mut(slot);
        (rule.seen, rule.seen_in) = (now, xid);
    }

    /// Takes what the instance that routes has made of one of its rules.
    fn follow_leader(&mut self, network: &Network, slot: RuleSlot, entry: &FlowStats) {
        if **self.rule(slot).instructions != *entry.instructions && entry.cookie != cookie::PLUMBING {
            self.amend(network, slot, entry.cookie, &entry.instructions);
            self.notices.relaid.push(self.reference(self.rule(slot).flow));
        }
    }

    /// Takes a rule's counters as the aggregate that answers request `xid` shows them.
    pub(crate) fn counted(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        slot: RuleSlot,
        xid: u32,
        count: Count,
    ) {
        let rule = self.rule_mut(slot);
        rule.odometer.grow_older((now - Time::ZERO).as_secs().saturating_sub((rule.seen - Time::ZERO).as_secs()));
        let reading = Reading { packets: Some(count.packets as u64), bytes: Some(count.bytes as u64), duration: None };
        self.count(now, config, network, slot, reading);
        let rule = self.rule_mut(slot);
        (rule.seen, rule.seen_in) = (now, xid);
    }

    /// Notes whether a rule has counted since its last reading.
    fn take_pulse(&mut self, now: Time, config: &Config, slot: RuleSlot, moved: bool) {
        let rule = &mut self.rules[slot as usize];
        if rule.finished || now - rule.seen < (config.interval / 2).min(SAME_READING) {
            return rule.pulse.amend(moved);
        }
        self.odds.learn(&mut rule.pulse, moved);
        let table = &mut self.tables[rule.switch as usize];
        table.busy += (f32::from(u8::from(moved)) - table.busy) / (table.rules as f32 / 4.0).max(8.0);
    }

    /// Takes a report of the flow monitor.
    pub(crate) fn report(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        switch: SwitchId,
        change: FlowChange,
        entry: &FlowStats,
    ) {
        if self.is_ours(entry.cookie) {
            match self.identify(network, switch, entry, None) {
                _ if !network[switch].is_fenced => {}
                Some(slot) => self.follow_leader(network, slot, entry),
                None if entry.cookie == cookie::PLUMBING => _ = self.discover(now, config, network, switch, entry),
                None => self.notices.strays.push((switch, entry.clone())),
            }
            return;
        }
        match (self.identify(network, switch, entry, None), change) {
            (Some(slot), FlowChange::Removed) => self.expect_removal(now, slot),
            (Some(slot), _) => {
                self.amend(network, slot, entry.cookie, &entry.instructions);
                // It may have been overwritten, and its counters reset.
                self.notices
                    .rules
                    .extend(self.has_tasks.then(|| RuleChange::Uncounted(Box::new(self.rules[slot as usize].clone()))));
                let rule = self.rule_mut(slot);
                (rule.seen, rule.seen_in) = (now, 0);
            }
            (None, FlowChange::Removed) => {}
            (None, _) => {
                if let Some(slot) = self.discover(now, config, network, switch, entry) {
                    self.flow_mut(self.rule(slot).flow).rate = Rate::since(now);
                }
            }
        }
    }

    /// Takes a rule's counters into its flow's total and rate.
    pub(crate) fn count(
        &mut self,
        now: Time,
        config: &Config,
        network: &mut Network,
        slot: RuleSlot,
        reading: Reading,
    ) {
        if reading.packets.is_none() && reading.bytes.is_none() {
            return;
        }
        let rule = &mut self.rules[slot as usize];
        let (switch, flow_slot, finished) = (rule.switch, rule.flow, rule.finished);

        let Some(added) = rule.odometer.read(reading, network[switch].narrow_counters) else {
            return network.fault(switch, Fault::CounterFell, "a rule's counter fell; its last value stands");
        };
        rule.value = rule.value.plus(added);
        let resized = rule.joint.is(Flag::Resized);
        self.take_pulse(now, config, slot, added != Count::ZERO);
        if resized {
            return;
        }
        if !self.owns_cookies {
            self.weigh_evidence(slot, added != Count::ZERO);
        }
        let flow = &mut self.flows[flow_slot as usize];
        if added != Count::ZERO && !finished || flow.read == Time::NEVER {
            network[switch].rule_refresh.moved(now, config.interval);
        }
        let (before, moved) = (flow.tally.total, added != Count::ZERO);
        let wanted = finished || flow.placed.is_some_and(|placed| placed.rule == slot);
        let lag = |rule: RuleSlot| network[self.rules[rule as usize].switch].rule_refresh.lag();
        // It is of no use for a stand-in that has moved, and looking at the anchor would take as long as all the rest.
        let matters = !moved || wanted && flow.tally.is_untried(slot);
        let settled = matters && flow.tally.sources().chain([slot]).all(|rule| now - flow.grown >= lag(rule));
        let mut effect = flow.tally.read(&mut self.rules, slot, moved, wanted, settled);
        if let Effect::Check(anchor) | Effect::CountedCheck(anchor) = effect {
            let anchor_rule = &self.rules[anchor as usize];
            if anchor_rule.state == State::Leaving {
                // Its final counters are on their way.
            } else if network[anchor_rule.switch].is_readable() {
                self.notices.checks.push(anchor);
            } else {
                flow.tally.inherit(slot, Inheritance::Moving);
                effect = flow.tally.read(&mut self.rules, slot, moved, wanted, settled);
            }
        }
        if matches!(effect, Effect::Ignored | Effect::Check(_)) {
            return;
        }
        if flow.read == Time::NEVER && !flow.is_new {
            flow.inherited = flow.tally.total;
        }
        (flow.read, flow.grown) = (now, if flow.tally.total == before { flow.grown } else { now });
        self.notices.read.extend((flow.watchers > 0).then_some(FlowRef { slot: flow_slot, id: flow.id }));
        // A stand-in's own steps give the rate, so that corrections to the total do not show in it.
        let steady = flow.rate_from.replace(slot) == Some(slot);
        let bytes = if steady { added.bytes } else { flow.tally.total.minus(before).bytes };
        if reading.bytes.is_some() {
            flow.rate.add(now, bytes, config.interval, &network[switch].rule_refresh);
        }
    }
}
