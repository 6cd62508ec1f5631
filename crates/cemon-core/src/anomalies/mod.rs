//! Surges, drops, scans and floods of new flows, found in what is read anyway. See
//! [`Engine::anomalies`](crate::Engine::anomalies).

mod arrivals;
mod loads;
mod origins;
mod scale;
mod series;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use cemon_openflow::{Dpid, Match};
use ipnet::IpNet;

use self::arrivals::Arrivals;
use self::series::{Finding, Least, Series};
use crate::base::{Config, Endpoint, Headers, Time};
use crate::collector::Collector;
use crate::network::Context;
use crate::tracker::{Changes, FlowRef, Tracker};
use crate::traffic::Batch;
use crate::view;

/// The flows that an anomaly names, and the anomalies that are kept.
const MOST_FLOWS: usize = 10;
const MOST_KEPT: usize = 1_000;
/// Counters lag by half a second, so closer samples would be mostly noise.
const CLOSEST: Duration = Duration::from_millis(950);
/// A flood has at least so many more new flows a second than usual.
const LEAST_FLOOD: f64 = 100.0;

/// What has happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Kind {
    /// A load has risen far above all its recent values. Its figures are bits per second.
    Surge,
    /// A load has fallen far below nearly all of them.
    Drop,
    /// A host opens flows to many addresses or ports. Its figures are targets in three samples.
    Scan,
    /// Flows start far faster than usual. Its figures are new flows a second.
    Flood,
}

impl Kind {
    /// Its name in the API and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Surge => "surge",
            Self::Drop => "drop",
            Self::Scan => "scan",
            Self::Flood => "flood",
        }
    }
}

/// Where something is measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Subject {
    /// The link that starts at a port.
    Link(Endpoint),
    /// The flows that start at a switch.
    Switch(Dpid),
    /// The flows from a /24 of IPv4 or a /64 of IPv6.
    Subnet(IpNet),
    /// The flows that a host opens.
    Host(IpAddr),
    /// All flows.
    Network,
}

impl std::fmt::Display for Subject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Link(Endpoint { dpid, port }) => write!(f, "link {dpid}:{port}"),
            Self::Switch(dpid) => write!(f, "switch {dpid}"),
            Self::Subnet(net) => write!(f, "subnet {net}"),
            Self::Host(address) => write!(f, "host {address}"),
            Self::Network => f.write_str("network"),
        }
    }
}

/// A measure that stood out, when it first did.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Evidence {
    /// Where.
    pub subject: Subject,
    /// Its value.
    pub observed: f64,
    /// Its usual value.
    pub usual: f64,
    /// The value beyond which it stands out.
    pub threshold: f64,
}

/// One event, with all the places at which it shows.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Anomaly {
    /// Its number. Later ones have higher ones.
    pub id: u64,
    /// What has happened.
    pub kind: Kind,
    /// When it was found.
    pub started: Time,
    /// When it was over, or had lasted so long that it is usual.
    pub ended: Option<Time>,
    /// What shows it.
    pub evidence: Vec<Evidence>,
    /// Up to ten flows behind it, as they were when it was found.
    pub flows: Vec<view::Flow>,
}

/// A finding, and the flows behind it if it is new.
type Found = (Subject, Finding, Vec<FlowRef>);

#[derive(Debug, Default)]
pub(crate) struct Detector {
    loads: loads::Loads,
    arrivals: Arrivals,
    new_flows: Series,
    /// Whether there has been any traffic. Until then the rate of new flows is not sampled.
    has_seen_flows: bool,
    /// The start of the round that is to be sampled, and that of the last one.
    round: Option<Time>,
    sampled: Time,
    /// The anomaly that each finding of the last sample belongs to.
    open: BTreeMap<(Subject, Kind), u64>,
    anomalies: VecDeque<Arc<Anomaly>>,
    last_id: u64,
}

impl Detector {
    pub(crate) fn new(config: &Config) -> Self {
        Self { last_id: config.last_anomaly_id, ..Self::default() }
    }

    /// The latest anomalies, oldest first.
    pub(crate) fn anomalies(&self) -> impl DoubleEndedIterator<Item = &Arc<Anomaly>> {
        self.anomalies.iter()
    }

    pub(crate) fn follow(&mut self, tracker: &Tracker, changes: &Changes) {
        changes.changed().for_each(|flow| self.loads.origins.forget(flow.slot));
        for flow in changes.begun().filter(|&flow| tracker.exists(flow)) {
            self.arrivals.add(&tracker.rule(tracker.flow(flow.slot).rules[0]).headers, Some(flow));
        }
        for ending in changes.ended().filter(|ending| ending.unseen) {
            self.attempted(&ending.description.outline.headers);
        }
    }

    /// Takes the headers of a flow that was never shown.
    pub(crate) fn attempted(&mut self, headers: &Match) {
        self.arrivals.add(headers, None);
    }

    /// Takes what a flow cache has seen, and the headers of its new entries.
    pub(crate) fn follow_cache(&mut self, batch: &Batch, arrivals: &[Headers]) {
        self.loads.follow_cache(batch);
        arrivals.iter().for_each(|headers| self.arrivals.add_entry(&headers.matching()));
    }

    pub(crate) fn round_started(&mut self, now: Time) {
        if now - self.sampled >= CLOSEST {
            self.round.get_or_insert(now);
        }
    }

    pub(crate) fn deadline(&self, config: &Config) -> Time {
        self.round.map_or(Time::NEVER, |round| round + config.interval * 9 / 10)
    }

