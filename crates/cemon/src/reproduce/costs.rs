//! What one round of polls costs: experiments 1, 2, 4, 5 and 6.

use cemon_plan::{Costs, End, Flow, Link, Topology};
use cemon_sim::topologies::{erdos_renyi, waxman};

use super::Lab;
use super::data::{Axis, Plot, Results, finding, largest, linear, log, mean, percent, point};
use super::scenario::{BEST, LABELLED, MCPS, Method, OPTIMAL, PER_FLOW, PLAIN, POLL_ALL, RANDOM, Scenario};

pub(super) const BYTES: Axis = linear("Bytes a round");
const BYTE_HOPS: Axis = linear("Bytes × hops a round");
pub(super) const FLOWS: [u32; 5] = [1_000, 5_000, 20_000, 50_000, 100_000];
const IN_BAND: [Method; 6] = [RANDOM, PER_FLOW, POLL_ALL, MCPS, BEST, LABELLED];

/// The paper's figure is lost. This network gives every total of its text.
fn example(controllers: Vec<u32>, seed: u64) -> Scenario {
    let mut topology = Topology::default();
    (1..=6).for_each(|number| _ = topology.add_switch(&format!("S{number}")));
    for (a, b) in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (3, 6), (1, 5)] {
        topology.add_link(Link::new(End { switch: a - 1, port: Some(b) }, End { switch: b - 1, port: Some(a) }));
    }
    let paths: [&[u32]; 6] = [&[0, 1, 2], &[0, 1, 2], &[0, 4, 5], &[2, 5], &[2, 3, 4], &[5, 4]];
    let flows = paths.iter().filter_map(|path| topology.walk(path).ok().map(Flow::new)).collect();
    Scenario { topology, flows, controllers, seed }
}

pub(super) fn worked_example(lab: &Lab) -> Results {
    let plot = |title, controllers: &[u32], y| {
        let methods = [RANDOM, PER_FLOW, POLL_ALL, MCPS, OPTIMAL, BEST];
        let points = lab.each(&[()], |(), seed| example(controllers.to_vec(), seed).costs(&methods, 0.0));
        Plot { x: None, ..Plot::new(title, BYTES, y, points) }
    };
    let plots = vec![plot("Out of band", &[], BYTES), plot("In band, from S3", &[2], BYTE_HOPS)];
    let totals = |plot: &Plot, claim, paper| {
        let [per_flow, optimal, best] = [PER_FLOW, OPTIMAL, BEST].map(|method| plot.at(method.0, 0.0));
        finding(claim, paper, format!("{per_flow} and {optimal}"), best.to_string())
    };
    let findings = vec![
        totals(&plots[0], "Bytes of per-flow and optimal polling, out of band", "1776 and 1072"),
        totals(&plots[1], "The same in band", "2368 and 1560"),
    ];
    Results { plots, findings }
}

/// The cost when 0, 1, 2... switches are dumped, always the one with the most flows left, and the rest is polled flow by flow.
fn dumping_more_and_more(scenario: &Scenario) -> Vec<f64> {
    let Costs { request, reply, entry, .. } = Costs::PAPER;
    let cost = |entries: usize| f64::from(request + reply) + f64::from(entry) * entries as f64;
    let mut flows_at = vec![Vec::new(); scenario.topology.names().len()];
    for (index, flow) in scenario.flows.iter().enumerate() {
        flow.hops.iter().for_each(|hop| flows_at[hop.switch as usize].push(index));
    }
    let (mut is_left, mut dumps) = (vec![true; scenario.flows.len()], 0.0);
    let mut costs = vec![cost(1) * is_left.len() as f64];
    while let Some(next) =
        (0..flows_at.len()).max_by_key(|&switch| flows_at[switch].iter().filter(|&&flow| is_left[flow]).count())
    {
        let flows = flows_at.swap_remove(next);
        flows.iter().for_each(|&flow| is_left[flow] = false);
        dumps += cost(flows.len());
        costs.push(dumps + cost(1) * is_left.iter().filter(|&&is_left| is_left).count() as f64);
    }
    costs
}

