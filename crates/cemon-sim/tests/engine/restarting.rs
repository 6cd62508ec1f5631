//! An engine that goes on from the checkpoints of another.

use std::collections::BTreeMap;

use cemon_core::{Checkpoint, Event, LinkConfig, Time};
use cemon_openflow::{FlowCommand, FlowMod};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::chaos::rules_of;
use crate::observing::install;
use crate::*;

/// A simulation with all that a daemon would have stored.
struct Daemon {
    sim: Simulation,
    log: Vec<Checkpoint>,
    reported: Vec<cemon_core::traffic::Reported>,
    ended: BTreeMap<u64, Flow>,
    /// The packets of each source port in all rows, and in those of absences.
    booked: BTreeMap<u64, [i64; 2]>,
    last_id: u64,
}

impl Daemon {
    fn new(mode: Mode, version: Version, knows_links: bool) -> Self {
        let mut config = controller(Scheme::Best);
        let links = Vec::from_iter(Network::new(&topologies::abilene(), version, 2).links());
        let links = links.into_iter().filter(|_| mode == Mode::Observer && knows_links);
        (config.mode, config.links) =
            (mode, links.map(|ends| LinkConfig::new(ends.map(|(dpid, port)| (dpid, Some(port))))).collect());
        let mut sim = abilene(config, version);
        sim.set_hook(check_invariants);
        sim.engine.take_update();
        sim.engine.restore(sim.now(), None, Vec::new());
        Self { sim, log: Vec::new(), reported: Vec::new(), ended: BTreeMap::new(), booked: BTreeMap::new(), last_id: 0 }
    }

    fn rules(&self, port: u16) -> Vec<(usize, FlowMod)> {
        let ends = ends(port);
        rules_of(&self.sim.network, &udp(ends.0, ends.1, port), ends)
    }

    fn add(&mut self, port: u16) {
        let rules = self.rules(port);
        install(&mut self.sim, rules);
    }

    fn delete(&mut self, port: u16) {
        let rules = self.rules(port).into_iter();
        install(
            &mut self.sim,
            rules.map(|(switch, rule)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule })),
        );
    }

    fn send(&mut self, port: u16, packets: u32) {
        send(&mut self.sim, udp(ends(port).0, ends(port).1, port), packets);
    }

    fn run(&mut self, seconds: u32) {
        for _ in 0..seconds {
            self.sim.run_for(SECOND);
            let ended = self
                .sim
                .take_events()
                .into_iter()
                .filter_map(|it| if let Event::FlowEnded(flow) = it { Some(flow) } else { None });
            ended.for_each(|flow| assert!(self.ended.insert(flow.id, flow).is_none()));
            let update = self.sim.engine.take_update();
            for batch in update.batch.into_iter().chain(update.absence.map(|absence| absence.batch)) {
                for row in batch.rows.iter().filter(|row| !row.is_repeat) {
                    let sums = self
                        .booked
                        .entry(row.conversation.headers.get(cemon_core::traffic::Header::SrcPort).unwrap())
                        .or_default();
                    *sums = [sums[0] + row.count.packets, sums[1] + row.count.packets * i64::from(batch.is_absence)];
                }
            }
            let checkpoint = update.checkpoint.unwrap();
            let swept = self.log.iter().rposition(|it| it.ends_sweep).filter(|_| checkpoint.ends_sweep);
            self.log.drain(..swept.map_or(0, |last| last + 1));
            let turned = self.log.iter().rposition(|it| it.ends_turns).filter(|_| checkpoint.ends_turns);
            self.log[..turned.map_or(0, |last| last + 1)].iter_mut().for_each(|it| it.progress.clear());
            self.log.push(checkpoint);
            self.reported = update.reported.unwrap();
        }
    }

    fn kill(&mut self) {
        self.last_id = self.sim.engine.last_flow_id();
        (0..11).for_each(|switch| self.sim.disconnect(switch));
    }

    fn start(&mut self, switches: std::ops::Range<usize>) {
        let mut flows = BTreeMap::<_, cemon_core::SavedFlow>::new();
        for checkpoint in &self.log {
            checkpoint.progress.iter().for_each(|it| _ = flows.entry(it.id).and_modify(|flow| flow.advance(it)));
            flows.extend(checkpoint.flows.iter().map(|flow| (flow.id, flow.clone())));
            checkpoint.gone.iter().for_each(|id| _ = flows.remove(id));
        }
        let checkpoint = Checkpoint { flows: flows.into_values().collect(), ..self.log.last().unwrap().clone() };
        let mut config = self.sim.engine.config().clone();
        (config.last_flow_id, config.secret) = (self.last_id, config.secret + 1);
        self.sim.take_events();
        self.sim.engine = Engine::new(config);
        self.sim.engine.take_update();
        self.sim.engine.restore(self.sim.now(), Some(checkpoint), self.reported.clone());
        switches.for_each(|switch| self.sim.connect(switch));
    }

    /// The id, the start and the packets of the active flows with a source port.
    fn active(&self, port: u16) -> Vec<(u64, Time, u64)> {
        let all = flows(&self.sim, FlowState::Active).into_iter();
        let own = all.filter(|flow| flow.matching.exact(cemon_openflow::Field::UDP_SRC) == Some(port.into()));
        own.map(|flow| (flow.id, flow.started, flow.packets)).collect()
    }
}

