//! Trials: traffic through a network that the engine routes and measures, judged against what was really sent.

mod outcome;

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use cemon_core::tasks::{Task, TaskError};
use cemon_core::view::{self, Listing};
use cemon_core::{Config, Endpoint, Event, Mode, Poll, Purpose, Spent, Time};
use cemon_openflow::Version;
use cemon_plan::Topology;
use rand::SeedableRng;
use rand::seq::index::sample;
use rand_chacha::ChaCha8Rng;

pub use self::outcome::{Outcome, Step};
use crate::meter::Meter;
use crate::trace::{Amount, Skip};
use crate::{FiveTuple, HashMap, Network, Packet, Simulation};

/// The time for discovery, before the traffic starts.
const SETTLING: Duration = Duration::from_secs(1);
/// Packets that go to the trials' threads at once.
const CHUNK: usize = 4_096;

/// What a trial runs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Setting {
    /// The switches and links.
    pub topology: Topology,
    /// What they speak: 1.0 or 1.3.
    pub version: Version,
    /// Each switch's ports for hosts. A host gets the one that its address hashes to.
    pub host_ports: u32,
    /// The share of the switches that lose packets.
    pub lossy: f64,
    /// The share of the packets that each of those loses, after counting them.
    pub loss: f64,
    /// How often the counters of rules are brought up to date; zero for at once.
    pub lag: Duration,
    /// Seeds the places of hosts, and the choice of lossy switches, and of lost packets.
    pub seed: u64,
    /// The engine's configuration. Its mode is taken as controller.
    pub config: Config,
    /// The task whose reports are judged, by the sum of their rows. Its interval is taken as the configuration's.
    pub task: Task,
}

impl Setting {
    /// Faultless switches of OpenFlow 1.3 with four host ports, all of whose flows are polled and summed.
    pub fn new(topology: Topology) -> Self {
        let (config, task) = Default::default();
        Self {
            topology,
            version: Version::V1_3,
            host_ports: 4,
            lossy: 0.0,
            loss: 0.0,
            lag: Duration::ZERO,
            seed: 0,
            config,
            task,
        }
    }

    /// Its network, without any connection.
    pub fn network(&self) -> Network {
        let mut network = Network::new(&self.topology, self.version, self.host_ports);
        let (count, mut random) = (network.switches.len(), ChaCha8Rng::seed_from_u64(self.seed));
        let lossy = ((self.lossy * count as f64).round() as usize).min(count);
        sample(&mut random, count, lossy).into_iter().for_each(|switch| network.switches[switch].loss = self.loss);
        network.switches.iter_mut().for_each(|switch| switch.lag = self.lag);
        (network.random, network.seed) = (random, self.seed);
        network
    }
}

