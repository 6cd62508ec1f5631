//! Three instances of a cluster, in virtual time.

use cemon_core::{LinkConfig, Purpose};
use cemon_sim::Cluster;

use crate::chaos::{Ends, rules_of};
use crate::*;

const FLOWS: [Ends; 6] = [(0, 2), (3, 9), (10, 4), (5, 1), (7, 8), (6, 0)];

fn cluster(mode: Mode) -> Cluster {
    let (mut config, network) = (controller(Scheme::Best), Network::new(&topologies::abilene(), Version::V1_3, 2));
    config.mode = mode;
    let links = network.links().filter(|_| mode == Mode::Observer);
    config.links = links.map(|ends| LinkConfig::new(ends.map(|(dpid, port)| (dpid, Some(port))))).collect();
    let mut cluster = Cluster::new(config, network, check_invariants);
    (0..3).for_each(|number| cluster.start(number));
    cluster.agree();
    cluster.run_for(SECOND * 2);
    let now = cluster.now();
    (0..11).for_each(|switch| cluster.network.place_host(now, host(switch), switch, PortNo(1)));
    for (ends, port) in FLOWS.into_iter().flat_map(|ends| (0..5).map(move |port| (ends, port))) {
        let rules = rules_of(&cluster.network, &udp(ends.0, ends.1, port), ends).into_iter();
        rules
            .filter(|_| mode == Mode::Observer)
            .for_each(|(at, rule)| _ = cluster.network.switches[at].change(now, rule));
    }
    cluster.run_for(SECOND * 2);
    cluster
}

/// Sends a packet of each of 30 flows every second, and counts them in `sent`.
fn talk(cluster: &mut Cluster, seconds: u64, sent: &mut u64) {
    for _ in 0..seconds {
        FLOWS.iter().for_each(|&(from, to)| (0..5).for_each(|port| cluster.send(&udp(from, to, port), 100)));
        cluster.run_for(SECOND);
    }
    *sent += seconds;
}

fn assert_exact(cluster: &mut Cluster, sent: u64) {
    cluster.run_for(SECOND * 4);
    for (number, engine) in cluster.engines() {
        let totals =
            Vec::from_iter(engine.flows(&FlowState::All.into(), 0, usize::MAX).iter().map(|flow| flow.packets));
        assert_eq!(totals, [sent; 30], "instance {number}");
    }
}

/// The bytes that each instance spends on polling in ten seconds of traffic.
fn polling(cluster: &mut Cluster, sent: &mut u64) -> Vec<u64> {
    let spent = |cluster: &Cluster| {
        Vec::from_iter(cluster.engines().map(|(_, it)| it.cost().traffic.on(Purpose::Polling).bytes()))
    };
    let before = spent(cluster);
    talk(cluster, 10, sent);
    spent(cluster).iter().zip(before).map(|(after, before)| after - before).collect()
}

#[test]
fn three_instances_poll_about_as_much_as_one_and_each_knows_every_total() {
    for mode in [Mode::Observer, Mode::Controller] {
        let (mut cluster, mut sent) = (cluster(mode), 0);
        talk(&mut cluster, 10, &mut sent);
        let shares = polling(&mut cluster, &mut sent);
        assert_exact(&mut cluster, sent);
        [1, 2].into_iter().for_each(|number| cluster.kill(number));
        cluster.agree();
        talk(&mut cluster, 5, &mut sent);
        let alone = polling(&mut cluster, &mut sent)[0];
        assert!(shares.iter().sum::<u64>() <= alone * 11 / 10, "{mode:?}: {shares:?} against {alone}");
        assert!(shares.iter().all(|&share| share < alone), "{mode:?}: {shares:?} against {alone}");
        assert_exact(&mut cluster, sent);
    }
}

#[test]
fn totals_are_exact_after_lost_readings_the_death_of_the_leader_and_its_return() {
    for mode in [Mode::Observer, Mode::Controller] {
        let (mut cluster, mut sent) = (cluster(mode), 0);
        talk(&mut cluster, 5, &mut sent);
        cluster.loses_readings = true;
        talk(&mut cluster, 6, &mut sent);
        cluster.loses_readings = false;
        assert_exact(&mut cluster, sent);

        cluster.kill(0);
        talk(&mut cluster, 4, &mut sent);
        cluster.agree();
        talk(&mut cluster, 4, &mut sent);
        assert_exact(&mut cluster, sent);

        cluster.start(0);
        talk(&mut cluster, 2, &mut sent);
        cluster.agree();
        talk(&mut cluster, 4, &mut sent);
        assert_exact(&mut cluster, sent);
        assert_eq!(cluster.network.delivered(), sent * 30, "{mode:?}");
    }
}

#[test]
fn a_new_leader_routes_new_flows_and_reroutes_those_of_the_old() {
    let (mut cluster, mut sent) = (cluster(Mode::Controller), 0);
    talk(&mut cluster, 3, &mut sent);
    cluster.kill(0);
    cluster.agree();
    talk(&mut cluster, 3, &mut sent);
    let paths = |cluster: &Cluster| {
        Vec::from_iter(
            cluster.engines().map(|(_, it)| Vec::from_iter(it.flows(&Default::default(), 0, 1).iter().map(path))),
        )
    };
    assert_eq!(paths(&cluster), [[[0, 1, 2]], [[0, 1, 2]]]);
    let link = cluster.network.links().position(|[a, b]| [a.0.0.min(b.0.0), a.0.0.max(b.0.0)] == [1, 2]).unwrap();
    cluster.network.set_link(link, false);
    cluster.run_for(SECOND);
    talk(&mut cluster, 3, &mut sent);
    assert_exact(&mut cluster, sent);
    let rerouted = paths(&cluster);
    assert!(rerouted[0] == rerouted[1] && rerouted[0][0][1] != 1, "{rerouted:?}");

    // A host that the new leader has yet to hear of is found by a flood, which no rule counts.
    cluster.send(&udp(2, 0, 77), 100);
    assert_eq!(cluster.network.delivered(), sent * 30 + 1);
}
