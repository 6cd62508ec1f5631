//! What is stored, and the statements that store it.

use std::collections::hash_map::{Entry, HashMap};

use cemon_core::tasks::Report;
use cemon_core::view::{self, Comparison, Exchange};
use cemon_core::{Endpoint, anomalies};
use rusqlite::{Connection, OptionalExtension, Result, params};
use serde::Serialize;

use super::millis;
use crate::base::{Clock, STEPS};
use crate::schema::records::{self, port_text};

/// The largest pairs of a round, and the largest rows of a report, that are stored.
const MOST_PAIRS: usize = 2_000;
const MOST_ROWS: usize = 100;
/// The largest pairs of a flow cache that are stored. They are fewer, since storing one takes twice as long as the
/// switch took to print it.
const MOST_CACHED_PAIRS: usize = 200;
/// A minute or an hour that has `FULL_STEP` pairs takes only the `VERY_LARGEST` pairs of a round as new ones.
const FULL_STEP: i64 = 20_000;
const VERY_LARGEST: usize = 10;

/// The rows of links that have been looked up. After a failed transaction they may be wrong.
pub(super) type LinkIds = HashMap<[Endpoint; 2], i64>;

/// What one direction of a link has carried.
#[derive(Debug)]
pub(crate) struct Carried {
    pub(crate) ends: [Endpoint; 2],
    pub(crate) millis: u64,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
}

/// What has happened since the round before.
#[derive(Debug)]
pub(crate) struct Round {
    /// The second that the round is stored under.
    pub(crate) time: i64,
    pub(crate) millis: u64,
    pub(crate) links: Vec<Carried>,
    pub(crate) pairs: Vec<Exchange>,
    pub(crate) are_pairs_cached: bool,
    pub(crate) cost: Comparison,
    /// The highest flow id so far. The next run's ids start above it, and so above those of flows that are still
    /// active.
    pub(crate) last_flow_id: u64,
}

#[derive(Debug)]
pub(crate) enum Record {
    Flow(Box<view::Flow>),
    Round(Box<Round>),
    Names(Vec<(String, String)>),
    Anomaly(Box<anomalies::Anomaly>),
    /// A task's id, its JSON, and whether it is from the configuration.
    Task(u64, String, bool),
    TaskEnded(u64),
    Report(u64, std::sync::Arc<Report>),
}

/// A count for SQLite, which has no unsigned integer. The cap is above any real count, and keeps sums in range.
fn signed(count: u64) -> i64 {
    count.min(1 << 46) as i64
}

fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

pub(super) fn raise_mark(db: &Connection, name: &str, value: i64) -> Result<usize> {
    db.prepare_cached("INSERT INTO marks VALUES (?, ?) ON CONFLICT DO UPDATE SET value = max(value, excluded.value)")?
        .execute(params![name, value])
}

impl Record {
    /// About how much room the record takes in the queue, counted in flows.
    pub(super) fn weight(&self) -> usize {
        match self {
            Self::Round(round) => 1 + (round.links.len() + round.pairs.len()) / 6,
            Self::Report(_, report) => 1 + report.rows.len() / 3,
            Self::Anomaly(_) => 10,
            _ => 1,
        }
    }

    pub(super) fn write(&mut self, db: &Connection, clock: Clock, ids: &mut LinkIds) -> Result<()> {
        match self {
            Self::Flow(flow) => write_flow(db, flow, clock)?,
            Self::Round(round) => round.write(db, ids)?,
            Self::Names(names) => {
                let mut insert = db.prepare_cached("INSERT OR REPLACE INTO names VALUES (?, ?)")?;
                names.iter().try_for_each(|(place, name)| insert.execute([place, name]).map(drop))?;
            }
            Self::Anomaly(anomaly) => {
                let it = records::Anomaly::new((**anomaly).clone(), clock);
                let row = params![it.id as i64, millis(it.started), it.ended.map(millis), json(&it)?];
                db.prepare_cached("INSERT OR REPLACE INTO anomalies VALUES (?, ?, ?, ?)")?.execute(row)?;
                raise_mark(db, "anomalies", it.id as i64)?;
            }
            Self::Task(id, spec, configured) => {
                db.execute(
                    "INSERT OR IGNORE INTO tasks (id, spec, configured) VALUES (?, ?, ?)",
                    params![*id as i64, *spec, *configured],
                )?;
                raise_mark(db, "tasks", *id as i64)?;
            }
            Self::TaskEnded(id) => {
                _ = db
                    .execute("UPDATE tasks SET ended = ? WHERE id = ?", [millis(clock.unix(clock.now())), *id as i64])?
            }
            Self::Report(task, report) => {
                let (task, it) = (*task as i64, records::Report::new(report, clock, MOST_ROWS));
                let row = params![task, it.number as i64, millis(it.ended), json(&it)?];
                db.prepare_cached("INSERT OR REPLACE INTO reports VALUES (?, ?, ?, ?)")?.execute(row)?;
                db.prepare_cached("UPDATE tasks SET last_report = ? WHERE id = ?")?
                    .execute([it.number as i64, task])?;
            }
        }
        Ok(())
    }
}

