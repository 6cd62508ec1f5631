//! Readings that tasks and queries ask for, beside the rounds.
//!
//! A switch that is busy with requests is given no more, since their answers may serve. When it is
//! done, all the flows that are still wanted there go through the planner together. One that has
//! used up its work limit is given no more until the next round.

use std::collections::BTreeMap;

use cemon_openflow::{FlowFilter, PortNo};

use super::{AGGREGATE, Ask, Collector, has_unique_cookie};
use crate::engine::Parts;
use crate::network::Place;
use crate::scheduler::{Scheduler, wire_costs};
use crate::tracker::{FlowRef, RuleSlot};
use crate::{HashMap, SwitchId, Time};

/// Flows, each with the time from which on a reading serves.
#[derive(Debug, Default)]
pub(super) struct Demand {
    unsorted: Vec<(FlowRef, Time)>,
    by_switch: BTreeMap<SwitchId, HashMap<FlowRef, Time>>,
    last_token: u64,
}

impl Collector {
    /// Has a flow read, unless it is or will be read anyway from `since` on.
    pub(crate) fn want(&mut self, flow: FlowRef, since: Time) {
        self.demand.unsorted.push((flow, since));
    }

    /// Asks the switches that are free for the flows that are wanted there.
    pub(crate) fn serve(&mut self, parts: &Parts, scheduler: &Scheduler) {
        let tracker = &parts.tracker;
        let place = |flow: FlowRef, since: Time| {
            let flow = Some(flow).filter(|&flow| tracker.exists(flow)).map(|flow| tracker.flow(flow.slot))?;
            flow.placed.filter(|_| !flow.was_read_since(since))
        };
        for (flow, since) in std::mem::take(&mut self.demand.unsorted) {
            if let Some(placed) = place(flow, since) {
                let known = self.demand.by_switch.entry(placed.switch).or_default().entry(flow).or_default();
                *known = since.max(*known);
            }
        }
        for (switch, flows) in std::mem::take(&mut self.demand.by_switch) {
            let channel = &mut self.channels[switch as usize];
            let is_spent = parts.config.scheme.searches() && channel.sieve.work_left() < 0.0;
            if parts.network[switch].is_readable() && (is_spent || channel.awaits(Ask::is_for_rules)) {
                self.demand.by_switch.insert(switch, flows);
                continue;
            }
            let mut rules = Vec::new();
            for (flow, since) in flows {
                match place(flow, since) {
                    Some(placed) if placed.switch == switch => rules.push(placed.rule),
                    Some(_) => self.demand.unsorted.push((flow, since)),
                    None => {}
                }
            }
            if parts.network[switch].is_readable() && !rules.is_empty() {
                rules.sort_unstable();
                let asks = if channel.only_dumps { vec![Ask::DUMP] } else { scheduler.plan_due(parts, switch, &rules) };
                channel.sift(parts, switch, asks, |rule, _| rules.binary_search(&rule).is_ok(), &mut self.pace.sifting);
                self.busy.push(switch);
            }
        }
    }

    /// Whether flows have been asked for that [`serve`](Self::serve) has yet to see.
    pub(crate) fn has_demand(&self) -> bool {
        !self.demand.unsorted.is_empty()
    }

    /// Whether counters are on their way from a switch that answers.
    pub(crate) fn is_reading(&self, parts: &Parts) -> bool {
        self.is_in_round()
            || self.has_demand()
            || !self.demand.by_switch.is_empty()
            || parts.network.ids().any(|switch| self.is_asking(switch) && parts.network[switch].is_readable())
    }

    /// How many more walks of its table a switch has time for in this round.
    pub(crate) fn spare_walks(&self, parts: &Parts, switch: SwitchId) -> f32 {
        let work = wire_costs(parts, switch).work;
        let walk = work.nanos(parts.tracker.size_of(switch).0 as u64, 0) as f32;
        self.channel(switch).map_or(0.0, |channel| channel.sieve.work_left() / walk)
    }

    /// The bytes times hops of reading one rule.
    pub(crate) fn price_alone(&self, parts: &Parts, slot: RuleSlot) -> u32 {
        let rule = parts.tracker.rule(slot);
        let costs = wire_costs(parts, rule.switch);
        let counted = self.channels[rule.switch as usize].sieve.is_proven() && rule.joint.covered == 0;
        let matching = if has_unique_cookie(parts, slot) { 0 } else { costs.flow_match };
        let bytes = u32::from(costs.request + matching + costs.reply)
            + u32::from(if counted { AGGREGATE } else { rule.entry_bytes });
        bytes * parts.network[rule.switch].own_distance()
    }

    fn ask_now(&mut self, parts: &Parts, switch: SwitchId, ask: Ask) {
        if parts.network[switch].is_readable() {
            self.channels[switch as usize].push(parts.now, ask);
            self.busy.push(switch);
        }
    }

    /// Asks for an aggregate. Its answer comes in `tapped` with the token that this returns, if it comes at all.
    pub(crate) fn tap(&mut self, parts: &Parts, switch: SwitchId, filter: FlowFilter) -> u64 {
        let channel = &mut self.channels[switch as usize];
        let mut taps = std::mem::take(&mut channel.taps);
        taps.retain(|(token, _)| channel.awaits(|ask| *ask == Ask::Tap(*token)));
        let shared = taps.iter().find(|(_, asked)| *asked == filter).map(|&(token, _)| token);
        channel.taps = taps;
        shared.unwrap_or_else(|| {
            self.demand.last_token += 1;
            self.channels[switch as usize].sieve.charge(parts, switch, Ask::Tap(0), 0);
            self.channels[switch as usize].taps.push((self.demand.last_token, filter));
            self.ask_now(parts, switch, Ask::Tap(self.demand.last_token));
            self.demand.last_token
        })
    }

    pub(crate) fn read_port(&mut self, parts: &Parts, Place { switch, port }: Place) {
        if !self.channels[switch as usize].awaits(|ask| [Ask::Ports(port), Ask::Ports(PortNo::ANY)].contains(ask)) {
            self.ask_now(parts, switch, Ask::Ports(port));
        }
    }

    fn ask_for_rule(&self, parts: &Parts, rule: RuleSlot) -> (SwitchId, Ask) {
        let switch = parts.tracker.rule(rule).switch;
        (
            switch,
            if self.channel(switch).is_some_and(|channel| channel.only_dumps) { Ask::DUMP } else { Ask::Rule(rule) },
        )
    }

    /// Reads one rule's entry, wherever the plan reads its flow.
    pub(crate) fn read_rule(&mut self, parts: &Parts, rule: RuleSlot) {
        let (switch, ask) = self.ask_for_rule(parts, rule);
        if !self.is_reading_rule(parts, rule) {
            self.ask_now(parts, switch, ask);
        }
    }

    pub(crate) fn is_reading_rule(&self, parts: &Parts, rule: RuleSlot) -> bool {
        let (switch, ask) = self.ask_for_rule(parts, rule);
        self.channel(switch).is_some_and(|channel| channel.awaits(|pending| *pending == ask))
    }
}
