//! The matrix, the sizes, loss and anomalies.

use cemon_core::Event;
use cemon_core::anomalies::{Kind, Subject};
use cemon_core::tasks::{Loss, LossError};
use cemon_core::view::Grain;
use cemon_openflow::{Dpid, Field};

use crate::*;

#[test]
fn the_matrix_and_the_sizes_hold_active_and_ended_flows() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    let neighbour = IpAddr::from([10, 0, 0, 2]);
    sim.network.place_host(sim.now(), neighbour, 0, PortNo(2));
    send(&mut sim, udp(0, 2, 1), 1);
    sim.run_for(SECOND * 12);
    send(&mut sim, FiveTuple { src: neighbour, ..udp(0, 2, 2) }, 3);
    send(&mut sim, udp(1, 2, 3), 5);
    sim.run_for(SECOND);
    let matrix = |grain| {
        Vec::from_iter(sim.engine.matrix(grain).iter().map(|pair| format!("{} {} {}", pair.src, pair.dst, pair.bytes)))
    };
    assert_eq!(matrix(Grain::Host), ["10.0.0.1 10.0.2.1 100", "10.0.0.2 10.0.2.1 300", "10.0.1.1 10.0.2.1 500"]);
    assert_eq!(matrix(Grain::Subnet(23)), ["10.0.0.0/23 10.0.2.0/23 900"]);
    assert_eq!(
        matrix(Grain::Switch),
        ["0000000000000001 0000000000000003 400", "0000000000000002 0000000000000003 500"]
    );
    let sizes = |state| {
        Vec::from_iter(
            sim.engine
                .sizes(state)
                .iter()
                .map(|class| (class.min_bytes, class.max_bytes, class.flow_count, class.bytes)),
        )
    };
    assert_eq!(sizes(FlowState::All), [(64, 127, 1, 100), (128, 255, 0, 0), (256, 511, 2, 800)]);
    assert_eq!(sizes(FlowState::Active), [(256, 511, 2, 800)]);
}

fn loss(sim: &mut Simulation, flow: u64, meanwhile: u32) -> Result<Loss, LossError> {
    sim.take_events();
    sim.engine.measure_loss(sim.now(), flow, SECOND).unwrap();
    sim.engine.tick(sim.now());
    sim.run_for(SECOND / 2);
    send(sim, udp(0, 3, 1), meanwhile);
    sim.run_for(SECOND * 4);
    sim.take_events()
        .into_iter()
        .find_map(|event| if let Event::Loss(_, loss) = event { Some(loss) } else { None })
        .unwrap()
}

#[test]
fn loss_is_the_difference_between_the_ends_of_a_path() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    sim.network.switches[1].loss = 0.2;
    send(&mut sim, udp(0, 3, 1), 500);
    sim.run_for(SECOND);
    let (id, delivered) = (flows(&sim, FlowState::Active)[0].id, sim.network.delivered());
    let found = loss(&mut sim, id, 0).unwrap();
    assert!((350..450).contains(&delivered));
    assert_eq!(
        (found.ends, found.since, found.sent, found.lost(), found.margin),
        ([Dpid(1), Dpid(4)], None, 500, 500 - delivered, 0)
    );

    // The last rule of the new path has not seen the packets before.
    sim.network.set_link(0, false);
    sim.run_for(SECOND);
    let found = loss(&mut sim, id, 40).unwrap();
    assert!(found.since.is_some() && (found.sent, found.lost()) == (40, 0) && found.margin > 0, "{found:?}");
    sim.disconnect(3);
    assert_eq!((loss(&mut sim, id, 0), loss(&mut sim, 9999, 0)), (Err(LossError::NoAnswer), Err(LossError::NoFlow)));
}

/// Runs for some seconds, in which flows 1 and 2 send so many packets of 100 bytes each tenth.
fn steady(sim: &mut Simulation, seconds: u32, packets: [u32; 2]) {
    for _ in 0..seconds * 10 {
        send(sim, udp(0, 3, 1), packets[0]);
        send(sim, udp(6, 8, 2), packets[1]);
        sim.run_for(SECOND / 10);
    }
}

