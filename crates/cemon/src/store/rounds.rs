//! Adds to the series of the links, the matrix and the cost.

use std::collections::hash_map::{Entry, HashMap};
use std::ops::Range;

use cemon_core::Endpoint;
use cemon_core::view::{Comparison, Exchange};
use rusqlite::{Connection, OptionalExtension, Result, params};

use super::write::raise_mark;
use crate::base::STEPS;
use crate::schema::records::port_text;

/// The largest pairs of a round that are stored.
const MOST_PAIRS: usize = 2_000;
/// The largest pairs of a flow cache that are stored. They are fewer, since storing one takes twice as long as the
/// switch took to print it.
const MOST_CACHED_PAIRS: usize = 200;
/// A minute or an hour that has `FULL_STEP` pairs takes only the `VERY_LARGEST` pairs of a round as new ones.
const FULL_STEP: i64 = 20_000;
const VERY_LARGEST: usize = 10;
/// The rows of the finest step that an absence is spread over.
const MOST_ABSENT_ROWS: usize = 30_000;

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

/// What was carried in a time that has no rounds, since CeMon did not run.
#[derive(Debug)]
pub(crate) struct Absence {
    /// In milliseconds since 1970.
    pub(crate) during: Range<i64>,
    pub(crate) links: Vec<Carried>,
    pub(crate) pairs: Vec<Exchange>,
}

/// A count for SQLite, which has no unsigned integer. The cap is above any real count, and keeps sums in range.
fn signed(count: u64) -> i64 {
    count.min(1 << 46) as i64
}

/// The row of each step that a second belongs to. All three are added to at once, so that they always agree.
fn buckets(time: i64) -> [(i64, i64); 3] {
    STEPS.map(|step| (step, time - time % step))
}

fn write_links(db: &Connection, time: i64, links: &[Carried], ids: &mut LinkIds) -> Result<()> {
    let mut add = db.prepare_cached(
        "INSERT INTO link_series VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
         SET millis = millis + excluded.millis, packets = packets + excluded.packets, bytes = bytes + excluded.bytes",
    )?;
    for link in links {
        let id = match ids.entry(link.ends) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(link_id(db, link.ends)?),
        };
        for (step, time) in buckets(time) {
            add.execute([step, time, id, signed(link.millis), signed(link.packets), signed(link.bytes)])?;
        }
    }
    Ok(())
}

impl Absence {
    /// Stores it as if its traffic had been steady: in a part for each second, or in fewer if those would be too many rows.
    pub(super) fn write(&mut self, db: &Connection, ids: &mut LinkIds) -> Result<()> {
        self.pairs.sort_unstable_by_key(|pair| std::cmp::Reverse(pair.bytes));
        let (length, rows) =
            (self.during.end - self.during.start, 1 + self.links.len() + self.pairs.len().min(MOST_PAIRS));
        let parts = (length / 1000).min((MOST_ABSENT_ROWS / rows) as i64).max(1);
        for part in 0..parts {
            let share = |count: u64| {
                let until = |part: i64| (u128::from(count) * part as u128 / parts as u128) as u64;
                until(part + 1) - until(part)
            };
            let time = (self.during.start + length * (2 * part + 1) / (2 * parts)) / 1000;
            let link = |it: &Carried| Carried {
                millis: share(it.millis),
                packets: share(it.packets),
                bytes: share(it.bytes),
                ..*it
            };
            write_links(db, time, &Vec::from_iter(self.links.iter().map(link)), ids)?;
            let pairs = Vec::from_iter(self.pairs.iter().map(|it| Exchange {
                packets: share(it.packets),
                bytes: share(it.bytes),
                ..*it
            }));
            buckets(time).into_iter().try_for_each(|(step, time)| write_pairs(db, step, time, &pairs, MOST_PAIRS))?;
        }
        Ok(())
    }
}

impl Round {
    pub(super) fn write(&mut self, db: &Connection, ids: &mut LinkIds) -> Result<()> {
        write_links(db, self.time, &self.links, ids)?;
        let (buckets, most) = (buckets(self.time), if self.are_pairs_cached { MOST_CACHED_PAIRS } else { MOST_PAIRS });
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
