//! Stores what the next run goes on from: the active flows, and the counters of the flow cache and of the links.
//!
//! Each is written in one transaction with the traffic that was counted up to it. So after a kill the next run books
//! just what this one has not stored.

use std::time::Duration;

use cemon_core::traffic::{Count, Mac, Pair, Reported};
use cemon_core::{Checkpoint, Endpoint, Time};
use cemon_openflow::Dpid;
use cemon_sources::datapath::SavedEntry;
use rusqlite::{Connection, OptionalExtension, Result};
use serde::de::DeserializeOwned;

use super::packing::{StoredCount, StoredPort, compress, expand, from_count, from_port, pack, take, to_count, to_port};
use super::{Record, flow_log};
use crate::base::Clock;

/// The cache's counters are of no use if rules went on being read for longer than this without it.
const STALE: Duration = Duration::from_secs(15);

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
type StoredCache = (i64, Vec<([u8; 8], u16, StoredCount)>);
type StoredReport = (Result<[Option<std::net::IpAddr>; 2], [Option<u64>; 2]>, i64, Vec<(u64, u8, i64)>);
type StoredLink = ([StoredPort; 3], StoredCount, i64);

impl Record {
    pub(crate) fn of_checkpoint(it: &Checkpoint, clock: Clock) -> impl Iterator<Item = Self> + use<> {
        let known_since = it.known_since.iter().map(|&(dpid, time)| (dpid.0, clock.millis(time))).collect();
        let heading: StoredHeading = (it.is_controller, clock.millis(it.booked_until), known_since);
        flow_log::Part::of(it, clock).map(Self::Log).chain([Self::Latest("engine", compress(&pack(&heading)))])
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

pub(super) fn read(db: &Connection, clock: Clock) -> Result<Saved> {
    let checkpoint = |(is_controller, booked_until, known_since): StoredHeading| {
        Ok::<_, rusqlite::Error>(Checkpoint {
            is_controller,
            booked_until: clock.at_millis(booked_until),
            known_since: known_since.into_iter().map(|(dpid, time)| (Dpid(dpid), clock.at_millis(time))).collect(),
            flows: flow_log::read(db, clock)?,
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
