//! Random rule sets: whatever is joined must count the same.

use std::collections::BTreeMap;

use cemon_core::view::RuleSelection;
use cemon_openflow::{Action, Field, FlowCommand, FlowMod, Instruction, Match};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::observing::{address, ip, observed, out, set};
use crate::*;

/// A triangle with a tail: the ports towards each other switch.
const LINKS: &str = "0,1\n1,2\n0,2\n2,3";
const NEIGHBOURS: [&[(u32, usize, u32)]; 4] =
    [&[(3, 1, 3), (4, 2, 4)], &[(3, 0, 3), (4, 2, 3)], &[(3, 1, 4), (4, 0, 4), (5, 3, 3)], &[(3, 2, 5)]];

fn headers(random: &mut ChaCha8Rng, detail: f64) -> Match {
    let mut matching = ip().with(Field::IP_PROTO, 17u8);
    for field in [Field::IPV4_SRC, Field::IPV4_DST] {
        if random.random_bool(detail) {
            matching = matching.with_masked(
                field,
                address(random.random_range(0..4)),
                if random.random_bool(0.85) { u32::MAX } else { !0x1ff },
            );
        }
    }
    if random.random_bool(detail) { matching.with(Field::UDP_SRC, random.random_range(0..3u16)) } else { matching }
}

fn rewrite(random: &mut ChaCha8Rng) -> Vec<Action> {
    match random.random_range(0..25) {
        0 => vec![set(Field::IPV4_DST, address(random.random_range(0..4)))],
        1 => vec![set(Field::IPV4_SRC, address(random.random_range(0..4)))],
        2 => vec![set(Field::UDP_SRC, random.random_range(0..3))],
        3 | 4 => vec![Action::PushVlan(0x8100), set(Field::VLAN_VID, 0x1001)],
        5 => vec![Action::PopVlan],
        _ => vec![],
    }
}

/// Rules along a random walk, which are often fit to join, with slips here and there.
fn walk(random: &mut ChaCha8Rng) -> Vec<(usize, FlowMod)> {
    let (mut switch, mut in_port, mut matching) = (random.random_range(0..4), 1, headers(random, 0.93));
    let (with_ports, mut rules) = (random.random_bool(0.5), Vec::new());
    for hops_left in (0..random.random_range(2..5)).rev() {
        let &(port, next, next_port) = NEIGHBOURS[switch].choose(random).unwrap();
        let own = if random.random_bool(0.1) { headers(random, 0.6) } else { matching.clone() };
        let own = if with_ports == random.random_bool(0.9) { own.with(Field::IN_PORT, in_port) } else { own };
        let mut rule = FlowMod::new(FlowCommand::Add, random.random_range(1..2000), own);
        if random.random_bool(0.2) {
            let first = if random.random_bool(0.5) {
                rule.matching.clone()
            } else {
                Match::any().with(Field::IN_PORT, in_port)
            };
            rules.push((
                switch,
                FlowMod {
                    instructions: vec![Instruction::GotoTable(1)],
                    ..FlowMod::new(FlowCommand::Add, rule.priority, first)
                },
            ));
            rule.table = 1;
        }
        let mut actions = rewrite(random);
        actions.iter().for_each(|action| {
            if let Action::SetField(new) = action {
                new.fields().for_each(|field| matching.set(field))
            }
        });
        actions.push(match random.random_range(0..40) {
            0 => Action::output(PortNo::FLOOD),
            1 => Action::Group(1),
            _ => out(if hops_left == 0 { 1 } else { port }),
        });
        rule.instructions = vec![Instruction::Apply(actions)];
        rules.push((switch, rule));
        (switch, in_port) = (next, next_port);
    }
    rules
}

/// Each rule's packets, by switch, table, priority and match.
fn counters(sim: &Simulation) -> BTreeMap<(u64, u8, u16, Match), u64> {
    let rules = sim.network.switches.iter().flat_map(|switch| switch.rules().map(|rule| (switch.dpid().0, rule)));
    rules
        .map(|(dpid, rule)| ((dpid, rule.table, rule.priority, rule.matching.clone()), rule.packets.unwrap()))
        .collect()
}

fn send_everything(sim: &mut Simulation) {
    for (from, to, port) in (0..4).flat_map(|from| (0..4).flat_map(move |to| (0..3).map(move |port| (from, to, port))))
    {
        sim.network.send(sim.now(), &udp(from, to, port), 100);
    }
}