/// Each anomaly's kind, whether it has ended, and the source port of its first flow.
fn anomalies(sim: &Simulation) -> Vec<(Kind, bool, Option<u64>)> {
    let port = |flows: &[Flow]| flows.first()?.matching.exact(Field::UDP_SRC);
    sim.engine.anomalies().map(|anomaly| (anomaly.kind, anomaly.ended.is_some(), port(&anomaly.flows))).collect()
}

#[test]
fn a_surge_and_a_drop_are_one_anomaly_each_with_their_flow() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    sim.run_for(SECOND * 20);
    steady(&mut sim, 20, [20, 20]);
    assert_eq!(anomalies(&sim), []);
    steady(&mut sim, 3, [20, 100]);
    assert_eq!(anomalies(&sim), [(Kind::Surge, false, Some(2))]);
    let evidence = &sim.engine.anomalies().next().unwrap().evidence;
    let at_switch = evidence.iter().find(|it| it.subject == Subject::Switch(Dpid(7))).unwrap();
    assert_eq!((at_switch.usual, at_switch.observed), (160e3, 800e3));
    assert_eq!(evidence.iter().filter(|it| matches!(it.subject, Subject::Link(_))).count(), 2);
    steady(&mut sim, 5, [20, 20]);
    steady(&mut sim, 3, [0, 20]);
    assert_eq!(anomalies(&sim), [(Kind::Surge, true, Some(2)), (Kind::Drop, false, Some(1))]);
}

#[test]
fn a_scan_names_its_source_and_neither_its_answers_nor_a_flood_are_one() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    steady(&mut sim, 10, [20, 20]);
    for port in 2000..2100 {
        send(&mut sim, FiveTuple { dst_port: port, ..udp(4, 5, 7000) }, 1);
        sim.run_for(SECOND / 100);
        send(&mut sim, FiveTuple { dst_port: port, ..udp(4, 5, 7000) }, 1);
        send(&mut sim, FiveTuple { dst_port: 7000, ..udp(5, 4, port) }, 1);
        send(&mut sim, udp(0, 3, 1), 2);
        send(&mut sim, udp(6, 8, 2), 2);
    }
    steady(&mut sim, 1, [20, 20]);
    assert_eq!(anomalies(&sim), [(Kind::Scan, false, Some(7000))]);
    assert_eq!(sim.engine.anomalies().next().unwrap().evidence[0].subject, Subject::Host(host(4)));

    steady(&mut sim, 8, [20, 20]);
    for second in 0..3 {
        (0..300).for_each(|port| {
            sim.send(&Packet { time: sim.now(), flow: udp(1, 2, 3000 + second * 300 + port), len: 60 })
        });
        steady(&mut sim, 1, [20, 20]);
    }
    let floods: Vec<_> = sim.engine.anomalies().filter(|anomaly| anomaly.kind == Kind::Flood).collect();
    assert!(
        matches!(floods[..], [flood] if flood.evidence[0].observed == 300.0 && flood.flows.len() == 10),
        "{floods:?}"
    );
    assert_eq!(sim.engine.anomalies().filter(|anomaly| anomaly.kind == Kind::Scan).count(), 1);
}

#[test]
fn counters_that_lag_by_twenty_seconds_give_the_mean_rate_and_no_anomaly() {
    for lag in [SECOND / 2, SECOND * 20] {
        let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
        sim.network.switches.iter_mut().for_each(|switch| switch.lag = lag);
        steady(&mut sim, 90, [20, 20]);
        assert_eq!(anomalies(&sim), []);
        assert!(flows(&sim, FlowState::Active).iter().all(|flow| (150e3..170e3).contains(&flow.bps.unwrap())));
    }
}

#[test]
fn a_slow_scan_stays_open_until_it_stops_or_has_become_usual() {
    for (seconds, lasting) in [(15, 13..17), (60, 29..32)] {
        let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
        for port in 0..seconds * 20 {
            send(&mut sim, FiveTuple { dst_port: port, ..udp(4, 5, 7000) }, 1);
            sim.run_for(SECOND / 20);
        }
        sim.run_for(SECOND * 5);
        let scans = sim.engine.anomalies().filter(|anomaly| anomaly.kind == Kind::Scan);
        let lasted: Vec<_> = scans.map(|scan| (scan.ended.unwrap() - scan.started).as_secs()).collect();
        assert!(matches!(lasted[..], [one] if lasting.contains(&one)), "{lasted:?}");
    }
}
