//! Experiment 9: how far a counter is from what was sent, when packets are lost before the switch that is read.

use cemon_plan::{Schedule, Scheme};
use cemon_sim::topologies::erdos_renyi;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Lab;
use super::data::{Plot, Point, Results, finding, linear, mean, percent, point};
use super::scenario::{BEST, MCPS, Method, POLL_ALL, RANDOM, Scenario};

const PACKETS: u32 = 1_000;
const THEOREM: &str = "the paper's theorem";
const EARLIEST: &str = "mcps, earliest reply";
const STEPS: [f64; 6] = [0.0, 0.01, 0.05, 0.1, 0.15, 0.2];

/// The hop at which the engine would read each flow. Poll-all has every counter, and can take the first.
fn readings(scenario: &Scenario, method: Method) -> Vec<usize> {
    let mut schedule = Schedule::new(scenario.options(method.1));
    (0..).zip(scenario.sites(method.2)).for_each(|(switch, site)| schedule.set_site(switch, site, 0));
    schedule.adopt(scenario.plan(method).requests.iter().map(|request| (request.switch, request.filter)));
    let preferred = (method.1 == Scheme::PollAll).then_some(0);
    (0..)
        .zip(&scenario.flows)
        .map(|(key, flow)| schedule.place(key, flow, preferred).map_or(0, |placement| placement.hop))
        .collect()
}

/// The hop at which the greedy would read each flow, if of several replies that hold a flow the first on its path were
/// taken.
fn earliest_readings(scenario: &Scenario) -> Vec<usize> {
    let mut hops = vec![usize::MAX; scenario.flows.len()];
    for request in scenario.plan(MCPS).requests {
        for &flow in request.flows() {
            let hop = scenario.flows[flow as usize].hops.iter().position(|hop| hop.switch == request.switch);
            hops[flow as usize] = hops[flow as usize].min(hop.unwrap_or(0));
        }
    }
    hops
}

/// The packets that each rule of each flow counts. A lossy switch drops packets after counting them.
fn counters(scenario: &Scenario, rate: f64, lossy_share: f64) -> Vec<Vec<u32>> {
    let (count, mut random) = (scenario.topology.names().len(), ChaCha8Rng::seed_from_u64(scenario.seed));
    let mut ranks: Vec<usize> = (0..count).collect();
    ranks.shuffle(&mut random);
    let mut pass =
        |switch: u32, packets: u32| match (ranks[switch as usize] as f64) < (lossy_share * count as f64).round() {
            true => (0..packets).filter(|_| !random.random_bool(rate)).count() as u32,
            false => packets,
        };
    let along = |flow: &cemon_plan::Flow| {
        flow.hops.iter().scan(PACKETS, |left, hop| Some(std::mem::replace(left, pass(hop.switch, *left)))).collect()
    };
    scenario.flows.iter().map(along).collect()
}

/// A counter over the true count, for a path of so many switches. The paper prints one minus this, and calls that the accuracy.
fn theorem(switches: usize, rate: f64, lossy_share: f64) -> f64 {
    let (lossy, kept) = (switches as f64 * lossy_share, 1.0 - rate);
    if rate == 0.0 { 1.0 } else { (lossy + 1.0) * rate * kept.powf(lossy) / (1.0 - kept.powf(lossy + 1.0)) }
}

/// The share of the flows that are exact, and the mean accuracy of the matrix's cells, in percent.
fn judge(scenario: &Scenario, counters: &[Vec<u32>], hops: &[usize]) -> [f64; 2] {
    let mut cells = std::collections::BTreeMap::<_, (u32, u32)>::new();
    let read = || counters.iter().zip(hops).map(|(counters, &hop)| counters[hop]);
    for (flow, packets) in scenario.flows.iter().zip(read()) {
        let cell = cells.entry([flow.hops.first(), flow.hops.last()].map(|hop| hop.map(|hop| hop.switch))).or_default();
        *cell = (cell.0 + packets, cell.1 + PACKETS);
    }
    let exact = mean(read().map(|packets| f64::from(u8::from(packets == PACKETS))));
    [exact, mean(cells.values().map(|&(read, sent)| f64::from(read) / f64::from(sent)))].map(|share| share * 100.0)
}

pub(super) fn under_loss(lab: &Lab) -> Results {
    // Each point comes with the index of its plot.
    let points: Vec<(usize, Point)> = lab.each(&[()], |(), seed| {
        let scenario = Scenario::random(&erdos_renyi(lab.switches(200), seed), lab.flows(20_000), 0, seed);
        let mut methods =
            Vec::from([RANDOM, POLL_ALL, MCPS, BEST].map(|method| (method.0, readings(&scenario, method))));
        methods.push((EARLIEST, earliest_readings(&scenario)));
        let mut points = Vec::new();
        for (plot, x, rate, share) in STEPS.into_iter().flat_map(|x| [(0, x, x, 0.1), (2, x, 0.01, x)]) {
            let (counters, x) = (counters(&scenario, rate, share), (x * 100.0).round());
            for (series, hops) in &methods {
                points.extend((plot..).zip(judge(&scenario, &counters, hops).map(|y| point(series, seed, x, y))));
            }
            let expected = mean(scenario.flows.iter().map(|flow| theorem(flow.hops.len(), rate, share)));
            points.push((plot + 1, point(THEOREM, seed, x, expected * 100.0)));
        }
        points
    });
    let sweeps = [
        ("A tenth of the switches is lossy", linear("Their loss rate, %")),
        ("Lossy switches lose 1%", linear("Lossy switches, %")),
    ];
    let measures = [linear("Accurate flows, %"), linear("Accuracy of the matrix, %")];
    let plot = |index: usize| {
        let ((title, x), own) = (sweeps[index / 2], points.iter().filter(|(plot, _)| *plot == index));
        Plot::new(title, x, measures[index % 2], own.map(|(_, point)| point.clone()).collect())
    };
    let plots: Vec<_> = (0..4).map(plot).collect();
    let ends = |plot: &Plot, claim, paper| {
        let [mcps, best] =
            [MCPS, BEST].map(|method| [0.0, 20.0].map(|x| percent(plot.at(method.0, x) / 100.0)).join(" to "));
        finding(claim, paper, mcps, best)
    };
    let findings = vec![
        ends(&plots[1], "Accuracy of the matrix, as the loss rate goes from 0 to 20%", "99.9% to 98.1%"),
        finding(
            "The same at 20%, from the earliest reply on each path",
            "-",
            percent(plots[1].at(EARLIEST, 20.0) / 100.0),
            "-".to_owned(),
        ),
        ends(&plots[3], "Accuracy of the matrix, as the lossy switches go from 0 to 20%", "99.9% to 99.7%"),
    ];
    Results { plots, findings }
}

#[test]
fn the_theorem_is_the_mean_over_the_lossy_switches_that_may_come_first() {
    // With 0, 1 or 2 lossy switches before the counter, the true count is 1, 2 or 4 times the counter.
    assert!((theorem(4, 0.5, 0.5) - 3.0 / 7.0).abs() < 1e-12);
}