/// Each source port has a pair of hosts of its own.
fn ends(port: u16) -> (usize, usize) {
    (usize::from(port) % 11, (usize::from(port) % 11 + 1 + usize::from(port) / 11 + 4) % 11)
}

#[test]
fn through_many_kills_flows_keep_their_ids_and_each_packet_is_booked_once() {
    let kinds = [
        (Mode::Observer, Version::V1_3, true),
        (Mode::Observer, Version::V1_0, true),
        (Mode::Observer, Version::V1_5, false),
    ];
    for (mode, version, knows_links) in kinds.into_iter().chain([(Mode::Controller, Version::V1_3, false)]) {
        let (mut daemon, mut random, mut sent) =
            (Daemon::new(mode, version, knows_links), ChaCha8Rng::seed_from_u64(3), [0; 20]);
        let mut traffic = |daemon: &mut Daemon, random: &mut ChaCha8Rng| {
            for (port, sent) in (0..).zip(&mut sent) {
                let packets = random.random_range(1..9);
                daemon.send(port, packets);
                *sent += u64::from(packets);
            }
            sent
        };
        (0..20).filter(|_| mode == Mode::Observer).for_each(|port| daemon.add(port));
        for _ in 0..8 {
            daemon.run(1);
            traffic(&mut daemon, &mut random);
        }
        daemon.run(1);
        let before = Vec::from_iter((0..20).map(|port| daemon.active(port)));
        for _ in 0..30 {
            traffic(&mut daemon, &mut random);
            daemon.sim.run_for(SECOND.mul_f64(random.random()));
            daemon.kill();
            traffic(&mut daemon, &mut random);
            daemon.sim.run_for(SECOND.mul_f64(random.random_range(0.0..3.0)));
            let early = random.random_range(1..=11);
            daemon.start(0..early);
            daemon.run(random.random_range(0..3));
            traffic(&mut daemon, &mut random);
            (early..11).for_each(|switch| daemon.sim.connect(switch));
            daemon.run(random.random_range(0..4));
        }
        let sent = traffic(&mut daemon, &mut random);
        daemon.run(4);
        for (port, before) in (0..).zip(before) {
            let due = Vec::from_iter(before.iter().map(|&(id, started, _)| (id, started, sent[usize::from(port)])));
            assert_eq!(daemon.active(port), due, "{mode:?} {version} {port}");
            assert_eq!(daemon.booked[&port.into()][0] as u64, sent[usize::from(port)], "{mode:?} {version} {port}");
        }
        assert!(daemon.ended.is_empty() && daemon.log.len() < 40, "{:?} {}", daemon.ended, daemon.log.len());
    }
}

