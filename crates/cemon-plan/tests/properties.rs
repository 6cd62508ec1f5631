//! Seeded properties of plans, against a model of requests that is written out plainly here.
#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cemon_plan::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Debug, Clone)]
struct Case {
    /// The hops to each of two controllers.
    distances: Vec<[Option<u32>; 2]>,
    flows: Vec<Flow>,
    filters: Filters,
}

fn case(switches: u32, flows: usize) -> impl Strategy<Value = Case> {
    let port = || proptest::option::weighted(0.8, 1..4u32);
    let hop = (0..switches, port(), port(), 0..2u8).prop_map(|(switch, in_port, out_port, table)| {
        let mut hop = Hop::at(switch);
        (hop.in_port, hop.out_port, hop.table) = (in_port, out_port, Some(table));
        hop
    });
    let address =
        proptest::option::of((0..2u8, 0..2u8).prop_map(|(net, host)| format!("10.0.{net}.{host}/32").parse().unwrap()));
    let flow = (vec(hop, 1..4), address, proptest::bool::weighted(0.85)).prop_map(|(hops, destination, wanted)| {
        let mut flow = Flow::new(hops);
        (flow.destination, flow.wanted) = (destination, wanted);
        flow
    });
    let distance =
        prop_oneof![Just([Some(1), None]), (1..4u32, proptest::option::of(1..4u32)).prop_map(|(a, b)| [Some(a), b])];
    let filters = proptest::sample::select(&[Filters::NONE, Filters::MATCH, Filters::COOKIE][..]);
    (vec(distance, switches as usize), vec(flow, 0..=flows), filters).prop_map(|(distances, flows, filters)| Case {
        distances,
        flows,
        filters,
    })
}

impl Case {
    fn problem(&self, adjust: impl Fn(&mut Site)) -> Problem {
        let site = |distances: &[Option<u32>; 2]| {
            let mut site = Site::new(Costs::PAPER);
            (site.hops, site.filters) = (distances.to_vec(), self.filters);
            adjust(&mut site);
            site
        };
        let mut problem = Problem::new(self.distances.iter().map(site).collect());
        self.flows.iter().for_each(|flow| _ = problem.add(flow).unwrap());
        problem
    }

    fn nearest(&self, switch: u32) -> u64 {
        self.distances[switch as usize].into_iter().flatten().min().unwrap().into()
    }

    /// The flow of each rule that a filter returns.
    fn returned(&self, switch: u32, filter: Filter) -> Vec<u32> {
        let passes = |flow: &Flow, hop: &Hop| match filter {
            Filter::Everything => true,
            Filter::Table(table) => hop.table == Some(table),
            Filter::InPort(port) => hop.in_port == Some(port),
            Filter::OutPort(port) => hop.out_port == Some(port),
            Filter::Ports(input, output) => (hop.in_port, hop.out_port) == (Some(input), Some(output)),
            Filter::Destination(net) => flow.destination.is_some_and(|own| net.contains(&own)),
            other => panic!("{other:?}"),
        };
        let rules =
            (0..).zip(&self.flows).flat_map(|(index, flow)| flow.hops.iter().map(move |hop| (index, flow, hop)));
        rules.filter(|(_, flow, hop)| hop.switch == switch && passes(flow, hop)).map(|(index, ..)| index).collect()
    }

    /// The least cost, by trying every way to cover every subset of the flows.
    fn optimum(&self) -> u64 {
        let mut filters = vec![Filter::Everything];
        if self.filters != Filters::NONE {
            filters.extend((1..4).flat_map(|a| {
                [Filter::InPort(a), Filter::OutPort(a)].into_iter().chain((1..4).map(move |b| Filter::Ports(a, b)))
            }));
            filters.extend([Filter::Table(0), Filter::Table(1)]);
            let nets = ["0.0/16", "0.0/24", "1.0/24", "0.0/32", "0.1/32", "1.0/32", "1.1/32"];
            filters.extend(nets.map(|net| Filter::Destination(format!("10.0.{net}").parse().unwrap())));
        }
        let mask = |flows: &[u32]| flows.iter().fold(0usize, |mask, flow| mask | 1 << flow);
        let mut requests = BTreeSet::new();
        for switch in 0..self.distances.len() as u32 {
            let cost = |entries: usize| (200 + 96 * entries as u64) * self.nearest(switch);
            requests.extend(
                filters
                    .iter()
                    .map(|&filter| self.returned(switch, filter))
                    .map(|flows| (mask(&flows), cost(flows.len()))),
            );
            let here = mask(&self.returned(switch, Filter::Everything));
            let alone_or_labelled =
                (1..=here).filter(|part| part & !here == 0 && (part.count_ones() == 1 || self.filters.labels));
            requests.extend(alone_or_labelled.map(|part| (part, cost(part.count_ones() as usize))));
        }
        let mut least = vec![0; 1 << self.flows.len()];
        for open in 1..least.len() {
            least[open] = requests
                .iter()
                .filter(|(flows, _)| flows & open != 0)
                .map(|(flows, cost)| cost + least[open & !flows])
                .min()
                .unwrap();
        }
        least[self.flows.iter().enumerate().map(|(index, flow)| usize::from(flow.wanted) << index).sum::<usize>()]
    }

