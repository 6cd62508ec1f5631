//! Surges and drops in the load of each link, and in that of the flows which start at each switch.

use std::collections::BTreeMap;

use super::series::Series;
use super::{Found, Kind, MOST_FLOWS, Subject};
use crate::engine::Parts;
use crate::tracker::FlowRef;
use crate::{Endpoint, Poll, view};

/// A change counts from this share of the usual load of the busiest place on, so that a quiet link's ripples do not.
const SHARES: [f64; 2] = [0.5, 0.1];
/// And never below this many bits a second.
const LEAST: f64 = 50e3;

#[derive(Debug, Default)]
pub(super) struct Loads(BTreeMap<Subject, Series>);

/// The rates that were measured in this round.
fn rates(parts: &Parts) -> Vec<(Subject, f64)> {
    let Parts { now, config, network, tracker } = parts;
    let mut rates = Vec::new();
    for (link, from) in network.links.up().flat_map(|link| [(link, 0), (link, 1)]) {
        let gauge = &link.gauges[from];
        let bps = gauge.rate.bps().filter(|_| gauge.read.is_some_and(|read| *now - read < config.interval));
        rates.extend(bps.map(|bps| (Subject::Link(network.endpoint(link.ends[from])), bps)));
    }
    let mut sums: Vec<_> = network.switches.iter().map(|switch| switch.is_readable().then_some(0.0)).collect();
    for (_, flow) in tracker.flows.iter().take_while(|_| config.poll == Poll::All).filter(|(_, flow)| flow.shown) {
        let first = tracker.rule(flow.rules[0]);
        let (sum, is_unread) = (&mut sums[first.switch as usize], flow.placed.is_none() && !flow.resting);
        // Flows that start in one table never share a packet.
        *sum =
            sum.filter(|_| !is_unread).map(|sum| sum + view::rate_of(flow).filter(|_| first.table == 0).unwrap_or(0.0));
    }
    let switches = network.switches.iter().zip(sums).take_while(|_| config.poll == Poll::All);
    rates.extend(switches.filter_map(|(switch, sum)| Some((Subject::Switch(switch.dpid), sum?))));
    rates
}

impl Loads {
    /// Judges this round's rates. Only findings that are new get their flows.
    pub(super) fn sample(&mut self, parts: &Parts, is_new: impl Fn(Subject, Kind) -> bool) -> Vec<Found> {
        let busiest = self.0.values().filter_map(Series::usual).fold(0.0, f64::max);
        let least = SHARES.map(|share| (busiest * share).max(LEAST));
        let mut found = Vec::new();
        for (subject, bps) in rates(parts) {
            found.extend(
                self.0.entry(subject).or_default().judge(bps, least).map(|finding| (subject, finding, Vec::new())),
            );
        }
        let is_known =
            |link: &Endpoint| parts.network.place(*link).is_some_and(|place| parts.network.links.at(place).is_some());
        self.0.retain(|subject, _| !matches!(subject, Subject::Link(link) if !is_known(link)));

        let new = found.iter().filter(|(subject, finding, _)| is_new(*subject, finding.kind));
        let mut culprits = culprits(parts, new.map(|(subject, finding, _)| (*subject, finding.kind)).collect());
        found.iter_mut().for_each(|(subject, _, flows)| *flows = culprits.remove(subject).unwrap_or_default());
        found
    }
}

/// For each place, the fastest of its flows after a surge, or those furthest below their mean rate after a drop.
fn culprits(parts: &Parts, places: BTreeMap<Subject, Kind>) -> BTreeMap<Subject, Vec<FlowRef>> {
    let Parts { now, network, tracker, .. } = parts;
    let mut ranked = BTreeMap::<Subject, Vec<(f64, FlowRef)>>::new();
    for (slot, flow) in tracker.flows.iter().take_while(|_| !places.is_empty()).filter(|(_, flow)| flow.shown) {
        let (bps, age) = (view::rate_of(flow).unwrap_or(0.0), (*now - flow.started).as_secs_f64());
        let links = tracker
            .legs(flow)
            .filter_map(|leg| Some(Subject::Link(Endpoint { dpid: network[leg.switch].dpid, port: leg.out_port? })));
        for subject in links.chain([Subject::Switch(network[tracker.rule(flow.rules[0]).switch].dpid)]) {
            let Some(&kind) = places.get(&subject) else { continue };
            let weight =
                if kind == Kind::Surge { bps } else { flow.tally.total.bytes as f64 * 8.0 / age.max(1.0) - bps };
            let flows = ranked.entry(subject).or_default();
            if weight > 0.0 {
                flows.insert(
                    flows.partition_point(|&(other, _)| other >= weight),
                    (weight, tracker.reference(slot as u32)),
                );
                flows.truncate(MOST_FLOWS);
            }
        }
    }
    ranked.into_iter().map(|(subject, flows)| (subject, flows.into_iter().map(|(_, flow)| flow).collect())).collect()
}
