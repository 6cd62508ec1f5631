//! Observer mode beside a scripted controller.

use cemon_core::{Apart, LinkConfig, Purpose};
use cemon_openflow::{Action, Field, FlowCommand, FlowMod, Instruction, Match};
use cemon_plan::input::read_topology;

use crate::*;

/// Switches in a line or as given, with hosts on ports 1 and 2 and links from port 3 on, in the order of `links`.
pub(crate) fn observed(links: &str, version: Version, scheme: Scheme) -> Simulation {
    let network = Network::new(&read_topology(format!("a,b\n{links}").as_bytes()).unwrap().topology, version, 2);
    let mut config = Config::default();
    config.scheme = scheme;
    config.links = network.links().map(|ends| LinkConfig::new(ends.map(|(dpid, port)| (dpid, Some(port))))).collect();
    let mut sim = Simulation::new(config, network);
    (0..sim.network.switches.len())
        .for_each(|switch| sim.network.place_host(Default::default(), host(switch), switch, PortNo(1)));
    sim.run_for(SECOND / 2);
    sim
}

pub(crate) fn line() -> Simulation {
    observed("0,1\n1,2", Version::V1_3, Scheme::Best)
}

pub(crate) fn ip() -> Match {
    Match::any().with(Field::ETH_TYPE, 0x800u16)
}

pub(crate) fn address(switch: usize) -> u32 {
    0x0a00_0001 | (switch as u32) << 8
}

fn tuple(port: u16) -> Match {
    ip().with(Field::IP_PROTO, 17u8)
        .with(Field::IPV4_SRC, address(0))
        .with(Field::IPV4_DST, address(2))
        .with(Field::UDP_SRC, port)
}

pub(crate) fn from(port: u32, matching: Match) -> Match {
    matching.with(Field::IN_PORT, port)
}

pub(crate) fn out(port: u32) -> Action {
    Action::output(PortNo(port))
}

pub(crate) fn set(field: Field, value: u32) -> Action {
    Action::SetField(Match::any().with(field, value).into())
}

pub(crate) fn rule(matching: Match, actions: Vec<Action>) -> FlowMod {
    FlowMod { instructions: vec![Instruction::Apply(actions)], ..FlowMod::new(FlowCommand::Add, 10, matching) }
}

pub(crate) fn install(sim: &mut Simulation, rules: impl IntoIterator<Item = (usize, FlowMod)>) {
    let now = sim.now();
    rules.into_iter().for_each(|(switch, rule)| _ = sim.network.switches[switch].change(now, rule));
}

/// The rules of a flow from the first switch of the line to the last.
pub(crate) fn along(port: u16, with_ports: bool) -> [(usize, FlowMod); 3] {
    let hops = [(0, 1, 3), (1, 3, 4), (2, 3, 1)];
    hops.map(|(switch, input, output)| {
        (switch, rule(if with_ports { from(input, tuple(port)) } else { tuple(port) }, vec![out(output)]))
    })
}

/// Each active flow's path, packets, and why it goes no further.
fn found(sim: &mut Simulation) -> Vec<(Vec<u64>, u64, Apart)> {
    sim.run_for(SECOND * 6);
    let mut found: Vec<_> =
        flows(sim, FlowState::Active).iter().map(|flow| (path(flow), flow.packets, flow.apart)).collect();
    found.sort_by_key(|(path, packets, _)| (path.clone(), *packets));
    found
}

#[test]
fn rules_that_are_alike_are_one_flow_in_every_version_and_end_as_one() {
    for (&version, with_ports) in Version::ALL.iter().flat_map(|version| [(version, true), (version, false)]) {
        let mut sim = observed("0,1\n1,2", version, Scheme::Best);
        install(&mut sim, (1..30).flat_map(|port| along(port, with_ports)));
        send(&mut sim, udp(0, 2, 1), 5);
        assert_eq!(found(&mut sim)[27..], [(vec![0, 1, 2], 0, Apart::Leaves), (vec![0, 1, 2], 5, Apart::Leaves)]);
        for (switch, rule) in along(1, with_ports) {
            install(&mut sim, [(switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule })]);
            sim.run_for(SECOND / 4);
        }
        assert_eq!(found(&mut sim).len(), 28);
        let [ended] = &flows(&sim, FlowState::Ended)[..] else { panic!() };
        assert_eq!(
            (path(ended), ended.packets, ended.tail_unmeasured, ended.assumed),
            (vec![0, 1, 2], 5, true, !with_ports)
        );
    }
}

