//! What monitors do without a planner.

use crate::random::{Random, mix};
use crate::{Filter, Problem, Request};

/// Every table of every switch.
pub(crate) fn poll_all(problem: &Problem) -> Vec<Request> {
    let by_switch = problem.entries_by_switch();
    by_switch
        .iter()
        .enumerate()
        .filter_map(|(switch, entries)| {
            problem.nearest_request(switch, Filter::Everything, entries)
        })
        .collect()
}

/// Each flow alone, at its nearest switch.
pub(crate) fn per_flow(problem: &Problem) -> Vec<Request> {
    problem
        .wanted_flows()
        .filter_map(|flow| problem.single_request(problem.cheapest_single(flow)?.0))
        .collect()
}

/// Each flow alone, at a random switch of its path and from a random controller.
pub(crate) fn per_flow_random(problem: &Problem, seed: u64) -> Vec<Request> {
    let request = |flow: usize| {
        let mut random = Random::new(mix(seed) ^ flow as u64);
        let reachable = problem
            .entries_of(flow)
            .filter(|&entry| problem.nearest[problem.hop(entry).switch as usize].is_some());
        let entry = random.pick(reachable)?;
        let hop = problem.hop(entry);
        let controller = random.pick(problem.site(hop).reachable())?;
        Some(problem.request(hop.switch as usize, controller, Filter::Flow(entry.flow), &[entry]))
    };
    problem.wanted_flows().filter_map(request).collect()
}
