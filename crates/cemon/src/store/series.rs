//! Reading the series of the links, the matrix and the cost.

use std::collections::BTreeMap;

use cemon_core::Endpoint;
use cemon_openflow::PortNo;
use rusqlite::{Connection, Result, Row, params};
use serde::Serialize;
use utoipa::ToSchema;

use super::mark;
use super::retention::horizon;
use crate::base::{STEPS, Span};

/// A span gets the finest step that gives it no more points than this.
const MOST_POINTS: f64 = 3_600.0;

fn count(row: &Row, column: usize) -> Result<u64> {
    row.get::<_, f64>(column).map(|count| count as u64)
}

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

    fn of(row: &Row, first: usize) -> Result<Self> {
        Ok(Self::new(count(row, first)?, count(row, first + 1)?, count(row, first + 2)?))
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
    let mut select =
        db.prepare_cached("SELECT millis, packets, bytes FROM link_series WHERE step = ? AND time = ? AND link = ?")?;
    let mut points = Vec::new();
    for time in (stretch.from..stretch.to).step_by(stretch.step as usize).take_while(|_| !ids.is_empty()) {
        let mut sum: Option<Load> = None;
        for id in &ids {
            for load in select.query_map(params![stretch.step, time, id], |row| Load::of(row, 0))? {
                sum = Some(sum.unwrap_or_default().plus(load?));
            }
        }
        points.extend(sum.map(|load| (time, load)));
        if points.len() == limit {
            break;
        }
    }
    Ok(points)
}

/// Goes through every row of the links between switches, with its time and the link's ends.
pub(crate) fn each_link<E: From<rusqlite::Error>>(
    db: &Connection,
    stretch: Stretch,
    mut visit: impl FnMut(i64, [String; 2], Load) -> Result<(), E>,
) -> Result<(), E> {
    let mut select = db.prepare_cached(
        "SELECT time, src, dst, millis, packets, bytes FROM link_series CROSS JOIN links ON link = id WHERE step = ? AND time >= ? AND time < ?",
    )?;
    let (mut rows, outside) = (select.query(stretch.params())?, format!(":{}", PortNo::ANY.0));
    while let Some(row) = rows.next()? {
        let ends: [String; 2] = [row.get(1)?, row.get(2)?];
        if !ends.iter().any(|end| end.ends_with(&outside)) {
            visit(row.get(0)?, ends, Load::of(row, 3)?)?;
        }
    }
    Ok(())
}

/// What each link carried in a span, by its ends.
pub(crate) fn links(db: &Connection, span: Span) -> Result<BTreeMap<[String; 2], Load>> {
    let mut select = db.prepare_cached(
        "SELECT src, dst, millis, packets, bytes FROM links JOIN (
            SELECT link, total(millis) AS millis, total(packets) AS packets, total(bytes) AS bytes
            FROM link_series WHERE step = ? AND time >= ? AND time < ? GROUP BY link
         ) ON link = id",
    )?;
    let mut sums = BTreeMap::<_, Load>::new();
    for stretch in Stretch::cover(db, "link_series", span)? {
        for found in select.query_map(stretch.params(), |row| Ok(([row.get(0)?, row.get(1)?], Load::of(row, 2)?)))? {
            let (ends, load) = found?;
            sums.entry(ends).and_modify(|sum| *sum = sum.plus(load)).or_insert(load);
        }
    }
    Ok(sums)
}

/// A row of the matrix. Its addresses and switches are empty where they are not known.
#[derive(Debug)]
pub(crate) struct Cell<'a> {
    pub(crate) time: i64,
    pub(crate) hosts: [&'a str; 2],
    pub(crate) switches: [&'a str; 2],
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
}

pub(crate) fn each_cell<E: From<rusqlite::Error>>(
    db: &Connection,
    stretch: Stretch,
    mut visit: impl FnMut(Cell) -> Result<(), E>,
) -> Result<(), E> {
    let mut select = db.prepare_cached("SELECT time, src, dst, ingress, egress, packets, bytes FROM matrix_series WHERE step = ? AND time >= ? AND time < ?")?;
    let mut rows = select.query(stretch.params())?;
    while let Some(row) = rows.next()? {
        let text = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_str()?);
        visit(Cell {
            time: row.get(0)?,
            hosts: [text(1)?, text(2)?],
            switches: [text(3)?, text(4)?],
            packets: count(row, 5)?,
            bytes: count(row, 6)?,
        })?;
    }
    Ok(())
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