#[test]
fn a_list_of_ports_may_take_several_messages() {
    let network = Network::new(&read_topology(b"a,b\n0,1").unwrap().topology, Version::V1_3, 1500);
    let mut sim = Simulation::new(Config::default(), network);
    sim.run_for(SECOND);
    assert_eq!(Vec::from_iter(sim.engine.switches().iter().map(|switch| switch.ports.len())), [1501; 2]);
}

#[test]
fn a_source_that_enters_in_mid_path_shortens_the_flow() {
    let mut sim = line();
    sim.network.place_host(sim.now(), host(0), 1, PortNo(2));
    install(&mut sim, along(1, false));
    sim.run_for(SECOND);
    send(&mut sim, udp(0, 2, 1), 5);
    assert_eq!(found(&mut sim), [(vec![0], 0, Apart::Unproven), (vec![1, 2], 5, Apart::Leaves)]);
}

#[test]
fn a_source_that_moves_on_and_sends_once_shortens_the_flow_however_near_a_sweep_that_is() {
    for (&scheme, tenths) in Scheme::ALL.iter().flat_map(|scheme| (0..30).map(move |tenths| (scheme, tenths))) {
        let mut sim = observed("0,1\n1,2", Version::V1_3, scheme);
        let mut config = sim.engine.config().clone();
        (config.sweep, config.blind_sweep) = (SECOND * 3, SECOND * 3);
        sim.restart(config);
        install(&mut sim, along(1, false));
        sim.run_for(SECOND * 12);
        send(&mut sim, udp(0, 2, 1), 10);
        sim.run_for(SECOND * 8 + SECOND / 10 * tenths);
        sim.network.place_host(sim.now(), host(0), 1, PortNo(2));
        send(&mut sim, udp(0, 2, 1), 2);
        sim.run_for(SECOND * 20);
        let paths = Vec::from_iter(found(&mut sim).into_iter().map(|(path, packets, _)| (path, packets)));
        assert_eq!(paths, [(vec![0], 10), (vec![1, 2], 12)], "{scheme} {tenths}");
    }
}

#[test]
fn a_rule_that_merges_or_shadows_parts_the_flow_until_it_goes() {
    let merging = (0, rule(from(2, ip()), vec![out(3)]));
    let shadowing = (1, FlowMod { priority: 99, ..rule(ip().with(Field::IP_DSCP, 5u8), vec![]) });
    for (other, why) in [(merging, Apart::Merges), (shadowing, Apart::Splits)] {
        let mut sim = line();
        install(&mut sim, along(1, true));
        send(&mut sim, udp(0, 2, 1), 5);
        assert_eq!(found(&mut sim), [(vec![0, 1, 2], 5, Apart::Leaves)]);
        install(&mut sim, [other.clone()]);
        send(&mut sim, udp(0, 2, 1), 2);
        let parted = found(&mut sim);
        assert!(
            parted.len() == 3
                && parted.contains(&(vec![0], 7, why))
                && parted.contains(&(vec![1, 2], 7, Apart::Leaves)),
            "{parted:?}"
        );
        install(&mut sim, [(other.0, FlowMod { command: FlowCommand::DeleteStrict, ..other.1 })]);
        send(&mut sim, udp(0, 2, 1), 1);
        assert_eq!(found(&mut sim), [(vec![0, 1, 2], 8, Apart::Leaves)]);
    }
}

#[test]
fn a_join_does_not_credit_a_flow_with_what_a_merging_rule_counted_before() {
    let mut sim = line();
    let other = rule(from(2, ip()), vec![out(3)]);
    let [first, ..] = along(1, true);
    install(&mut sim, [first, (0, other.clone()), (1, rule(from(3, ip()), vec![out(1)]))]);
    sim.network.place_host(sim.now(), host(5), 0, PortNo(2));
    send(&mut sim, udp(5, 2, 1), 9);
    send(&mut sim, udp(0, 2, 1), 1);
    assert_eq!(found(&mut sim).len(), 3);
    install(&mut sim, [(0, FlowMod { command: FlowCommand::DeleteStrict, ..other })]);
    assert_eq!(found(&mut sim), [(vec![0, 1], 1, Apart::Leaves)]);
    send(&mut sim, udp(0, 2, 1), 1);
    assert_eq!((found(&mut sim)[0].1, sim.engine.matrix(Default::default())[0].packets), (2, 2));
}