#[test]
fn no_total_falls_while_rules_change_faster_than_flows_settle() {
    for seed in 0..150 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut sim = observed(LINKS, Version::V1_3, Scheme::Best);
        let (pool, mut totals) = ((0..5).flat_map(|_| walk(random)).collect::<Vec<_>>(), BTreeMap::new());
        for _ in 0..200 {
            let (now, (switch, rule)) = (sim.now(), pool.choose(random).unwrap().clone());
            let command = if random.random_bool(0.7) { FlowCommand::Add } else { FlowCommand::DeleteStrict };
            sim.network.switches[switch].change(now, FlowMod { command, flags: random.random_range(0..2), ..rule });
            if random.random_bool(0.02) {
                sim.connect(random.random_range(0..4));
            }
            let (from, to, port) = (random.random_range(0..4), random.random_range(0..4), random.random_range(0..3));
            sim.network.send(now, &udp(from, to, port), 100);
            sim.run_for(SECOND.mul_f64(random.random::<f64>().powi(3)));
            for flow in flows(&sim, FlowState::All) {
                assert!(totals.insert(flow.id, flow.bytes) <= Some(flow.bytes), "seed {seed}: {flow:?}");
            }
        }
        sim.run_for(SECOND * 5);
        let rules: usize = flows(&sim, FlowState::Active).iter().map(|flow| flow.rules).sum();
        assert_eq!((rules, sim.engine.flow_counts().rules), (counters(&sim).len(), rules as u64), "seed {seed}");
    }
}

#[test]
fn rules_that_are_joined_count_the_same() {
    let (mut joined_and_busy, mut loops) = (0, 0);
    for seed in 0..1500 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut sim = observed(LINKS, Version::V1_3, Scheme::Best);
        for switch in &mut sim.network.switches {
            switch.groups.insert(1, vec![[rewrite(random), vec![out(3)]].concat(), vec![out(2)]]);
        }
        let mut installed = Vec::new();
        for _ in 0..3 {
            let now = sim.now();
            if let Some((switch, rule)) = installed.choose(random).cloned() {
                sim.network.switches[switch as usize]
                    .change(now, FlowMod { command: FlowCommand::DeleteStrict, ..rule });
            }
            for (switch, rule) in (0..2).flat_map(|_| walk(random)) {
                sim.network.switches[switch].change(now, rule.clone());
                installed.push((switch as u32, rule));
            }
            // Packets before and after the rules have settled show where sources enter.
            send_everything(&mut sim);
            sim.run_for(SECOND * 3);
            send_everything(&mut sim);
            sim.run_for(SECOND * 14);
            let before = (
                counters(&sim),
                flows(&sim, FlowState::Active),
                sim.engine.rules(&RuleSelection::default(), 0, usize::MAX),
            );
            send_everything(&mut sim);
            sim.run_for(SECOND * 4);
            let after = counters(&sim);
            // The emulated network cuts a forwarding loop short, which is loss.
            if after.values().any(|&packets| packets > 1000) {
                loops += 1;
                break;
            }
            assert_eq!(before.2.len(), after.len());
            let line = |r: &cemon_core::view::Rule| {
                format!(
                    "{:?} s{} t{} p{} {} {:?}\n",
                    r.flow,
                    r.switch.0 - 1,
                    r.table,
                    r.priority,
                    r.matching,
                    r.instructions
                )
            };
            let listing: String = before.2.iter().map(line).collect();
            for flow in flows(&sim, FlowState::Active) {
                let rules = before.2.iter().filter(|rule| rule.flow == Some(flow.id));
                let key =
                    |rule: &cemon_core::view::Rule| (rule.switch.0, rule.table, rule.priority, rule.matching.clone());
                let counted: Vec<u64> = rules.clone().map(|rule| after[&key(rule)] - before.0[&key(rule)]).collect();
                assert!(
                    counted.iter().all(|&packets| packets == counted[0]),
                    "seed {seed}: {counted:?} in {flow:?}\n{listing}"
                );
                let earlier = before.1.iter().find(|earlier| earlier.id == flow.id).unwrap();
                assert_eq!(flow.packets - earlier.packets, counted[0], "seed {seed}: {flow:?}\n{listing}");
                joined_and_busy += u32::from(counted.len() > 1 && counted[0] > 0);
            }
        }
    }
    assert!(joined_and_busy > 1000 && loops < 500, "{joined_and_busy} {loops}");
}
