//! Surges and drops in the load of each link, of the flows from each switch and subnet, and of all flows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::origins::Origins;
use super::scale::Scale;
use super::series::Series;
use super::{Found, Kind, MOST_FLOWS, Subject};
use crate::base::prefix::shorten;
use crate::base::{Endpoint, KeyedMap};
use crate::network::Context;
use crate::tracker::{Flow, FlowRef, FlowSlot, Tracker};
use crate::traffic::{Batch, Inventory};

/// What a link carries even without traffic, in bits a second.
const BACKGROUND: f64 = 5e3;
/// The most subnets that are followed. A subnet is added once its load is large enough for a drop to count, and removed
/// when none of its recent samples is.
const MOST_SUBNETS: usize = 1_000;

#[derive(Debug, Default)]
pub(super) struct Loads {
    series: KeyedMap<Subject, Series>,
    /// All the load that is known in each sample.
    whole: Series,
    pub(super) origins: Origins,
    /// The version of the links and the database that the series of ports were last checked against.
    ports: Option<(u64, Arc<Inventory>)>,
    /// The rates of the last reading of a flow cache.
    cached: KeyedMap<Subject, f64>,
    /// The number of samples since the first traffic. Earlier ones are not judged, so the start of traffic is no surge.
    pub(super) samples: usize,
}

impl Loads {
    pub(super) fn follow_cache(&mut self, batch: &Batch) {
        self.cached.clear();
        for row in batch.rows.iter().filter(|row| !row.is_repeat) {
            let switch = row.conversation.route.switches.first().map(|&dpid| Subject::Switch(dpid));
            let subnet = row.addresses[0].map(|address| Subject::Subnet(shorten(address.into(), Some(24))));
            for subject in [switch, subnet, Some(Subject::Network)].into_iter().flatten() {
                *self.cached.entry(subject).or_default() += batch.bps(row.count).unwrap_or(0.0);
            }
        }
    }

    /// The rates that were measured in this round: first those of flows, in the order of their subjects.
    fn rates(&mut self, cx: &Context, tracker: &Tracker) -> Vec<(Subject, f64)> {
        let (now, config, network) = (cx.now, cx.config, cx.network);
        self.origins.review(cx, tracker);
        let mut sums = KeyedMap::<Subject, Option<f64>>::default();
        if config.polls_flows() && network.switches.iter().any(|switch| switch.is_readable()) {
            let switches = network
                .switches
                .iter()
                .map(|switch| (Subject::Switch(switch.dpid), switch.is_readable().then_some(0.0)));
            let subnets = self.series.keys().copied().filter(|subject| matches!(subject, Subject::Subnet(_)));
            sums.extend(switches.chain(subnets.chain([Subject::Network]).map(|subject| (subject, Some(0.0)))));
            let known: Vec<bool> = network.ids().map(|switch| tracker.refresh(switch).is_known()).collect();
            // A sum that is not known is NaN.
            let mut of_origins = Vec::new();
            let is_cached = |flow: &Flow| network.has_cache && network[tracker.rule(flow.rules[0]).switch].is_cached;
            for (&subject, bps) in self.cached.iter().filter(|_| network.has_cache) {
                sums.insert(subject, Some(*bps));
            }
            for (slot, flow) in tracker.flows().filter(|(_, flow)| flow.shown && !is_cached(flow)) {
                let is_known = flow.resting || flow.placed.is_some_and(|placed| known[placed.switch as usize]);
                let index = self.origins.of(cx, tracker, slot, flow);
                if index >= of_origins.len() {
                    of_origins.resize(index + 1, 0.0);
                }
                of_origins[index] += if is_known { flow.bps().unwrap_or(0.0) } else { f64::NAN };
            }
            for (origin, bps) in self.origins.all.iter().zip(of_origins).filter(|&(_, bps)| bps != 0.0) {
                for &subject in origin.iter().flatten() {
                    let sum = sums.entry(subject).or_insert(Some(0.0));
                    *sum = sum.map(|sum| sum + bps).filter(|sum| !sum.is_nan());
                }
            }
        }
        let mut rates: Vec<_> = sums.into_iter().filter_map(|(subject, bps)| Some((subject, bps?))).collect();
        rates.sort_unstable_by_key(|&(subject, _)| subject);
        for (link, from) in network.links.up().flat_map(|link| [(link, 0), (link, 1)]) {
            let load = &link.loads[from];
            let is_known = network[link.ends[link.read_at.unwrap_or(from)].switch].port_refresh.is_known();
            let bps =
                load.rate.bps().filter(|_| is_known && load.read.is_some_and(|read| now < read + config.interval));
            rates.extend(bps.map(|bps| (Subject::Link(network.endpoint(link.ends[from])), bps)));
        }
        for (place, port) in network.edges().filter_map(|(place, _)| Some((place, network.port(place)?))) {
            let is_fresh = port.last.as_ref().is_some_and(|(read, _)| now - *read < config.interval || !port.is_busy);
            let bps = port.rates[0].bps().filter(|_| is_fresh && network[place.switch].port_refresh.is_known());
            rates.extend(bps.map(|bps| (Subject::Link(network.endpoint(place)), bps)));
        }
        rates
    }