    /// Takes a sample once a round's readings are in. Returns the start of that round, and the anomalies that have
    /// started or ended.
    pub(crate) fn conclude(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        collector: &Collector,
    ) -> Option<(Time, Vec<Anomaly>)> {
        let round = self.round.filter(|_| self.deadline(cx.config) <= cx.now || !collector.is_reading(cx))?;
        let elapsed = round - std::mem::replace(&mut self.sampled, round);
        self.round = None;

        let mut found = self.loads.sample(cx, tracker, |subject, kind| !self.open.contains_key(&(subject, kind)));
        let (new_flows, scans) = self.arrivals.sample(cx.config.interval.as_secs_f64());
        found.extend(scans.into_iter().map(|(host, finding, flows)| (Subject::Host(host), finding, flows)));
        self.has_seen_flows |= new_flows > 0.0 || self.loads.samples > 0;
        let flood = self
            .has_seen_flows
            .then(|| self.new_flows.judge(new_flows / elapsed.as_secs_f64(), Least::rise(LEAST_FLOOD)));
        let flood = flood.flatten().map(|finding| Finding { kind: Kind::Flood, ..finding });
        found.extend(flood.map(|finding| (Subject::Network, finding, self.arrivals.flows.clone())));
        Some((round, self.record(cx, tracker, found)))
    }

    fn record(&mut self, cx: &Context, tracker: &Tracker, found: Vec<Found>) -> Vec<Anomaly> {
        let (before, known) = (std::mem::take(&mut self.open), self.last_id);
        for (subject, finding, flows) in found {
            let key = (subject, finding.kind);
            let id = before.get(&key).copied().unwrap_or_else(|| self.raise(cx, tracker, subject, finding, &flows));
            self.open.insert(key, id);
        }
        let (mut changed, open) = (Vec::new(), BTreeSet::from_iter(self.open.values()));
        for anomaly in self.anomalies.iter_mut().filter(|anomaly| anomaly.ended.is_none()).map(Arc::make_mut) {
            anomaly.ended = (!open.contains(&anomaly.id)).then_some(cx.now);
            if anomaly.id > known || anomaly.ended.is_some() {
                changed.push(anomaly.clone());
            }
        }
        // An open anomaly stays, or its end would never be announced. There is at most one for each subject and kind.
        let mut surplus = self.anomalies.len().saturating_sub(MOST_KEPT);
        self.anomalies.retain(|anomaly| {
            let goes = surplus > 0 && anomaly.ended.is_some();
            surplus -= usize::from(goes);
            !goes
        });
        changed
    }

    /// Adds a finding to the open anomaly that has the same flow behind it, or else opens one. Drops that start
    /// together are one, and so are surges that only a cache has seen.
    fn raise(&mut self, cx: &Context, tracker: &Tracker, subject: Subject, finding: Finding, flows: &[FlowRef]) -> u64 {
        let Finding { kind, observed, usual, threshold } = finding;
        let evidence = Evidence { subject, observed, usual, threshold };
        let is_by_time = |anomaly: &Anomaly| {
            kind == Kind::Drop || cx.network.has_cache && flows.is_empty() && anomaly.flows.is_empty()
        };
        // Links and flows are not read at the same moment, so one may show an event a sample later.
        let together = cx.config.interval.max(CLOSEST) * 3 / 2;
        let is_same = |anomaly: &&mut Arc<Anomaly>| {
            let shares = |flow: &FlowRef| anomaly.flows.iter().any(|known| known.id == flow.id);
            anomaly.ended.is_none()
                && anomaly.kind == kind
                && (is_by_time(anomaly) && cx.now - anomaly.started <= together || flows.first().is_some_and(shares))
        };
        if let Some(anomaly) =
            self.anomalies.iter_mut().rev().find(is_same).filter(|_| kind != Kind::Scan).map(Arc::make_mut)
        {
            anomaly.evidence.extend(anomaly.evidence.iter().all(|known| known.subject != subject).then_some(evidence));
            return anomaly.id;
        }
        let flows = flows
            .iter()
            .filter(|&&flow| tracker.exists(flow))
            .map(|flow| view::Flow::of(cx.network, tracker, tracker.flow(flow.slot)));
        self.last_id += 1;
        self.anomalies.push_back(Arc::new(Anomaly {
            id: self.last_id,
            kind,
            started: cx.now,
            ended: None,
            evidence: vec![evidence],
            flows: flows.collect(),
        }));
        self.last_id
    }
}

#[cfg(test)]
mod tests {
    use cemon_openflow::Dpid;

    use super::*;
    use crate::tracker::fixture::Fixture;

    #[test]
    fn every_anomaly_ends_however_many_are_open() {
        let (Fixture { mut env, tracker }, mut detector) = (Fixture::line(1), Detector::default());
        let finding = Finding { kind: Kind::Surge, observed: 9.0, usual: 1.0, threshold: 2.0 };
        let many = MOST_KEPT + 100;
        let found = (0..many as u64).map(|dpid| (Subject::Switch(Dpid(dpid)), finding, Vec::new())).collect();
        assert_eq!(detector.record(&env.context(), &tracker, found).len(), many);
        let ended = detector.record(&env.context(), &tracker, Vec::new());
        assert_eq!(ended.iter().filter(|anomaly| anomaly.ended.is_some()).count(), many);
        assert_eq!(detector.anomalies.len(), MOST_KEPT);
    }
}
