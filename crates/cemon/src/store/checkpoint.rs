//! Stores what the next run goes on from: the active flows, and the counters of the flow cache and of the links.
//!
//! Each is written in one transaction with the traffic that was counted up to it. So after a kill the next run books
//! just what this one has not stored.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cemon_core::traffic::{Count, Mac, Pair, Reported};
use cemon_core::{Checkpoint, Endpoint, SavedCounter, SavedFlow, SavedRule, Time};
use cemon_openflow::{Dpid, Message, PortNo, StatsReply, Version};
use cemon_sources::datapath::SavedEntry;
use rusqlite::{Connection, OptionalExtension, Result, params};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::packing::{
    StoredCount, StoredPort, compress, damaged, expand, from_count, from_port, pack, take, to_count, to_port,
};
use super::{Record, mark, write::raise_mark};
use crate::base::Clock;

/// The mark for the checkpoint that ended the last sweep.
const SWEPT: &str = "checkpoints";
/// The cache's counters are of no use if rules went on being read for longer than this without it.
const STALE: Duration = Duration::from_secs(15);

/// [`SavedFlow`] and [`SavedRule`] explain the fields. Times are milliseconds since 1970.
#[derive(Serialize, Deserialize)]
struct StoredFlow {
    id: u64,
    is_routed: bool,
    started: i64,
    total: StoredCount,
    booked: Option<StoredCount>,
    is_incomplete: bool,
    anchor: Option<(usize, bool)>,
    rules: Vec<StoredRule>,
}

#[derive(Serialize, Deserialize)]
struct StoredRule {
    dpid: u64,
    /// An OpenFlow reply that lists just this rule.
    entry: Vec<u8>,
    counter: Option<(StoredCount, Duration, i64, bool)>,
    value: StoredCount,
    joint: u8,
    is_late: bool,
    is_on_path: bool,
    is_finished: Option<bool>,
}

impl StoredRule {
    fn new(rule: &SavedRule, clock: Clock) -> Option<Self> {
        let reply = Message::StatsReply { body: StatsReply::Flows(vec![rule.entry()]), more: false };
        let mut entry = Vec::with_capacity(160);
        // A flow monitor can report more of a rule than a reply in 1.0 has room for.
        [rule.version, Version::V1_3]
            .into_iter()
            .find(|&version| (entry.clear(), reply.encode(version, 0, &mut entry).is_ok()).1)?;
        Some(Self {
            dpid: rule.dpid.0,
            entry,
            counter: rule.counter.map(|it| (from_count(it.raw), it.age, clock.millis(it.aged), it.is_whole)),
            value: from_count(rule.value),
            joint: rule.joint,
            is_late: rule.is_late,
            is_on_path: rule.is_on_path,
            is_finished: rule.is_finished,
        })
    }

    fn saved(self, clock: Clock) -> Option<SavedRule> {
        let (header, Message::StatsReply { body: StatsReply::Flows(mut entries), .. }) =
            Message::decode(&self.entry).ok()?
        else {
            return None;
        };
        let counter = |(raw, age, aged, is_whole)| SavedCounter {
            raw: to_count(raw),
            age,
            aged: clock.at_millis(aged),
            is_whole,
        };
        let entry = entries.pop()?;
        Some(SavedRule {
            dpid: Dpid(self.dpid),
            version: Version::from_wire(header.version)?,
            table: entry.table,
            priority: entry.priority,
            cookie: entry.cookie,
            in_port: PortNo::ANY,
            headers: Arc::new(entry.matching),
            instructions: Arc::new(entry.instructions.to_vec()),
            counter: self.counter.map(counter),
            value: to_count(self.value),
            joint: self.joint,
            is_late: self.is_late,
            is_on_path: self.is_on_path,
            is_finished: self.is_finished,
        })
    }
}

impl StoredFlow {
    fn new(flow: &SavedFlow, clock: Clock) -> Option<Self> {
        Some(Self {
            id: flow.id,
            is_routed: flow.is_routed,
            started: clock.millis(flow.started),
            total: from_count(flow.total),
            booked: flow.booked.map(from_count),
            is_incomplete: flow.is_incomplete,
            anchor: flow.anchor,
            rules: flow.rules.iter().map(|rule| StoredRule::new(rule, clock)).collect::<Option<_>>()?,
        })
    }

