//! Ties the parts together. Data moves one way: switch, tracker, scheduler, collector, and back to the switch.

mod inputs;
mod on_demand;
mod output;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

pub use self::output::{ConnectionId, Event, Output};
pub use self::traffic::{PortSample, Update};
use crate::anomalies::Watch;
use crate::cluster::{Cluster, Shared};
use crate::collector::Collector;
use crate::join::Joiner;
use crate::network::Network;
use crate::network::overheard::Overheard;
use crate::router::Router;
use crate::scheduler::Scheduler;
use crate::tasks::Tasks;
use crate::tracker::{FlowRef, Tracker};
use crate::traffic::Tabulation;
use crate::{Config, Mode, PlanResult, Time, Traffic};

/// A review of the network takes time for each switch and link. With more than this many, changes gather for so long for each.
const SMALL_NETWORK: u32 = 200;
const REVIEW_GAP: Duration = Duration::from_micros(30);

/// The lags at which polls wait, and at which those in flight get their time anew.
const BEHIND: Duration = Duration::from_millis(30);
const STALLED: Duration = Duration::from_millis(500);

/// The state that every part works on.
#[derive(Debug)]
pub(crate) struct Parts {
    pub(crate) now: Time,
    pub(crate) config: Config,
    pub(crate) network: Network,
    pub(crate) tracker: Tracker,
    /// See [`Engine::set_lag`].
    pub(crate) is_behind: bool,
    pub(crate) shared: Shared,
    on_demand: on_demand::OnDemand,
}

impl Parts {
    pub(crate) fn new(config: Config) -> Self {
        let (mut network, tracker) = (Network::default(), Tracker::new(&config));
        network.configure(&config);
        let (shared, on_demand) = Default::default();
        Self { now: Time::ZERO, config, network, tracker, is_behind: false, shared, on_demand }
    }

    pub(crate) fn announce(&mut self, event: Event) {
        self.network.outputs.push_back(Output::Event(Box::new(event)));
    }

    /// Notes that a task or query starts or stops reading a flow.
    pub(crate) fn watch(&mut self, flow: FlowRef, starts: bool) {
        if self.tracker.exists(flow) {
            let watchers = &mut self.tracker.flow_mut(flow.slot).watchers;
            *watchers = watchers.saturating_add_signed(if starts { 1 } else { -1 });
            if *watchers == u32::from(starts) && (!self.config.polls_flows() || self.spares_rules()) {
                self.tracker.touch(flow.slot);
            }
        }
    }
}

/// The monitor. Feed it with [`handle`](Self::handle), call [`tick`](Self::tick) after each batch
/// of inputs and at each [`deadline`](Self::deadline), and then drain [`poll_output`](Self::poll_output).
#[derive(Debug)]
pub struct Engine {
    pub(crate) parts: Parts,
    pub(crate) scheduler: Scheduler,
    pub(crate) collector: Collector,
    pub(crate) tasks: Tasks,
    pub(crate) watch: Watch,
    pub(crate) cluster: Cluster,
    pub(crate) router: Option<Router>,
    joiner: Joiner,
    overheard: Overheard,
    counters_asked: Option<Time>,
    pub(crate) traffic: Tabulation,
    pub(crate) control_traffic: Traffic,
    next_review: Time,
    next_round: Time,
    /// When the last round began, and how long after the one before, if that had held it up.
    last_round: Time,
    stretched: Option<Duration>,
    /// Whether a rebuild has been considered for the next round.
    prepared: bool,
}

impl Engine {
    /// An engine with no switch attached. The interval and the periods of sweeps are held to between 10 ms and a day.
    pub fn new(config: Config) -> Self {
        let (config, mut traffic) = (config.bounded(), Tabulation::default());
        traffic.directory.describe(Arc::default(), Arc::clone(&config.names));
        Self {
            scheduler: Scheduler::new(&config),
            collector: Collector::default(),
            router: (config.mode == Mode::Controller).then(|| Router::new(&config)),
            cluster: Cluster::default(),
            joiner: Joiner::default(),
            tasks: Tasks::default(),
            watch: Watch::new(&config),
            overheard: Overheard::default(),
            counters_asked: None,
            traffic,
            control_traffic: Traffic::default(),
            next_review: Time::ZERO,
            next_round: Time::ZERO + config.interval,
            last_round: Time::ZERO,
            stretched: None,
            prepared: false,
            parts: Parts::new(config),
        }
    }

