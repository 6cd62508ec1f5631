//! How the collector is doing, and what the user should know about it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use cemon_sources::export::{self, Collector, ExportRow, Protocol, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The exporters that are listed.
const MOST_LISTED: usize = 100;
/// For how many milliseconds a refusal has its note, and an exporter counts as sending.
const NOTED: i64 = 60_000;
const SENDING: i64 = 11 * 60_000;
/// How long an exporter has to tell its ports before that is noted. sFlow takes 30 s by default.
const TYING: i64 = 40_000;
/// The longest delay that is reported, and the milliseconds in which an old one fades.
const LONGEST_DELAY: f64 = 150.0;
const FADING: f64 = 120_000.0;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Exporter {
    /// Where its datagrams come from.
    address: String,
    /// `NetFlow 5`, `NetFlow 9`, `IPFIX` or `sFlow`.
    protocol: String,
    /// Its engine id, source id, observation domain or sub-agent.
    id: u32,
    /// The switch that its interfaces are tied to.
    switch: Option<String>,
    /// It samples one packet in so many. Null if it counts all.
    sampling: Option<u32>,
    records: u64,
    /// Seconds since its last datagram.
    age: f64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct ExportStatus {
    /// Where NetFlow, IPFIX and sFlow are taken.
    pub(crate) listen: String,
    /// The flow records and packet samples that have been taken in, and the bytes of their datagrams.
    pub(crate) records: u64,
    pub(crate) bytes: u64,
    /// The gaps in sequence numbers: records of NetFlow 5 and IPFIX, and datagrams of the others.
    pub(crate) lost: u64,
    /// The datagrams that were not used, by the reason.
    pub(crate) refused: BTreeMap<String, u64>,
    /// About how many seconds it takes until traffic has been reported.
    pub(crate) delay: f64,
    /// The first hundred.
    exporters: Vec<Exporter>,
    #[serde(skip)]
    pub(in crate::sources) notes: Vec<String>,
    /// The exporters that have lately sent.
    #[serde(skip)]
    pub(crate) sending: Vec<export::ExporterStatus>,
}

fn of_refusal(why: Refusal, sender: &str) -> Option<String> {
    Some(match why {
        Refusal::UnnamedSender => {
            format!("Flow export from {sender} is not heard; name senders with --collect-from or [[exporters]].")
        }
        Refusal::Malformed => {
            format!("Datagrams from {sender} are malformed, or are not NetFlow 5 or 9, IPFIX or sFlow 5.")
        }
        Refusal::Repeated => return None,
        Refusal::NoTemplate => format!("Records from {sender} are dropped, since their template has not come."),
        Refusal::Limit => {
            format!("Flow export from {sender} is refused, since there are too many exporters or templates.")
        }
        Refusal::Overload => {
            "More flow export comes than can be decoded, and some is dropped; sample less often.".to_owned()
        }
    })
}

fn describe(it: &export::ExporterStatus) -> String {
    format!("{} from {} (id {})", it.protocol.name(), it.address.ip(), it.id)
}

impl ExportStatus {
    /// `lacks_ties` says that there are switches, and nothing but exporters to tell what crosses their links.
    pub(super) fn new(address: SocketAddr, collector: &Collector, now: i64, lacks_ties: bool) -> Self {
        let (tally, mut all) = (&collector.tally, collector.exporters());
        let refusals = Refusal::ALL.into_iter().zip(&tally.refused);
        let note = |((why, _), (_, senders)): (_, &(_, Vec<(IpAddr, i64)>))| {
            let recent = BTreeSet::from_iter(senders.iter().filter(|it| now - it.1 < NOTED).map(|it| it.0));
            recent.first().and(of_refusal(why, &Vec::from_iter(recent.iter().map(IpAddr::to_string)).join(", ")))
        };
        let mut notes = Vec::from_iter(refusals.clone().filter_map(note));
        notes.extend(all.iter().find(|it| it.waiting > 0).map(|it| {
            let what = "waits for its templates or its sampling rate, which some exporters send only every ten minutes";
            format!("{} {what}.", describe(it))
        }));
        let is_untied = |it: &&export::ExporterStatus| {
            let is_due = it.protocol != Protocol::SFlow || now - it.since > TYING;
            lacks_ties && it.switch.is_none() && it.has_interfaces && is_due && now - it.heard < NOTED
        };
        notes.extend(all.iter().find(is_untied).map(|it| {
            format!(
                "{} is tied to no switch, so its traffic is on no link; give its switch in [[exporters]].",
                describe(it)
            )
        }));
        let listed = |it: &export::ExporterStatus| Exporter {
            address: it.address.to_string(),
            protocol: it.protocol.name().to_owned(),
            id: it.id,
            switch: it.switch.map(|dpid| dpid.to_string()),
            sampling: it.sampling,
            records: it.records,
            age: (now - it.heard).max(0) as f64 / 1e3,
        };
        let exporters = all.iter().take(MOST_LISTED).map(listed).collect();
        all.retain(|it| now - it.heard < if it.protocol == Protocol::SFlow { NOTED } else { SENDING });
        Self {
            listen: address.to_string(),
            records: tally.records,
            bytes: tally.bytes,
            lost: tally.lost,
            refused: refusals.map(|((_, name), (count, _))| (name.to_owned(), *count)).collect(),
            delay: 0.0,
            exporters,
            notes,
            sending: all,
        }
    }
}

/// How long ago the traffic of recent rows began, as a mean over their bytes.
#[derive(Debug, Default)]
pub(super) struct Delay {
    bytes: f64,
    weighted: f64,
    followed: i64,
}

impl Delay {
    pub(super) fn follow(&mut self, now: i64, rows: &[ExportRow]) {
        let kept = (-((now - std::mem::replace(&mut self.followed, now)) as f64) / FADING).exp();
        (self.bytes, self.weighted) = (self.bytes * kept, self.weighted * kept);
        for row in rows {
            let (bytes, seconds) = (row.count.bytes as f64, (now - row.during.start) as f64 / 1e3);
            (self.bytes, self.weighted) = (self.bytes + bytes, self.weighted + bytes * seconds.min(LONGEST_DELAY));
        }
    }

    pub(super) fn seconds(&self) -> f64 {
        if self.bytes < 1.0 { 0.0 } else { (self.weighted / self.bytes).round() }
    }
}
