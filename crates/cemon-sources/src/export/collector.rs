//! Takes the datagrams of all exporters, keeps within its limits, and hands out rows.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use cemon_core::traffic::Mac;
use cemon_openflow::Dpid;
use netflow_parser::NetflowParser;

use super::exporter::{Exporter, ExporterId, ExporterStatus};
use super::header::{Header, Protocol};
use super::layout::{Layout, Machine};
use super::recent::Recent;
use super::rows::{ExportRow, Pending, Rows};
use super::tally::{Refusal, Tally};
use super::templates::Templates;
use super::ties::{NamedExporter, SFlowPorts, Tied, Ties, bridge_of};
use super::ways::Exit;
use crate::HashMap;

const MOST_EXPORTERS: usize = 4_096;
/// The templates of all exporters together, and the bytes of the sets that wait for one.
const MOST_TEMPLATES: usize = 200_000;
const MOST_WAITING: usize = 32 << 20;
/// The records between two calls of [`Collector::take`].
const MOST_RECORDS: usize = 500_000;
/// The datagrams that are remembered to find repeats, the interfaces of sFlow, and the addresses between two calls.
const MOST_REMEMBERED: usize = 200_000;
/// An exporter is forgotten after this much silence, or after the shorter time if there is no room for another.
const SILENCE: [i64; 2] = [60_000, 40 * 60_000];
/// A switch whose exporter has been silent for this long is no longer taken to sample.
const SAMPLING: i64 = 65_000;

#[derive(Debug, Clone, Copy)]
pub struct Sender {
    pub address: SocketAddr,
    pub machine: Machine,
}

/// What has come since the last [`Collector::take`].
#[derive(Debug, Default)]
pub struct Harvest {
    pub rows: Vec<ExportRow>,
    /// Whether records have been lost or refused.
    pub is_partial: bool,
    /// The addresses that hosts have claimed, and those that are likely theirs.
    pub claimed: Vec<(Mac, IpAddr)>,
    pub likely: Vec<(Mac, IpAddr)>,
}

#[derive(Debug)]
pub struct Collector {
    pub tally: Tally,
    named: Vec<NamedExporter>,
    exporters: HashMap<ExporterId, Exporter>,
    /// NetFlow 5 has no state, so one parser serves all its exporters.
    parser: NetflowParser,
    hasher: foldhash::quality::RandomState,
    seen: Recent<u64, bool>,
    /// The sequence number that each socket's next datagram of IPFIX should have.
    next_numbers: Recent<SocketAddr, Option<u32>>,
    sflow_ports: SFlowPorts,
    /// The templates, the bytes that wait for templates, and the records, of all exporters together.
    used: [usize; 3],
    rows: Rows,
    /// Empty between two calls of `take`.
    pending: Vec<Pending>,
    claimed: Vec<(Mac, IpAddr)>,
    /// What was missing at the last call of `take`.
    missing: u64,
}

fn used_by(exporter: &Exporter) -> [usize; 3] {
    let templates = exporter.templates.as_ref();
    [templates.map_or(0, Templates::len), templates.map_or(0, |it| it.waiting_bytes), exporter.records.len()]
}

impl Default for Collector {
    fn default() -> Self {
        let (tally, named, exporters, parser, hasher, used, claimed, missing) = Default::default();
        let (seen, sflow_ports) = (Recent::new(MOST_REMEMBERED, SILENCE[0]), Recent::new(MOST_REMEMBERED, SILENCE[1]));
        let next_numbers = Recent::new(MOST_EXPORTERS, SILENCE[1]);
        Self {
            next_numbers,
            tally,
            named,
            exporters,
            parser,
            hasher,
            seen,
            sflow_ports,
            used,
            rows: Rows::new(),
            pending: Vec::new(),
            claimed,
            missing,
        }
    }
}

impl Collector {
    pub fn configure(&mut self, named: &[NamedExporter]) {
        if self.named != named {
            self.named = named.to_vec();
            for (key, exporter) in &mut self.exporters {
                exporter.rename(NamedExporter::find(named, key).cloned().unwrap_or_default());
            }
        }
    }

    /// Whether [`take`](Self::take) should be called before more is received.
    pub fn is_full(&self) -> bool {
        self.used[2] >= MOST_RECORDS
    }

    /// Whether [`take`](Self::take) has any records to look at.
    pub fn has_work(&self) -> bool {
        self.used[2] > 0 || !self.rows.waiting.is_empty()
    }

    pub fn receive(&mut self, now: i64, sender: Sender, data: &[u8]) {
        (self.tally.datagrams, self.tally.bytes) = (self.tally.datagrams + 1, self.tally.bytes + data.len() as u64);
        if let Err(why) = self.decode(now, sender, data) {
            self.tally.refuse(why, 1, sender.address.ip(), now);
        }
    }