    /// The configuration in force.
    pub fn config(&self) -> &Config {
        &self.parts.config
    }

    /// Puts another configuration in force, but for its mode and secret. Flows and their totals carry on.
    pub fn reconfigure(&mut self, config: Config) {
        let parts = &mut self.parts;
        let Config { mode, secret, clustered, .. } = parts.config;
        let config = Config { mode, secret, clustered, ..config.bounded() };
        parts.network.unconfigure(&parts.config);
        parts.network.configure(&config);
        self.next_round = self.next_round.min(parts.now.next_multiple(config.interval));
        parts.tracker.ended_limit = config.limits.ended_flows;
        let old = std::mem::replace(&mut parts.config, config);
        let replan = (old.scheme, old.poll) != (parts.config.scheme, parts.config.poll);
        self.traffic.directory.describe(Arc::clone(&parts.network.inventory), Arc::clone(&parts.config.names));
        self.collector.reconfigure(parts);
        if replan {
            self.scheduler.restart(parts, &self.collector);
        }
        self.settle();
    }

    /// Reads the counters of all ports, groups and meters, unless that was done within half an interval.
    /// No round needs them, so they cost nothing until somebody asks.
    pub fn read_counters(&mut self, now: Time) {
        self.advance(now);
        if self.counters_asked.is_none_or(|asked| now - asked >= self.parts.config.interval / 2) {
            self.counters_asked = Some(now);
            self.collector.read_counters(&self.parts);
        }
    }

    /// Whether a switch has yet to answer [`read_counters`](Self::read_counters).
    pub fn is_reading_counters(&self) -> bool {
        self.collector.is_reading_counters()
    }

    /// Says by how much the times that the engine is given trail the clock, because inputs pile up. While it is
    /// behind no further switch is polled, so rounds may take longer than the interval, and no switch is blamed for that.
    pub fn set_lag(&mut self, lag: Duration) {
        self.parts.is_behind = lag > BEHIND;
        if lag > STALLED {
            self.collector.excuse(self.parts.now + lag);
        }
    }

    /// The time between the last two rounds, if overload has made it longer than the interval.
    pub fn stretched(&self) -> Option<Duration> {
        let running = Some(self.parts.now - self.last_round).filter(|_| self.collector.is_in_round());
        self.stretched.max(running.filter(|&running| running > self.parts.config.interval * 5 / 4))
    }

    /// Passes each part's news on to the others.
    pub(crate) fn settle(&mut self) {
        let parts = &mut self.parts;
        let dumped = std::mem::take(&mut self.collector.dumped);
        if let Some(router) = &mut self.router {
            std::mem::take(&mut parts.tracker.notices.strays)
                .into_iter()
                .for_each(|(switch, entry)| router.stray(parts, switch, entry));
            std::mem::take(&mut parts.tracker.notices.damaged)
                .into_iter()
                .for_each(|(flow, headers)| router.damaged(parts, flow, &headers));
            for flow in std::mem::take(&mut parts.tracker.notices.relaid) {
                if parts.tracker.exists(flow) {
                    Router::order(parts, flow.slot);
                }
            }
            dumped.into_iter().for_each(|switch| router.dumped(parts, switch));
        }
        self.joiner.note(parts);
        if parts.network.changed && parts.now >= self.next_review
            || self.overheard.deadline.is_some_and(|deadline| deadline <= parts.now)
        {
            self.overheard.review(parts.now, &mut parts.network);
        }
        if parts.now >= self.next_review && std::mem::take(&mut parts.network.changed) {
            let size = (parts.network.switches.len() + parts.network.links.len()) as u32;
            self.next_review = parts.now + REVIEW_GAP * size.saturating_sub(SMALL_NETWORK);
            parts.network.review_links(&parts.config);
            self.scheduler.review_switches(parts, &self.collector);
            if let Some(router) = &mut self.router {
                router.network_changed(parts);
            }
        }
        self.tasks.follow(parts, &mut self.collector);
        self.watch.follow(parts);
        std::mem::take(&mut parts.tracker.notices.records)
            .into_iter()
            .for_each(|flow| parts.announce(Event::FlowEnded(flow)));
        for (id, placed) in std::mem::take(&mut parts.tracker.notices.vacated) {
            placed.iter().for_each(|placed| self.scheduler.vacate(placed));
            self.scheduler.flow_ended(id);
        }
        let mut changed = std::mem::take(&mut parts.tracker.notices.changed);
        changed.dedup();
        for flow in changed {
            if parts.tracker.exists(flow) {
                self.scheduler.place(parts, flow.slot);
            }
        }
    }

