//! The engine polling all flows while they come and go: experiments 3 and 10.

use std::time::Duration;

use cemon_core::Rebuild;
use cemon_plan::Scheme;
use cemon_sim::topologies::{abilene, erdos_renyi};
use cemon_sim::trial::{Outcome, Setting, Step};

use super::data::{Axis, Plot, Point, Results, finding, largest, linear, mean, percent, point};
use super::scenario::FLOOR;
use super::{Lab, TCP};

pub(super) const SECONDS: Axis = linear("Time, s");
const PAPER_BYTES: Axis = linear("Bytes a round, in the paper's sizes");
const FLOWS: Axis = linear("Active flows");

/// A run under its name in the plots, with its seed.
pub(super) type Run = (&'static str, u64, Outcome);

/// One value of each interval, for the runs of one name.
pub(super) fn over_time(
    runs: &[Run],
    name: &str,
    series: &str,
    interval: f64,
    value: impl Fn(&Step) -> u64,
) -> Vec<Point> {
    let steps = runs
        .iter()
        .filter(|run| run.0 == name)
        .flat_map(|(_, seed, outcome)| (1..).zip(&outcome.steps).map(move |step| (*seed, step)));
    steps.map(|(seed, (number, step))| point(series, seed, f64::from(number) * interval, value(step) as f64)).collect()
}

pub(super) fn on_abilene(lab: &Lab) -> Results {
    let schemes = [Scheme::PerFlow, Scheme::PollAll, Scheme::Mcps, Scheme::Best];
    let packets = lab.packets(TCP);
    let runs = lab.each(&schemes, |&scheme, seed| {
        let mut setting = Setting::new(abilene());
        (setting.config.scheme, setting.config.interval) = (scheme, Duration::from_secs(5));
        Vec::from_iter(lab.trial(setting, seed, &packets).map(|outcome| (scheme.name(), seed, outcome)))
    });
    let plot = |title, y, costs_of: fn(&Step) -> cemon_core::view::Comparison| {
        let spent = schemes
            .iter()
            .flat_map(|scheme| over_time(&runs, scheme.name(), scheme.name(), 5.0, |step| costs_of(step).polling));
        Plot::new(
            title,
            SECONDS,
            y,
            spent.chain(over_time(&runs, "per-flow", FLOOR, 5.0, |step| costs_of(step).floor)).collect(),
        )
    };
    let plots = vec![
        plot("The paper's accounting", PAPER_BYTES, |step| step.paper),
        plot("OpenFlow 1.3 messages", linear("Bytes a round"), |step| step.wire),
        Plot::new("Flows", SECONDS, FLOWS, over_time(&runs, "mcps", "flows", 5.0, |step| step.flows)),
    ];
    let [mcps, best] = ["mcps", "best"].map(|scheme| percent(plots[0].saving(scheme, "per-flow")));
    let peak = largest(plots[2].points.iter().map(|point| point.y));
    let findings = vec![
        finding("Saving over per-flow polling on Abilene", "48.1%", mcps, best),
        finding("The most active flows at a poll", "1297", peak.to_string(), "-".to_owned()),
    ];
    Results { plots, findings }
}

pub(super) fn plan_repair(lab: &Lab) -> Results {
    const ALWAYS: &str = "mcps, replanned each second";
    const FIXED: &str = "mcps, rebuilt each 10 s";
    const ARI: &str = "mcps, ARI at 0.3";
    const LOWER: &str = "mcps, ARI at 0.2";
    const PRESENT: &str = "mcps, ARI at 0.3 of the present flows";
    let ways = [
        (ALWAYS, Scheme::Mcps, Rebuild::Every(Duration::from_secs(1))),
        (FIXED, Scheme::Mcps, Rebuild::Every(Duration::from_secs(10))),
        (ARI, Scheme::Mcps, Rebuild::Ari(0.3)),
        (LOWER, Scheme::Mcps, Rebuild::Ari(0.2)),
        (PRESENT, Scheme::Mcps, Rebuild::AriOfPresent(0.3)),
        ("best", Scheme::Best, Rebuild::Adaptive),
    ];
    let (packets, switches) = (lab.packets(TCP), lab.switches(200));
    let runs = lab.each(&ways, |&(name, scheme, rebuild), seed| {
        let mut setting = Setting::new(erdos_renyi(switches, seed));
        (setting.config.scheme, setting.config.rebuild, setting.host_ports) = (scheme, rebuild, 1);
        Vec::from_iter(lab.trial(setting, seed, &packets).map(|outcome| (name, seed, outcome)))
    });
    let mut costs = over_time(&runs, ALWAYS, "per-flow", 1.0, |step| step.paper.per_flow);
    costs.extend(over_time(&runs, ALWAYS, "poll-all", 1.0, |step| step.paper.poll_all));
    costs.extend(ways.iter().flat_map(|(name, ..)| over_time(&runs, name, name, 1.0, |step| step.paper.polling)));
    costs.extend(over_time(&runs, ALWAYS, FLOOR, 1.0, |step| step.paper.floor));
    let costs = Plot::new(format!("Erdős–Rényi, {switches} switches"), SECONDS, PAPER_BYTES, costs);
    let rebuilds = runs.iter().map(|(name, seed, outcome)| point(name, *seed, 0.0, outcome.rebuilds as f64)).collect();
    let rebuilds = Plot { x: None, ..Plot::new("Plans that were made", SECONDS, linear("Rebuilds"), rebuilds) };

    let mut later = costs.clone();
    later.points.retain(|point| point.x > lab.duration().as_secs_f64() / 2.0);
    let excess = |plot: &Plot, claim, paper| {
        let [fixed, ari, best] = [FIXED, ARI, "best"].map(|series| percent(-plot.saving(series, ALWAYS)));
        finding(claim, paper, format!("{fixed} and {ari}"), best)
    };
    let count = |series| format!("{:.1}", mean(rebuilds.of(series).map(|point| point.y)));
    let other = |claim, series| {
        let costs = [&costs, &later].map(|plot| percent(-plot.saving(series, ALWAYS)));
        finding(claim, "-", format!("{}, {}", count(series), costs.join(", ")), "-".to_owned())
    };
    let findings = vec![
        excess(&costs, "Cost over replanning each second, rebuilt each 10 s and by ARI", "close"),
        excess(&later, "The same in the second half of the run", "-"),
        finding(
            "Rebuilds, each 10 s and by ARI",
            "6 and 4",
            format!("{} and {}", count(FIXED), count(ARI)),
            count("best"),
        ),
        other("ARI at 0.2: rebuilds, and cost over replanning in the whole run and its second half", LOWER),
        other("The same for ARI at 0.3 of the present flows, which counts arrivals too", PRESENT),
    ];
    Results { plots: vec![costs, rebuilds], findings }
}