    fn decode(&mut self, now: i64, Sender { address, machine }: Sender, data: &[u8]) -> Result<(), Refusal> {
        let header = Header::read(data).ok_or(Refusal::Malformed)?;
        let key = ExporterId { address, protocol: header.protocol, agent: header.agent, id: header.id };
        if self.is_full() {
            return Err(Refusal::Overload);
        } else if std::mem::replace(self.seen.entry(self.hasher.hash_one((address, data))), true) {
            return Err(Refusal::Repeated);
        } else if self.exporters.len() >= MOST_EXPORTERS && !self.exporters.contains_key(&key) {
            return Err(Refusal::Limit);
        }
        let exporter = self.exporters.entry(key).or_insert_with(|| {
            Exporter::new(&key, machine, NamedExporter::find(&self.named, &key).cloned().unwrap_or_default(), now)
        });
        let before = used_by(exporter);
        let mut receipt =
            exporter.receive(&header, data, now, &mut self.parser, MOST_WAITING.saturating_sub(self.used[1]));
        let has_too_many = self.used[0] >= MOST_TEMPLATES && used_by(exporter)[0] > before[0];
        exporter.templates.take_if(|_| has_too_many);
        let after = used_by(exporter);
        self.used = [0, 1, 2].map(|at| (self.used[at] + after[at]).saturating_sub(before[at]));
        // Open vSwitch sends its options in a domain of their own, and numbers the datagrams of both domains as one.
        let expected = receipt.next_number.and_then(|next| self.next_numbers.entry(address).replace(next));
        if expected != Some(header.sequence) && (exporter.status.records > 0 || receipt.next_number.is_none()) {
            self.tally.lost = self.tally.lost.saturating_add_signed(receipt.lost);
        }
        self.tally.restarts += u64::from(receipt.has_restarted);
        self.tally.refuse(Refusal::NoTemplate, receipt.abandoned, address.ip(), now);
        for (index, port) in receipt.samples.ports {
            *self.sflow_ports.entry((address.ip(), key.agent, index)) = Some(port);
            exporter.status.switch = Some(port.dpid);
        }
        if self.claimed.len() < MOST_REMEMBERED {
            self.claimed.append(&mut receipt.samples.claimed);
        }
        if has_too_many {
            Err(Refusal::Limit)
        } else if receipt.is_malformed {
            Err(Refusal::Malformed)
        } else {
            Ok(())
        }
    }

    fn expire(&mut self, now: i64) {
        let silence = SILENCE[usize::from(self.exporters.len() < MOST_EXPORTERS && self.used[0] < MOST_TEMPLATES)];
        self.exporters.retain(|key, exporter| {
            let stays = now - exporter.status.heard < silence || !exporter.records.is_empty();
            if let Some(templates) = &mut exporter.templates {
                let abandoned = if stays { templates.expire(now) } else { templates.waiting() as u64 };
                self.tally.refuse(Refusal::NoTemplate, abandoned, key.address.ip(), now);
                exporter.status.waiting = templates.waiting();
            }
            stays
        });
        self.seen.expire(now);
        self.next_numbers.expire(now);
        self.sflow_ports.expire(now);
    }

    /// The switch of each exporter that has one for all its interfaces.
    fn switches(&self, layout: &Layout) -> HashMap<ExporterId, Dpid> {
        let unnamed = self.exporters.iter().filter(|(_, it)| it.named.switch.is_none() && it.numbers_ports());
        let mut found = HashMap::<Dpid, Vec<(&ExporterId, &ExporterStatus)>>::default();
        for (key, exporter) in unnamed {
            bridge_of(layout, key, exporter)
                .into_iter()
                .for_each(|it| found.entry(it).or_default().push((key, &exporter.status)));
        }
        // A bridge has one NetFlow at a time. If two that send side by side seem to be its, neither is known to be.
        let bridges = found.iter().flat_map(|(&dpid, all)| {
            let is_alone = move |own: &ExporterStatus| {
                all.iter().filter(|(_, it)| it.since <= own.heard && own.since <= it.heard).count() == 1
            };
            all.iter().filter(move |(_, own)| is_alone(own)).map(move |&(&key, _)| (key, dpid))
        });
        bridges.chain(self.exporters.iter().filter_map(|(&key, it)| Some((key, it.named.switch?)))).collect()
    }

