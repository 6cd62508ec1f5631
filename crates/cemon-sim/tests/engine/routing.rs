use cemon_core::LinkConfig;
use cemon_openflow::{Action, Dpid, Field, FlowCommand, FlowMod, Instruction, Match};
use cemon_plan::Policy;

use crate::*;

const VERSIONS: [Version; 2] = [Version::V1_0, Version::V1_3];

#[test]
fn links_are_found_and_a_first_packet_is_delivered_and_counted() {
    for version in VERSIONS {
        let mut sim = abilene(controller(Scheme::Best), version);
        assert_eq!(sim.engine.links().len(), 28);
        send(&mut sim, udp(0, 3, 1), 1);
        sim.run_for(SECOND);
        let [flow] = &flows(&sim, FlowState::Active)[..] else { panic!() };
        assert_eq!((path(flow).len(), flow.packets, flow.bytes, sim.network.delivered()), (4, 1, 100, 1));
        assert_eq!(faults(&sim), []);
    }
}

#[test]
fn ipv6_is_routed_in_13_and_carried_by_the_controller_in_10() {
    for (version, routed) in [(Version::V1_0, 0), (Version::V1_3, 1)] {
        let mut sim = abilene(controller(Scheme::Best), version);
        let flow =
            FiveTuple { src: "2001:db8::1".parse().unwrap(), dst: "2001:db8::2".parse().unwrap(), ..udp(0, 0, 1) };
        sim.network.place_host(sim.now(), flow.src, 0, PortNo(2));
        sim.network.place_host(sim.now(), flow.dst, 5, PortNo(2));
        sim.run_for(SECOND);
        let before = sim.network.delivered();
        send(&mut sim, flow, 3);
        sim.run_for(SECOND);
        assert_eq!((sim.network.delivered() - before, flows(&sim, FlowState::Active).len()), (3, routed));
    }
}

#[test]
fn a_failed_link_reroutes_its_flows_and_their_totals_carry_on() {
    for (version, scheme) in
        VERSIONS.into_iter().flat_map(|version| Scheme::ALL.iter().map(move |&scheme| (version, scheme)))
    {
        let mut sim = abilene(controller(scheme), version);
        send(&mut sim, udp(0, 2, 1), 10);
        sim.run_for(SECOND * 2);
        send(&mut sim, udp(0, 2, 1), 5);
        sim.network.set_link(1, false);
        sim.run_for(SECOND / 5);
        send(&mut sim, udp(0, 2, 1), 20);
        sim.run_for(SECOND * 3);
        let [flow] = &flows(&sim, FlowState::All)[..] else { panic!() };
        assert_eq!(
            (path(flow), flow.packets, sim.network.delivered()),
            (vec![0, 10, 9, 3, 2], 35, 35),
            "{version} {scheme}"
        );
        assert_eq!(sim.network.switches[1].rules().filter(|rule| rule.priority == 100).count(), 0);
        sim.run_for(SECOND * 15);
        assert_eq!(flows(&sim, FlowState::Ended)[0].packets, 35);
    }
}

#[test]
fn packets_since_the_last_reading_are_kept_when_the_plan_turns_to_a_new_rule() {
    for (link, &scheme) in (0..14).flat_map(|link| Scheme::ALL.iter().map(move |scheme| (link, scheme))) {
        let mut sim = abilene(controller(scheme), VERSIONS[link % 2]);
        let pairs = || (0..11).flat_map(|from| (0..11).filter(move |&to| to != from).map(move |to| udp(from, to, 1)));
        pairs().for_each(|flow| send(&mut sim, flow, 1));
        sim.run_for(SECOND * 3);
        pairs().for_each(|flow| send(&mut sim, flow, 2));
        sim.run_for(SECOND / 20);
        sim.network.set_link(link, false);
        sim.run_for(SECOND * 20);
        let totals: Vec<_> = flows(&sim, FlowState::Ended).iter().map(|flow| flow.packets).collect();
        assert_eq!(totals, [3; 110], "link {link}, {scheme}");
    }
}

