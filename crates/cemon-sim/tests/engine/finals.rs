//! As controller, one rule of each flow sends its final counters, and every total is exact all the same.

use cemon_core::tasks::{Source, Task};
use cemon_core::{Endpoint, Event, Poll, Purpose};
use cemon_openflow::{Dpid, Field, FlowCommand, FlowMod, FlowStats};

use crate::*;

const VERSIONS: [Version; 2] = [Version::V1_0, Version::V1_3];

fn routed_rules(sim: &Simulation) -> Vec<(usize, FlowStats)> {
    let on = |switch: usize| sim.network.switches[switch].rules().map(move |rule| (switch, rule.clone()));
    (0..11).flat_map(on).filter(|(_, rule)| rule.priority == 100).collect()
}

/// Adds the routed rules of these switches again, changed in some way.
fn overwrite(sim: &mut Simulation, switches: &[usize], change: impl Fn(&mut FlowMod)) {
    for (switch, rule) in routed_rules(sim).into_iter().filter(|(switch, _)| switches.contains(switch)) {
        let FlowStats { cookie, idle_timeout, flags, instructions, priority, matching, .. } = rule;
        let (flags, instructions) = (flags & FlowMod::SEND_FLOW_REMOVED, instructions.to_vec());
        let mut add =
            FlowMod { cookie, idle_timeout, flags, instructions, ..FlowMod::new(FlowCommand::Add, priority, matching) };
        change(&mut add);
        let now = sim.now();
        sim.network.switches[switch].change(now, add);
    }
}

/// Lets all flows end, checks that nothing is left of them, and returns their packets.
fn ended(sim: &mut Simulation) -> Vec<u64> {
    sim.run_for(SECOND * 45);
    assert!(flows(sim, FlowState::Active).is_empty() && routed_rules(sim).is_empty());
    let ended = flows(sim, FlowState::Ended);
    assert!(ended.iter().all(|flow| !flow.tail_unmeasured), "{ended:?}");
    ended.iter().map(|flow| flow.packets).collect()
}

/// Each version and scheme, out of band and in band, with flows polled and not.
fn each_setting() -> impl Iterator<Item = (Simulation, String)> {
    let schemes = VERSIONS.into_iter().flat_map(|version| Scheme::ALL.iter().map(move |&scheme| (version, scheme)));
    let ways = [(Poll::All, None), (Poll::All, Some(Dpid(3))), (Poll::Links, None), (Poll::Links, Some(Dpid(3)))];
    schemes.flat_map(move |it| ways.map(|way| (it, way))).map(|((version, scheme), (poll, in_band))| {
        let mut config = controller(scheme);
        (config.poll, config.controllers) = (poll, Vec::from_iter(in_band));
        let mut sim = abilene(config, version);
        sim.set_hook(check_invariants);
        (sim, format!("{version} {scheme} {poll:?} {in_band:?}"))
    })
}

#[test]
fn a_flow_has_one_flow_removed_message_and_no_rule_is_deleted() {
    for (mut sim, setting) in each_setting() {
        (0..5).for_each(|port| send(&mut sim, udp(0, 3, port), 3));
        sim.run_for(SECOND * 2);
        (0..5).for_each(|port| send(&mut sim, udp(0, 3, port), 4));
        let rules = routed_rules(&sim);
        let asking = rules.iter().filter(|(_, rule)| rule.flags & FlowMod::SEND_FLOW_REMOVED != 0);
        assert_eq!((rules.len(), Vec::from_iter(asking.map(|(switch, _)| *switch))), (20, vec![0; 5]), "{setting}");
        let sent = sim.engine.cost().traffic.on(Purpose::Routing).sent_messages;
        assert_eq!(ended(&mut sim), [7; 5], "{setting}");
        assert_eq!((sim.engine.cost().traffic.on(Purpose::Routing).sent_messages, faults(&sim)), (sent, vec![]));
    }
}

#[test]
fn a_total_is_exact_after_a_reroute() {
    for (mut sim, setting) in each_setting() {
        send(&mut sim, udp(0, 2, 1), 10);
        sim.run_for(SECOND * 2);
        send(&mut sim, udp(0, 2, 1), 5);
        sim.network.set_link(1, false);
        sim.run_for(SECOND / 5);
        send(&mut sim, udp(0, 2, 1), 20);
        assert_eq!((ended(&mut sim), faults(&sim)), (vec![35], vec![]), "{setting}");
    }
}

#[test]
fn a_flow_that_is_rerouted_before_its_first_reading_keeps_its_first_packet() {
    let mut config = controller(Scheme::Best);
    config.controllers = vec![Dpid(2), Dpid(11)];
    let mut sim = abilene(config, Version::V1_3);
    send(&mut sim, udp(0, 2, 1), 1);
    sim.run_for(SECOND / 10);
    sim.network.set_link(0, false);
    sim.run_for(SECOND * 3);
    let [flow] = &flows(&sim, FlowState::Active)[..] else { panic!() };
    assert_eq!((path(flow)[1], flow.packets), (10, 1));
}

#[test]
fn a_total_is_exact_when_the_first_switch_is_lost() {
    for ((mut sim, setting), returns) in
        [false, true].into_iter().flat_map(|it| each_setting().map(move |sim| (sim, it)))
    {
        send(&mut sim, udp(0, 3, 1), 10);
        sim.run_for(SECOND * 2);
        sim.disconnect(0);
        for _ in 0..3 {
            send(&mut sim, udp(0, 3, 1), 5);
            sim.run_for(SECOND);
        }
        sim.run_for(SECOND * 15);
        if returns {
            sim.connect(0);
        }
        assert_eq!(ended(&mut sim), [25], "{setting} {returns}");
    }
}

