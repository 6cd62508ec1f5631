//! The `best` and `optimal` schemes: a search over every filter allowed, within each switch's work limit.

use crate::cover::Budget;
use crate::cover::search::{Search, descend};
use crate::flow::Entry;
use crate::model::{Model, Terms, start};
use crate::{Filter, HashMap, Hop, Options, Plan, Problem, Scheme, baselines, mcps};

/// A plan in force is kept unless another is cheaper by this share: moving a flow costs requests too.
const WORTH_MOVING: f64 = 0.005;
/// How often the price of an overloaded switch's work is raised, before it is only dumped.
const RAISES: u32 = 6;

struct Planner<'a> {
    problem: &'a Problem,
    options: &'a Options,
    known: HashMap<(u32, Filter), u8>,
    terms: Vec<Terms>,
    stop: &'a dyn Fn() -> bool,
}

pub(crate) fn plan(problem: &Problem, options: &Options, proof_steps: u64, stop: &dyn Fn() -> bool) -> Plan {
    let greedy = mcps::greedy(problem);
    // Where flows have one hop each, the paper's greedy is near the floor too, and can be lower still.
    let greedy_cost: u64 = greedy.iter().map(|request| request.cost).sum();
    if let Some(plan) = near_the_floor(problem, options).filter(|plan| plan.cost <= greedy_cost) {
        return plan;
    }
    let mut known: HashMap<_, _> = options.current.iter().map(|&request| (request, start::CURRENT)).collect();
    for request in greedy.iter().filter(|request| request.filter == Filter::Everything) {
        *known.entry((request.switch, request.filter)).or_default() |= start::GREEDY;
    }
    let terms = vec![Terms::Surcharge(0.0); problem.sites.len()];
    let mut planner = Planner { problem, options, known, terms, stop };
    let free = planner.solve(options.effort, (options.scheme == Scheme::Optimal).then_some(proof_steps));
    if free.overloaded.is_empty() {
        return planner.move_to_sources(free);
    }
    // Limits only take plans away, so the bound without them still holds.
    let lower_bound = free.lower_bound;
    let within = planner.keep_limits(free);
    let within = planner.move_to_sources(within);
    let others =
        [greedy, baselines::poll_all(problem), baselines::per_flow(problem)].map(|requests| problem.assemble(requests));
    let merit = |plan: &Plan| (plan.overloaded.len(), plan.cost);
    Plan { lower_bound, ..others.into_iter().fold(within, |best, other| std::cmp::min_by_key(best, other, merit)) }
}

/// A plain plan that is so near the floor that no other could be worth moving to. With many flows there often is one.
/// They are, in this order: the plan in force, each flow at its first switch by input port, and each at its last by
/// output port.
fn near_the_floor(problem: &Problem, options: &Options) -> Option<Plan> {
    let floor = problem.floor();
    let most = floor + (floor as f64 * WORTH_MOVING / options.effort.max(1.0)) as u64;
    let judge = |asked: Vec<(u32, Filter)>| {
        let plan = Plan { lower_bound: floor, ..problem.assemble(problem.requests(asked)) };
        (plan.cost <= most && plan.unread.is_empty() && plan.overloaded.is_empty()).then_some(plan)
    };
    let by_port = |at_source: bool| {
        let mut asked = std::collections::HashSet::<_, foldhash::fast::FixedState>::default();
        for mut entries in problem.wanted_flows().map(|flow| problem.entries_of(flow)) {
            let Some(entry) = (if at_source { entries.next() } else { entries.next_back() }) else { continue };
            let Hop { in_port, out_port, .. } = *problem.hop(entry);
            asked.insert((entry.switch, if at_source { Filter::InPort(in_port?) } else { Filter::OutPort(out_port?) }));
        }
        judge(asked.into_iter().collect())
    };
    match options.scheme {
        Scheme::Best if options.current.is_empty() => by_port(true).or_else(|| by_port(false)),
        Scheme::Best => judge(options.current.clone()).map(|current| {
            let is_by_exits = current.requests.iter().any(|request| matches!(request.filter, Filter::OutPort(_)));
            is_by_exits.then(|| by_port(true)).flatten().unwrap_or(current)
        }),
        _ => None,
    }
}