#[test]
fn weights_and_hashing_choose_other_paths() {
    let mut config = controller(Scheme::Best);
    config.routing = Policy::Weights;
    config.links.push(LinkConfig::new([(Dpid(1), None), (Dpid(2), None)]));
    config.links[0].weight = 5.0;
    let mut sim = abilene(config, Version::V1_3);
    send(&mut sim, udp(0, 1, 1), 1);
    sim.run_for(SECOND);
    assert_eq!(path(&flows(&sim, FlowState::Active)[0]), [0, 10, 1]);

    let mut config = controller(Scheme::Best);
    config.routing = Policy::Ecmp;
    let mut sim = abilene(config, Version::V1_3);
    (0..100).for_each(|port| send(&mut sim, udp(3, 8, port), 1));
    sim.run_for(SECOND);
    let over_atlanta = flows(&sim, FlowState::Active).iter().filter(|flow| path(flow) == [3, 4, 8]).count();
    assert!((30..70).contains(&over_atlanta), "{over_atlanta}");
}

#[test]
fn a_restart_adopts_the_rules_and_can_still_reroute_them() {
    for version in VERSIONS {
        let mut sim = abilene(controller(Scheme::Mcps), version);
        send(&mut sim, udp(5, 2, 1), 10);
        sim.run_for(SECOND * 2);
        let before = flows(&sim, FlowState::Active);
        let mut config = controller(Scheme::Mcps);
        config.secret = 8;
        sim.restart(config);
        send(&mut sim, udp(5, 2, 1), 10);
        sim.run_for(SECOND * 2);
        let [flow] = &flows(&sim, FlowState::All)[..] else { panic!() };
        assert_eq!((&flow.path, &flow.matching, flow.packets), (&before[0].path, &before[0].matching, 20));

        sim.network.set_link(3, false);
        sim.run_for(SECOND);
        send(&mut sim, udp(5, 2, 1), 10);
        sim.run_for(SECOND * 3);
        assert_eq!((flows(&sim, FlowState::All)[0].packets, sim.network.delivered()), (30, 30));
    }
}

#[test]
fn a_restart_with_one_switch_late_leaves_paths_alone() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    [1, 3].into_iter().for_each(|from| send(&mut sim, udp(from, 2, 1), 1));
    sim.run_for(SECOND * 2);
    sim.restart(controller(Scheme::Best));
    sim.disconnect(2);
    sim.run_for(SECOND * 4);
    [1, 3].into_iter().for_each(|from| send(&mut sim, udp(from, 2, 1), 1));
    sim.connect(2);
    sim.run_for(SECOND * 2);
    let found: Vec<_> = flows(&sim, FlowState::All).iter().map(|flow| (path(flow), flow.packets)).collect();
    assert_eq!((found, sim.network.delivered()), (vec![(vec![1, 2], 2), (vec![3, 2], 2)], 4));
}

#[test]
fn a_rule_that_copies_packets_to_the_controller_makes_no_loop() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    let instructions = vec![Instruction::Apply(vec![Action::output(PortNo::CONTROLLER)])];
    let now = sim.now();
    sim.network.switches[0].change(
        now,
        FlowMod { instructions, ..FlowMod::new(FlowCommand::Add, 200, Match::any().with(Field::ETH_TYPE, 0x800u16)) },
    );
    send(&mut sim, udp(0, 2, 1), 1);
    sim.run_for(SECOND * 3);
    assert_eq!(flows(&sim, FlowState::All).iter().map(|flow| flow.packets).collect::<Vec<_>>(), [1]);
}

#[test]
fn the_two_legs_through_a_gateway_are_two_steady_flows() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    let leg = |from: u8, to: u8| {
        let mut frame = Vec::new();
        let ethernet = etherparse::PacketBuilder::ethernet2([2, 0, 10, 0, from, 1], [2, 0, 10, 0, to, 1]);
        ethernet.ipv4([10, 0, 0, 1], [10, 0, 4, 1], 64).udp(1, 9).write(&mut frame, &[]).unwrap();
        frame
    };
    for _ in 0..5 {
        for (from, to) in [(0, 2), (2, 4)] {
            sim.network.inject(sim.now(), from.into(), PortNo(1), &leg(from, to));
            sim.run_for(SECOND);
        }
    }
    let found: Vec<_> = flows(&sim, FlowState::All).iter().map(|flow| (path(flow), flow.packets)).collect();
    assert_eq!(found, [(vec![0, 1, 2], 5), (vec![2, 3, 4], 5)]);
}