pub(super) fn dumped_switches(lab: &Lab) -> Results {
    const SERIES: &str = "so many switches dumped";
    let (switches, flows) = (lab.switches(100), lab.flows(20_000));
    let points = lab.each(&[()], |(), seed| {
        let scenario = Scenario::random(&erdos_renyi(switches, seed), flows, 0, seed);
        let curve =
            (0..).zip(dumping_more_and_more(&scenario)).map(|(count, bytes)| point(SERIES, seed, count.into(), bytes));
        let levels = scenario.costs(&[PER_FLOW, POLL_ALL, MCPS, BEST], 0.0);
        let other_ends = levels.iter().map(|level| point(&level.series, seed, switches.into(), level.y));
        curve.chain(levels.iter().cloned()).chain(other_ends).collect()
    });
    let plot = Plot::new(
        format!("Erdős–Rényi, {switches} switches, {flows} flows"),
        linear("Switches that are dumped"),
        BYTES,
        points,
    );
    let lowest =
        plot.xs().into_iter().min_by(|&a, &b| plot.at(SERIES, a).total_cmp(&plot.at(SERIES, b))).unwrap_or_default();
    let findings = vec![finding("Dumped switches at the lowest cost", "about 30", lowest.to_string(), "-".to_owned())];
    Results { plots: vec![plot], findings }
}

fn over_flows(lab: &Lab, title: &str, model: fn(u32, u64) -> Topology, controllers: usize, methods: &[Method]) -> Plot {
    let switches = lab.switches(200);
    let points = lab.each(&FLOWS.map(|flows| lab.flows(flows)), |&flows, seed| {
        Scenario::random(&model(switches, seed), flows, controllers, seed).costs(methods, flows.into())
    });
    let y = if controllers == 0 { BYTES } else { BYTE_HOPS };
    Plot::new(format!("{title}, {switches} switches"), linear("Active flows"), y, points)
}

/// The same plot as a share of one series.
fn relative(plot: &Plot, baseline: &str, y: &'static str) -> Plot {
    let mut points = plot.points.clone();
    for point in &mut points {
        point.y *= 100.0
            / mean(plot.of(baseline).filter(|base| (base.seed, base.x) == (point.seed, point.x)).map(|base| base.y));
    }
    Plot::new(format!("{}, in proportion", plot.title), log("Active flows"), linear(y), points)
}

pub(super) fn out_of_band(lab: &Lab) -> Results {
    let methods = [PER_FLOW, POLL_ALL, MCPS, PLAIN, BEST, LABELLED];
    let models =
        [over_flows(lab, "Erdős–Rényi", erdos_renyi, 0, &methods), over_flows(lab, "Waxman", waxman, 0, &methods)];
    let [mcps, best] =
        [MCPS, BEST].map(|method| percent(largest(models.iter().flat_map(|plot| plot.savings(method.0, PER_FLOW.0)))));
    let findings = vec![finding("Largest saving over per-flow polling, out of band", "47.6%", mcps, best)];
    let shares = models.each_ref().map(|plot| relative(plot, PER_FLOW.0, "Share of per-flow polling's bytes, %"));
    Results { plots: models.into_iter().chain(shares).collect(), findings }
}

pub(super) fn in_band(lab: &Lab) -> Results {
    let plot = over_flows(lab, "Erdős–Rényi, one controller", erdos_renyi, 1, &IN_BAND);
    let against = |baseline: Method, claim, paper| {
        let [mcps, best] = [MCPS, BEST].map(|method| percent(largest(plot.savings(method.0, baseline.0))));
        finding(claim, paper, mcps, best)
    };
    let findings = vec![
        against(RANDOM, "Largest saving in band, over polling a random switch", "50.2%"),
        against(PER_FLOW, "The same over polling the nearest switch", "-"),
    ];
    let shares = relative(&plot, RANDOM.0, "Share of random per-flow polling's cost, %");
    Results { plots: vec![plot, shares], findings }
}

pub(super) fn controllers(lab: &Lab) -> Results {
    let three = over_flows(lab, "Erdős–Rényi, three controllers", erdos_renyi, 3, &IN_BAND);
    let (switches, flows) = (lab.switches(200), lab.flows(20_000));
    let points = lab.each(&[1, 2, 3, 4, 5], |&count, seed| {
        Scenario::random(&erdos_renyi(switches, seed), flows, count, seed).costs(&IN_BAND, count as f64)
    });
    let more =
        Plot::new(format!("Erdős–Rényi, {switches} switches, {flows} flows"), linear("Controllers"), BYTE_HOPS, points);
    let [mcps, best] = [MCPS, BEST].map(|method| percent(mean(three.savings(method.0, RANDOM.0))));
    let [mcps_gain, best_gain] = [MCPS, BEST].map(|method| {
        let savings = more.savings(method.0, RANDOM.0);
        format!("{:.1} points", mean(savings.windows(2).map(|pair| pair[1] - pair[0])) * 100.0)
    });
    let findings = vec![
        finding("Mean saving with three controllers, over a random switch and controller", "57%", mcps, best),
        finding(
            "What each further controller adds to the saving, from one to five",
            "2 to 3 points",
            mcps_gain,
            best_gain,
        ),
    ];
    Results { plots: vec![three, more], findings }
}
