//! Readings that tasks and queries ask for, beside the rounds.
//!
//! A switch that is busy with requests is given no more, since their answers may serve. When it is
//! done, all the flows that are still wanted there go through the planner together. One that has
//! used up its work limit is given no more until the next round.

use std::collections::BTreeMap;

use cemon_openflow::{FlowFilter, PortNo};

use super::{AGGREGATE, Collector, Request};
use crate::base::{HashMap, Purpose, SwitchId, Time};
use crate::network::{Context, Place};
use crate::scheduler::Scheduler;
use crate::tracker::{FlowRef, RuleSlot, Tracker};

/// The flows that are wanted, each with the earliest time at which a reading is recent enough.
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
    pub(crate) fn serve(&mut self, cx: &Context, tracker: &Tracker, scheduler: &Scheduler) {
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
            let is_spent = cx.config.scheme.searches() && channel.idle_rules.work_left() < 0.0;
            if cx.network[switch].is_readable() && (is_spent || channel.awaits(Request::is_for_rules)) {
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
            if cx.network[switch].is_readable() && !rules.is_empty() {
                rules.sort_unstable();
                channel.budget.note_demand();
                let requests = if channel.only_dumps {
                    vec![Request::DUMP]
                } else {
                    scheduler.plan_due(cx, tracker, switch, &rules).into_iter().map(Request::from).collect()
                };
                channel.queue_reads(
                    cx,
                    tracker,
                    switch,
                    requests,
                    |rule, _| rules.binary_search(&rule).is_ok(),
                    &mut self.pace.search_effort,
                );
                self.busy.push(switch);
            }
        }
    }

    /// Whether flows have been asked for that [`serve`](Self::serve) has yet to see.
    pub(crate) fn has_demand(&self) -> bool {
        !self.demand.unsorted.is_empty()
    }

    /// Whether counters are on their way from a switch that answers.
    pub(crate) fn is_reading(&self, cx: &Context) -> bool {
        self.is_in_round()
            || self.has_demand()
            || !self.demand.by_switch.is_empty()
            || cx.network.ids().any(|switch| self.is_asking(switch) && cx.network[switch].is_readable())
    }

    /// How many more walks of its table a switch has time for in this round.
    pub(crate) fn spare_walks(&self, cx: &Context, tracker: &Tracker, switch: SwitchId) -> f32 {
        let work = cx.network[switch].costs().work;
        let walk = work.nanos(tracker.size_of(switch).0 as u64, 0) as f32;
        self.channel(switch).map_or(0.0, |channel| channel.idle_rules.work_left() / walk)
    }

    /// The bytes times hops of reading one rule.
    pub(crate) fn price_alone(&self, cx: &Context, tracker: &Tracker, slot: RuleSlot) -> u32 {
        let rule = tracker.rule(slot);
        let costs = cx.network[rule.switch].costs();
        let counted = self.channels[rule.switch as usize].idle_rules.is_proven() && rule.joint.covered == 0;
        let matching = if tracker.has_unique_cookie(cx.network, slot) { 0 } else { costs.flow_match };
        let bytes = u32::from(costs.request + matching + costs.reply)
            + u32::from(if counted { AGGREGATE } else { rule.entry_bytes });
        bytes * cx.network[rule.switch].own_distance()
    }

    fn ask_now(&mut self, cx: &Context, switch: SwitchId, request: Request) {
        if cx.network[switch].is_readable() {
            let channel = &mut self.channels[switch as usize];
            if request.purpose() == Purpose::Polling {
                channel.budget.note_demand();
            }
            channel.push(cx.now, request);
            self.busy.push(switch);
        }
    }

    /// Asks for an aggregate. Its answer comes in `sums` with the token that this returns, if it comes at all.
    pub(crate) fn ask_aggregate(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        filter: FlowFilter,
    ) -> u64 {
        let channel = &mut self.channels[switch as usize];
        let mut aggregates = std::mem::take(&mut channel.aggregates);
        aggregates.retain(|(token, _)| channel.awaits(|request| *request == Request::Aggregate(*token)));
        let shared = aggregates.iter().find(|(_, asked)| *asked == filter).map(|&(token, _)| token);
        channel.aggregates = aggregates;
        shared.unwrap_or_else(|| {
            self.demand.last_token += 1;
            self.channels[switch as usize].idle_rules.charge(cx, tracker, switch, Request::Aggregate(0), 0);
            self.channels[switch as usize].aggregates.push((self.demand.last_token, filter));
            self.ask_now(cx, switch, Request::Aggregate(self.demand.last_token));
            self.demand.last_token
        })
    }

    pub(crate) fn read_port(&mut self, cx: &Context, Place { switch, port }: Place) {
        if !self.channels[switch as usize]
            .awaits(|request| [Request::Ports(port), Request::Ports(PortNo::ANY)].contains(request))
        {
            self.ask_now(cx, switch, Request::Ports(port));
        }
    }

    fn ask_for_rule(&self, tracker: &Tracker, rule: RuleSlot) -> (SwitchId, Request) {
        let switch = tracker.rule(rule).switch;
        (
            switch,
            if self.channel(switch).is_some_and(|channel| channel.only_dumps) {
                Request::DUMP
            } else {
                Request::Rule(rule)
            },
        )
    }

    /// Reads one rule's entry, wherever the plan reads its flow.
    pub(crate) fn read_rule(&mut self, cx: &Context, tracker: &Tracker, rule: RuleSlot) {
        let (switch, request) = self.ask_for_rule(tracker, rule);
        if !self.is_reading_rule(tracker, rule) {
            self.ask_now(cx, switch, request);
        }
    }

    pub(crate) fn is_reading_rule(&self, tracker: &Tracker, rule: RuleSlot) -> bool {
        let (switch, request) = self.ask_for_rule(tracker, rule);
        self.channel(switch).is_some_and(|channel| channel.awaits(|pending| *pending == request))
    }
}