    /// `last` is its total in the history, if it has ended since.
    fn saved(self, last: Option<StoredCount>, clock: Clock) -> Option<SavedFlow> {
        Some(SavedFlow {
            id: self.id,
            is_routed: self.is_routed,
            started: clock.at_millis(self.started),
            total: to_count(last.unwrap_or(self.total)),
            booked: self.booked.map(to_count),
            is_incomplete: self.is_incomplete,
            anchor: self.anchor,
            rules: self.rules.into_iter().map(|rule| rule.saved(clock)).collect::<Option<_>>()?,
            has_ended: last.is_some(),
        })
    }
}

/// The counter from which one direction of a link was last booked.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SavedLink {
    pub(crate) ends: [Endpoint; 2],
    pub(crate) source: Endpoint,
    pub(crate) raw: Count,
    pub(crate) read: Time,
}

impl SavedLink {
    /// How long after the start its counter may still come back.
    pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
}

type StoredHeading = (bool, i64, Vec<(u64, i64)>);
type StoredLog = (Vec<u64>, Vec<StoredFlow>);
type StoredCache = (i64, Vec<([u8; 8], u16, StoredCount)>);
type StoredReport = (Result<[Option<std::net::IpAddr>; 2], [Option<u64>; 2]>, i64, Vec<(u64, u8, i64)>);
type StoredLink = ([StoredPort; 3], StoredCount, i64);

impl Record {
    pub(crate) fn of_checkpoint(it: &Checkpoint, clock: Clock) -> impl Iterator<Item = Self> + use<> {
        let known_since = it.known_since.iter().map(|&(dpid, time)| (dpid.0, clock.millis(time))).collect();
        let heading: StoredHeading = (it.is_controller, clock.millis(it.booked_until), known_since);
        let log = (!it.flows.is_empty() || !it.gone.is_empty() || it.ends_sweep).then(|| {
            let log: StoredLog =
                (it.gone.clone(), it.flows.iter().filter_map(|flow| StoredFlow::new(flow, clock)).collect());
            Self::Checkpoint(compress(&pack(&log)), it.ends_sweep)
        });
        log.into_iter().chain([Self::Latest("engine", compress(&pack(&heading)))])
    }

    pub(crate) fn of_reported(all: Vec<Reported>) -> Self {
        let stored = |Reported { pair, packets, behind }| {
            let pair = match pair {
                Pair::Addresses(addresses) => Ok(addresses),
                Pair::Macs(macs) => Err(macs.map(|mac| Some(mac?.0))),
            };
            (pair, packets, behind.into_iter().map(|(dpid, table, packets)| (dpid.0, table, packets)).collect())
        };
        Self::Latest("reported", compress(&pack(&Vec::<StoredReport>::from_iter(all.into_iter().map(stored)))))
    }

    pub(crate) fn of_cache(read: Time, entries: &[SavedEntry], clock: Clock) -> Self {
        let entries =
            entries.iter().map(|&(identity, actions, count)| (identity.to_le_bytes(), actions, from_count(count)));
        Self::Latest("cache", compress(&pack(&StoredCache::from((clock.millis(read), entries.collect())))))
    }

    pub(crate) fn of_links(links: impl Iterator<Item = SavedLink>, clock: Clock) -> Self {
        let stored = |it: SavedLink| {
            ([it.ends[0], it.ends[1], it.source].map(from_port), from_count(it.raw), clock.millis(it.read))
        };
        Self::Latest("links", compress(&pack(&Vec::<StoredLink>::from_iter(links.map(stored)))))
    }

    pub(crate) fn of_rests(rests: impl Iterator<Item = (Endpoint, i64)>) -> Self {
        Self::Latest("rests", compress(&pack(&Vec::from_iter(rests.map(|(port, bytes)| (from_port(port), bytes))))))
    }
}

