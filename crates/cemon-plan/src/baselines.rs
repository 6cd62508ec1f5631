//! What monitors do without a planner.

use crate::random::{Random, mix};
use crate::{Problem, Request};

/// Every table of every switch.
pub(crate) fn poll_all(problem: &Problem) -> Vec<Request> {
    problem.flows_by_switch().iter().enumerate().filter_map(|(switch, flows)| problem.dump(switch, flows)).collect()
}

/// Each flow alone, at its nearest switch.
pub(crate) fn per_flow(problem: &Problem) -> Vec<Request> {
    problem
        .singles(|switch, price| problem.cost(switch, price))
        .filter_map(|(entry, _)| problem.single(entry))
        .collect()
}

/// Each flow alone, at a random switch of its path and from a random controller.
pub(crate) fn per_flow_random(problem: &Problem, seed: u64) -> Vec<Request> {
    let request = |flow: usize| {
        let mut random = Random::new(mix(seed) ^ flow as u64);
        let reachable = problem.entries_of(flow).filter(|&entry| problem.nearest[entry.switch as usize].is_some());
        let entry = random.pick(reachable)?;
        let controller = random.pick(problem.sites[entry.switch as usize].reachable())?;
        Some(problem.single_by(entry, controller))
    };
    problem.wanted_flows().filter_map(request).collect()
}
