//! The rows of the links' series.
//!
//! A row has what a group of links carried in one step. Its value is four numbers for each link: its place in the group,
//! the milliseconds that were measured, its packets and its bytes.

use std::collections::hash_map::Entry;

use cemon_core::Endpoint;
use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::buckets;
use super::packing::{append, damaged, take};
use crate::schema::records::port_text;

/// The links of a group. The row of a full group still fits into a page of SQLite's.
const GROUP: i64 = 48;

/// The ids of links that have been looked up. After a failed transaction they may be wrong.
pub(super) type LinkIds = HashMap<[Endpoint; 2], i64>;

/// Milliseconds, packets and bytes.
pub(super) type Counts = [u64; 3];

pub(super) fn add_to(sum: &mut Counts, more: Counts) {
    *sum = [0, 1, 2].map(|at| sum[at].saturating_add(more[at]));
}

/// What one direction of a link has carried.
#[derive(Debug)]
pub(crate) struct Carried {
    pub(crate) ends: [Endpoint; 2],
    pub(crate) millis: u64,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
}

/// The first id of a link's group, which is the key of its rows.
pub(super) fn group_of(id: i64) -> i64 {
    id - id % GROUP
}

/// About the bytes of a row.
pub(super) fn row_bytes(db: &Connection) -> Result<i64> {
    let links: Option<i64> = db.prepare_cached("SELECT max(id) FROM links")?.query_row([], |row| row.get(0))?;
    Ok(20 + 10 * links.unwrap_or(0).min(GROUP))
}

fn unpack(mut loads: &[u8], mut visit: impl FnMut(u8, Counts)) -> Result<()> {
    while !loads.is_empty() {
        let (place, counts) = take(&mut loads)?;
        visit(
            Some(place).filter(|&place| i64::from(place) < GROUP).ok_or_else(|| damaged("a load has no link"))?,
            counts,
        );
    }
    Ok(())
}

/// Gives the loads of a row with all its columns, by their links' ids. A link can come twice.
pub(super) fn read(row: &Row, mut visit: impl FnMut(i64, Counts)) -> Result<()> {
    let (link, own): (i64, [i64; 3]) = (row.get(2)?, [row.get(3)?, row.get(4)?, row.get(5)?]);
    // A history that is only read may be of an earlier format, which has no such column.
    let loads = row.get_ref(6).ok().map(|value| value.as_blob_or_null()).transpose()?.flatten();
    if loads.is_none() || own != [0; 3] {
        visit(link, own.map(|count| count as u64));
    }
    unpack(loads.unwrap_or_default(), |place, counts| visit(link + i64::from(place), counts))
}

/// Adds to the second, the minute and the hour of a time.
pub(super) fn add(db: &Connection, time: i64, links: &[Carried], ids: &mut LinkIds) -> Result<()> {
    let mut new = Vec::with_capacity(links.len());
    for link in links {
        let id = match ids.entry(link.ends) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(link_id(db, link.ends)?),
        };
        new.push((id, [link.millis, link.packets, link.bytes]));
    }
    new.sort_unstable_by_key(|&(id, _)| id);
    let mut select = db.prepare_cached("SELECT loads FROM link_series WHERE step = ? AND time = ? AND link = ?")?;
    let mut store = db.prepare_cached(
        "INSERT INTO link_series VALUES (?, ?, ?, 0, 0, 0, ?) ON CONFLICT DO UPDATE SET loads = excluded.loads",
    )?;
    let mut loads = Vec::new();
    for (step, start) in buckets(time) {
        for group in new.chunk_by(|a, b| group_of(a.0) == group_of(b.0)) {
            let (first, mut sums) = (group_of(group[0].0), [None::<Counts>; GROUP as usize]);
            let mut sum = |place: u8, counts| add_to(sums[usize::from(place)].get_or_insert_default(), counts);
            let stored = |row: &Row| unpack(row.get_ref(0)?.as_blob_or_null()?.unwrap_or_default(), &mut sum);
            select.query_row([step, start, first], stored).optional()?;
            group.iter().for_each(|&(id, counts)| sum((id - first) as u8, counts));
            loads.clear();
            (0u8..).zip(sums).filter_map(|(place, sum)| Some((place, sum?))).for_each(|it| append(&mut loads, &it));
            store.execute(params![step, start, first, loads])?;
        }
    }
    Ok(())
}

fn link_id(db: &Connection, ends: [Endpoint; 2]) -> Result<i64> {
    let ends = ends.map(port_text);
    let known = db
        .prepare_cached("SELECT id FROM links WHERE src = ? AND dst = ?")?
        .query_row(ends.each_ref(), |row| row.get(0))
        .optional()?;
    known.map_or_else(|| db.prepare_cached("INSERT INTO links (src, dst) VALUES (?, ?)")?.insert(ends), Ok)
}

#[test]
fn loads_add_up_in_their_groups_and_beside_the_rows_of_earlier_formats() {
    use super::series::{self, Stretch};
    use cemon_openflow::{Dpid, PortNo};

    let (db, ids) = (super::format::in_memory().unwrap(), &mut LinkIds::default());
    let ends = |n: u64| [n, n + 1_000].map(|dpid| Endpoint { dpid: Dpid(dpid), port: PortNo(1) });
    let links = Vec::from_iter((1..=100).map(|n| Carried { ends: ends(n), millis: 1_000, packets: 1, bytes: n }));
    for link in [48, 49] {
        db.execute("INSERT INTO link_series VALUES (60, 60, ?, 500, 1, 1000, NULL)", [link]).unwrap();
    }
    [61, 62, 62].into_iter().for_each(|time| add(&db, time, &links, ids).unwrap());
    let expected = |n: u64| 3 * n + if [48, 49].contains(&n) { 1_000 } else { 0 };
    let (minute, mut exported) = (Stretch { step: 60, from: 60, to: 120 }, Vec::new());
    let export = |_, _, load: series::Load| -> Result<()> {
        exported.push(load.bytes);
        Ok(())
    };
    series::each_link(&db, minute, export).unwrap();
    assert_eq!(exported, Vec::from_iter((1..=100).map(expected)));
    let sums = series::links(&db, crate::base::Span { from: 60.0, to: 120.0 }).unwrap();
    for n in 1..=100 {
        let bytes = |stretch| {
            let points = series::link(&db, &port_text(ends(n)[0]), 0, stretch, 9).unwrap();
            Vec::from_iter(points.into_iter().map(|(time, load)| (time, load.bytes)))
        };
        assert_eq!((bytes(minute), sums[&ends(n).map(port_text)].bytes), (vec![(60, expected(n))], expected(n)));
        assert_eq!(bytes(Stretch { step: 1, ..minute }), [(61, n), (62, 2 * n)]);
    }
}