    /// Judges this round's rates. Only findings that are new get their flows.
    pub(super) fn sample(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        is_new: impl Fn(Subject, Kind) -> bool,
    ) -> Vec<Found> {
        let rates = self.rates(cx, tracker);
        let is_traffic =
            |&(subject, bps): &(Subject, f64)| bps > if matches!(subject, Subject::Link(_)) { BACKGROUND } else { 0.0 };
        self.samples += usize::from(self.samples > 0 || rates.iter().any(is_traffic));
        let link = |link: Endpoint| cx.network.links.at(cx.network.place(link)?);
        let scale = Scale::of(&self.series, &self.whole, &rates);
        if self.samples > 0 {
            self.whole.push(scale.whole);
        }
        let (layout, inventory) = (cx.network.layout_version(), &cx.network.inventory);
        let has_same_ports = self
            .ports
            .replace((layout, Arc::clone(inventory)))
            .is_some_and(|(old_layout, old)| old_layout == layout && Arc::ptr_eq(&old, inventory));
        self.series.retain(|&subject, series| match subject {
            Subject::Link(start) => {
                has_same_ports || link(start).is_some() || cx.network.inventory.ports.contains_key(&start)
            }
            Subject::Subnet(_) => {
                series.is_unusual() || series.quantiles().is_none_or(|[.., highest]| highest >= scale.least_fall(None))
            }
            _ => true,
        });

        let mut found = Vec::new();
        let mut subnets = self.series.keys().filter(|subject| matches!(subject, Subject::Subnet(_))).count();
        for (subject, bps) in rates.into_iter().take_while(|_| self.samples > 0) {
            let capacity =
                if let Subject::Link(start) = subject { link(start).and_then(|it| it.capacity) } else { None };
            if matches!(subject, Subject::Subnet(_)) && !self.series.contains_key(&subject) {
                if bps < scale.least_fall(None) || subnets >= MOST_SUBNETS {
                    continue;
                }
                subnets += 1;
                self.series.insert(subject, Series::silent_for(self.samples - 1));
            }
            let series = self.series.entry(subject).or_default();
            let least = scale.least(subject, capacity, series);
            found.extend(series.judge(bps, least).map(|finding| (subject, finding, Vec::new())));
        }
        found.sort_unstable_by_key(|&(subject, ..)| subject);

        let new = found.iter().filter(|(subject, finding, _)| is_new(*subject, finding.kind));
        let mut causes =
            causes(cx, tracker, &mut self.origins, new.map(|(subject, finding, _)| (*subject, finding.kind)).collect());
        found.iter_mut().for_each(|(subject, _, flows)| *flows = causes.remove(subject).unwrap_or_default());
        found
    }
}

/// For each place, the fastest of its flows after a surge, or those furthest below their mean rate after a drop.
fn causes(
    cx: &Context,
    tracker: &Tracker,
    origins: &mut Origins,
    places: KeyedMap<Subject, Kind>,
) -> BTreeMap<Subject, Vec<FlowRef>> {
    let (now, network) = (cx.now, cx.network);
    let mut ranked = BTreeMap::<Subject, Vec<(f64, u64, FlowSlot)>>::new();
    let mut rank = |subject, slot: FlowSlot| {
        let (Some(&kind), flow) = (places.get(&subject), tracker.flow(slot)) else { return };
        let (bps, age) = (flow.bps().unwrap_or(0.0), (now - flow.started).as_secs_f64());
        let weight = if kind == Kind::Surge { bps } else { flow.total().bytes as f64 * 8.0 / age.max(1.0) - bps };
        let (flows, entry) = (ranked.entry(subject).or_default(), (-weight, flow.id, slot));
        if weight > 0.0 && flow.shown && !flows.contains(&entry) {
            flows.insert(flows.partition_point(|other| *other < entry), entry);
            flows.truncate(MOST_FLOWS);
        }
    };
    let switch = |subject: &Subject| if let Subject::Link(start) = subject { network.find(start.dpid) } else { None };
    for switch in places.keys().filter_map(switch).collect::<BTreeSet<_>>() {
        for rule in tracker.rules_on(switch).map(|slot| tracker.rule(slot)).filter(|rule| rule.on_path) {
            rule.outputs()
                .for_each(|port| rank(Subject::Link(Endpoint { dpid: network[switch].dpid, port }), rule.flow));
        }
    }
    let has_origins = places.keys().any(|subject| !matches!(subject, Subject::Link(_)));
    for (slot, flow) in tracker.flows().take_while(|_| has_origins).filter(|(_, flow)| flow.shown) {
        let index = origins.of(cx, tracker, slot, flow);
        origins.all[index].into_iter().flatten().for_each(|subject| rank(subject, slot));
    }
    let references = |flows: Vec<_>| flows.into_iter().map(|(_, id, slot)| FlowRef { slot, id }).collect();
    ranked.into_iter().map(|(subject, flows)| (subject, references(flows))).collect()
}
