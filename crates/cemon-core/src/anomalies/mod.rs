//! Surges, drops, scans and floods of new flows, found in what is read anyway. See [`Engine::anomalies`].

mod arrivals;
mod loads;
mod origins;
mod series;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use cemon_openflow::Dpid;
use ipnet::IpNet;

use self::arrivals::Arrivals;
use self::series::{Finding, Series};
use crate::collector::Collector;
use crate::engine::Parts;
use crate::tracker::FlowRef;
use crate::traffic::{Batch, Headers};
use crate::{Endpoint, Engine, Event, Time, view};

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
pub(crate) struct Watch {
    loads: loads::Loads,
    arrivals: Arrivals,
    new_flows: Series,
    /// Until then there is nothing to learn.
    has_seen_flows: bool,
    /// The start of the round that is to be sampled, and that of the last one.
    round: Option<Time>,
    sampled: Time,
    /// The anomaly that each finding of the last sample belongs to.
    open: BTreeMap<(Subject, Kind), u64>,
    anomalies: VecDeque<Anomaly>,
    last_id: u64,
}

impl Watch {
    pub(crate) fn new(config: &crate::Config) -> Self {
        Self { last_id: config.last_anomaly_id, ..Self::default() }
    }

    /// Takes the tracker's news.
    pub(crate) fn follow(&mut self, parts: &mut Parts) {
        let tracker = &mut parts.tracker;
        for flow in std::mem::take(&mut tracker.notices.begun).into_iter().filter(|&flow| tracker.exists(flow)) {
            self.arrivals.add(&tracker.rule(tracker.flow(flow.slot).rules[0]).headers, Some(flow));
        }
        tracker.notices.attempts.drain(..).for_each(|headers| self.arrivals.add(&headers, None));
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

    pub(crate) fn deadline(&self, parts: &Parts) -> Time {
        self.round.map_or(Time::NEVER, |round| round + parts.config.interval * 9 / 10)
    }

    /// Takes a sample once a round's readings are in.
    pub(crate) fn conclude(&mut self, parts: &mut Parts, collector: &Collector) {
        let Some(round) = self.round.filter(|_| self.deadline(parts) <= parts.now || !collector.is_reading(parts))
        else {
            return;
        };
        let elapsed = round - std::mem::replace(&mut self.sampled, round);
        self.round = None;

        let mut found = self.loads.sample(parts, |subject, kind| !self.open.contains_key(&(subject, kind)));
        let (new_flows, scans) = self.arrivals.sample(parts.config.interval.as_secs_f64());
        found.extend(scans.into_iter().map(|(host, finding, flows)| (Subject::Host(host), finding, flows)));
        self.has_seen_flows |= new_flows > 0.0 || self.loads.samples > 0;
        let flood = self
            .has_seen_flows
            .then(|| self.new_flows.judge(new_flows / elapsed.as_secs_f64(), [LEAST_FLOOD, f64::INFINITY]));
        let flood = flood.flatten().map(|finding| Finding { kind: Kind::Flood, ..finding });
        found.extend(flood.map(|finding| (Subject::Network, finding, self.arrivals.flows.clone())));
        self.record(parts, found);
        parts.announce(Event::Round(round));
    }

    fn record(&mut self, parts: &mut Parts, found: Vec<Found>) {
        let (before, known) = (std::mem::take(&mut self.open), self.last_id);
        for (subject, finding, flows) in found {
            let key = (subject, finding.kind);
            let id = before.get(&key).copied().unwrap_or_else(|| self.raise(parts, subject, finding, &flows));
            self.open.insert(key, id);
        }
        for anomaly in self.anomalies.iter_mut().filter(|anomaly| anomaly.ended.is_none()) {
            anomaly.ended = self.open.values().all(|&id| id != anomaly.id).then_some(parts.now);
            if anomaly.id > known || anomaly.ended.is_some() {
                parts.announce(Event::Anomaly(anomaly.clone()));
            }
        }
        self.anomalies.drain(..self.anomalies.len().saturating_sub(MOST_KEPT));
    }

    /// Adds a finding to the open anomaly that has the same flow behind it, or else opens one. Drops that start
    /// together are one, and so are surges that only a cache has seen.
    fn raise(&mut self, parts: &Parts, subject: Subject, finding: Finding, flows: &[FlowRef]) -> u64 {
        let Finding { kind, observed, usual, threshold } = finding;
        let evidence = Evidence { subject, observed, usual, threshold };
        let is_by_time = |anomaly: &Anomaly| {
            kind == Kind::Drop || parts.network.has_cache && flows.is_empty() && anomaly.flows.is_empty()
        };
        let is_same = |anomaly: &&mut Anomaly| {
            let shares = |flow: &FlowRef| anomaly.flows.iter().any(|known| known.id == flow.id);
            anomaly.ended.is_none()
                && anomaly.kind == kind
                && (is_by_time(anomaly) && anomaly.started == parts.now || flows.first().is_some_and(shares))
        };
        if let Some(anomaly) = self.anomalies.iter_mut().rev().find(is_same).filter(|_| kind != Kind::Scan) {
            anomaly.evidence.extend(anomaly.evidence.iter().all(|known| known.subject != subject).then_some(evidence));
            return anomaly.id;
        }
        let tracker = &parts.tracker;
        let flows = flows
            .iter()
            .filter(|&&flow| tracker.exists(flow))
            .map(|flow| view::Flow::new(&parts.network, tracker, tracker.flow(flow.slot)));
        self.last_id += 1;
        self.anomalies.push_back(Anomaly {
            id: self.last_id,
            kind,
            started: parts.now,
            ended: None,
            evidence: vec![evidence],
            flows: flows.collect(),
        });
        self.last_id
    }
}

impl Engine {
    /// The latest 1,000 anomalies, oldest first. Each is also an [`Event::Anomaly`] when it starts and when it ends.
    pub fn anomalies(&self) -> impl DoubleEndedIterator<Item = &Anomaly> {
        self.watch.anomalies.iter()
    }
}
