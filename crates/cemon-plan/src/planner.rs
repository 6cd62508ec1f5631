//! Hands a problem to the planner of its scheme.

use crate::{Options, Plan, Problem, Scheme, baselines, best, mcps};

impl Problem {
    /// Chooses requests that read every wanted flow.
    pub fn plan(&self, options: &Options) -> Plan {
        self.plan_within(options, (1e10 * options.effort) as u64, &|| false)
    }

    /// Like [`plan`](Self::plan), but a search returns its best plan so far soon after `stop` returns `true`, and
    /// [`Scheme::Optimal`] goes on until then, whatever the effort.
    pub fn plan_until(&self, options: &Options, stop: impl Fn() -> bool) -> Plan {
        self.plan_within(options, u64::MAX, &stop)
    }

    fn plan_within(&self, options: &Options, proof_steps: u64, stop: &dyn Fn() -> bool) -> Plan {
        let requests = match options.scheme {
            Scheme::Best | Scheme::Optimal => return best::plan(self, options, proof_steps, stop),
            Scheme::Mcps => mcps::greedy(self),
            Scheme::PerFlow => baselines::per_flow(self),
            Scheme::PerFlowRandom => baselines::per_flow_random(self, options.seed),
            Scheme::PollAll => baselines::poll_all(self),
        };
        Plan { lower_bound: self.floor(), ..self.assemble(requests) }
    }
}