    /// Moves the clock on.
    pub(crate) fn advance(&mut self, now: Time) {
        let pause = now - self.parts.now;
        self.parts.now = self.parts.now.max(now);
        self.resume_after(pause);
    }

    /// Lets time pass, and sends what has gathered since the last call.
    pub fn tick(&mut self, now: Time) {
        self.advance(now);
        let now = self.parts.now;
        self.parts.tracker.tick(now, &mut self.parts.network);
        self.collector.tick(&mut self.parts);
        self.exchange();
        self.settle();
        if let Some(router) = &mut self.router {
            router.tick(&mut self.parts);
            router.flush(&mut self.parts);
        } else {
            self.joiner.step(&mut self.parts);
        }
        self.settle();
        if !self.prepared && now >= self.preparation() {
            self.prepared = true;
            self.scheduler.review_switches(&self.parts, &self.collector);
            let is_settled = !self.joiner.is_swamped() && !self.collector.has_newcomers();
            if !self.cluster.follows() {
                let spent = Some(self.collector.planned_bytes).filter(|_| !self.collector.is_reading(&self.parts));
                self.scheduler.consider_rebuild(&self.parts, spent, is_settled);
            }
        }
        self.scheduler.step(&mut self.parts);
        if now >= self.next_round && !self.collector.is_in_round() {
            self.start_round();
        }
        self.collector.take_turns(&mut self.parts, &self.scheduler, !self.joiner.is_swamped());
        let checks = std::mem::take(&mut self.parts.tracker.notices.checks);
        self.collector.check(&mut self.parts, checks);
        self.tasks.poll(&mut self.parts, &mut self.collector);
        self.review_demand();
        self.settle();
        self.collector.serve(&self.parts, &self.scheduler);
        self.tasks.conclude(&mut self.parts, &mut self.collector);
        self.watch.conclude(&mut self.parts, &self.collector);
        self.settle();
        self.collector.flush(&mut self.parts);
    }

    fn start_round(&mut self) {
        let (now, interval) = (self.parts.now, self.parts.config.interval);
        let gap = now - std::mem::replace(&mut self.last_round, now);
        self.stretched = Some(gap).filter(|&gap| gap > interval * 5 / 4 && now - self.next_round > interval / 4);
        self.next_round = (now + interval / 4).next_multiple(interval);
        self.watch.round_started(now.last_multiple(interval));
        self.prepared = false;
        self.review_shares();
        self.scheduler.count_round(&self.parts);
        self.collector.start_round(&self.parts, &self.scheduler, self.next_round);
    }

    /// When a rebuild is considered: so late that the plan is fresh for its round, and so early that it is ready.
    fn preparation(&self) -> Time {
        let lead = (self.parts.config.interval / 4).min(Duration::from_millis(250));
        self.next_round.back(lead)
    }

    /// When [`tick`](Self::tick) is next due.
    pub fn deadline(&self) -> Time {
        if self.scheduler.is_busy() || self.collector.has_demand() {
            return self.parts.now;
        }
        let next_round = if self.collector.is_in_round() { Time::NEVER } else { self.next_round };
        let round = if self.prepared { next_round } else { self.preparation() };
        let observer = || self.joiner.deadline(&self.parts).min(self.overheard.deadline.unwrap_or(Time::NEVER));
        round
            .min(self.router.as_ref().map_or_else(observer, Router::deadline))
            .min(self.collector.deadline())
            .min(if self.parts.network.changed { self.next_review } else { Time::NEVER })
            .min(self.tasks.deadline())
            .min(self.parts.on_demand.deadline())
            .min(self.parts.shared.deadline())
            .min(self.watch.deadline(&self.parts))
            .min(self.parts.tracker.deadline())
    }

    /// The next thing to do, if there is one.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.parts.network.outputs.pop_front()
    }

    /// Takes the result of an [`Output::Plan`].
    pub fn adopt(&mut self, result: PlanResult) {
        self.scheduler.finish(result);
    }
}
