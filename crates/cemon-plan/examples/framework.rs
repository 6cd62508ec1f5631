//! How another measurement framework calls the planner: it describes its switches and flows, asks
//! for a plan, and keeps the plan whole as flows come and go.
//!
//! `cargo run -p cemon-plan --example framework`

use std::time::Duration;

use cemon_plan::{Costs, End, Flow, Link, Options, Policy, Problem, Routes, Schedule, Site, Topology};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Four switches in a line, with hosts on port 1 and the controller attached to the first.
    let mut topology = Topology::default();
    let switches = ["a", "b", "c", "d"].map(|name| topology.add_switch(name));
    for pair in switches.windows(2) {
        topology.add_link(Link::new(End { switch: pair[0], port: Some(3) }, End { switch: pair[1], port: Some(2) }));
    }
    let site = |hops| {
        let mut site = Site::new(Costs::OPENFLOW_1_3);
        site.hops = vec![hops];
        site.work_limit = Some(Duration::from_millis(20));
        site
    };
    let sites: Vec<Site> = topology.hops_to_controller(switches[0]).into_iter().map(site).collect();
    let mut routes = Routes::new(topology, Policy::Hops);
    let mut flow = |from: usize, to: usize| {
        let mut hops = routes.path(switches[from], switches[to], 0)?;
        hops.first_mut()?.in_port = Some(1);
        hops.last_mut()?.out_port = Some(1);
        Some(Flow::new(hops))
    };

    // Only the flows to the last switch are wanted, but the others make replies longer all the same.
    let mut problem = Problem::new(sites.clone());
    for (from, to) in [(0, 3), (0, 3), (0, 3), (2, 3), (2, 3), (3, 0), (0, 1)] {
        let mut flow = flow(from, to).ok_or("no path")?;
        flow.wanted = to == 3;
        problem.add(&flow)?;
    }
    let plan = problem.plan(&Options::default());
    for request in &plan.requests {
        println!(
            "ask switch {} with {:?}: flows {:?}, {} bytes",
            request.switch,
            request.filter,
            request.flows(),
            request.bytes
        );
    }
    println!("{} bytes a round; no plan costs less than {}", plan.bytes, plan.lower_bound);

    let mut schedule = Schedule::new(Options::default());
    (0..).zip(sites).for_each(|(switch, site)| schedule.set_site(switch, site, 7));
    schedule.adopt(plan.requests.iter().map(|request| (request.switch, request.filter)));
    let placement = schedule.place(7, &flow(1, 2).ok_or("no path")?, None).ok_or("no switch can be reached")?;
    println!("a new flow is read at switch {} with {:?}", placement.switch, placement.filter);
    schedule.release(placement.switch, &placement.filter);
    Ok(())
}
