//! Part of experiment 12: the paper's tuners under each reading of what it leaves open. Those are the wait after a
//! reading without new bytes, and the value of v.

use cemon_core::tasks::{IdleWait, Tuner};
use cemon_plan::Scheme;

use super::Lab;
use super::afps::{PROTOCOLS, Subnet, task};
use super::data::{Finding, Plot, Results, finding, linear, log, mean, percent, point};
use crate::schema::task_spec::IDLE_WAITS;

/// The values of v, in bits a second.
const RATES: [f64; 5] = [1e3, 8e3, 16e3, 32e3, 128e3];
/// The paper's saving with PT and with EWMAT on TCP.
const PAPER: f64 = 0.2;

#[derive(Debug, Clone, Copy, PartialEq)]
struct Reading {
    name: &'static str,
    idle: IdleWait,
    tuner: Tuner,
}

/// A reading with its seed, the share of fixed polling's messages that it saves, and its error.
type Run = (Reading, u64, [f64; 2]);

fn measure(lab: &Lab, subnet: &Subnet) -> Vec<Run> {
    let tuners = RATES.into_iter().flat_map(|rate| [Tuner::Pt { rate }, Tuner::Ewmat { rate, alpha: 0.5 }]);
    let tuners = tuners.chain([Tuner::Swt { capped: false }]);
    let readings =
        Vec::from_iter(tuners.flat_map(|tuner| IDLE_WAITS.map(|(name, idle)| Reading { name, idle, tuner })));
    let fixed = lab.each(&[task(Tuner::Fixed)], |task, seed| {
        Vec::from_iter(subnet.measure(lab, Scheme::PerFlow, task, seed).map(|it| (seed, it.spent().messages())))
    });
    lab.each(&readings, |&reading, seed| {
        let mut task = task(reading.tuner);
        task.idle = Some(reading.idle);
        let run = |&(_, fixed): &(u64, u64)| {
            let outcome = subnet.measure(lab, Scheme::PerFlow, &task, seed)?;
            Some((reading, seed, [1.0 - outcome.spent().messages() as f64 / fixed as f64, outcome.error()?]))
        };
        Vec::from_iter(fixed.iter().find(|&&(of, messages)| of == seed && messages > 0).and_then(run))
    })
}

/// The mean saving and the mean error of a tuner with an idle wait.
fn means(runs: &[Run], idle: IdleWait, tuner: Tuner) -> [f64; 2] {
    let own = runs.iter().filter(|(reading, ..)| (reading.idle, reading.tuner) == (idle, tuner));
    [0, 1].map(|index| mean(own.clone().map(|(.., figures)| figures[index])))
}

fn findings([tcp, udp]: &[Vec<Run>; 2]) -> Vec<Finding> {
    let both = |rate| [Tuner::Pt { rate }, Tuner::Ewmat { rate, alpha: 0.5 }];
    let distance = |idle, rate| both(rate).map(|tuner| (means(tcp, idle, tuner)[0] - PAPER).abs()).iter().sum::<f64>();
    let settings = IDLE_WAITS.into_iter().flat_map(|(name, idle)| RATES.map(|rate| (name, idle, rate)));
    let nearest = settings.min_by(|a, b| distance(a.1, a.2).total_cmp(&distance(b.1, b.2)));
    let Some((name, idle, rate)) = nearest else { return Vec::new() };
    let of = |runs: &[Run], figure: usize| both(rate).map(|tuner| percent(means(runs, idle, tuner)[figure])).join(", ");
    let swt =
        IDLE_WAITS.map(|(name, idle)| format!("{name} {}", percent(means(tcp, idle, Tuner::Swt { capped: false })[0])));
    let row = |claim, paper, ours| finding(claim, paper, ours, "-".to_owned());
    vec![
        row("The reading of PT and EWMAT that is nearest to the paper", "-", format!("idle={name}, v = {rate} bit/s")),
        row("Their fewer messages then, TCP", "20%, 20%", of(tcp, 0)),
        row("Their error then, TCP", "-", of(tcp, 1)),
        row("Their fewer messages then, UDP", "up to 67%", of(udp, 0)),
        row("SWT's fewer messages with each idle wait, TCP", "26%", swt.join(", ")),
    ]
}

pub(super) fn against_the_paper(lab: &Lab) -> Results {
    let subnets = PROTOCOLS.map(|(protocol, number)| (protocol, Subnet::busiest(lab.packets(number))));
    let runs = subnets.each_ref().map(|(_, subnet)| measure(lab, subnet));
    let plot = |((protocol, subnet), runs): (&(&str, Subnet), &Vec<Run>)| {
        let points = runs.iter().filter_map(|&(Reading { name, tuner, .. }, seed, [saving, _])| {
            let Tuner::Pt { rate } = tuner else { return None };
            Some(point(&format!("pt, idle={name}"), seed, rate, saving * 100.0))
        });
        let x = log("v, bit/s");
        Plot::new(subnet.title(protocol), x, linear("Fewer messages than fixed polling, %"), points.collect())
    };
    Results { plots: subnets.iter().zip(&runs).map(plot).collect(), findings: findings(&runs) }
}