/// Adds to the log of flows. A sweep has all flows, so at its end the checkpoints before it go.
pub(super) fn append(db: &Connection, flows: &[u8], ends_sweep: bool) -> Result<()> {
    let id = db.prepare_cached("INSERT INTO checkpoints (flows) VALUES (?)")?.insert(params![flows])?;
    if ends_sweep {
        db.prepare_cached("DELETE FROM checkpoints WHERE id <= ?")?.execute([mark(db, SWEPT)?])?;
        raise_mark(db, SWEPT, id)?;
    }
    Ok(())
}

/// All that the last run has saved.
#[derive(Debug, Default)]
pub(crate) struct Saved {
    pub(crate) engine: Option<Checkpoint>,
    pub(crate) reported: Vec<Reported>,
    /// When the cache was last read, and its entries then.
    pub(crate) cache: Option<(Time, Vec<SavedEntry>)>,
    pub(crate) links: Vec<SavedLink>,
    /// What has to be added to the bytes of ports beyond their conversations, once their counters have been read.
    pub(crate) rests: Vec<(Endpoint, i64)>,
}

fn latest<T: DeserializeOwned>(db: &Connection, name: &str) -> Result<Option<T>> {
    let value = |row: &rusqlite::Row| take(&mut &expand(row.get_ref(0)?.as_blob()?)?[..]);
    db.query_row("SELECT value FROM latest WHERE name = ?", [name], value).optional()
}

/// The latest state of each flow in the log that has not gone, lowest id first.
fn flows(db: &Connection, clock: Clock) -> Result<Vec<SavedFlow>> {
    let (mut flows, mut seen) = (Vec::new(), HashSet::<u64>::new());
    let mut ended = db.prepare("SELECT packets, bytes FROM flows WHERE id = ?")?;
    let mut select = db.prepare("SELECT flows FROM checkpoints ORDER BY id DESC")?;
    let mut rows = select.query([])?;
    while let Some(row) = rows.next()? {
        let (gone, stored): StoredLog = take(&mut &expand(row.get_ref(0)?.as_blob()?)?[..])?;
        seen.extend(gone);
        for flow in stored.into_iter().filter(|flow| seen.insert(flow.id)) {
            let last = ended.query_row([flow.id as i64], |row| row.try_into()).optional()?;
            flows.push(flow.saved(last, clock).ok_or_else(|| damaged("a saved rule cannot be read"))?);
        }
    }
    flows.sort_unstable_by_key(|flow| flow.id);
    Ok(flows)
}

pub(super) fn read(db: &Connection, clock: Clock) -> Result<Saved> {
    let checkpoint = |(is_controller, booked_until, known_since): StoredHeading| {
        Ok::<_, rusqlite::Error>(Checkpoint {
            is_controller,
            booked_until: clock.at_millis(booked_until),
            known_since: known_since.into_iter().map(|(dpid, time)| (Dpid(dpid), clock.at_millis(time))).collect(),
            flows: flows(db, clock)?,
            ..Checkpoint::default()
        })
    };
    let engine = latest(db, "engine")?.map(checkpoint).transpose()?;
    let entry = |(identity, actions, count)| (u64::from_le_bytes(identity), actions, to_count(count));
    let cache = latest(db, "cache")?
        .map(|(read, all): StoredCache| (clock.at_millis(read), all.into_iter().map(entry).collect()));
    let cache = cache.filter(|&(read, _)| engine.as_ref().is_none_or(|engine| engine.booked_until - read < STALE));
    let link = |(ports, raw, read): StoredLink| {
        let [src, dst, source] = ports.map(to_port);
        SavedLink { ends: [src, dst], source, raw: to_count(raw), read: clock.at_millis(read) }
    };
    let links = latest::<Vec<_>>(db, "links")?.into_iter().flatten().map(link).collect();
    let report = |(pair, packets, behind): StoredReport| Reported {
        pair: pair.map_or_else(|macs| Pair::Macs(macs.map(|mac| mac.map(Mac))), Pair::Addresses),
        packets,
        behind: behind.into_iter().map(|(dpid, table, packets)| (Dpid(dpid), table, packets)).collect(),
    };
    let reported = latest::<Vec<_>>(db, "reported")?.into_iter().flatten().map(report).collect();
    let rests = latest::<Vec<_>>(db, "rests")?.into_iter().flatten().map(|(port, bytes)| (to_port(port), bytes));
    Ok(Saved { engine, reported, cache, links, rests: rests.collect() })
}
