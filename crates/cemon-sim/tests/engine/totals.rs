use std::collections::HashMap;

use cemon_core::{Purpose, Rebuild};
use cemon_openflow::{Action, Dpid, Field, Message, PacketOut};
use cemon_sim::{Generator, TrafficModel};

use crate::*;

/// Runs generated traffic, checks each second that no total has fallen, and at the end that all bytes were counted.
fn run_generated(config: Config, version: Version) -> Simulation {
    let mut sim = abilene(config, version);
    let mut generator = Generator::new(TrafficModel::default(), sim.now()).peekable();
    let mut totals = HashMap::new();
    for _ in 0..30 {
        let end = sim.now() + SECOND;
        while let Some(packet) = generator.next_if(|packet| packet.time < end) {
            sim.send(&packet);
        }
        for flow in flows(&sim, FlowState::All) {
            assert!(totals.insert(flow.id, flow.bytes) <= Some(flow.bytes));
        }
    }
    sim.run_for(SECOND * 15);
    assert_eq!((flows(&sim, FlowState::Active), faults(&sim)), (vec![], vec![]));
    assert_eq!(flows(&sim, FlowState::Ended).iter().map(|flow| flow.packets).sum::<u64>(), sim.network.delivered());
    assert_eq!(
        sim.engine.matrix(Default::default()).iter().map(|pair| pair.packets).sum::<u64>(),
        sim.network.delivered()
    );
    assert_eq!(sim.engine.flow_counts().rules, if version == Version::V1_0 { 11 } else { 22 });
    sim
}

#[test]
fn every_scheme_counts_every_packet_and_the_planners_spend_least() {
    for version in [Version::V1_0, Version::V1_3] {
        let spent = |scheme| run_generated(controller(scheme), version).engine.cost();
        let [best, mcps, per_flow, random, all] =
            [Scheme::Best, Scheme::Mcps, Scheme::PerFlow, Scheme::PerFlowRandom, Scheme::PollAll].map(spent);
        // The baselines also count the few rules that expire between a request and its reply.
        let near = |spent: u64, baseline: u64| (baseline * 98 / 100..=baseline).contains(&spent);
        assert!(
            near(per_flow.paper.polling, per_flow.paper.per_flow) && near(random.paper.polling, random.paper.per_flow)
        );
        assert!(near(all.paper.polling, all.paper.poll_all));
        assert!(near(per_flow.traffic.on(Purpose::Polling).bytes(), per_flow.wire.per_flow));
        assert!(
            mcps.paper.polling < per_flow.paper.polling * 6 / 10 && mcps.paper.polling < all.paper.polling * 6 / 10,
            "{mcps:?}"
        );
        assert!(best.traffic.on(Purpose::Polling).bytes() <= mcps.traffic.on(Purpose::Polling).bytes());
        assert!(version == Version::V1_0 || best.wire.polling < best.wire.floor * 105 / 100, "{best:?}");
    }
}

#[test]
fn plans_are_rebuilt_by_the_clock_or_by_the_share_of_flows_left() {
    let rebuilds = |rebuild| {
        let mut config = controller(Scheme::Mcps);
        (config.rebuild, config.controllers) = (rebuild, vec![Dpid(1), Dpid(6)]);
        run_generated(config, Version::V1_3).engine.plan().rebuilds
    };
    assert_eq!(rebuilds(Rebuild::Every(SECOND * 10)), 6);
    assert!(rebuilds(Rebuild::Ari(0.3)) < rebuilds(Rebuild::Ari(0.9)));
}

/// Passes packets through one switch's rule of the flow and no other, as Open vSwitch does at a rule's birth.
fn pollute(sim: &mut Simulation, switch: usize, packets: u32) {
    let rule = sim.network.switches[switch]
        .rules()
        .find(|rule| rule.matching.exact(Field::UDP_SRC) == Some(1))
        .unwrap()
        .clone();
    let (src, dst) = ([10, 0, 0, 1], [10, 0, 2, 1]);
    let mut data = Vec::new();
    etherparse::PacketBuilder::ethernet2([2; 6], [4; 6])
        .ipv4(src, dst, 64)
        .udp(1, 9)
        .write(&mut data, &[0; 58])
        .unwrap();
    let change = |instructions| {
        let strict = cemon_openflow::FlowMod::new(
            cemon_openflow::FlowCommand::ModifyStrict,
            rule.priority,
            rule.matching.clone(),
        );
        cemon_openflow::FlowMod { instructions, ..strict }
    };
    let now = sim.now();
    sim.network.switches[switch].change(now, change(Vec::new()));
    let out = PacketOut {
        buffer: None,
        in_port: rule.matching.in_port().unwrap(),
        actions: vec![Action::output(PortNo::TABLE)],
        data,
    };
    let mut bytes = Vec::new();
    (0..packets).for_each(|_| Message::PacketOut(out.clone()).encode(Version::V1_3, 0, &mut bytes).unwrap());
    sim.network.control(now, switch, &bytes);
    sim.network.switches[switch].change(now, change(rule.instructions.to_vec()));
}

#[test]
fn a_total_does_not_jump_when_the_plan_moves_between_rules_that_disagree() {
    // The flow 0-1-2 is first read at switch 2. Other flows then make a dump of another switch the better plan.
    for (polluted, attracting, busy) in [(0, 0, false), (0, 0, true), (2, 0, false), (2, 1, true), (1, 1, true)] {
        let mut sim = abilene(controller(Scheme::Mcps), Version::V1_3);
        send(&mut sim, udp(0, 2, 1), 1);
        (0..5).for_each(|port| send(&mut sim, udp(2, 3, 100 + port), 1));
        sim.run_for(SECOND / 10);
        pollute(&mut sim, polluted, 7);
        sim.run_for(SECOND * 2);
        let first = flows(&sim, FlowState::Active).remove(0);
        assert_eq!(first.read_at, Some(Dpid(3)));

        let mut expected = first.packets;
        for second in 0..22 {
            (0..50).for_each(|port| send(&mut sim, udp(attracting, 10, 200 + port), 1));
            let packets = if busy && second < 18 { 10 } else { u32::from(second % 6 == 3 && second < 18) };
            send(&mut sim, udp(0, 2, 1), packets);
            expected += u64::from(packets);
            sim.run_for(SECOND);
            let flow = flows(&sim, FlowState::Active).remove(0);
            assert!(
                (expected - 7.min(expected)..=expected).contains(&flow.packets),
                "{polluted} {busy} {second}: {} of {expected}",
                flow.packets
            );
        }
        let last = flows(&sim, FlowState::Active).remove(0);
        assert_ne!(last.read_at, first.read_at);
        assert_eq!(last.packets, expected, "{polluted} {busy}");
        sim.run_for(SECOND * 15);
        assert_eq!(flows(&sim, FlowState::Ended)[0].packets, expected);
    }
}

#[test]
fn a_flow_is_read_elsewhere_while_its_switch_is_away() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    send(&mut sim, udp(0, 2, 1), 10);
    sim.run_for(SECOND * 2);
    let read_at = flows(&sim, FlowState::Active)[0].read_at.unwrap();
    sim.disconnect(read_at.0 as usize - 1);
    send(&mut sim, udp(0, 2, 1), 10);
    sim.run_for(SECOND);
    assert_eq!(flows(&sim, FlowState::Active)[0].packets, 20);
    sim.connect(read_at.0 as usize - 1);
    send(&mut sim, udp(0, 2, 1), 10);
    sim.run_for(SECOND * 20);
    assert_eq!(flows(&sim, FlowState::All).iter().map(|flow| flow.packets).collect::<Vec<_>>(), [30]);
}
