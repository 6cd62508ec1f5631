//! The tuners, measuring the load of one subnet on one link: experiments 11 and 12.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cemon_core::tasks::{Task, Tuner};
use cemon_core::{Endpoint, Poll};
use cemon_openflow::Dpid;
use cemon_plan::Scheme;
use cemon_sim::Packet;
use cemon_sim::topologies::ring;
use cemon_sim::trial::{Outcome, Setting};
use ipnet::IpNet;

use super::data::{Plot, Point, Results, finding, linear, mean, percent, point};
use super::dynamics::{SECONDS, over_time};
use super::{Lab, TCP, UDP};

pub(super) const PROTOCOLS: [(&str, u8); 2] = [("TCP", TCP), ("UDP", UDP)];
const BEST: &str = "best";

type Measure = fn(&Outcome) -> Option<f64>;

/// The packets from and to the /24 with the most flows.
pub(super) struct Subnet {
    net: Option<IpNet>,
    packets: Vec<Packet>,
}

impl Subnet {
    pub(super) fn busiest(mut packets: Vec<Packet>) -> Self {
        let nets = |packet: &Packet| {
            [packet.flow.src, packet.flow.dst]
                .map(|host| IpNet::new(host, if host.is_ipv4() { 24 } else { 64 }).ok().map(|net| net.trunc()))
        };
        let mut flows = BTreeMap::<_, BTreeSet<_>>::new();
        packets.iter().for_each(|packet| {
            nets(packet).into_iter().for_each(|net| _ = flows.entry(net).or_default().insert(packet.flow))
        });
        let net = flows.into_iter().max_by_key(|(_, flows)| flows.len()).and_then(|(net, _)| net);
        packets.retain(|packet| nets(packet).contains(&net));
        Self { net, packets }
    }

    pub(super) fn title(&self, protocol: &str) -> String {
        self.net.map_or(format!("{protocol}: the traffic has none"), |net| format!("{protocol}, {net}"))
    }

    /// Two switches with the hosts spread over both, and only a task for the subnet's load on one direction of their link.
    pub(super) fn measure(&self, lab: &Lab, scheme: Scheme, task: &Task, seed: u64) -> Option<Outcome> {
        let mut setting = Setting::new(ring(2, 0));
        (setting.config.scheme, setting.config.poll, setting.task) = (scheme, Poll::Tasks, task.clone());
        let port = setting.network().links().next()?[0].1;
        (setting.task.select.link, setting.task.select.subnet) = (Some(Endpoint { dpid: Dpid(1), port }), self.net);
        lab.trial(setting, seed, &self.packets)
    }
}

pub(super) fn task(tuner: Tuner) -> Task {
    let mut task = Task::default();
    task.tuner = tuner;
    task
}

pub(super) fn over_the_minute(lab: &Lab) -> Results {
    let tuned = Tuner::ALL.iter().map(|&tuner| (tuner.name(), Scheme::PerFlow, tuner));
    let ways: Vec<_> =
        tuned.chain([("poll-all", Scheme::PollAll, Tuner::Fixed), (BEST, Scheme::Best, Tuner::default())]).collect();
    let (mut plots, mut findings) = (Vec::new(), Vec::new());
    let claims = [
        (
            "Fewer messages than fixed polling with PT, EWMAT and SWT, TCP",
            "20%, 20%, 26%",
            "Their error over the mean load, TCP",
        ),
        ("The same for UDP", "up to 67%", "The same for UDP, as error"),
    ];
    for ((protocol, number), (claim, paper, error_claim)) in PROTOCOLS.into_iter().zip(claims) {
        let subnet = Subnet::busiest(lab.packets(number));
        let runs = lab.each(&ways, |&(name, scheme, tuner), seed| {
            Vec::from_iter(subnet.measure(lab, scheme, &task(tuner), seed).map(|outcome| (name, seed, outcome)))
        });
        // Each seed sends other flows over the link, so a mean of their loads would show no tuner's error.
        let mut loads = over_time(&runs, "fixed", "true load", 1.0, |step| step.truth * 8);
        loads.extend(
            ways.iter().flat_map(|(name, ..)| over_time(&runs, name, name, 1.0, |step| step.measured.unwrap_or(0) * 8)),
        );
        loads.retain(|point| point.seed == lab.seed);
        let messages =
            ways.iter().flat_map(|(name, ..)| over_time(&runs, name, name, 1.0, |step| step.spent.messages()));
        let messages =
            Plot::new(subnet.title(protocol), SECONDS, linear("Polling messages a second"), messages.collect());

        let fewer = |name| percent(messages.saving(name, "fixed"));
        let error = |name: &str| percent(mean(runs.iter().filter(|run| run.0 == name).filter_map(|run| run.2.error())));
        let papers = ["pt", "ewmat", "swt"];
        findings.push(finding(claim, paper, papers.map(fewer).join(", "), fewer(BEST)));
        findings.push(finding(error_claim, "-", papers.map(error).join(", "), error(BEST)));
        plots.push(Plot::new(format!("{}, first seed", subnet.title(protocol)), SECONDS, linear("Load, bit/s"), loads));
        plots.push(messages);
    }
    Results { plots, findings }
}