    fn check(&self, plan: &Plan) {
        let mut read = BTreeSet::<u32>::new();
        for request in &plan.requests {
            let entries = match request.filter {
                Filter::Flow(_) | Filter::Cookie { .. } => {
                    let here = self.returned(request.switch, Filter::Everything);
                    assert!(request.flows().iter().all(|flow| here.contains(flow)));
                    request.flows().len()
                }
                filter => {
                    let mut flows = self.returned(request.switch, filter);
                    let entries = flows.len();
                    flows.dedup();
                    assert_eq!(request.flows(), flows);
                    entries
                }
            };
            let hops = self.distances[request.switch as usize][request.controller].unwrap();
            assert_eq!(request.bytes, (200 + 96 * entries as u64) * u64::from(hops));
            assert!(self.filters.allow(&request.filter));
            read.extend(request.flows());
        }
        assert!((0..).zip(&self.flows).all(|(index, flow): (u32, _)| !flow.wanted || read.contains(&index)));
        assert_eq!(plan.bytes, plan.requests.iter().map(|request| request.bytes).sum::<u64>());
    }
}

fn quick(scheme: Scheme) -> Options {
    let mut options = Options::from(scheme);
    options.effort = 0.002;
    options
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn optimal_agrees_with_enumeration_and_every_bound_holds(case in case(4, 10)) {
        let (problem, optimum) = (case.problem(|_| ()), case.optimum());
        for &scheme in Scheme::ALL {
            let plan = problem.plan(&scheme.into());
            case.check(&plan);
            prop_assert!(problem.floor() <= plan.lower_bound && plan.lower_bound <= optimum && optimum <= plan.cost, "{}", scheme);
            prop_assert!(scheme != Scheme::Optimal || (plan.lower_bound, plan.cost) == (optimum, optimum));
        }
    }

    #[test]
    fn best_repeats_and_is_never_worse_than_another_scheme(case in case(12, 80)) {
        let problem = case.problem(|_| ());
        let best = problem.plan(&quick(Scheme::Best));
        case.check(&best);
        prop_assert_eq!(&best, &problem.plan(&quick(Scheme::Best)));
        for scheme in [Scheme::Mcps, Scheme::PerFlow, Scheme::PerFlowRandom, Scheme::PollAll] {
            prop_assert!(best.cost <= problem.plan(&scheme.into()).cost);
        }
        let one_request_each: u64 = (0..12).map(|switch| 200 * case.nearest(switch)).sum();
        prop_assert!(!case.filters.labels || best.bytes <= problem.floor() + one_request_each);
    }

    #[test]
    fn a_plan_in_force_is_left_only_for_a_gain(case in case(12, 80)) {
        prop_assume!(!case.filters.labels);
        let problem = case.problem(|_| ());
        let first = problem.plan_until(&Scheme::Optimal.into(), || false);
        let mut options = quick(Scheme::Best);
        (options.seed, options.current) = (9, first.requests.iter().map(|request| (request.switch, request.filter)).collect());
        prop_assert_eq!(problem.plan(&options).requests, first.requests);
    }

    #[test]
    fn no_switch_works_more_than_for_a_dump(case in case(5, 80)) {
        let mut rules = BTreeMap::new();
        case.flows.iter().flat_map(|flow| &flow.hops).for_each(|hop| *rules.entry(hop.switch).or_insert(0) += 1);
        let site = |(switch, distances): (u32, &[Option<u32>; 2])| {
            let mut site = Site::new(Costs::OPENFLOW_1_3);
            (site.hops, site.filters) = (distances.to_vec(), case.filters);
            site.limit_work(rules.get(&switch).copied().unwrap_or(0), Duration::ZERO);
            site
        };
        let mut problem = Problem::new((0..).zip(&case.distances).map(site).collect());
        case.flows.iter().for_each(|flow| _ = problem.add(flow).unwrap());
        let (best, all) = (problem.plan(&quick(Scheme::Best)), problem.plan(&Scheme::PollAll.into()));
        let work = |plan: &Plan, switch| plan.requests.iter().filter(|r| r.switch == switch).map(|r| r.work).sum::<Duration>();
        prop_assert!(best.unread.is_empty() && best.bytes <= all.bytes && (0..5).all(|switch| work(&best, switch) <= work(&all, switch)));
    }
}

#[test]
fn a_switch_that_is_down_or_over_its_limit_has_its_flows_read_elsewhere() {
    let plan = |adjust: fn(&mut Site)| {
        let mut sites = vec![Site::new(Costs::OPENFLOW_1_3); 2];
        sites[1].hops = vec![Some(5)];
        adjust(&mut sites[0]);
        let mut problem = Problem::new(sites);
        (0..100).for_each(|_| _ = problem.add(&Flow::new([0, 1].map(Hop::at).to_vec())).unwrap());
        let plan = problem.plan(&Options::default());
        (plan.requests.iter().map(|request| request.switch).collect::<Vec<_>>(), plan.overloaded)
    };
    assert_eq!(plan(|_| ()), (vec![0], vec![]));
    assert_eq!(plan(|site| site.hops.clear()), (vec![1], vec![]));
    assert_eq!(plan(|site| site.work_limit = Some(Duration::from_micros(50))), (vec![1], vec![]));
    assert_eq!(plan(|site| site.work_price = 1e6), (vec![1], vec![]));
}
