//! Adds to the series of the links, the matrix and the cost.

use std::ops::Range;

use cemon_core::view::{Comparison, Exchange};
use rusqlite::{Connection, Result};

use super::link_loads::{self, Carried, LinkIds};
use super::packing::signed;
use super::write::raise_mark;
use super::{buckets, pairs};

/// The largest pairs of a round that are stored.
const MOST_PAIRS: usize = 2_000;
/// The largest pairs of a flow cache that are stored. They are fewer, since storing one takes twice as long as the
/// switch took to print it.
const MOST_CACHED_PAIRS: usize = 200;
/// The rows of the finest step that an absence is spread over.
const MOST_ABSENT_ROWS: usize = 30_000;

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
            link_loads::add(db, time, &Vec::from_iter(self.links.iter().map(link)), ids)?;
            let pairs = Vec::from_iter(self.pairs.iter().map(|it| Exchange {
                packets: share(it.packets),
                bytes: share(it.bytes),
                ..*it
            }));
            pairs::add(db, time, &pairs, MOST_PAIRS)?;
        }
        Ok(())
    }
}

impl Round {
    pub(super) fn write(&mut self, db: &Connection, ids: &mut LinkIds) -> Result<()> {
        link_loads::add(db, self.time, &self.links, ids)?;
        let (buckets, most) = (buckets(self.time), if self.are_pairs_cached { MOST_CACHED_PAIRS } else { MOST_PAIRS });
        self.pairs.sort_unstable_by_key(|pair| std::cmp::Reverse(pair.bytes));
        pairs::add(db, self.time, &self.pairs, most)?;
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
