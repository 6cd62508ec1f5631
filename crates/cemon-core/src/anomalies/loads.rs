//! Surges and drops in the load of each link, of the flows from each switch and subnet, and of all flows.

use std::collections::BTreeMap;

use super::series::Series;
use super::{Found, Kind, MOST_FLOWS, Subject};
use crate::collector::net_of;
use crate::engine::Parts;
use crate::tasks::shorten;
use crate::tracker::{Flow, FlowRef};
use crate::{Endpoint, KeyedMap, Poll, view};

/// So that a quiet place's ripples are no anomaly, a rise counts from this share of the high load of the
/// busiest link or switch on, and a fall from the second. On a link, less does if it is that much of its capacity.
const OF_BUSIEST: [f64; 2] = [1.0, 0.05];
const OF_CAPACITY: [f64; 2] = [0.3, 0.05];
/// Bits a second that are no change at all, and that a link carries even without traffic.
const LEAST: f64 = 50e3;
const BACKGROUND: f64 = 5e3;
/// Subnets that are followed. One is taken on when it carries enough to fall by, and let go when it never does.
const MOST_SUBNETS: usize = 1_000;

#[derive(Debug, Default)]
pub(super) struct Loads {
    series: BTreeMap<Subject, Series>,
    /// The samples since the first traffic, whose start is no surge.
    pub(super) samples: usize,
}

/// Where a flow counts, apart from its links. Only flows that start in one table are sure to share no packet.
fn origins(parts: &Parts, flow: &Flow) -> impl Iterator<Item = Subject> + use<> {
    let first = parts.tracker.rule(flow.rules[0]);
    let switch = (first.table == 0).then(|| Subject::Switch(parts.network[first.switch].dpid));
    let enters = first.table == 0 && parts.network.links.at(first.entrance()).is_none();
    let subnet = net_of(&first.headers, 0).filter(|_| enters).map(|net| Subject::Subnet(shorten(net, Some(24))));
    [switch, subnet, enters.then_some(Subject::Network)].into_iter().flatten()
}

impl Loads {
    /// The rates that were measured in this round.
    fn rates(&self, parts: &Parts) -> Vec<(Subject, f64)> {
        let Parts { now, config, network, tracker } = parts;
        let mut sums = KeyedMap::<Subject, Option<f64>>::default();
        if config.poll == Poll::All && network.switches.iter().any(|switch| switch.is_readable()) {
            let switches = network
                .switches
                .iter()
                .map(|switch| (Subject::Switch(switch.dpid), switch.is_readable().then_some(0.0)));
            let subnets = self.series.keys().copied().filter(|subject| matches!(subject, Subject::Subnet(_)));
            sums.extend(switches.chain(subnets.chain([Subject::Network]).map(|subject| (subject, Some(0.0)))));
            for (_, flow) in tracker.flows.iter().filter(|(_, flow)| flow.shown) {
                let is_known =
                    flow.resting || flow.placed.is_some_and(|placed| network[placed.switch].rule_refresh.is_known());
                let bps = is_known.then(|| view::rate_of(flow).unwrap_or(0.0));
                for subject in (bps != Some(0.0)).then(|| origins(parts, flow)).into_iter().flatten() {
                    let sum = sums.entry(subject).or_insert(Some(0.0));
                    *sum = sum.zip(bps).map(|(sum, bps)| sum + bps);
                }
            }
        }
        for (link, from) in network.links.up().flat_map(|link| [(link, 0), (link, 1)]) {
            let gauge = &link.gauges[from];
            let is_known = network[network.links.read_end(link.ends[from]).0.switch].port_refresh.is_known();
            let bps =
                gauge.rate.bps().filter(|_| is_known && gauge.read.is_some_and(|read| *now - read < config.interval));
            sums.insert(Subject::Link(network.endpoint(link.ends[from])), bps);
        }
        let mut rates: Vec<_> = sums.into_iter().filter_map(|(subject, bps)| Some((subject, bps?))).collect();
        rates.sort_unstable_by_key(|&(subject, _)| subject);
        rates
    }

    /// Judges this round's rates. Only findings that are new get their flows.
    pub(super) fn sample(&mut self, parts: &Parts, is_new: impl Fn(Subject, Kind) -> bool) -> Vec<Found> {
        let rates = self.rates(parts);
        let is_traffic =
            |&(subject, bps): &(Subject, f64)| bps > if matches!(subject, Subject::Link(_)) { BACKGROUND } else { 0.0 };
        self.samples += usize::from(self.samples > 0 || rates.iter().any(is_traffic));
        let link = |link: Endpoint| parts.network.links.at(parts.network.place(link)?);
        let places = self.series.iter().filter(|(subject, _)| matches!(subject, Subject::Link(_) | Subject::Switch(_)));
        let busiest =
            places.filter_map(|(_, series)| series.quantiles()).map(|[_, _, high, _]| high).fold(0.0, f64::max);
        let least = |capacity: Option<f64>| {
            [0, 1]
                .map(|way| (busiest * OF_BUSIEST[way]).min(capacity.unwrap_or(f64::MAX) * OF_CAPACITY[way]).max(LEAST))
        };
        self.series.retain(|&subject, series| match subject {
            Subject::Link(start) => link(start).is_some(),
            Subject::Subnet(_) => {
                series.is_unusual() || series.quantiles().is_none_or(|[.., highest]| highest >= least(None)[1])
            }
            _ => true,
        });

        let mut found = Vec::new();
        let mut subnets = self.series.keys().filter(|subject| matches!(subject, Subject::Subnet(_))).count();
        for (subject, bps) in rates.into_iter().take_while(|_| self.samples > 0) {
            let least = least(if let Subject::Link(start) = subject {
                link(start).and_then(|link| link.capacity)
            } else {
                None
            });
            if matches!(subject, Subject::Subnet(_)) && !self.series.contains_key(&subject) {
                if bps < least[1] || subnets >= MOST_SUBNETS {
                    continue;
                }
                subnets += 1;
                self.series.insert(subject, Series::silent_for(self.samples - 1));
            }
            // Transfers end all the time, so the fall of a load that has only just been seen has to be large.
            let series = self.series.entry(subject).or_default();
            let least = [least[0], least[1].max(busiest * series.doubt())];
            found.extend(series.judge(bps, least).map(|finding| (subject, finding, Vec::new())));
        }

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
        for subject in links.chain(origins(parts, flow)) {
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
