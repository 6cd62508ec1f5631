//! Idle flows are skipped, and every total is exact in every round all the same.

use cemon_openflow::{Field, FlowMod, Match};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::observing::{address, along, from, install, ip, line, observed, out, rule};
use crate::*;

/// Runs rounds in which `is_busy` says who sends, and checks every total after each. Returns the cost over the floor.
fn rounds(sim: &mut Simulation, tuples: &[FiveTuple], count: u32, mut is_busy: impl FnMut(usize) -> bool) -> f64 {
    let totals = |sim: &Simulation| {
        let of = |flow: Flow| Some((flow.matching.exact(Field::UDP_SRC)? as u16, flow.packets));
        flows(sim, FlowState::Active).into_iter().filter_map(of).collect::<std::collections::BTreeMap<_, _>>()
    };
    let (mut expected, before) = (totals(sim), sim.engine.cost().wire);
    for round in 0..count {
        for (_, &tuple) in tuples.iter().enumerate().filter(|&(index, _)| is_busy(index)) {
            send(sim, tuple, 1);
            *expected.get_mut(&tuple.src_port).unwrap() += 1;
        }
        sim.run_for(sim.engine.config().interval);
        assert!(totals(sim) == expected, "round {round}");
    }
    assert_eq!(faults(sim), []);
    let after = sim.engine.cost().wire;
    (after.polling - before.polling) as f64 / (after.floor - before.floor) as f64
}

fn routed(version: Version, count: u16, interval: Duration) -> (Simulation, Vec<FiveTuple>) {
    let mut config = controller(Scheme::Best);
    (config.idle_timeout, config.interval) = (600, interval);
    let mut sim = abilene(config, version);
    let tuples: Vec<_> =
        (0..count).map(|n| udp(n as usize % 11, (n as usize % 11 + 1 + n as usize / 11 % 10) % 11, n)).collect();
    tuples.iter().for_each(|&tuple| send(&mut sim, tuple, 1));
    sim.run_for(SECOND * 3);
    (sim, tuples)
}

#[test]
fn a_controller_pays_for_the_busy_flows_and_little_more() {
    let (mut sim, tuples) = routed(Version::V1_3, 1000, SECOND);
    let mut random = ChaCha8Rng::seed_from_u64(1);
    assert!(rounds(&mut sim, &tuples, 5, |_| false) < 0.1);
    assert!(rounds(&mut sim, &tuples, 10, |index| index % 10 == 3) < 0.3);
    assert!(rounds(&mut sim, &tuples, 10, |_| random.random_bool(0.1)) < 0.6);
    rounds(&mut sim, &tuples, 20, |_| false);
    assert!((0.95..1.1).contains(&rounds(&mut sim, &tuples, 5, |_| true)));
    rounds(&mut sim, &tuples, 20, |_| false);
    assert!(rounds(&mut sim, &tuples, 5, |_| false) < 0.1);
}

#[test]
fn no_share_of_busy_flows_costs_much_more_than_not_skipping() {
    for version in [Version::V1_0, Version::V1_3] {
        let (mut sim, tuples) = routed(version, 500, SECOND);
        let mut random = ChaCha8Rng::seed_from_u64(2);
        rounds(&mut sim, &tuples, 3, |_| true);
        let plain = rounds(&mut sim, &tuples, 3, |_| true);
        for share in [0.5, 0.01, 0.2, 0.8, 0.3, 0.0] {
            let cost = rounds(&mut sim, &tuples, 10, |_| random.random_bool(share));
            assert!(cost < plain * if share < 0.1 { 0.7 } else { 1.05 }, "{version} {share}: {cost} of {plain}");
        }
    }
}

#[test]
fn the_search_for_waking_flows_keeps_within_the_switches_budget() {
    let interval = SECOND / 5;
    let (mut sim, tuples) = routed(Version::V1_3, 2000, interval);
    let mut random = ChaCha8Rng::seed_from_u64(3);
    for share in [0.0, 0.01, 0.0, 0.05, 0.3, 0.0, 0.002].into_iter().flat_map(|share| [share; 4]) {
        let before: Vec<_> = sim.network.switches.iter().map(|switch| switch.work()).collect();
        rounds(&mut sim, &tuples, 1, |_| random.random_bool(share));
        for (switch, before) in sim.network.switches.iter().zip(before) {
            let dump = Duration::from_nanos(10_000 + 2_250 * switch.rules().count() as u64);
            assert!(switch.work() - before <= dump.max(interval / 50), "{share}: {:?}", switch.work() - before);
        }
    }
}

