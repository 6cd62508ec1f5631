//! The paper's worked example, and the repair of plans.
#![cfg(test)]

use cemon_plan::input::{read_flows, read_topology};
use cemon_plan::*;

const LINKS: &str = include_str!("../../../examples/paper/links.csv");
const FLOWS: &str = include_str!("../../../examples/paper/flows.csv");

fn example(controllers: &[&str]) -> (Vec<Site>, Vec<Flow>) {
    let file = read_topology(LINKS.as_bytes()).unwrap();
    let mut sites = vec![Site::new(Costs::PAPER); 6];
    if !controllers.is_empty() {
        let hops: Vec<_> =
            controllers.iter().map(|name| file.topology.hops_to_controller(file.find(name).unwrap())).collect();
        sites.iter_mut().enumerate().for_each(|(switch, site)| site.hops = hops.iter().map(|to| to[switch]).collect());
    }
    (sites, read_flows(FLOWS.as_bytes(), &file, Policy::Hops).unwrap().into_iter().map(|named| named.flow).collect())
}

fn plan(controllers: &[&str], scheme: Scheme) -> Plan {
    let (sites, flows) = example(controllers);
    let mut problem = Problem::new(sites);
    flows.iter().for_each(|flow| _ = problem.add(flow).unwrap());
    problem.plan(&scheme.into())
}

#[test]
fn the_worked_example_gives_its_totals() {
    assert_eq!(plan(&[], Scheme::PerFlow).bytes, 1776);
    assert_eq!(plan(&[], Scheme::Mcps).bytes, 1072);
    assert_eq!(plan(&["S3"], Scheme::PerFlow).bytes, 2368);
    assert_eq!(plan(&["S3"], Scheme::Mcps).bytes, 1560);
    assert_eq!(plan(&[], Scheme::PollAll).bytes, 6 * 200 + 16 * 96);
}

#[test]
fn each_switch_is_polled_by_its_nearest_controller() {
    let plan = plan(&["S3", "S5"], Scheme::Mcps);
    let requests: Vec<_> = plan.requests.iter().map(|r| (r.switch, r.controller, r.bytes)).collect();
    assert_eq!(requests, [(2, 0, 584), (4, 1, 488)]);
}

#[test]
fn random_polling_is_seeded_and_never_beats_the_nearest() {
    let random = plan(&["S3", "S5"], Scheme::PerFlowRandom);
    assert_eq!(random, plan(&["S3", "S5"], Scheme::PerFlowRandom));
    assert_eq!(random.requests.len(), 6);
    assert!(random.bytes > plan(&["S3", "S5"], Scheme::PerFlow).bytes);
}

#[test]
fn repair_adds_a_single_request_only_for_a_flow_that_is_not_covered() {
    let (sites, flows) = example(&["S3"]);
    let mut schedule = Schedule::new(Scheme::Mcps.into());
    (0..).zip(sites).for_each(|(switch, site)| schedule.set_site(switch, site, 4));
    schedule.adopt(plan(&["S3"], Scheme::Mcps).requests.iter().map(|request| (request.switch, request.filter)));

    let covered = schedule.place(10, &flows[0], None).unwrap();
    assert_eq!((covered.switch, covered.filter), (2, Filter::Everything));
    let alone = schedule.place(11, &Flow::new([1, 0].map(Hop::at).to_vec()), None).unwrap();
    assert_eq!(schedule.requests(1), [(Filter::Flow(11), 1)]);

    schedule.release(alone.switch, &alone.filter);
    schedule.release(covered.switch, &covered.filter);
    assert_eq!((schedule.requests(1), schedule.requests(2)), (vec![], vec![(Filter::Everything, 0)]));
}