    /// Turns what has come into rows. With `is_last`, nothing is kept back.
    pub fn take(&mut self, now: i64, layout: &Layout, is_last: bool) -> Harvest {
        self.expire(now);
        self.rows.renew(now, layout);
        // Fresh memory for each second's records would take a sixth of the time, so the lists keep what they last needed.
        let mut all = std::mem::take(&mut self.pending);
        for (&exporter, it) in &mut self.exporters {
            it.records.shrink_to(2 * it.records.len());
            all.extend(it.records.drain(..).map(|record| Pending { record, exporter, arrived: now, counted: None }));
        }
        self.tally.records += all.len() as u64;
        let likely = HashMap::from_iter(all.iter().filter_map(|it| it.record.own_address())).into_iter().collect();
        all.extend(std::mem::take(&mut self.rows.waiting));
        all.shrink_to(2 * all.len());
        self.rows.made.reserve(all.len());
        let tied = self.tie(layout, &all);
        let is_sampling = |it: &&Exporter| it.status.sampling.is_some() && now - it.status.heard < SAMPLING;
        self.rows.sampled = self.exporters.values().filter(is_sampling).filter_map(|it| it.status.switch).collect();
        self.rows.sampled.sort_unstable();

        // Of two records of the same packets the first counts, and that of the port at which they entered knows most.
        let is_first = |(pending, tied): &(Pending, Tied)| {
            !pending.record.is_egress && tied.input.is_some_and(|port| !layout.links.contains_key(&port))
        };
        let (patience, mut later) = ((!is_last).then_some(now), Vec::new());
        for both in all.drain(..).zip(tied) {
            if is_first(&both) || self.exporters.len() == 1 && !both.0.record.is_egress {
                self.rows.add(patience, layout, both.0, &both.1);
            } else {
                later.push(both);
            }
        }
        self.pending = all;
        later.into_iter().for_each(|(pending, tied)| self.rows.add(patience, layout, pending, &tied));

        self.used = self.exporters.values().map(used_by).fold([0; 3], |sum, it| [0, 1, 2].map(|at| sum[at] + it[at]));
        let is_partial = self.tally.missing() > std::mem::replace(&mut self.missing, self.tally.missing());
        Harvest {
            rows: std::mem::take(&mut self.rows.made),
            is_partial,
            claimed: std::mem::take(&mut self.claimed),
            likely,
        }
    }

    /// Finds the ports of each record, and learns from them where hosts and cables are.
    fn tie(&mut self, layout: &Layout, all: &[Pending]) -> Vec<Tied> {
        let (switches, mut tied, mut seen_on) = (self.switches(layout), Vec::with_capacity(all.len()), Vec::new());
        for same in all.chunk_by(|a, b| a.exporter == b.exporter) {
            let key = &same[0].exporter;
            let Some(exporter) = self.exporters.get(key) else {
                tied.extend(same.iter().map(|_| Tied::unknown(self.hasher.hash_one(key))));
                continue;
            };
            let switch = switches.get(key).copied();
            let mut ties = Ties { layout, sflow: &self.sflow_ports, key, exporter, switch, known: HashMap::default() };
            // An exporter that starts again has a new socket, but is the same point if it is known by more than that.
            let port = (switch.is_none() && key.protocol != Protocol::SFlow).then_some(key.address.port());
            let point = self.hasher.hash_one((key.address.ip(), port, key.protocol, key.agent, key.id, switch));
            let (has_siblings, mut last) = (layout.on(exporter.machine).nth(1).is_some(), switch);
            for Pending { record, counted, .. } in same {
                let one = ties.tie(point, record);
                let output = if let Exit::Port(port) = one.exit { Some(port) } else { None };
                one.input.into_iter().chain(output).for_each(|port| self.rows.ways.note_named(layout, port));
                // A record of what leaves has a flooded packet at every port.
                let ends = [one.input, output.filter(|_| !record.is_egress)].into_iter().enumerate();
                for (side, port) in ends.filter(|_| has_siblings && *counted != Some(true)) {
                    port.into_iter().for_each(|port| self.rows.ways.note_host(&record.headers, side, port));
                }
                last = one.input.or(output).map(|port| port.dpid).or(last);
                tied.push(one);
            }
            seen_on.push((*key, last.or(exporter.status.switch.filter(|_| !exporter.numbers_ports()))));
        }
        for (key, switch) in seen_on {
            self.exporters.get_mut(&key).into_iter().for_each(|it| it.status.switch = switch);
        }
        tied
    }

    /// In the order of their addresses. A second domain that has only options is left out, and so is a switch's
    /// earlier socket.
    pub fn exporters(&self) -> Vec<ExporterStatus> {
        let mut all = Vec::from_iter(self.exporters.values().map(|it| it.status.clone()));
        let domains = all.iter().filter(|it| it.id != 0).map(|it| (it.address, ()));
        let domains = HashMap::from_iter(domains);
        all.retain(|it| {
            it.protocol != Protocol::Ipfix
                || it.id != 0
                || it.records > 0
                || it.waiting > 0
                || !domains.contains_key(&it.address)
        });
        all.sort_by_key(|it| (it.address.ip(), it.protocol, it.id, it.switch, std::cmp::Reverse(it.since)));
        let identity = |it: &ExporterStatus| (it.address.ip(), it.protocol, it.id, it.switch);
        all.dedup_by(|old, new| old.switch.is_some() && identity(old) == identity(new) && old.heard <= new.since);
        all
    }
}
