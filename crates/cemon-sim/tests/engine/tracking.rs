//! Events are asked for only while they pay, and nothing costs much more than dumping every table.

#[path = "../../examples/shapes/case.rs"]
mod case;

use cemon_core::Purpose;
use cemon_openflow::{Field, FlowCommand, FlowMod};
use cemon_sim::topologies::ring;

use self::case::{Case, Router};
use crate::observing::{along, install, ip, line, out, rule};
use crate::*;

fn tracking(sim: &Simulation) -> cemon_core::Spent {
    sim.engine.cost().traffic.on(Purpose::Tracking)
}

#[test]
fn no_life_and_no_share_of_busy_flows_costs_much_more_than_poll_all() {
    let routers = [Router::Other { asks_for_finals: false }, Router::Other { asks_for_finals: true }, Router::CeMon];
    for (version, router) in
        [Version::V1_0, Version::V1_3].into_iter().flat_map(|it| routers.map(|router| (it, router)))
    {
        for (flows, life, busy) in [(2, 0.1, 1.0), (20, 1.0, 1.0), (20, 1.0, 0.0), (60, 10.0, 1.0), (60, 3_600.0, 0.5)]
        {
            let case = Case { topology: &ring(2, 0), version, router, flows, life, busy, same: false };
            let [spent, dumps] = case.run(Scheme::Best);
            let poll_all = if router == Router::CeMon { case.run(Scheme::PollAll)[0] } else { dumps };
            assert!(spent as f64 <= 1.02 * poll_all as f64, "{spent} of {poll_all}: {case:?}");
        }
    }
}

#[test]
fn a_busy_controller_counts_the_rules_instead_of_monitoring_them_and_still_finds_another_programs() {
    for version in [Version::V1_0, Version::V1_3] {
        let mut sim = abilene(controller(Scheme::Best), version);
        let run = |sim: &mut Simulation, seconds: std::ops::Range<u16>| {
            for second in seconds {
                (0..100).for_each(|port| send(sim, udp(0, 2, second * 100 + port), 1));
                sim.run_for(SECOND);
            }
            Vec::from_iter(sim.engine.switches().iter().take(3).map(|switch| switch.flow_monitor))
        };
        assert_eq!(run(&mut sim, 0..12), [false; 3]);
        let before = tracking(&sim).received_messages;
        run(&mut sim, 12..22);
        assert_eq!(tracking(&sim).received_messages - before, 10 * (100 + 3 * 2), "{version}");

        install(&mut sim, [(1, rule(ip().with(Field::IP_PROTO, 6u8), vec![out(1)]))]);
        run(&mut sim, 22..24);
        assert_eq!(flows(&sim, FlowState::Active).iter().filter(|flow| !flow.routed).count(), 1, "{version}");
        assert_eq!(run(&mut sim, 24..26), [false, true, false]);
        sim.run_for(SECOND * 2);
        assert!(sim.engine.switches().iter().all(|switch| switch.flow_monitor) && faults(&sim).is_empty());
    }
}

#[test]
fn an_observer_takes_final_counters_only_where_flows_are_read() {
    let mut sim = line();
    let rules = |port| along(port, true).map(|(switch, rule)| (switch, FlowMod { flags: 1, ..rule }));
    let delete = |(switch, rule)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule });
    install(&mut sim, (0..300).flat_map(rules));
    let mut messages = Vec::new();
    for ports in [0..20, 20..40] {
        sim.run_for(SECOND * 4);
        let before = tracking(&sim).received_messages;
        for port in ports {
            send(&mut sim, udp(0, 2, port), 3);
            install(&mut sim, rules(port).map(delete));
            sim.run_for(SECOND / 50);
        }
        messages.push(tracking(&sim).received_messages - before);
    }
    sim.run_for(SECOND * 4);
    // The monitor reports each rule's end.
    assert_eq!(messages, [20 * (3 + 3), 20 * (3 + 1)]);
    let ended = flows(&sim, FlowState::Ended);
    assert_eq!(Vec::from_iter(ended.iter().map(|flow| (flow.packets, flow.tail_unmeasured))), [(3, false); 40]);

    // A flow that begins in the middle is read there.
    let [_, middle, _] = rules(1000);
    let middle = (1, FlowMod { matching: middle.1.matching.clone().with(Field::IN_PORT, 2u32), ..middle.1 });
    install(&mut sim, [middle.clone()]);
    sim.run_for(SECOND * 2);
    sim.network.place_host(sim.now(), host(0), 1, PortNo(2));
    send(&mut sim, udp(0, 2, 1000), 5);
    install(&mut sim, [delete(middle)]);
    sim.run_for(SECOND * 4);
    assert!(flows(&sim, FlowState::Ended).iter().any(|flow| flow.packets == 5 && !flow.tail_unmeasured));
}