/// Each series with the name of its setting, but for `auto` with a budget.
fn sweeps() -> Vec<(&'static str, String, Scheme, Task)> {
    let per_flow = |setting: String, tuner: Tuner| (tuner.name(), setting, Scheme::PerFlow, task(tuner));
    let mut all = Vec::new();
    for seconds in [1, 2, 5] {
        let mut slower = per_flow(format!("every {seconds} s"), Tuner::Fixed);
        slower.3.shortest = Some(Duration::from_secs(seconds));
        all.push(slower);
    }
    for rate in [1e2, 1e4, 1e5, 1e6] {
        all.extend(
            [Tuner::Pt { rate }, Tuner::Ewmat { rate, alpha: 0.5 }]
                .map(|tuner| per_flow(format!("v = {rate} bit/s"), tuner)),
        );
    }
    all.extend(
        [("window of at least 3", false), ("window of at most 3", true)]
            .map(|(name, capped)| per_flow(name.to_owned(), Tuner::Swt { capped })),
    );
    all.extend(
        [100, 10_000, 100_000_000].map(|low| per_flow(format!("Δ = {low} bytes"), Tuner::Payless { low, high: low })),
    );
    all.push(per_flow("no polls".to_owned(), Tuner::Flowsense));
    all.push(per_flow("no budget".to_owned(), Tuner::default()));
    all.push(("poll-all", "every 1 s".to_owned(), Scheme::PollAll, task(Tuner::Fixed)));
    all.push((BEST, "aggregates".to_owned(), Scheme::Best, task(Tuner::default())));
    all
}

pub(super) fn cost_against_error(lab: &Lab) -> Results {
    let mut plots = [Vec::new(), Vec::new()];
    for (protocol, number) in PROTOCOLS {
        let subnet = Subnet::busiest(lab.packets(number));
        let run = |(series, setting, scheme, task): &(&'static str, String, Scheme, Task), seed| {
            Vec::from_iter(
                subnet.measure(lab, *scheme, task, seed).map(|outcome| (*series, setting.clone(), seed, outcome)),
            )
        };
        let mut runs = lab.each(&sweeps(), run);
        let budgeted = lab.each(&[0.1, 0.2, 0.3, 0.7], |share, seed| {
            let fixed = runs
                .iter()
                .find(|run| run.2 == seed)
                .map_or(0.0, |(.., fixed)| fixed.spent().bytes() as f64 / fixed.steps.len() as f64);
            let tuner = Tuner::Auto { budget: Some((share * fixed).max(1.0)) };
            run(&("auto", format!("{} of fixed polling's bytes", percent(*share)), Scheme::PerFlow, task(tuner)), seed)
        });
        runs.extend(budgeted);
        let errors: [(_, Measure); 2] = [
            (linear("RMSE over the mean load, %"), |outcome| Some(outcome.error()? * 100.0)),
            (linear("The paper's error R, bytes"), |outcome| outcome.error().map(|_| outcome.paper_error())),
        ];
        for (plots, (y, error)) in plots.iter_mut().zip(errors) {
            let points = runs.iter().filter_map(|(series, setting, seed, outcome)| {
                Some(Point {
                    setting: setting.clone(),
                    ..point(series, *seed, outcome.spent().bytes() as f64, error(outcome)?)
                })
            });
            plots.push(Plot::new(subnet.title(protocol), linear("Polling bytes in all"), y, points.collect()));
        }
    }
    Results { plots: plots.concat(), findings: Vec::new() }
}