#[test]
fn an_observer_skips_by_ports_and_prefixes_in_every_version() {
    for &version in Version::ALL {
        let mut sim = observed("0,1", version, Scheme::Best);
        let mut tuples = Vec::new();
        for n in 0..200u16 {
            let dst = address(1) + 1 + u32::from(n);
            let matching = ip().with(Field::IP_PROTO, 17u8).with(Field::IPV4_DST, dst).with(Field::UDP_SRC, n);
            let hop = |switch, input, output| (switch, rule(from(input, Match::clone(&matching)), vec![out(output)]));
            install(&mut sim, [hop(0, 1, 3), hop(1, 3, 1)]);
            tuples.push(FiveTuple { dst: std::net::Ipv4Addr::from_bits(dst).into(), ..udp(0, 1, n) });
            sim.network.place_host(sim.now(), tuples[n as usize].dst, 1, PortNo(1));
        }
        send(&mut sim, tuples[0], 1);
        sim.run_for(SECOND * 8);
        let mut random = ChaCha8Rng::seed_from_u64(4);
        let cost = rounds(&mut sim, &tuples, 20, |index| index % 20 == 0 || random.random_bool(0.01));
        assert!(cost < 0.5, "{version}: {cost}");
    }
}

#[test]
fn a_rule_that_is_reset_while_it_is_skipped_goes_on_counting() {
    let mut sim = line();
    install(&mut sim, (1..30).flat_map(|port| along(port, true)));
    send(&mut sim, udp(0, 2, 1), 10);
    sim.run_for(SECOND * 10);
    let before = polling_bytes(&sim);
    sim.run_for(SECOND * 30);
    assert!(polling_bytes(&sim) - before < 30 * 200);
    install(&mut sim, along(1, true).map(|(switch, rule)| (switch, FlowMod { flags: FlowMod::RESET_COUNTS, ..rule })));
    send(&mut sim, udp(0, 2, 1), 7);
    sim.run_for(SECOND * 2);
    assert_eq!(flows(&sim, FlowState::Active).iter().map(|flow| flow.packets).sum::<u64>(), 17);
}

#[test]
fn a_large_table_is_skipped_within_the_work_of_dumps_however_often_flows_wake() {
    let mut config = controller(Scheme::Best);
    config.idle_timeout = 600;
    let mut sim = abilene(config, Version::V1_3);
    let tuples = Vec::from_iter((0..12_000).map(|port| udp(0, 1, port)));
    for some in tuples.chunks(4_000) {
        some.iter().for_each(|&tuple| sim.network.send(sim.now(), &tuple, 100));
        sim.run_for(SECOND);
    }
    rounds(&mut sim, &tuples, 15, |index| index % 10 == 0);
    let mut random = ChaCha8Rng::seed_from_u64(5);
    for (waking, most) in [(0.0, 0.1), (1e-5, 0.6), (0.01, 1.05)] {
        let before = sim.network.switches[0].work();
        let cost = rounds(&mut sim, &tuples, 20, |index| index % 10 == 0 || random.random_bool(waking));
        let dumps = Duration::from_nanos(20 * (10_000 + 2_250 * 12_002));
        assert!(cost < most && sim.network.switches[0].work() - before <= dumps.mul_f64(1.05), "{waking}: {cost}");
    }
}

#[test]
fn flows_of_one_packet_are_read_without_their_entries() {
    for version in [Version::V1_0, Version::V1_3] {
        let mut sim = abilene(controller(Scheme::Best), version);
        let mut before = Default::default();
        for second in 0..30 {
            before = if second == 20 { polling_bytes(&sim) } else { before };
            (0..100).for_each(|port| send(&mut sim, udp(0, 2, second * 100 + port), 1));
            sim.run_for(SECOND);
            assert!(flows(&sim, FlowState::Active).iter().all(|flow| (flow.packets, flow.bytes) == (1, 100)));
        }
        assert!(polling_bytes(&sim) - before < 10 * 1_000, "{version}: {}", polling_bytes(&sim) - before);
    }
}