fn write_flow(db: &Connection, flow: &view::Flow, clock: Clock) -> Result<()> {
    let (it, read) = (records::Flow::new(flow.clone(), clock), flow.read.map(|time| millis(clock.unix(time))));
    db.prepare_cached("INSERT OR REPLACE INTO flows VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(
        params![
            it.id as i64,
            millis(it.started),
            it.ended.map(millis),
            read,
            it.packets as i64,
            it.bytes as i64,
            json(&it.matching)?,
            it.path.join(" "),
            it.exits.join(" "),
            it.routed,
            json(&it.join)?,
            it.table,
            it.priority,
            it.cookie,
            it.tail_unmeasured,
        ],
    )?;
    Ok(())
}

impl Round {
    /// Adds to the rows of all three steps at once, so that they always agree.
    fn write(&mut self, db: &Connection, ids: &mut LinkIds) -> Result<()> {
        let buckets = STEPS.map(|step| (step, self.time - self.time % step));
        let mut add = db.prepare_cached(
            "INSERT INTO link_series VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
             SET millis = millis + excluded.millis, packets = packets + excluded.packets, bytes = bytes + excluded.bytes",
        )?;
        for link in &self.links {
            let id = match ids.entry(link.ends) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => *new.insert(link_id(db, link.ends)?),
            };
            for (step, time) in buckets {
                add.execute([step, time, id, signed(link.millis), signed(link.packets), signed(link.bytes)])?;
            }
        }

        let most = if self.are_pairs_cached { MOST_CACHED_PAIRS } else { MOST_PAIRS };
        self.pairs.sort_unstable_by_key(|pair| std::cmp::Reverse(pair.bytes));
        buckets.into_iter().try_for_each(|(step, time)| write_pairs(db, step, time, &self.pairs, most))?;
        raise_mark(db, "flows", self.last_flow_id as i64)?;

        let mut add = db.prepare_cached(
            "INSERT INTO cost_series VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
             SET millis = millis + excluded.millis, polling = polling + excluded.polling, tracking = tracking + excluded.tracking,
                 per_flow = per_flow + excluded.per_flow, poll_all = poll_all + excluded.poll_all, floor = floor + excluded.floor",
        )?;
        let Comparison { polling, tracking, per_flow, poll_all, floor, .. } = self.cost;
        let counts = [self.millis, polling, tracking, per_flow, poll_all, floor].map(signed);
        buckets.into_iter().try_for_each(|(step, time)| {
            add.execute(rusqlite::params_from_iter([step, time].into_iter().chain(counts))).map(drop)
        })
    }
}

/// Adds pairs, largest first, to one step. Those after the first `most`, and any other that gets no row, are summed.
pub(super) fn write_pairs(db: &Connection, step: i64, time: i64, pairs: &[Exchange], most: usize) -> Result<()> {
    let mut add = db.prepare_cached(
        "INSERT INTO matrix_series VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
         SET packets = packets + excluded.packets, bytes = bytes + excluded.bytes",
    )?;
    let mut add_to_known = db.prepare_cached(
        "UPDATE matrix_series SET packets = packets + ?7, bytes = bytes + ?8
         WHERE (step, time, src, dst, ingress, egress) = (?1, ?2, ?3, ?4, ?5, ?6)",
    )?;
    let mut beyond = db.prepare_cached("SELECT 1 FROM matrix_series WHERE step = ? AND time = ? LIMIT 1 OFFSET ?")?;
    let (is_full, mut rest) = (beyond.exists([step, time, FULL_STEP])?, None);
    for (rank, pair) in pairs.iter().enumerate() {
        if rank < most {
            let [src, dst] = pair.hosts.map(|host| host.to_string());
            let [ingress, egress] = pair.switches.map(|dpid| dpid.map(|dpid| dpid.to_string()).unwrap_or_default());
            let statement = if is_full && rank >= VERY_LARGEST { &mut add_to_known } else { &mut add };
            if statement.execute(params![
                step,
                time,
                src,
                dst,
                ingress,
                egress,
                signed(pair.packets),
                signed(pair.bytes)
            ])? > 0
            {
                continue;
            }
        }
        let (packets, bytes) = rest.get_or_insert((0u64, 0u64));
        (*packets, *bytes) = (packets.saturating_add(pair.packets), bytes.saturating_add(pair.bytes));
    }
    rest.map(|(packets, bytes)| add.execute(params![step, time, "", "", "", "", signed(packets), signed(bytes)]))
        .transpose()
        .map(drop)
}

fn link_id(db: &Connection, ends: [Endpoint; 2]) -> Result<i64> {
    let ends = ends.map(port_text);
    let known = db
        .prepare_cached("SELECT id FROM links WHERE src = ? AND dst = ?")?
        .query_row(ends.each_ref(), |row| row.get(0))
        .optional()?;
    known.map_or_else(|| db.prepare_cached("INSERT INTO links (src, dst) VALUES (?, ?)")?.insert(ends), Ok)
}
