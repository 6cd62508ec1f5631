//! Reading the series of the links, the matrix and the cost.

use std::collections::{BTreeMap, BTreeSet};

use cemon_core::Endpoint;
use cemon_openflow::PortNo;
use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use serde::Serialize;
use utoipa::ToSchema;

use super::packing::count;
use super::pairs::{Cell, each_cell};
use super::retention::horizon;
use super::{link_loads, mark};
use crate::base::{STEPS, Span};

/// A span gets the finest step that gives it no more points than this.
const MOST_POINTS: f64 = 3_600.0;

/// What was carried in some time.
#[derive(Debug, Clone, Copy, Default, Serialize, ToSchema)]
pub(crate) struct Load {
    /// For how many seconds it was measured.
    pub(crate) measured: f64,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// The mean over that time.
    pub(crate) bps: Option<f64>,
}

impl Load {
    fn new(millis: u64, packets: u64, bytes: u64) -> Self {
        let measured = millis as f64 / 1e3;
        Self { measured, packets, bytes, bps: (millis > 0).then(|| (bytes as f64 * 8.0 / measured).round()) }
    }

    fn of([millis, packets, bytes]: link_loads::Counts) -> Self {
        Self::new(millis, packets, bytes)
    }

    pub(crate) fn plus(self, more: Self) -> Self {
        Self::new(
            ((self.measured + more.measured) * 1e3).round() as u64,
            self.packets.saturating_add(more.packets),
            self.bytes.saturating_add(more.bytes),
        )
    }
}

/// The rows of one step from a time up to another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stretch {
    pub(crate) step: i64,
    pub(crate) from: i64,
    pub(crate) to: i64,
}

impl Stretch {
    fn around(span: Span, step: i64) -> Self {
        let (from, to) = (span.from as i64, span.to.ceil() as i64);
        Self { step, from: from - from % step, to: to + (step - to % step) % step }
    }

    /// The rows of a table that cover a span: of the given step, or else of the finest that is kept and not too fine.
    pub(crate) fn choose(db: &Connection, table: &str, span: Span, step: Option<i64>) -> Result<Self> {
        let end = |end, step: i64| {
            db.query_row(&format!("SELECT {end}(time) FROM {table} WHERE step = ?"), [step], |row| {
                row.get::<_, Option<i64>>(0)
            })
        };
        let mut chosen = Self::around(span, STEPS[2]);
        for candidate in STEPS.into_iter().rev().filter(|&candidate| step.is_none_or(|step| step == candidate)) {
            let (whole, first, last) = (Self::around(span, candidate), end("min", candidate)?, end("max", candidate)?);
            let stretch = Self {
                from: whole.from.max(first.unwrap_or(whole.to)),
                to: whole.to.min(last.unwrap_or(0) + candidate),
                ..whole
            };
            let fits = (stretch.to - stretch.from) as f64 <= MOST_POINTS * candidate as f64 + 1.0
                && whole.from >= mark(db, &horizon(table, candidate))?;
            if fits || step.is_some() || candidate == STEPS[2] {
                chosen = stretch;
            }
        }
        Ok(chosen)
    }

    /// The fewest rows that cover a span: hours in the middle, and finer steps at its ends as far as they are kept.
    fn cover(db: &Connection, table: &str, span: Span) -> Result<Vec<Self>> {
        let (mut stretches, mut ends) = (Vec::new(), vec![Self::around(span, 1)]);
        for (step, finer) in [(STEPS[2], STEPS[1]), (STEPS[1], STEPS[0])] {
            let kept_from = mark(db, &horizon(table, finer))?;
            for Self { from, to, .. } in std::mem::take(&mut ends) {
                let (down, up) = (|time: i64| time - time % step, |time: i64| time + (step - time % step) % step);
                let (start, end) = (
                    if from < kept_from { down(from) } else { up(from) },
                    if down(to) < kept_from { up(to) } else { down(to) },
                );
                let pieces = if start < end { vec![(from, start), (end, to)] } else { vec![(from, to)] };
                stretches.extend((start < end).then_some(Self { step, from: start, to: end }));
                ends.extend(pieces.into_iter().filter(|(from, to)| from < to).map(|(from, to)| Self {
                    step: finer,
                    from,
                    to,
                }));
            }
        }
        Ok([stretches, ends].concat())
    }

