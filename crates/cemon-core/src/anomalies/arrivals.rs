//! New flows: how many there are, and which sources open them to many targets.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::net::IpAddr;

use cemon_openflow::{Field, Match};
use ipnet::IpNet;

use super::series::Finding;
use super::{Kind, MOST_FLOWS};
use crate::base::KeyedMap;
use crate::base::prefix::net_of;
use crate::tracker::FlowRef;

/// A source is judged by its targets in this many samples.
const SPAN: usize = 3;
/// After a source has scanned for this many samples, that rate counts as usual for it.
const LONGEST_SCAN: u32 = 30;
/// A scan has at least `FEWEST_TARGETS` targets, or more if samples are over a second apart, and `RISE` times its
/// source's recent peak.
const FEWEST_TARGETS: f64 = 50.0;
const RISE: f64 = 3.0;
/// A source's peak is multiplied by this in each sample, so it halves in about a minute.
const FADE: f64 = 0.99;
/// Servers listen below this port, and clients do not.
const FIRST_FREE_PORT: u64 = 1024;
/// Flows and sources that are remembered, so that a flood of forged ones takes bounded memory.
const MOST_TUPLES: usize = 500_000;
const MOST_SOURCES: usize = 100_000;

type Hashes = HashSet<u64, foldhash::fast::RandomState>;

#[derive(Debug, Default)]
struct Source {
    targets: Hashes,
    last: Option<(Option<IpNet>, Option<u64>)>,
    /// Its targets in the last samples, newest first.
    counts: [u32; SPAN],
    /// The most targets that the source has had in a span that has wholly passed and was no scan.
    peak: f64,
    totals: [f64; SPAN],
    /// The samples for which it has been scanning.
    scanning: u32,
    flows: Vec<FlowRef>,
}

#[derive(Debug, Default)]
pub(super) struct Arrivals {
    /// The flows of this span and of the one before.
    recent: [Hashes; 2],
    samples: usize,
    sources: KeyedMap<IpAddr, Source>,
    /// The new flows since the last sample, and the latest of them.
    count: u32,
    pub(super) flows: Vec<FlowRef>,
}

fn keep_latest(flows: &mut Vec<FlowRef>, flow: Option<FlowRef>) {
    flows.extend(flow);
    flows.drain(..flows.len().saturating_sub(MOST_FLOWS));
}

impl Arrivals {
    /// Takes a new flow, or an attempt at one that found no destination.
    pub(super) fn add(&mut self, headers: &Match, flow: Option<FlowRef>) {
        self.arrive(headers, flow, flow.is_some() || headers.exact(Field::IP_PROTO).is_some());
    }

    /// Takes a new entry of a flow cache.
    pub(super) fn add_entry(&mut self, headers: &Match) {
        self.arrive(headers, None, true);
    }

    fn arrive(&mut self, headers: &Match, flow: Option<FlowRef>, is_flow: bool) {
        let protocol = headers.exact(Field::IP_PROTO);
        let ports = protocol.and_then(|number| Field::ports_of(number as u8)).map(<[Field; 2]>::from);
        let [from, to] = [0, 1].map(|side| (net_of(headers, side), ports.and_then(|ports| headers.exact(ports[side]))));
        let hasher = self.sources.hasher().clone();
        let (own, reverse) = (hasher.hash_one(headers), hasher.hash_one((protocol, to, from)));
        let is_recent = |hash: u64| self.recent.iter().any(|recent| recent.contains(&hash));
        // The rules of one flow that could not be joined come one by one.
        if is_recent(own) {
            return;
        }
        let is_answer = is_recent(reverse);
        if self.recent[0].len() < MOST_TUPLES {
            self.recent[0].extend([own, hasher.hash_one((protocol, from, to))]);
        }
        self.count += u32::from(is_flow);
        keep_latest(&mut self.flows, flow);

        let host = from.0.filter(|net| net.prefix_len() == net.max_prefix_len() && !is_answer).map(|net| net.addr());
        if let Some(host) = host.filter(|host| self.sources.len() < MOST_SOURCES || self.sources.contains_key(host)) {
            let source = self.sources.entry(host).or_default();
            // A server's answers are no scan, even if the requests came another way and were not seen. Its answers
            // differ in address and port, and a scan's probes in only one of them.
            let last = source.last.replace(to);
            let is_served = from.1 < Some(FIRST_FREE_PORT)
                && to.1 >= Some(FIRST_FREE_PORT)
                && last.is_none_or(|last| last.0 != to.0 && last.1 != to.1);
            if !is_served && source.targets.len() < MOST_TUPLES && source.targets.insert(hasher.hash_one(to)) {
                keep_latest(&mut source.flows, flow);
            }
        }
    }

    /// Ends a sample of so many seconds. Returns its new flows apart from those of scans, and the sources that are scanning.
    pub(super) fn sample(&mut self, seconds: f64) -> (f64, Vec<(IpAddr, Finding, Vec<FlowRef>)>) {
        self.samples += 1;
        if self.samples.is_multiple_of(SPAN) {
            self.recent = [Hashes::default(), std::mem::take(&mut self.recent[0])];
        }
        let (mut count, mut scans) = (std::mem::take(&mut self.count), Vec::new());
        self.sources.retain(|&host, source| {
            source.counts.rotate_right(1);
            source.counts[0] = std::mem::take(&mut source.targets).len() as u32;
            let observed = f64::from(source.counts.iter().sum::<u32>());
            if source.scanning >= LONGEST_SCAN {
                source.peak = observed;
            } else if source.scanning == 0 {
                source.peak = (source.peak * FADE).max(source.totals[SPAN - 1]);
            }
            let (usual, threshold) = (source.peak, (FEWEST_TARGETS * seconds.max(1.0)).max(source.peak * RISE));
            source.scanning = if observed < threshold { 0 } else { source.scanning + 1 };
            source.totals.rotate_right(1);
            source.totals[0] = observed;
            if source.scanning > 0 {
                source.totals = [0.0; SPAN];
                count = count.saturating_sub(source.counts[0]);
                scans.push((host, Finding { kind: Kind::Scan, observed, usual, threshold }, source.flows.clone()));
            }
            observed > 0.0 || usual * RISE > FEWEST_TARGETS
        });
        scans.sort_unstable_by_key(|&(host, ..)| host);
        (count.into(), scans)
    }
}