#[test]
fn a_host_that_moves_keeps_getting_its_packets() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    send(&mut sim, udp(0, 2, 1), 5);
    sim.run_for(SECOND * 2);
    sim.network.place_host(sim.now(), host(2), 3, PortNo(2));
    sim.run_for(SECOND);
    send(&mut sim, udp(0, 2, 1), 5);
    sim.run_for(SECOND * 3);
    let [flow] = &flows(&sim, FlowState::All)[..] else { panic!() };
    assert_eq!((path(flow).last(), flow.packets, sim.network.delivered()), (Some(&3), 10, 10));
}

#[test]
fn a_rule_deleted_in_mid_path_is_put_back() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    send(&mut sim, udp(0, 2, 1), 5);
    sim.run_for(SECOND * 3);
    for switch in [1, 2] {
        let now = sim.now();
        sim.network.switches[switch].change(now, FlowMod::new(FlowCommand::Delete, 0, Match::any()));
        sim.run_for(SECOND * 2);
        send(&mut sim, udp(0, 2, 1), 5);
        sim.run_for(SECOND * 3);
    }
    let [flow] = &flows(&sim, FlowState::All)[..] else { panic!() };
    assert_eq!((path(flow), flow.packets, sim.network.delivered()), (vec![0, 1, 2], 15, 15));
}

#[test]
fn rules_of_other_programs_are_measured_and_left_alone() {
    for (version, has_monitor) in [(Version::V1_0, true), (Version::V1_3, true), (Version::V1_3, false)] {
        let mut sim = abilene(controller(Scheme::Best), version);
        sim.network.switches[0].has_monitor = has_monitor;
        sim.connect(0);
        sim.run_for(SECOND);
        let matching =
            Match::any().with(Field::ETH_TYPE, 0x800u16).with(Field::IP_PROTO, 17u8).with(Field::UDP_SRC, 77u16);
        let instructions = vec![Instruction::Apply(vec![Action::output(PortNo(2))])];
        let now = sim.now();
        sim.network.switches[0]
            .change(now, FlowMod { instructions, ..FlowMod::new(FlowCommand::Add, 500, matching.clone()) });
        send(&mut sim, udp(0, 2, 77), 4);
        sim.run_for(if has_monitor { SECOND } else { SECOND * 11 });
        let [flow] = &flows(&sim, FlowState::All)[..] else { panic!() };
        assert_eq!((&flow.matching, flow.packets, flow.routed), (&matching, 4, false));

        sim.restart(controller(Scheme::Best));
        sim.run_for(SECOND * 30);
        assert_eq!(sim.network.switches[0].rules().filter(|rule| rule.priority == 500).count(), 1);
    }
}

#[test]
fn a_full_table_is_reported_and_gone_round() {
    for version in VERSIONS {
        let mut sim = abilene(controller(Scheme::Best), version);
        sim.network.switches[1].capacity = 5;
        (0..20).for_each(|port| send(&mut sim, udp(0, 2, port), 1));
        sim.run_for(SECOND * 2);
        assert_eq!((sim.network.delivered(), faults(&sim)), (20, vec![(Fault::TableFull, 1)]));
        assert_eq!(flows(&sim, FlowState::All).len(), 19);
    }
}

#[test]
fn a_flooding_host_is_limited_and_others_are_not() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    (0..8000).for_each(|port| sim.network.send(sim.now(), &udp(0, 1, port), 100));
    (0..2000).for_each(|port| sim.network.send(sim.now(), &udp(4, 5, port), 100));
    sim.run_for(SECOND);
    assert_eq!(faults(&sim), [(Fault::PacketDropped, 3000)]);
    assert_eq!(flows(&sim, FlowState::Active).iter().filter(|flow| path(flow)[0] == 4).count(), 2000);
}
