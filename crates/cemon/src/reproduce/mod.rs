//! The paper's evaluation, run with the shipped planner and engine.

mod accuracy;
mod afps;
mod costs;
pub(crate) mod data;
mod dynamics;
mod idle_waits;
pub(crate) mod page;
mod scenario;
mod speed;

use std::time::Duration;

use cemon_core::Time;
use cemon_sim::trial::{Outcome, Setting, compare};
use cemon_sim::{Generator, Packet, TrafficModel};
use indicatif::ProgressBar;
use rayon::prelude::*;
use serde::Serialize;

use self::data::Results;

const TCP: u8 = 6;
const UDP: u8 = 17;

#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Experiment {
    pub(crate) number: u8,
    /// The experiment's name on the command line and in the name of its CSV.
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) method: &'static str,
    #[serde(skip)]
    pub(crate) run: fn(&Lab) -> Results,
}

const fn experiment(
    number: u8,
    name: &'static str,
    title: &'static str,
    run: fn(&Lab) -> Results,
    method: &'static str,
) -> Experiment {
    Experiment { number, name, title, method, run }
}

#[rustfmt::skip]
pub(crate) const EXPERIMENTS: [Experiment; 12] = [
    experiment(1, "example", "The worked example", costs::worked_example,
        "Six switches and six flows. The paper's figure is missing; this network gives every total in its text."),
    experiment(2, "dumped-switches", "Cost against the number of poll-all switches", costs::dumped_switches,
        "The switch with the most flows left is dumped next, and the other flows are polled one by one."),
    experiment(3, "abilene", "Abilene over time", dynamics::on_abilene,
        "The engine routes the TCP traffic over 11 emulated switches, and polls all flows every 5 s."),
    experiment(4, "out-of-band", "Out-of-band cost", costs::out_of_band,
        "Flows run between random hosts, one on each switch, on shortest paths."),
    experiment(5, "in-band", "In-band cost", costs::in_band,
        "One controller is attached to a random switch, and each byte counts once for each hop."),
    experiment(6, "controllers", "Several controllers", costs::controllers,
        "Controllers are attached to random switches. Random polling also picks a random controller."),
    experiment(7, "optimal", "Greedy against optimal", speed::against_optimal,
        "Small Erdős–Rényi networks, out of band. The optimum is proven by branch and bound."),
    experiment(8, "time", "Construction and solving time", speed::planning_time,
        "Erdős–Rényi networks, out of band. Construction is describing the flows to the planner, and comes on top of each method."),
    experiment(9, "accuracy", "Accuracy under packet loss", accuracy::under_loss,
        "The engine routes the flows and reads them, while each sends 1,000 packets for each point. A flow is accurate if \
         it shows all of them. A cell's accuracy is its count over what was sent. Best reads each flow at its first \
         switch, so it reports what was sent. The theorem is drawn as one minus the paper's formula, which is an error."),
    experiment(10, "dapr", "Plan repair (DAPR)", dynamics::plan_repair,
        "The engine routes the TCP traffic and polls all flows every second. Per-flow, poll-all and the floor are \
         worked out from the flows of each round. Best also skips idle flows."),
    experiment(11, "afps", "Adaptive polling (AFPS) over time", afps::over_the_minute,
        "The load of the subnet with the most flows, on one link, each second. Polls start at 1 s and range from 0.5 \
         to 5 s; rules expire after 10 s. The tuners ask for each flow alone, with v at 8 kbit/s and α at 0.5. \
         Best answers from aggregates. Fixed, poll-all and best lie on the true load."),
    experiment(12, "tuners", "The tuners' cost against their error", tuners,
        "The same task, with each tuner over its parameters. Lower and further left is better. The last plots try each \
         wait for an idle flow and several values of v, since the paper gives neither."),
];

fn tuners(lab: &Lab) -> Results {
    let (Results { plots, .. }, more) = (afps::cost_against_error(lab), idle_waits::against_the_paper(lab));
    Results { plots: [plots, more.plots].concat(), findings: more.findings }
}

/// What all experiments share.
#[derive(Debug)]
pub(crate) struct Lab {
    /// The first seed, and how many there are.
    pub(crate) seed: u64,
    pub(crate) seeds: u64,
    /// Whether networks and traffic are cut down, for a run of seconds.
    pub(crate) small: bool,
    /// The packets of a capture, if there is one.
    pub(crate) trace: Option<Vec<Packet>>,
    pub(crate) progress: ProgressBar,
}

impl Lab {
    /// How much traffic is played.
    pub(crate) fn duration(&self) -> Duration {
        Duration::from_secs(if self.small { 15 } else { 60 })
    }

    fn switches(&self, full: u32) -> u32 {
        if self.small { full / 10 } else { full }
    }

    fn flows(&self, full: u32) -> u32 {
        if self.small { full / 200 } else { full }
    }

    fn packets(&self, protocol: u8) -> Vec<Packet> {
        let is_wanted = |packet: &Packet| packet.flow.proto == protocol;
        let mut model = TrafficModel::default();
        (model.seed, model.arrivals) = (self.seed, if self.small { 10.0 } else { model.arrivals });
        let generated =
            Generator::new(model, Time::ZERO).take_while(|packet| packet.time < Time::ZERO + self.duration());
        self.trace.as_ref().map_or_else(
            || generated.filter(is_wanted).collect(),
            |trace| trace.iter().copied().filter(is_wanted).collect(),
        )
    }

    fn trial(&self, mut setting: Setting, seed: u64, packets: &[Packet]) -> Option<Outcome> {
        (setting.seed, setting.config.secret) = (seed, seed.into());
        let lasting = if self.trace.is_some() { Duration::ZERO } else { self.duration() };
        let outcomes = compare(&[setting], packets.iter().copied(), lasting);
        outcomes.inspect_err(|error| tracing::error!("a trial is left out: {error}")).ok()?.pop()
    }

    fn with_seeds<'a, C>(&self, cases: &'a [C]) -> Vec<(&'a C, u64)> {
        self.progress.inc_length(cases.len() as u64 * self.seeds);
        cases.iter().flat_map(|case| (0..self.seeds).map(move |step| (case, self.seed.wrapping_add(step)))).collect()
    }

    /// Measures each case with each seed, on all cores. The results keep that order.
    fn each<C: Sync, T: Send>(&self, cases: &[C], measure: impl Fn(&C, u64) -> Vec<T> + Sync) -> Vec<T> {
        let jobs = self.with_seeds(cases).into_par_iter().with_max_len(1);
        jobs.map(|(case, seed)| measure(case, seed)).inspect(|_| self.progress.inc(1)).flatten_iter().collect()
    }

    /// Like [`each`](Self::each), but on one core.
    fn each_in_turn<C, T>(&self, cases: &[C], measure: impl Fn(&C, u64) -> Vec<T>) -> Vec<T> {
        self.with_seeds(cases)
            .into_iter()
            .map(|(case, seed)| measure(case, seed))
            .inspect(|_| self.progress.inc(1))
            .flatten()
            .collect()
    }
}
