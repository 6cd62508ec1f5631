//! Plans the reading of the flows that have fallen due on one switch. They stay at the rules that
//! the standing plan chose, because reading a flow elsewhere takes a comparison, and so two requests.

use std::collections::BTreeMap;

use cemon_plan::{Filter, Flow, Hop, Options, Problem, Scheme};

use super::Scheduler;
use super::describe::hop;
use crate::base::SwitchId;
use crate::base::prefix::net_of;
use crate::network::Context;
use crate::tracker::{RuleSlot, Tracker};

/// The planner runs on the engine's thread here, so it takes only tables up to this size, and searches briefly.
const MOST_RULES: usize = 4_000;
const EFFORT: f64 = 0.001;

/// A request for flows that have fallen due.
#[derive(Debug, Clone, Copy)]
pub(crate) enum DueRequest {
    Rule(RuleSlot),
    /// The rules under a filter, and how many flows that reads.
    Filtered(Filter, u32),
    Dump,
}

impl Scheduler {
    /// Requests that read `due`, which is sorted.
    pub(crate) fn plan_due(
        &self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        due: &[RuleSlot],
    ) -> Vec<DueRequest> {
        let singles = || due.iter().map(|&rule| DueRequest::Rule(rule)).collect();
        match self.options.scheme {
            Scheme::PollAll => vec![DueRequest::Dump],
            Scheme::PerFlow | Scheme::PerFlowRandom => singles(),
            _ if due.len() == 1 && tracker.rule(due[0]).joint.covered == 0 => singles(),
            _ if tracker.size_of(switch).0 > MOST_RULES => self.by_standing_requests(cx, tracker, switch, due),
            Scheme::Mcps => self.by_planner(cx, tracker, switch, due, Scheme::Mcps),
            _ => self.by_planner(cx, tracker, switch, due, Scheme::Best),
        }
    }

    fn by_planner(
        &self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        due: &[RuleSlot],
        scheme: Scheme,
    ) -> Vec<DueRequest> {
        let mut rules: Vec<_> = tracker.rules_on(switch).filter(|&rule| tracker.rule(rule).is_readable()).collect();
        rules.sort_unstable();
        let mut problem = Problem::new(self.sites.get(switch as usize).cloned().into_iter().collect());
        let mut flow = Flow::new(vec![Hop::at(0)]);
        for &rule in &rules {
            let headers = &tracker.rule(rule).headers;
            (flow.hops[0], flow.wanted) = (hop(cx, tracker, rule), due.binary_search(&rule).is_ok());
            (flow.hops[0].switch, flow.source, flow.destination) = (0, net_of(headers, 0), net_of(headers, 1));
            problem.add(&flow).ok();
        }
        let mut options = Options::from(scheme);
        options.effort = EFFORT;
        let of_plan = |request: &cemon_plan::Request| match request.filter {
            Filter::Flow(index) => DueRequest::Rule(rules[index as usize]),
            Filter::Everything => DueRequest::Dump,
            filter => DueRequest::Filtered(filter, request.flows().len() as u32),
        };
        problem.plan(&options).requests.iter().map(of_plan).collect()
    }

    /// Sends a standing request if most of its flows are due, or if asking for them one by one would walk the table often.
    fn by_standing_requests(
        &self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        due: &[RuleSlot],
    ) -> Vec<DueRequest> {
        let mut groups = BTreeMap::<Filter, Vec<RuleSlot>>::new();
        for &rule in due {
            let placed = tracker.flow(tracker.rule(rule).flow).placed;
            groups.entry(placed.map_or(Filter::Everything, |placed| placed.filter)).or_default().push(rule);
        }
        let standing: BTreeMap<Filter, u32> = self.requests(switch).into_iter().collect();
        let mut requests = Vec::new();
        for (filter, rules) in groups {
            let flows = match standing.get(&filter) {
                Some(&flows) if filter != Filter::Everything => flows as usize,
                _ => tracker.size_of(switch).0,
            };
            let walks = rules.iter().filter(|&&rule| !tracker.has_unique_cookie(cx.network, rule)).count();
            match filter {
                _ if matches!(filter, Filter::Flow(_)) || rules.len() * 2 <= flows && walks <= 2 => {
                    requests.extend(rules.into_iter().map(DueRequest::Rule));
                }
                Filter::Everything => return vec![DueRequest::Dump],
                _ => requests.push(DueRequest::Filtered(filter, flows as u32)),
            }
        }
        requests
    }
}
