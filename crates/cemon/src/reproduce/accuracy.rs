//! Experiment 9: how far the engine's totals are from what was sent, when switches lose packets.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use cemon_core::view::Listing;
use cemon_core::{Config, Mode, Rebuild};
use cemon_openflow::{PortNo, Version};
use cemon_plan::Scheme;
use cemon_sim::topologies::erdos_renyi;
use cemon_sim::{FiveTuple, Network, Simulation};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::data::{Plot, Point, Results, finding, linear, mean, percent, point};
use super::{Lab, UDP};

const PACKETS: u32 = 1_000;
const LEN: u32 = 100;
const THEOREM: &str = "the paper's theorem";
const STEPS: [f64; 6] = [0.0, 0.01, 0.05, 0.1, 0.15, 0.2];
const SCHEMES: [Scheme; 4] = [Scheme::PerFlowRandom, Scheme::PollAll, Scheme::Mcps, Scheme::Best];
const ROUND: Duration = Duration::from_secs(1);
/// The flows that begin in a second, which keeps within the controller's limit on packet-ins.
const ARRIVALS: usize = 5_000;

/// The engine as controller of a random network, with one host on each switch and flows between random hosts.
struct Routed {
    sim: Simulation,
    flows: Vec<FiveTuple>,
    /// The switches, in the order in which they become lossy.
    lossy: Vec<usize>,
}

impl Routed {
    fn new(lab: &Lab, scheme: Scheme, seed: u64) -> Self {
        let (count, mut random) = (lab.switches(200), ChaCha8Rng::seed_from_u64(seed));
        let mut config = Config::default();
        (config.mode, config.scheme, config.idle_timeout, config.secret) = (Mode::Controller, scheme, 0, seed.into());
        let mut sim = Simulation::new(config, Network::new(&erdos_renyi(count, seed), Version::V1_3, 1));
        let host = |switch: u32| IpAddr::from(Ipv4Addr::from_bits(0x0a00_0001 + (switch << 8)));
        sim.run_for(ROUND);
        (0..count).for_each(|switch| sim.network.place_host(sim.now(), host(switch), switch as usize, PortNo(1)));
        sim.run_for(ROUND / 2);
        let flow = |number: u32| {
            let src = random.random_range(0..count);
            let dst = (src + random.random_range(1..count)) % count;
            FiveTuple { src: host(src), dst: host(dst), proto: UDP, src_port: number as u16, dst_port: 9 }
        };
        let flows = Vec::from_iter((0..lab.flows(20_000)).map(flow));
        for some in flows.chunks(ARRIVALS) {
            some.iter().for_each(|flow| sim.network.send(sim.now(), flow, LEN));
            sim.run_for(ROUND);
        }
        // The plan is rebuilt for all flows, and they move to it.
        let mut config = sim.engine.config().clone();
        let rebuild = std::mem::replace(&mut config.rebuild, Rebuild::Every(ROUND));
        for rebuild in [config.rebuild, rebuild] {
            config.rebuild = rebuild;
            sim.engine.reconfigure(config.clone());
            sim.run_for(ROUND * 2);
        }
        let mut lossy = Vec::from_iter(0..count as usize);
        lossy.shuffle(&mut random);
        Self { sim, flows, lossy }
    }

    /// The packets of each flow as the engine shows them, with the length of its path.
    fn totals(&self) -> BTreeMap<FiveTuple, (u64, usize)> {
        let flows = self.sim.engine.flows(&Listing::default(), 0, usize::MAX).into_iter();
        flows.filter_map(|flow| Some((FiveTuple::of(&flow.matching)?, (flow.packets, flow.path.len())))).collect()
    }

    /// Has each flow send its packets while a share of the switches loses some after counting them. Gives the share of
    /// the flows that are exact, the mean accuracy of the matrix's cells, and what the paper's theorem expects of that.
    fn measure(&mut self, rate: f64, lossy_share: f64) -> [f64; 3] {
        let count = (lossy_share * self.lossy.len() as f64).round() as usize;
        for (rank, &switch) in self.lossy.iter().enumerate() {
            self.sim.network.switches[switch].loss = if rank < count { rate } else { 0.0 };
        }
        let before = self.totals();
        self.flows.iter().for_each(|flow| self.sim.network.send_many(self.sim.now(), flow, LEN, PACKETS));
        self.sim.run_for(ROUND);
        let after = self.totals();
        let of = |totals: &BTreeMap<_, (u64, usize)>, flow| totals.get(flow).map_or(0, |&(packets, _)| packets);
        let shown = |flow| of(&after, flow).saturating_sub(of(&before, flow)) as f64 / f64::from(PACKETS);
        let mut cells = BTreeMap::<_, Vec<f64>>::new();
        self.flows.iter().for_each(|flow| cells.entry((flow.src, flow.dst)).or_default().push(shown(flow)));
        [
            mean(self.flows.iter().map(|flow| f64::from(u8::from(shown(flow) == 1.0)))),
            mean(cells.into_values().map(|flows| 1.0 - (1.0 - mean(flows)).abs())),
            mean(after.values().map(|&(_, switches)| theorem(switches, rate, lossy_share))),
        ]
    }
}

/// A counter over the true count, for a path of so many switches. The paper prints one minus this, and calls that the accuracy.
fn theorem(switches: usize, rate: f64, lossy_share: f64) -> f64 {
    let (lossy, kept) = (switches as f64 * lossy_share, 1.0 - rate);
    if rate == 0.0 { 1.0 } else { (lossy + 1.0) * rate * kept.powf(lossy) / (1.0 - kept.powf(lossy + 1.0)) }
}

pub(super) fn under_loss(lab: &Lab) -> Results {
    // Each point comes with the index of its plot.
    let points: Vec<(usize, Point)> = lab.each(&SCHEMES, |&scheme, seed| {
        let (mut network, mut points) = (Routed::new(lab, scheme, seed), Vec::new());
        for (plot, x, rate, share) in STEPS.into_iter().flat_map(|x| [(0, x, x, 0.1), (2, x, 0.01, x)]) {
            let ([exact, accuracy, expected], x) = (network.measure(rate, share), (x * 100.0).round());
            let at = |plot, series, share: f64| (plot, point(series, seed, x, share * 100.0));
            points.extend([at(plot, scheme.name(), exact), at(plot + 1, scheme.name(), accuracy)]);
            points.extend((scheme == Scheme::Best).then(|| at(plot + 1, THEOREM, expected)));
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
        let [mcps, best] = [Scheme::Mcps, Scheme::Best]
            .map(|scheme| [0.0, 20.0].map(|x| percent(plot.at(scheme.name(), x) / 100.0)).join(" to "));
        finding(claim, paper, mcps, best)
    };
    let findings = vec![
        ends(&plots[1], "Accuracy of the matrix, as the loss rate goes from 0 to 20%", "99.9% to 98.1%"),
        ends(&plots[3], "Accuracy of the matrix, as the lossy switches go from 0 to 20%", "99.9% to 99.7%"),
    ];
    Results { plots, findings }
}

#[test]
fn the_theorem_is_the_mean_over_the_lossy_switches_that_may_come_first() {
    // With 0, 1 or 2 lossy switches before the counter, the true count is 1, 2 or 4 times the counter.
    assert!((theorem(4, 0.5, 0.5) - 3.0 / 7.0).abs() < 1e-12);
}