impl Planner<'_> {
    fn solve(&self, effort: f64, proof_steps: Option<u64>) -> Plan {
        self.solve_at(effort, proof_steps, |_| true)
    }

    /// Takes the plan that reads flows at their first rules instead, if that is as cheap. A first rule also counts the
    /// packets that are lost further on.
    fn move_to_sources(&self, plan: Plan) -> Plan {
        let problem = self.problem;
        let far_from_source = |plan: &Plan| {
            let mut is_far = problem.wanted.clone();
            for request in &plan.requests {
                let starts_here = |flow: &&u32| {
                    problem.entries_of(**flow as usize).next().is_some_and(|first| first.switch == request.switch)
                };
                request.flows().iter().filter(starts_here).for_each(|&flow| is_far[flow as usize] = false);
            }
            is_far.into_iter().filter(|&is_far| is_far).count()
        };
        let at_source = |flow| problem.cost_of_entry(problem.entries_of(flow).next()?);
        let may_be_as_cheap = problem.wanted_flows().filter_map(at_source).sum::<u64>() <= plan.cost;
        let far = if may_be_as_cheap { far_from_source(&plan) } else { 0 };
        if far == 0 {
            return plan;
        }
        let other = self.solve_at(self.options.effort / 8.0, None, |entry| entry.is_first);
        let is_as_good = other.cost <= plan.cost && other.overloaded.len() <= plan.overloaded.len();
        match is_as_good && far_from_source(&other) < far {
            true => Plan { lower_bound: plan.lower_bound.min(other.cost), ..other },
            false => plan,
        }
    }

    fn solve_at(&self, effort: f64, proof_steps: Option<u64>, reads: impl Fn(&Entry) -> bool + Copy) -> Plan {
        let model = Model::new(self.problem, &self.terms, &self.known, reads);
        let mut search = Search::new(&model.cover, model.constant, (0..8).map(|bit| model.start(1 << bit)).collect());
        search.run(effort, self.options.seed, self.stop);
        let mut choice = search.best.clone();
        if let Some(steps) = proof_steps {
            search.prove(&mut Budget::new(steps, self.stop));
            choice = search.best.clone();
        } else if !self.options.current.is_empty() {
            let current = model.cover.choice(model.start(start::CURRENT));
            let tolerated = choice.cost + ((choice.cost + model.constant) as f64 * WORTH_MOVING) as i64;
            let mended = if current.cost <= tolerated { current } else { descend(&model.cover, &current.sets) };
            choice = if mended.cost <= tolerated { mended } else { choice };
        }
        let plan = self.problem.assemble(model.requests(&choice.sets));
        let lower_bound = ((search.bound() + model.constant) as u64).max(self.problem.floor()).min(plan.cost);
        Plan { lower_bound, ..plan }
    }

    /// Makes the work of overloaded switches dearer until they are within their limits, so that their requests merge or
    /// their flows are read elsewhere. A switch that is still over is only dumped, or not asked.
    fn keep_limits(&mut self, mut plan: Plan) -> Plan {
        for round in 0..RAISES + 4 {
            let mut changed = false;
            for &switch in &plan.overloaded {
                let (site, rules) = (&self.problem.sites[switch as usize], self.problem.rules(switch as usize));
                let work = site.costs.work;
                // At first a walk of the table weighs as much as a few entries.
                let first = 4.0 * f64::from(site.costs.entry)
                    / (f64::from(work.per_request) + rules as f64 * f64::from(work.per_rule)).max(1.0);
                let terms = match self.terms[switch as usize] {
                    Terms::Surcharge(rate) if round < RAISES => Terms::Surcharge((rate * 4.0).max(first)),
                    Terms::Surcharge(_) if site.work_limit >= Some(site.work_of_dump(rules)) => Terms::DumpOnly,
                    _ => Terms::Closed,
                };
                changed |= std::mem::replace(&mut self.terms[switch as usize], terms) != terms;
            }
            if !changed {
                break;
            }
            plan = self.solve(self.options.effort / 8.0, None);
        }
        plan
    }
}