#[test]
fn a_tagged_flow_keeps_its_total_when_its_first_rule_is_replaced() {
    let mut sim = line();
    let mut rules = along(1, true);
    rules[0].1.instructions = vec![Instruction::Apply(vec![Action::PushVlan(0x8100), out(3)])];
    install(&mut sim, rules.clone());
    send(&mut sim, udp(0, 2, 1), 5);
    found(&mut sim);
    install(&mut sim, [(0, FlowMod { command: FlowCommand::DeleteStrict, ..rules[0].1.clone() }), rules[0].clone()]);
    send(&mut sim, udp(0, 2, 1), 2);
    assert_eq!(found(&mut sim), [(vec![0, 1, 2], 7, Apart::Leaves)]);
    assert_eq!(flows(&sim, FlowState::All).iter().map(|flow| flow.bytes).collect::<Vec<_>>(), [700]);
}

#[test]
fn the_same_filter_on_every_switch_does_not_part_a_flow() {
    let mut sim = line();
    install(&mut sim, along(1, true));
    install(
        &mut sim,
        (0..3).map(|switch| (switch, FlowMod { priority: 99, ..rule(ip().with(Field::IP_DSCP, 5u8), vec![]) })),
    );
    assert!(found(&mut sim).contains(&(vec![0, 1, 2], 0, Apart::Leaves)));
}

#[test]
fn a_flow_is_followed_through_a_tag_a_rewrite_and_two_tables() {
    let mut sim = line();
    let tagged = tuple(1).with(Field::VLAN_VID, 0x1007u16);
    let rewritten = tuple(1).with(Field::IPV4_DST, address(9));
    install(
        &mut sim,
        [
            (0, rule(from(1, tuple(1)), vec![Action::PushVlan(0x8100), set(Field::VLAN_VID, 0x1007), out(3)])),
            (
                1,
                FlowMod {
                    instructions: vec![Instruction::GotoTable(1)],
                    ..FlowMod::new(FlowCommand::Add, 0, Match::any())
                },
            ),
            (
                1,
                FlowMod {
                    table: 1,
                    ..rule(from(3, tagged), vec![Action::PopVlan, set(Field::IPV4_DST, address(9)), out(4)])
                },
            ),
            (2, rule(from(3, rewritten), vec![out(1)])),
        ],
    );
    send(&mut sim, udp(0, 2, 1), 5);
    assert_eq!(found(&mut sim), [(vec![0, 1, 2], 5, Apart::Leaves), (vec![1], 5, Apart::Splits)]);
    assert_eq!(flows(&sim, FlowState::Active).iter().find(|flow| flow.rules == 3).unwrap().bytes, 500);
}

#[test]
fn groups_meters_and_floods_end_a_flow() {
    let metered = vec![Instruction::Meter(1), Instruction::Apply(vec![out(3)])];
    let apply = |action| vec![Instruction::Apply(vec![action])];
    for (instructions, why) in [
        (apply(Action::Group(1)), Apart::Group),
        (metered, Apart::Metered),
        (apply(Action::output(PortNo::FLOOD)), Apart::Copies),
    ] {
        let mut sim = line();
        sim.network.switches[0].groups.insert(1, vec![vec![out(3)]]);
        let mut rules = along(1, true);
        rules[0].1.instructions = instructions;
        install(&mut sim, rules.into_iter().chain(along(2, true)));
        send(&mut sim, udp(0, 2, 1), 5);
        assert_eq!(
            found(&mut sim),
            [(vec![0], 5, why), (vec![0, 1, 2], 0, Apart::Leaves), (vec![1, 2], 5, Apart::Leaves)]
        );
    }
}

#[test]
fn a_flow_that_its_controller_moves_keeps_its_id_and_total() {
    let mut sim = observed("0,1\n1,2\n0,2", Version::V1_3, Scheme::Best);
    install(&mut sim, along(1, true));
    send(&mut sim, udp(0, 2, 1), 5);
    found(&mut sim);
    let id = flows(&sim, FlowState::Active)[0].id;
    let moved = FlowMod { command: FlowCommand::ModifyStrict, ..rule(from(1, tuple(1)), vec![out(4)]) };
    install(&mut sim, [(2, rule(from(4, tuple(1)), vec![out(1)])), (0, moved)]);
    sim.run_for(SECOND / 20);
    install(
        &mut sim,
        along(1, true)
            .into_iter()
            .skip(1)
            .map(|(switch, rule)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule })),
    );
    send(&mut sim, udp(0, 2, 1), 5);
    assert_eq!(found(&mut sim), [(vec![0, 2], 10, Apart::Leaves)]);
    assert_eq!(flows(&sim, FlowState::All).iter().map(|flow| flow.id).collect::<Vec<_>>(), [id]);
}