#[test]
fn rules_that_expire_early_are_put_back_at_once_and_those_that_expire_late_count_nothing_twice() {
    for (idle_timeout, packets) in [(2, vec![15]), (14, vec![10, 5])] {
        let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
        send(&mut sim, udp(0, 3, 1), 10);
        sim.run_for(SECOND);
        overwrite(&mut sim, &Vec::from_iter(1..11), |rule| rule.idle_timeout = idle_timeout);
        sim.run_for(SECOND * if idle_timeout < 10 { 4 } else { 11 });
        send(&mut sim, udp(0, 3, 1), 5);
        sim.run_for(SECOND / 100);
        assert_eq!(sim.network.delivered(), 15);
        let mut totals = ended(&mut sim);
        totals.sort_by(|a, b| b.cmp(a));
        assert_eq!((totals, faults(&sim)), (packets, vec![]));
    }
}

#[test]
fn a_rule_that_is_deleted_just_after_it_was_added_is_put_back() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    send(&mut sim, udp(0, 2, 1), 1);
    sim.run_for(SECOND / 10);
    overwrite(&mut sim, &[1], |rule| rule.command = FlowCommand::DeleteStrict);
    send(&mut sim, udp(0, 2, 1), 1);
    sim.run_for(SECOND / 10);
    assert_eq!((sim.network.delivered(), ended(&mut sim)), (2, vec![2]));
}

#[test]
fn rules_that_all_ask_for_final_counters_and_have_the_label_at_the_end_are_adopted() {
    const LABEL: u64 = 1 << 51;
    for (version, poll) in VERSIONS.into_iter().flat_map(|version| [(version, Poll::All), (version, Poll::Links)]) {
        let mut sim = abilene(controller(Scheme::Best), version);
        send(&mut sim, udp(0, 2, 1), 1);
        sim.run_for(SECOND);
        (0..11).for_each(|switch| sim.disconnect(switch));
        overwrite(&mut sim, &[0, 1, 2], |rule| {
            let label = if rule.cookie >> 49 & 1 == 1 { LABEL } else { 0 };
            (rule.cookie, rule.flags) =
                (rule.cookie & !LABEL | label, FlowMod::SEND_FLOW_REMOVED | FlowMod::RESET_COUNTS);
        });
        send(&mut sim, udp(0, 2, 1), 10);
        let mut config = controller(Scheme::Best);
        config.poll = poll;
        sim.restart(config);
        sim.run_for(SECOND * 3);
        send(&mut sim, udp(0, 2, 1), 5);
        assert_eq!((ended(&mut sim), faults(&sim)), (vec![15], vec![]), "{version} {poll:?}");
    }
}

#[test]
fn a_task_gets_the_final_counters_of_the_rules_under_its_aggregate() {
    for version in VERSIONS {
        let mut config = controller(Scheme::Best);
        config.poll = Poll::Tasks;
        let mut sim = abilene(config, version);
        (0..10).for_each(|port| send(&mut sim, udp(0, 2, port), 1));
        sim.run_for(SECOND * 2);
        let (_, middle) = routed_rules(&sim).into_iter().find(|(switch, _)| *switch == 1).unwrap();
        let port = middle.instructions[0].actions()[0].out_port().unwrap();
        let mut task = Task::default();
        (task.select.link, task.select.protocol) = (Some(Endpoint { dpid: Dpid(2), port }), Some(17));
        sim.engine.add_task(sim.now(), task).unwrap();
        sim.run_for(SECOND * 2);
        for second in 0..20 {
            (5..10).for_each(|port| send(&mut sim, udp(0, 2, port + second * 5), 2));
            if second == 1 {
                // The rule under the aggregate can be the first to end.
                let is_wanted = |rule: &FlowStats| rule.matching.exact(Field::UDP_SRC) == Some(5);
                let (_, rule) = routed_rules(&sim).into_iter().find(|(at, rule)| *at == 1 && is_wanted(rule)).unwrap();
                let now = sim.now();
                sim.network.switches[1].change(now, FlowMod::new(FlowCommand::DeleteStrict, 100, rule.matching));
            }
            sim.run_for(SECOND);
        }
        sim.run_for(SECOND);
        let of_report =
            |event| if let Event::Report(report) = event { Some((report.source, report.packets)) } else { None };
        let reports = Vec::from_iter(sim.take_events().into_iter().filter_map(of_report));
        assert!(reports.iter().all(|&(source, _)| source == Some(Source::Aggregate)), "{version} {reports:?}");
        assert_eq!(reports.iter().map(|(_, packets)| packets).sum::<u64>(), 200);
        assert_eq!(ended(&mut sim).iter().sum::<u64>(), 210, "{version}");
    }
}

#[test]
fn a_flow_shows_what_was_sent_whichever_later_switch_loses_packets() {
    for version in VERSIONS {
        let mut sim = abilene(controller(Scheme::Best), version);
        let tuples = Vec::from_iter((0..330).map(|n| udp(n % 11, (n % 11 + 1 + n / 11 % 10) % 11, n as u16)));
        tuples.iter().for_each(|&tuple| send(&mut sim, tuple, 1));
        sim.run_for(SECOND * 3);
        sim.network.switches.iter_mut().for_each(|switch| switch.loss = 0.2);
        tuples.iter().for_each(|&tuple| send(&mut sim, tuple, 20));
        sim.run_for(SECOND);
        assert!(sim.network.delivered() < 330 * 15);
        let short = flows(&sim, FlowState::Active).into_iter().filter(|flow| flow.packets != 21);
        assert_eq!(Vec::from_iter(short.map(|flow| flow.matching.exact(Field::UDP_SRC))), [], "{version}");
    }
}