/// Runs the same packets, whose times start at zero, through each setting on a thread of its own.
/// The trials last at least `duration`, and to the end of the last packet's interval.
pub fn compare(
    settings: &[Setting],
    packets: impl IntoIterator<Item = Packet>,
    duration: Duration,
) -> Result<Vec<Outcome>, TaskError> {
    settings.iter().try_for_each(|setting| Trial::task(setting).check())?;
    std::thread::scope(|scope| {
        let start = |setting| {
            let (sender, chunks) = mpsc::sync_channel::<Arc<Vec<Packet>>>(4);
            let run = move || {
                let mut trial = Trial::new(setting)?;
                chunks.iter().for_each(|chunk| chunk.iter().for_each(|packet| trial.send(packet)));
                Ok(trial.finish(duration))
            };
            (sender, scope.spawn(run))
        };
        let (senders, threads): (Vec<_>, Vec<_>) = settings.iter().map(start).unzip();
        let mut packets = packets.into_iter().peekable();
        while packets.peek().is_some() {
            let chunk = Arc::new(packets.by_ref().take(CHUNK).collect::<Vec<_>>());
            senders.iter().for_each(|sender| _ = sender.send(Arc::clone(&chunk)));
        }
        drop(senders);
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

fn pieces(topology: &Topology) -> Vec<u32> {
    let mut pieces = vec![u32::MAX; topology.names().len()];
    while let Some(first) = pieces.iter().position(|&piece| piece == u32::MAX) {
        let reached = pieces.iter_mut().zip(topology.hops_to_controller(first as u32));
        reached.filter(|(_, hops)| hops.is_some()).for_each(|(piece, _)| *piece = first as u32);
    }
    pieces
}

struct Trial {
    sim: Simulation,
    interval: Duration,
    /// When the traffic starts, and when the current interval ends.
    start: Time,
    next: Time,
    /// For each five-tuple, the bytes that were sent less those of its flows that have ended.
    owed: HashMap<FiveTuple, i64>,
    /// The task's true bytes and the books as of the last interval.
    last: Step,
    early_rebuilds: u64,
    reports: BTreeMap<Time, u64>,
    steps: Vec<Step>,
    totals: (u64, u64),
    skipped: BTreeMap<Skip, Amount>,
    version: Version,
    /// For each switch, the first one that it can reach.
    pieces: Vec<u32>,
}

impl Trial {
    fn task(setting: &Setting) -> Task {
        let mut task = setting.task.clone();
        task.interval = setting.config.interval;
        task
    }

    fn new(setting: &Setting) -> Result<Self, TaskError> {
        let mut config = setting.config.clone();
        (config.mode, config.limits.ended_flows) = (Mode::Controller, 0);
        let (interval, mut network) = (config.interval, setting.network());
        network.meter = Some(Meter::new(setting.task.select.clone()));
        let mut sim = Simulation::new(config, network);
        sim.run_for(SETTLING);
        sim.engine.add_task(sim.now(), Self::task(setting))?;
        let start = Time::ZERO + interval * (SETTLING.div_duration_f64(interval).ceil() as u32 + 1);
        sim.run_until(start);
        let (owed, last, reports, steps, totals, skipped) = Default::default();
        let (version, pieces) = (setting.version, pieces(&setting.topology));
        let mut trial = Self {
            early_rebuilds: sim.engine.plan().rebuilds,
            sim,
            interval,
            start,
            next: start + interval,
            owed,
            last,
            reports,
            steps,
            totals,
            skipped,
            version,
            pieces,
        };
        trial.last = trial.books();
        Ok(trial)
    }

    fn send(&mut self, packet: &Packet) {
        let time = self.start + (packet.time - Time::ZERO);
        while self.next <= time {
            self.end_interval();
        }
        // A packet-in cannot hold more, and the emulated headers do not fit in less.
        let len = packet.len.clamp(if packet.flow.src.is_ipv4() { 54 } else { 74 }, 65_000);
        self.sim.run_until(time);
        self.sim.meet_hosts(&packet.flow);
        let [from, to] = [packet.flow.src, packet.flow.dst].map(|host| self.sim.network.place_of(host));
        let [piece, other] = [from, to].map(|place| place.map(|(switch, _)| self.pieces[switch]));
        let has_path = piece == other && (packet.flow.src.is_ipv4() || self.version != Version::V1_0);
        if from == to || !has_path {
            return self
                .skipped
                .entry(if has_path { Skip::SamePort } else { Skip::NoPath })
                .or_default()
                .add(packet.len);
        }
        self.sim.send(&Packet { time, len, ..*packet });
        if self.polls_all() {
            *self.owed.entry(packet.flow).or_default() += i64::from(len);
        }
    }

    fn polls_all(&self) -> bool {
        self.sim.engine.config().poll == Poll::All
    }

    /// The running totals that a step is the difference of.
    fn books(&self) -> Step {
        let cost = self.sim.engine.cost();
        let mut spent = cost.traffic.on(Purpose::Polling);
        // Ports are read for the links, whatever the scheme, unless only a task reads them.
        spent += if self.polls_all() { Spent::default() } else { cost.traffic.on(Purpose::Ports) };
        let truth = self.sim.network.meter.as_ref().map_or(0, Meter::total);
        Step {
            truth,
            measured: None,
            spent,
            wire: cost.wire,
            paper: cost.paper,
            flows: self.sim.engine.flow_counts().active,
        }
    }

    fn end_interval(&mut self) {
        self.sim.run_until(self.next);
        self.next = self.next + self.interval;
        for event in self.sim.take_events() {
            match event {
                Event::Report(report) if report.source.is_some() => {
                    self.reports.insert(report.end, report.rows.iter().map(|row| row.bytes).sum());
                }
                Event::FlowEnded(flow) => self.settle_up(&flow),
                _ => {}
            }
        }
        let (books, last) = (self.books(), self.last);
        let mut step = Step { truth: books.truth - last.truth, ..books };
        step.spent -= last.spent;
        step.wire -= last.wire;
        step.paper -= last.paper;
        self.steps.push(step);
        self.last = books;
        if self.polls_all() {
            for flow in self.sim.engine.flows(&Listing::default(), 0, usize::MAX) {
                let owed = FiveTuple::of(&flow.matching).and_then(|tuple| self.owed.get(&tuple));
                self.totals = (self.totals.0 + 1, self.totals.1 + u64::from(owed == Some(&(flow.bytes as i64))));
            }
        }
    }

    fn settle_up(&mut self, flow: &view::Flow) {
        if let Some((tuple, owed)) = FiveTuple::of(&flow.matching).and_then(|tuple| self.owed.remove_entry(&tuple)) {
            self.owed.extend(Some((tuple, owed - flow.bytes as i64)).filter(|&(_, left)| left != 0));
        }
    }

    fn finish(mut self, duration: Duration) -> Outcome {
        self.end_interval();
        while self.sim.now() < self.start + duration {
            self.end_interval();
        }
        for (number, step) in (1..).zip(&mut self.steps) {
            step.measured = self.reports.get(&(self.start + self.interval * number)).copied();
        }
        let engine = &self.sim.engine;
        let mut anomalies: Vec<_> = engine.anomalies().cloned().collect();
        for anomaly in &mut anomalies {
            let rebased = |time: Time| Time::ZERO + (time - self.start);
            (anomaly.started, anomaly.ended) = (rebased(anomaly.started), anomaly.ended.map(rebased));
        }
        let network = &self.sim.network;
        let load = |[(dpid, port), (to, _)]: [_; 2]| {
            ([dpid, to], network.meter.as_ref().map_or(0, |meter| meter.at(Endpoint { dpid, port })))
        };
        let links = network.links().flat_map(|[a, b]| [load([a, b]), load([b, a])]).collect();
        let Self { steps, totals, skipped, .. } = self;
        Outcome {
            steps,
            cost: engine.cost(),
            rebuilds: engine.plan().rebuilds - self.early_rebuilds,
            hosts: network.hosts(),
            totals,
            skipped,
            links,
            anomalies,
        }
    }
}