#[test]
fn under_churn_no_thirty_rounds_cost_much_more_than_dumping_everything() {
    // Rules that come and go between two rounds, from none to far more than the tables hold.
    for (churn, reported) in [(0, false), (20, false), (60, true), (1000, false), (1000, true)] {
        let spent = |scheme| {
            let mut sim = observed("0,1\n1,2", Version::V1_3, scheme);
            install(&mut sim, (0..100).flat_map(|port| along(port, true)));
            let round = |round: u32| {
                for port in (1000..1000 + churn).filter(|_| (20..110).contains(&round)) {
                    let flags = u16::from(reported && scheme == Scheme::Best);
                    install(&mut sim, along(port, true).map(|(switch, rule)| (switch, FlowMod { flags, ..rule })));
                    install(
                        &mut sim,
                        along(port, true)
                            .map(|(switch, rule)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule })),
                    );
                    sim.run_for(SECOND / 2 / churn.into());
                }
                sim.run_until(cemon_core::Time::ZERO + SECOND * (round + 1) + SECOND / 4);
                let traffic = sim.engine.cost().traffic;
                traffic.total().bytes() - traffic.on(Purpose::Session).bytes()
            };
            (0..260).map(round).collect::<Vec<_>>()
        };
        let (ours, all) = (spent(Scheme::Best), spent(Scheme::PollAll));
        let ratios: Vec<f64> =
            (30..260).map(|end| (ours[end] - ours[end - 30]) as f64 / (all[end] - all[end - 30]) as f64).collect();
        assert!(ratios.iter().all(|&ratio| ratio <= 1.05), "{churn}: {ratios:?}");
        assert!(ratios[229] < 0.4, "{churn}: {}", ratios[229]);
    }
}

#[test]
fn the_matrix_counts_once_when_a_path_turns_away_and_back() {
    let mut sim = observed("0,1\n1,2\n0,2", Version::V1_3, Scheme::Best);
    let [first, second, last] = along(1, true);
    install(&mut sim, [first.clone(), second.clone(), last.clone()]);
    let gone = |(switch, rule)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule });
    let turned = |port| (0, FlowMod { command: FlowCommand::ModifyStrict, ..rule(from(1, tuple(1)), vec![out(port)]) });
    let direct = (2, rule(from(4, tuple(1)), vec![out(1)]));
    let changes = [
        vec![],
        vec![direct.clone(), turned(4)],
        vec![gone(second.clone()), gone(last.clone())],
        vec![second, last, turned(3)],
        vec![gone(direct)],
    ];
    for (step, change) in (1..).zip(changes) {
        install(&mut sim, change);
        sim.run_for(SECOND * 4);
        send(&mut sim, udp(0, 2, 1), 10);
        sim.run_for(SECOND * 4);
        let packets = [sim.engine.matrix(Default::default())[0].packets, flows(&sim, FlowState::Active)[0].packets];
        assert_eq!(packets, [step * 10; 2]);
    }
}

#[test]
fn a_switch_that_stays_away_ends_its_flows_and_counts_nothing_twice_if_it_returns() {
    let mut sim = line();
    let [_, _, last] = along(1, true);
    install(&mut sim, [(2, rule(from(1, tuple(1)), vec![out(2)])), last]);
    let totals = |sim: &Simulation, state| {
        Vec::from_iter(flows(sim, state).iter().map(|flow| flow.packets).filter(|&it| it > 0))
    };
    let send_some = |sim: &mut Simulation, count| {
        sim.network.place_host(sim.now(), host(0), 2, PortNo(1));
        send(sim, udp(0, 2, 1), count);
        sim.run_for(SECOND * 2);
    };
    send_some(&mut sim, 5);
    sim.disconnect(2);
    sim.run_for(SECOND * 25);
    assert_eq!(totals(&sim, FlowState::Active), [5]);
    sim.run_for(SECOND * 7);
    assert!(flows(&sim, FlowState::Active).is_empty());
    assert!(flows(&sim, FlowState::Ended).iter().all(|flow| flow.tail_unmeasured));
    send_some(&mut sim, 3);
    sim.connect(2);
    sim.run_for(SECOND * 2);
    assert_eq!(totals(&sim, FlowState::All), [5, 3]);
    assert_eq!(sim.engine.matrix(Default::default())[0].packets, 8);
}