    fn params(self) -> [i64; 3] {
        [self.step, self.from, self.to]
    }
}

/// An edge port is stored as a link to its switch's port ANY. These are the ends of what it sends (side 0) or receives.
pub(crate) fn edge_ends(port: Endpoint, side: usize) -> [Endpoint; 2] {
    let outside = Endpoint { port: PortNo::ANY, ..port };
    if side == 0 { [port, outside] } else { [outside, port] }
}

/// Up to `limit` points of the link that starts (side 0) or ends at a port. A step in which it was not measured has none.
pub(crate) fn link(
    db: &Connection,
    port: &str,
    side: usize,
    stretch: Stretch,
    limit: usize,
) -> Result<Vec<(i64, Load)>> {
    let ids: Vec<i64> = db
        .prepare_cached(["SELECT id FROM links WHERE src = ?", "SELECT id FROM links WHERE dst = ?"][side])?
        .query_map([port], |row| row.get(0))?
        .collect::<Result<_>>()?;
    let keys = BTreeSet::from_iter(ids.iter().flat_map(|&id| [id, link_loads::group_of(id)]));
    let mut select = db.prepare_cached("SELECT * FROM link_series WHERE step = ? AND time = ? AND link = ?")?;
    let mut points = Vec::new();
    for time in (stretch.from..stretch.to).step_by(stretch.step as usize).take_while(|_| !ids.is_empty()) {
        let mut sum: Option<Load> = None;
        let mut add = |id, counts| {
            sum = if ids.contains(&id) { Some(sum.unwrap_or_default().plus(Load::of(counts))) } else { sum }
        };
        for key in &keys {
            select.query_row(params![stretch.step, time, key], |row| link_loads::read(row, &mut add)).optional()?;
        }
        points.extend(sum.map(|load| (time, load)));
        if points.len() == limit {
            break;
        }
    }
    Ok(points)
}

/// What links have carried, by their ids.
#[derive(Default)]
struct Sums(HashMap<i64, link_loads::Counts>);

impl Sums {
    fn add(&mut self, row: &Row) -> Result<()> {
        link_loads::read(row, |id, counts| link_loads::add_to(self.0.entry(id).or_default(), counts))
    }

    /// Takes out the sums, each with its link's ends.
    fn take<'a>(&mut self, links: &'a [(i64, [String; 2])]) -> impl Iterator<Item = (&'a [String; 2], Load)> {
        let mut sums = Vec::from_iter(self.0.drain());
        sums.sort_unstable_by_key(|&(id, _)| id);
        let ends = |id| links.binary_search_by_key(&id, |&(id, _)| id).ok().map(|place| &links[place].1);
        sums.into_iter().filter_map(move |(id, counts)| Some((ends(id)?, Load::of(counts))))
    }
}

/// The ids and the ends of all links, lowest id first.
fn all_links(db: &Connection) -> Result<Vec<(i64, [String; 2])>> {
    let link = |row: &Row| Ok((row.get(0)?, [row.get(1)?, row.get(2)?]));
    db.prepare_cached("SELECT id, src, dst FROM links ORDER BY id")?.query_map([], link)?.collect()
}

const LINK_ROWS: &str = "SELECT * FROM link_series WHERE step = ? AND time >= ? AND time < ? ORDER BY time";

