//! Networks with flows at rest, and what the planner makes of them in the paper's accounting.

use cemon_plan::{Costs, Filters, Flow, Options, Plan, Policy, Problem, Scheme, Site, Topology};
use cemon_sim::Demand;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use super::data::{Point, point};

/// A scheme with the filters that it may use, under its name in the plots.
pub(super) type Method = (&'static str, Scheme, Filters);

pub(super) const PER_FLOW: Method = ("per-flow", Scheme::PerFlow, Filters::NONE);
pub(super) const RANDOM: Method = ("per-flow-random", Scheme::PerFlowRandom, Filters::NONE);
pub(super) const POLL_ALL: Method = ("poll-all", Scheme::PollAll, Filters::NONE);
pub(super) const MCPS: Method = ("mcps", Scheme::Mcps, Filters::NONE);
pub(super) const OPTIMAL: Method = ("optimal, the paper's requests", Scheme::Optimal, Filters::NONE);
pub(super) const PLAIN: Method = ("best, the paper's requests", Scheme::Best, Filters::NONE);
pub(super) const BEST: Method = ("best", Scheme::Best, Filters::MATCH);
pub(super) const LABELLED: Method = ("best, cookies", Scheme::Best, Filters::COOKIE);
pub(super) const FLOOR: &str = "floor";

#[derive(Debug, Clone)]
pub(super) struct Scenario {
    pub(super) topology: Topology,
    pub(super) flows: Vec<Flow>,
    /// The switches that controllers are attached to; none out of band.
    pub(super) controllers: Vec<u32>,
    pub(super) seed: u64,
}

impl Scenario {
    /// Flows between random hosts, one on each switch. More controllers are added to the same first ones.
    pub(super) fn random(topology: &Topology, flows: u32, controllers: usize, seed: u64) -> Self {
        let mut demand = Demand::new(topology, u32::MAX, 1, Policy::Hops, seed);
        let flows = demand.by_ref().take(flows as usize).collect();
        let mut switches: Vec<u32> = (0..topology.names().len() as u32).collect();
        switches.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
        switches.truncate(controllers);
        Self { topology: demand.topology().clone(), flows, controllers: switches, seed }
    }

    pub(super) fn sites(&self, filters: Filters) -> Vec<Site> {
        let hops: Vec<_> = self.controllers.iter().map(|&switch| self.topology.hops_to_controller(switch)).collect();
        let site = |switch: usize| {
            let mut site = Site::new(Costs::PAPER);
            site.filters = filters;
            if !hops.is_empty() {
                site.hops = hops.iter().map(|to| to[switch]).collect();
            }
            site
        };
        (0..self.topology.names().len()).map(site).collect()
    }

    pub(super) fn problem(&self, filters: Filters) -> Problem {
        let mut problem = Problem::new(self.sites(filters));
        self.flows.iter().for_each(|flow| _ = problem.add(flow));
        problem
    }

    pub(super) fn options(&self, scheme: Scheme) -> Options {
        let mut options = Options::from(scheme);
        options.seed = self.seed;
        options
    }

    pub(super) fn plan(&self, (_, scheme, filters): Method) -> Plan {
        self.problem(filters).plan(&self.options(scheme))
    }

    /// The bytes of each method, and the floor.
    pub(super) fn costs(&self, methods: &[Method], x: f64) -> Vec<Point> {
        let costs = methods.iter().map(|&method| (method.0, self.plan(method).bytes));
        let floor = (FLOOR, self.problem(Filters::NONE).floor());
        costs.chain([floor]).map(|(series, bytes)| point(series, self.seed, x, bytes as f64)).collect()
    }
}
