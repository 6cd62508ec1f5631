//! Passes inputs to the parts, and the tracker's changes back to them. No other module knows all the parts.

mod cluster;
mod contests;
mod delivery;
mod inputs;
mod output;
mod queries;
mod requests;
mod rounds;
mod start;
mod survey;
mod traffic;

use std::collections::VecDeque;
use std::sync::Arc;

pub use self::cluster::Member;
pub use self::output::{Event, Output};
pub use self::survey::survey;
pub use self::traffic::{Absence, PortSample, Update};
use crate::anomalies::Detector;
use crate::base::{Config, Mode, Time, Traffic};
use crate::cluster::{Roles, SharedReadings, Standing};
use crate::collector::Collector;
use crate::join::Joiner;
use crate::network::overheard::Overheard;
use crate::network::{Environment, Outgoing};
use crate::router::Router;
use crate::scheduler::{PlanResult, Scheduler};
use crate::tasks::Tasks;
use crate::tracker::{Tracker, Violation};
use crate::traffic::TrafficState;
use crate::view::{EndedFlows, Feed};

/// The monitor. Feed it with [`handle`](Self::handle), call [`tick`](Self::tick) after each batch
/// of inputs and at each [`deadline`](Self::deadline), and then drain [`poll_output`](Self::poll_output).
#[derive(Debug)]
pub struct Engine {
    env: Environment,
    overheard: Overheard,
    contests: contests::Contests,
    tracker: Tracker,
    /// A controller has a router, and an observer uses the joiner.
    router: Option<Router>,
    joiner: Joiner,
    scheduler: Scheduler,
    collector: Collector,
    traffic: TrafficState,
    ended: EndedFlows,
    feed: Feed,
    tasks: Tasks,
    detector: Detector,
    standing: Standing,
    roles: Roles,
    shared: SharedReadings,
    rounds: rounds::Rounds,
    start: start::Start,
    /// All outputs but the messages to switches, which wait in `env`.
    outputs: VecDeque<Output>,
    control_traffic: Traffic,
    /// When [`read_counters`](Self::read_counters) last asked the switches.
    counters_asked: Option<Time>,
    /// The network is not reviewed again before this time.
    next_review: Time,
}

impl Engine {
    /// An engine with no switch attached. The interval and the periods of sweeps are held to between 10 ms and a day.
    pub fn new(config: Config) -> Self {
        let config = config.bounded();
        let (overheard, joiner, collector, traffic, ended, feed, tasks) = Default::default();
        let (standing, roles, shared, rounds, outputs, control_traffic) = Default::default();
        let mut engine = Self {
            tracker: Tracker::new(&config),
            router: (config.mode == Mode::Controller).then(|| Router::new(&config)),
            scheduler: Scheduler::new(&config),
            detector: Detector::new(&config),
            env: Environment::new(config),
            overheard,
            contests: Default::default(),
            joiner,
            collector,
            traffic,
            ended,
            feed,
            tasks,
            standing,
            roles,
            shared,
            rounds,
            start: Default::default(),
            outputs,
            control_traffic,
            counters_asked: None,
            next_review: Time::ZERO,
        };
        engine.rounds.next = Time::ZERO + engine.env.config.interval;
        engine.update_directory();
        engine
    }

    /// The configuration in force.
    pub fn config(&self) -> &Config {
        &self.env.config
    }

    /// Puts another configuration in force, but for its mode and secret. Flows and their totals carry on.
    pub fn reconfigure(&mut self, config: Config) {
        let Config { mode, secret, clustered, scheme, poll, .. } = self.env.config;
        let config = Config { mode, secret, clustered, ..config.bounded() };
        self.env.network.unconfigure(&self.env.config);
        self.env.network.configure(&config);
        self.rounds.next = self.rounds.next.min(self.env.now.next_multiple(config.interval));
        self.ended.keep(config.limits.ended_flows);
        self.env.config = config;
        self.update_directory();
        let (cx, tracker) = (&mut self.env.context(), &mut self.tracker);
        self.collector.reconfigure(cx);
        if (scheme, poll) != (cx.config.scheme, cx.config.poll) {
            self.scheduler.restart(cx, tracker, |switch| self.collector.abilities(cx.now, switch));
        }
        self.deliver();
    }

    /// The next thing to do, if there is one.
    pub fn poll_output(&mut self) -> Option<Output> {
        match self.env.next_outgoing() {
            Some(Outgoing::Send { connection, xid, message }) => Some(Output::Send { connection, xid, message }),
            Some(Outgoing::Close(connection)) => Some(Output::Close(connection)),
            None => self.outputs.pop_front(),
        }
    }

    /// Takes the result of an [`Output::Plan`].
    pub fn adopt(&mut self, result: PlanResult) {
        self.scheduler.finish(result);
    }

    /// Checks what must hold of rules, flows and totals between any two calls. It walks all rules.
    #[doc(hidden)]
    pub fn check_invariants(&mut self) -> Result<(), Violation> {
        self.tracker.check()
    }

    /// Moves the clock on.
    fn advance(&mut self, now: Time) {
        let pause = now - self.env.now;
        self.env.now = self.env.now.max(now);
        if self.roles.has_lapsed(pause) {
            self.take_role(true);
        }
    }

    fn update_directory(&mut self) {
        self.traffic.directory.describe(Arc::clone(&self.env.network.inventory), Arc::clone(&self.env.config.names));
    }
}
