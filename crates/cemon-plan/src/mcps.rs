//! The paper's maximum coverage polling scheme: a greedy weighted set cover over two kinds of
//! request, "everything on a switch" and "one flow".

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use crate::lists::Lists;
use crate::{Filter, Problem, Request};

/// A cost for each newly covered flow, compared without rounding.
#[derive(Clone, Copy, Eq)]
struct Ratio {
    cost: u64,
    flows: u32,
}

impl Ord for Ratio {
    fn cmp(&self, other: &Self) -> Ordering {
        (u128::from(self.cost) * u128::from(other.flows)).cmp(&(u128::from(other.cost) * u128::from(self.flows)))
    }
}

impl PartialOrd for Ratio {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ratio {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

/// Takes the request with the least cost for each flow that it newly covers, until all are covered.
/// Ties go to a whole switch before a single flow, and to the lower switch.
pub(crate) fn greedy(problem: &Problem) -> Vec<Request> {
    let by_switch = problem.flows_by_switch();
    let mut open = problem.wanted.clone();
    let uncovered = |switch: usize, open: &[bool]| {
        by_switch[switch].iter().map(|&flow| u32::from(open[flow as usize])).sum::<u32>()
    };
    let mut switches = BinaryHeap::new();
    for (switch, site) in problem.sites.iter().enumerate() {
        if let (Some((_, hops)), flows @ 1..) = (problem.nearest[switch], uncovered(switch, &open)) {
            let cost = site.cost(site.price(&Filter::Everything, problem.loads[switch], problem.rules(switch), hops));
            switches.push(Reverse((Ratio { cost, flows }, switch)));
        }
    }
    // With a million flows the time goes into fresh memory, so these lists are kept lean.
    let mut singles = Vec::with_capacity(open.len());
    singles.extend(
        problem.singles(|switch, price| problem.cost(switch, price)).map(|(entry, cost)| (entry.flow, entry.hop, cost)),
    );
    if !singles.is_sorted_by_key(|&(.., cost)| cost) {
        singles.sort_unstable_by_key(|&(flow, _, cost)| (cost, flow));
    }

    let (mut dumped, mut alone) = (vec![false; problem.sites.len()], Vec::new());
    for (flow, hop, cost) in singles {
        // A ratio in the heap can only have grown, so one that is still true is the least.
        while let Some(&Reverse((ratio, switch))) = switches.peek() {
            if !open[flow as usize] || ratio > (Ratio { cost, flows: 1 }) {
                break;
            }
            switches.pop();
            match uncovered(switch, &open) {
                0 => {}
                flows if flows < ratio.flows => switches.push(Reverse((Ratio { flows, ..ratio }, switch))),
                _ => {
                    by_switch[switch].iter().for_each(|&flow| open[flow as usize] = false);
                    dumped[switch] = true;
                }
            }
        }
        if std::mem::take(&mut open[flow as usize]) {
            alone.push(problem.entry(hop));
        }
    }
    let mut requests = Vec::with_capacity(alone.len() + dumped.len());
    let alone = Lists::grouped(dumped.len(), alone.iter().map(|&entry| (entry.switch as usize, entry)));
    for (switch, entries) in alone.iter().enumerate() {
        requests.extend(dumped[switch].then(|| problem.dump(switch, &by_switch[switch])).flatten());
        requests.extend(entries.iter().filter_map(|&entry| problem.single(entry)));
    }
    requests
}
