//! How good and how fast the planners are: experiments 7 and 8. They run on one thread, since they are timed.

use std::time::Instant;

use cemon_plan::Filters;
use cemon_sim::topologies::erdos_renyi;

use super::Lab;
use super::costs::{BYTES, FLOWS};
use super::data::{Axis, Finding, Plot, Point, Results, finding, largest, linear, log, percent, point};
use super::scenario::{BEST, MCPS, Method, OPTIMAL, PER_FLOW, PLAIN, POLL_ALL, Scenario};

const TIME: Axis = log("Time, ms");
const CONSTRUCTION: &str = "construction";

/// The shortest of up to five runs, as many as begin within a tenth of a second.
fn milliseconds<T>(work: impl Fn() -> T) -> f64 {
    let (first, mut shortest) = (Instant::now(), f64::MAX);
    for _ in (0..5).take_while(|&run| run == 0 || first.elapsed().as_millis() < 100) {
        let start = Instant::now();
        let _result = std::hint::black_box(work());
        shortest = shortest.min(start.elapsed().as_secs_f64() * 1e3);
    }
    shortest
}

/// The time that each method takes to solve the problem.
fn times(scenario: &Scenario, methods: &[Method], x: f64) -> Vec<Point> {
    let time = |&(series, scheme, filters): &Method| {
        let (problem, options) = (scenario.problem(filters), scenario.options(scheme));
        point(series, scenario.seed, x, milliseconds(|| problem.plan(&options)))
    };
    methods.iter().map(time).collect()
}

/// A title, the axis, and the switches and flows at each of its values.
type Sweep = (String, Axis, Vec<(u32, u32, u32)>);

fn sweep(lab: &Lab, (title, x, cases): &Sweep, y: Axis, measure: impl Fn(&Scenario, f64) -> Vec<Point>) -> Plot {
    let points = lab.each_in_turn(cases, |&(x, switches, flows), seed| {
        measure(&Scenario::random(&erdos_renyi(switches, seed), flows, 0, seed), x.into())
    });
    Plot { timed: y.title == TIME.title, ..Plot::new(title, *x, y, points) }
}

pub(super) fn against_optimal(lab: &Lab) -> Results {
    let sweeps = [
        (
            "10 switches".to_owned(),
            linear("Active flows"),
            [4, 8, 12, 16, 20, 30, 40, 60].map(|flows| (flows, 10, flows)).into(),
        ),
        (
            "20 flows".to_owned(),
            linear("Switches"),
            [4, 6, 8, 10, 14, 18, 24, 30].map(|switches| (switches, switches, 20)).into(),
        ),
    ];
    let costs = sweeps
        .each_ref()
        .map(|it| sweep(lab, it, BYTES, |scenario, x| scenario.costs(&[PER_FLOW, POLL_ALL, MCPS, OPTIMAL, BEST], x)));
    let times =
        sweeps.each_ref().map(|it| sweep(lab, it, TIME, |scenario, x| times(scenario, &[MCPS, OPTIMAL, BEST], x)));
    let gaps = costs.iter().flat_map(|plot| plot.savings(MCPS.0, OPTIMAL.0)).map(|saving| -saving);
    let cases = costs
        .iter()
        .flat_map(|plot| plot.of(MCPS.0).zip(plot.of(OPTIMAL.0)))
        .map(|(greedy, optimal)| greedy.y / optimal.y - 1.0);
    let none = || "-".to_owned();
    let findings = vec![
        finding(
            "The greedy's largest excess over the optimum, in the mean over seeds",
            "under 7%",
            percent(largest(gaps)),
            none(),
        ),
        finding("The same in a single case", "-", percent(largest(cases)), none()),
        Finding {
            timed: true,
            ..finding(
                "Time to the optimum for 10 switches and 20 flows",
                "5,000 s",
                format!("{:.2} ms", times[0].at(OPTIMAL.0, 20.0)),
                none(),
            )
        },
    ];
    Results { plots: costs.into_iter().chain(times).collect(), findings }
}

pub(super) fn planning_time(lab: &Lab) -> Results {
    let (switches, flows, most) = (lab.switches(200), lab.flows(20_000), f64::from(lab.flows(100_000)));
    let sweeps = [
        (
            format!("{switches} switches"),
            log("Active flows"),
            FLOWS.map(|flows| (lab.flows(flows), switches, lab.flows(flows))).into(),
        ),
        (
            format!("{flows} flows"),
            linear("Switches"),
            [50, 100, 200, 350, 500].map(|it| (lab.switches(it), lab.switches(it), flows)).into(),
        ),
    ];
    let plots = sweeps.map(|it| {
        sweep(lab, &it, TIME, |scenario, x| {
            let built = point(CONSTRUCTION, scenario.seed, x, milliseconds(|| scenario.problem(Filters::NONE)));
            [built].into_iter().chain(times(scenario, &[POLL_ALL, MCPS, PLAIN, BEST], x)).collect()
        })
    });
    let [mcps, best] =
        [MCPS, BEST].map(|method| format!("{:.0} ms", plots[0].at(CONSTRUCTION, most) + plots[0].at(method.0, most)));
    let findings = vec![Finding {
        timed: true,
        ..finding("Construction and solving time for the most flows", "1.6 s for 100,000", mcps, best)
    }];
    Results { plots: plots.into(), findings }
}
