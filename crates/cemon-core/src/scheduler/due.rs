//! Plans the reading of the flows that have fallen due on one switch. They stay at the rules that
//! the standing plan chose, because reading a flow elsewhere takes a comparison, and so two requests.

use std::collections::BTreeMap;

use cemon_plan::{Filter, Flow, Hop, Options, Problem, Scheme};

use super::Scheduler;
use super::describe::hop;
use crate::SwitchId;
use crate::collector::{Ask, has_unique_cookie};
use crate::engine::Parts;
use crate::prefix::net_of;
use crate::tracker::RuleSlot;

/// The planner runs on the engine's thread here, so it takes only tables up to this size, and searches briefly.
const MOST_RULES: usize = 4_000;
const EFFORT: f64 = 0.001;

impl Scheduler {
    /// Requests that read `due`, which is sorted.
    pub(crate) fn plan_due(&self, parts: &Parts, switch: SwitchId, due: &[RuleSlot]) -> Vec<Ask> {
        let singles = || due.iter().map(|&rule| Ask::Rule(rule)).collect();
        match self.options.scheme {
            Scheme::PollAll => vec![Ask::DUMP],
            Scheme::PerFlow | Scheme::PerFlowRandom => singles(),
            _ if due.len() == 1 && parts.tracker.rule(due[0]).joint.covered == 0 => singles(),
            _ if parts.tracker.size_of(switch).0 > MOST_RULES => self.by_standing_requests(parts, switch, due),
            Scheme::Mcps => self.by_planner(parts, switch, due, Scheme::Mcps),
            _ => self.by_planner(parts, switch, due, Scheme::Best),
        }
    }

    fn by_planner(&self, parts: &Parts, switch: SwitchId, due: &[RuleSlot], scheme: Scheme) -> Vec<Ask> {
        let mut rules: Vec<_> =
            parts.tracker.rules_on(switch).filter(|&rule| parts.tracker.rule(rule).is_readable()).collect();
        rules.sort_unstable();
        let mut problem = Problem::new(self.sites.get(switch as usize).cloned().into_iter().collect());
        let mut flow = Flow::new(vec![Hop::at(0)]);
        for &rule in &rules {
            let headers = &parts.tracker.rule(rule).headers;
            (flow.hops[0], flow.wanted) = (hop(parts, rule), due.binary_search(&rule).is_ok());
            (flow.hops[0].switch, flow.source, flow.destination) = (0, net_of(headers, 0), net_of(headers, 1));
            problem.add(&flow).ok();
        }
        let mut options = Options::from(scheme);
        options.effort = EFFORT;
        let ask = |request: &cemon_plan::Request| match request.filter {
            Filter::Flow(index) => Ask::Rule(rules[index as usize]),
            Filter::Everything => Ask::DUMP,
            filter => Ask::Due(filter, request.flows().len() as u32),
        };
        problem.plan(&options).requests.iter().map(ask).collect()
    }

    /// Sends a standing request if most of its flows are due, or if asking for them one by one would walk the table often.
    fn by_standing_requests(&self, parts: &Parts, switch: SwitchId, due: &[RuleSlot]) -> Vec<Ask> {
        let mut groups = BTreeMap::<Filter, Vec<RuleSlot>>::new();
        for &rule in due {
            let placed = parts.tracker.flow(parts.tracker.rule(rule).flow).placed;
            groups.entry(placed.map_or(Filter::Everything, |placed| placed.filter)).or_default().push(rule);
        }
        let standing: BTreeMap<Filter, u32> = self.requests(switch).into_iter().collect();
        let mut asks = Vec::new();
        for (filter, rules) in groups {
            let flows = match standing.get(&filter) {
                Some(&flows) if filter != Filter::Everything => flows as usize,
                _ => parts.tracker.size_of(switch).0,
            };
            let walks = rules.iter().filter(|&&rule| !has_unique_cookie(parts, rule)).count();
            match filter {
                _ if matches!(filter, Filter::Flow(_)) || rules.len() * 2 <= flows && walks <= 2 => {
                    asks.extend(rules.into_iter().map(Ask::Rule));
                }
                Filter::Everything => return vec![Ask::DUMP],
                _ => asks.push(Ask::Due(filter, flows as u32)),
            }
        }
        asks
    }
}