#[test]
fn rules_that_went_came_or_were_replaced_meanwhile_are_told_apart() {
    let mut daemon = Daemon::new(Mode::Observer, Version::V1_3, true);
    let [stays, goes, is_replaced, comes] = [1, 2, 3, 4];
    [stays, goes, is_replaced].into_iter().for_each(|port| daemon.add(port));
    daemon.run(8);
    [stays, goes, is_replaced].into_iter().for_each(|port| daemon.send(port, 10));
    daemon.run(4);
    let ids = [stays, goes, is_replaced].map(|port| daemon.active(port)[0].0);
    daemon.kill();
    [goes, is_replaced].into_iter().for_each(|port| daemon.delete(port));
    [is_replaced, comes].into_iter().for_each(|port| daemon.add(port));
    [stays, is_replaced, comes].into_iter().for_each(|port| daemon.send(port, 3));
    daemon.sim.run_for(SECOND * 10_000);
    daemon.start(0..11);
    daemon.run(6);

    let active = [stays, goes, is_replaced, comes]
        .map(|port| Vec::from_iter(daemon.active(port).iter().map(|it| (it.0 > daemon.last_id, it.2))));
    assert_eq!(active, [vec![(false, 13)], vec![], vec![(true, 3)], vec![(true, 3)]]);
    let ended = Vec::from_iter(daemon.ended.values().map(|flow| (flow.id, flow.packets, flow.tail_unmeasured)));
    assert_eq!(ended, [(ids[1], 10, true), (ids[2], 10, true)]);
    assert_eq!(Vec::from_iter(daemon.booked.into_values()), [[13, 3], [10, 0], [13, 3], [3, 3]]);
}

#[test]
fn the_flows_of_switches_that_do_not_come_back_end_with_their_totals() {
    let mut daemon = Daemon::new(Mode::Observer, Version::V1_3, true);
    daemon.add(1);
    daemon.run(8);
    daemon.send(1, 10);
    daemon.run(3);
    let before = daemon.active(1);
    daemon.kill();
    daemon.start(0..0);
    assert_eq!((daemon.active(1), daemon.sim.engine.switches().len()), (before.clone(), 0));
    daemon.run(35);
    let ended = Vec::from_iter(daemon.ended.values().map(|flow| (flow.id, flow.packets, flow.tail_unmeasured)));
    assert_eq!((ended, daemon.active(1)), (vec![(before[0].0, 10, true)], vec![]));
}

#[test]
fn a_flow_that_only_counts_is_saved_as_progress_until_it_rests_or_a_checkpoint_is_lost() {
    let mut daemon = Daemon::new(Mode::Observer, Version::V1_3, true);
    (0..20).for_each(|port| daemon.add(port));
    daemon.run(3);
    let busy_second = |daemon: &mut Daemon| {
        (0..20).for_each(|port| daemon.send(port, 2));
        daemon.run(1);
        let last = daemon.log.last().unwrap();
        (last.flows.len(), last.progress.len())
    };
    (0..3).for_each(|_| _ = busy_second(&mut daemon));
    // The sweep takes one flow a round.
    let (whole, progress) = busy_second(&mut daemon);
    assert!(whole <= 1 && progress >= 19, "{whole} {progress}");
    daemon.sim.engine.save_anew();
    assert_eq!(busy_second(&mut daemon), (20, 0));
    (0..3).for_each(|_| _ = busy_second(&mut daemon));
    daemon.run(35);
    assert!(daemon.log.last().unwrap().progress.is_empty());

    daemon.kill();
    daemon.start(0..0);
    assert!((0..20).all(|port| matches!(daemon.active(port)[..], [(_, _, 16)])));
}