/// Goes through every load of the links between switches, with its time and the link's ends.
pub(crate) fn each_link<E: From<rusqlite::Error>>(
    db: &Connection,
    stretch: Stretch,
    mut visit: impl FnMut(i64, [String; 2], Load) -> Result<(), E>,
) -> Result<(), E> {
    let (mut links, outside) = (all_links(db)?, format!(":{}", PortNo::ANY.0));
    links.retain(|(_, ends)| !ends.iter().any(|end| end.ends_with(&outside)));
    let mut give =
        |time, sums: &mut Sums| sums.take(&links).try_for_each(|(ends, load)| visit(time, ends.clone(), load));
    let mut select = db.prepare_cached(LINK_ROWS)?;
    let (mut rows, mut sums, mut time) = (select.query(stretch.params())?, Sums::default(), stretch.from);
    while let Some(row) = rows.next()? {
        let last = std::mem::replace(&mut time, row.get(1)?);
        if last != time {
            give(last, &mut sums)?;
        }
        sums.add(row)?;
    }
    give(time, &mut sums)
}

/// What each link carried in a span, by its ends.
pub(crate) fn links(db: &Connection, span: Span) -> Result<BTreeMap<[String; 2], Load>> {
    let (mut select, mut sums) = (db.prepare_cached(LINK_ROWS)?, Sums::default());
    for stretch in Stretch::cover(db, "link_series", span)? {
        select.query_map(stretch.params(), |row| sums.add(row))?.try_for_each(|added| added)?;
    }
    Ok(sums.take(&all_links(db)?).map(|(ends, load)| (ends.clone(), load)).collect())
}

/// Goes through the rows of the matrix that cover a span, and returns for how many seconds of them it was measured.
pub(crate) fn matrix(db: &Connection, span: Span, mut visit: impl FnMut(Cell)) -> Result<f64> {
    let mut measured = 0.0;
    for stretch in Stretch::cover(db, "matrix_series", span)? {
        each_cell(db, stretch, |cell| -> Result<()> {
            visit(cell);
            Ok(())
        })?;
        measured += cost(db, stretch, usize::MAX)?.iter().map(|point| point.measured).sum::<f64>();
    }
    Ok(measured)
}

/// The bytes times hops of one step: what was spent, and what other ways of polling would have.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct CostPoint {
    /// When the step starts, in seconds since 1970.
    pub(crate) time: i64,
    /// For how many seconds of it the daemon ran.
    pub(crate) measured: f64,
    polling: u64,
    tracking: u64,
    per_flow: u64,
    poll_all: u64,
    floor: u64,
}

pub(crate) fn cost(db: &Connection, stretch: Stretch, limit: usize) -> Result<Vec<CostPoint>> {
    let mut select = db.prepare_cached("SELECT time, millis, polling, tracking, per_flow, poll_all, floor FROM cost_series WHERE step = ? AND time >= ? AND time < ?")?;
    let point = |row: &Row| {
        let [polling, tracking, per_flow, poll_all, floor] =
            [count(row, 2)?, count(row, 3)?, count(row, 4)?, count(row, 5)?, count(row, 6)?];
        Ok(CostPoint {
            time: row.get(0)?,
            measured: super::seconds(row.get(1)?),
            polling,
            tracking,
            per_flow,
            poll_all,
            floor,
        })
    };
    select.query_map(stretch.params(), point)?.take(limit).collect()
}

#[test]
fn a_span_is_covered_once_by_the_coarsest_rows_and_widened_where_finer_ones_are_gone() {
    let db = super::format::in_memory().unwrap();
    let cover = |from, to| {
        let mut all: Vec<_> = Stretch::cover(&db, "link_series", Span { from, to })
            .unwrap()
            .into_iter()
            .map(|it| (it.from, it.to, it.step))
            .collect();
        all.sort();
        all
    };
    assert_eq!(
        cover(3530.0, 7265.0),
        [(3530, 3540, 1), (3540, 3600, 60), (3600, 7200, 3600), (7200, 7260, 60), (7260, 7265, 1)]
    );
    assert_eq!(cover(70.0, 80.0), [(70, 80, 1)]);
    super::write::raise_mark(&db, &horizon("link_series", 1), 5000).unwrap();
    assert_eq!(cover(3530.0, 7265.0), [(3480, 3600, 60), (3600, 7200, 3600), (7200, 7260, 60), (7260, 7265, 1)]);
    assert_eq!(cover(70.0, 80.0), [(60, 120, 60)]);
}
