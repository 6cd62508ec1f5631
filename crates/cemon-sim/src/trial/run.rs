//! One trial, interval by interval.

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_core::tasks::{Task, TaskError};
use cemon_core::view::{self, Listing};
use cemon_core::{Endpoint, Event, Mode, Poll, Purpose, Spent, Time};
use cemon_openflow::Version;
use cemon_plan::Topology;

use crate::trace::{Amount, Skip};
use crate::truth::Truth;
use crate::{FiveTuple, HashMap, Packet, Simulation};

use super::{Outcome, Setting, Step};

/// The time for discovery, before the traffic starts.
const SETTLING: Duration = Duration::from_secs(1);

fn pieces(topology: &Topology) -> Vec<u32> {
    let mut pieces = vec![u32::MAX; topology.names().len()];
    while let Some(first) = pieces.iter().position(|&piece| piece == u32::MAX) {
        let reached = pieces.iter_mut().zip(topology.hops_to_controller(first as u32));
        reached.filter(|(_, hops)| hops.is_some()).for_each(|(piece, _)| *piece = first as u32);
    }
    pieces
}

pub(super) struct Trial {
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
    pub(super) fn task(setting: &Setting) -> Task {
        let mut task = setting.task.clone();
        task.interval = setting.config.interval;
        task
    }

    pub(super) fn new(setting: &Setting) -> Result<Self, TaskError> {
        let mut config = setting.config.clone();
        (config.mode, config.limits.ended_flows) = (Mode::Controller, 0);
        let (interval, mut network) = (config.interval, setting.network());
        network.truth = Some(Truth::new(setting.task.select.clone()));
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

    pub(super) fn send(&mut self, packet: &Packet) {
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
        let truth = self.sim.network.truth.as_ref().map_or(0, Truth::total);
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
                    self.reports.insert(report.ended, report.rows.iter().map(|row| row.bytes).sum());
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

    pub(super) fn finish(mut self, duration: Duration) -> Outcome {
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
            ([dpid, to], network.truth.as_ref().map_or(0, |truth| truth.at(Endpoint { dpid, port })))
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
