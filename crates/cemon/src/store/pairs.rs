//! The rows of the matrix's series.
//!
//! One value has the number of a step's pairs, and then the pairs in the order of their keys, so that a round is added in
//! one pass. Each pair is its key with the length before it, its packets and its bytes. A key is two addresses and two
//! switches.

use std::net::IpAddr;

use cemon_core::view::Exchange;
use cemon_openflow::Dpid;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::buckets;
use super::packing::{append, count, pack, signed, take};
use super::series::Stretch;

/// A minute or an hour that has `FULL_STEP` pairs takes only the `VERY_LARGEST` pairs of a round as new ones.
const FULL_STEP: usize = 20_000;
const VERY_LARGEST: usize = 10;

type Key = ([IpAddr; 2], [Option<u64>; 2]);
/// Packets and bytes.
type Counts = (u64, u64);

/// What a pair of hosts has carried in a step. The small pairs are summed in a cell without hosts.
#[derive(Debug)]
pub(crate) struct Cell {
    pub(crate) time: i64,
    pub(crate) hosts: Option<[IpAddr; 2]>,
    pub(crate) switches: [Option<Dpid>; 2],
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
}

fn id(step: i64, time: i64) -> i64 {
    step << 40 | time
}

fn plus(sum: Counts, more: Counts) -> Counts {
    (sum.0.saturating_add(more.0), sum.1.saturating_add(more.1))
}

fn stored(db: &Connection, step: i64, time: i64) -> Result<Option<Vec<u8>>> {
    db.prepare_cached("SELECT pairs FROM matrix_pairs WHERE id = ?")?
        .query_row([id(step, time)], |row| row.get(0))
        .optional()
}

/// About the bytes that each of the oldest rows of a step stands for.
pub(super) fn row_bytes(db: &Connection, step: i64) -> Result<i64> {
    let oldest =
        "SELECT max(bytes) FROM (SELECT length(pairs) AS bytes FROM matrix_pairs WHERE id >= ? AND id < ? LIMIT 16)";
    let bytes: Option<i64> = db.prepare_cached(oldest)?.query_row([id(step, 0), id(step + 1, 0)], |row| row.get(0))?;
    Ok(80 + bytes.unwrap_or(0))
}

/// A pair of a round: its key, its place among the largest, and its counts.
type New = (Vec<u8>, usize, Counts);

/// Adds pairs in the order of their keys to a stored value. Also returns the sum of those that it has no room for.
fn merge(mut old: &[u8], new: &[New]) -> Result<(Vec<u8>, Counts)> {
    let known: usize = if old.is_empty() { 0 } else { take(&mut old)? };
    let (mut merged, mut count, mut rest) = (Vec::with_capacity(old.len() + 32 * new.len()), known, (0, 0));
    let (mut unchanged, mut next) = (old, old);
    for (key, rank, counts) in new {
        let mut before = None;
        while !next.is_empty() {
            let mut after = next;
            let (own, counts): (&[u8], Counts) = take(&mut after)?;
            if own >= &key[..] {
                before = (own == key).then_some((counts, after));
                break;
            }
            next = after;
        }
        merged.extend_from_slice(&unchanged[..unchanged.len() - next.len()]);
        next = before.map_or(next, |(_, after)| after);
        unchanged = next;
        if before.is_none() && known >= FULL_STEP && *rank >= VERY_LARGEST {
            rest = plus(rest, *counts);
            continue;
        }
        count += usize::from(before.is_none());
        append(&mut merged, &key.len());
        merged.extend_from_slice(key);
        append(&mut merged, &plus(before.map_or((0, 0), |(counts, _)| counts), *counts));
    }
    Ok(([&pack(&count)[..], &merged, unchanged].concat(), rest))
}

/// Adds pairs, largest first, to the second, the minute and the hour of a time. Those after the first `most` are summed.
pub(super) fn add(db: &Connection, time: i64, pairs: &[Exchange], most: usize) -> Result<()> {
    let new = |(rank, pair): (usize, &Exchange)| {
        let key: Key = (pair.hosts, pair.switches.map(|dpid| Some(dpid?.0)));
        (pack(&key), rank, (pair.packets, pair.bytes))
    };
    let mut new: Vec<New> = pairs.iter().take(most).enumerate().map(new).collect();
    new.sort_unstable();
    new.dedup_by(|later, first| (later.0 == first.0).then(|| first.2 = plus(first.2, later.2)).is_some());
    let small = pairs.iter().skip(most).fold((0, 0), |sum, pair| plus(sum, (pair.packets, pair.bytes)));
    let mut store =
        db.prepare_cached("INSERT INTO matrix_pairs VALUES (?, ?) ON CONFLICT DO UPDATE SET pairs = excluded.pairs")?;
    let mut add_rest = db.prepare_cached(
        "INSERT INTO matrix_series VALUES (?, ?, '', '', '', '', ?, ?) ON CONFLICT DO UPDATE
         SET packets = packets + excluded.packets, bytes = bytes + excluded.bytes",
    )?;
    for (step, time) in buckets(time).into_iter().take_while(|_| !pairs.is_empty()) {
        let (merged, rest) = merge(&stored(db, step, time)?.unwrap_or_default(), &new)?;
        store.execute(params![id(step, time), merged])?;
        let (packets, bytes) = plus(small, rest);
        add_rest.execute([step, time, signed(packets), signed(bytes)])?;
    }
    Ok(())
}

fn cell_of(row: &Row) -> Result<Cell> {
    let text = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_str()?);
    Ok(Cell {
        time: row.get(0)?,
        hosts: text(1)?.parse().ok().zip(text(2)?.parse().ok()).map(Into::into),
        switches: [Dpid::parse(text(3)?), Dpid::parse(text(4)?)],
        packets: count(row, 5)?,
        bytes: count(row, 6)?,
    })
}

/// Goes through the cells of a stretch. In the steps in which the format was changed, a pair can have two.
pub(crate) fn each_cell<E: From<rusqlite::Error>>(
    db: &Connection,
    Stretch { step, from, to }: Stretch,
    mut visit: impl FnMut(Cell) -> Result<(), E>,
) -> Result<(), E> {
    // A history that is only read may be of an earlier format.
    let has_values = db.table_exists(None, "matrix_pairs")?;
    let mut select = db.prepare_cached(
        "SELECT time, src, dst, ingress, egress, packets, bytes FROM matrix_series WHERE step = ? AND time >= ? AND time < ?",
    )?;
    for cell in select.query_map([step, from, to], cell_of)? {
        let cell = cell?;
        let time = cell.time;
        let value = if has_values && cell.hosts.is_none() { stored(db, step, time)? } else { None };
        if value.is_none() || (cell.packets, cell.bytes) != (0, 0) {
            visit(cell)?;
        }
        let Some(mut pairs) = value.as_deref() else { continue };
        for _ in 0..take::<usize>(&mut pairs)? {
            let (mut key, (packets, bytes)): (&[u8], Counts) = take(&mut pairs)?;
            let (hosts, switches): Key = take(&mut key)?;
            visit(Cell { time, hosts: Some(hosts), switches: switches.map(|dpid| dpid.map(Dpid)), packets, bytes })?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn pairs(hosts: impl Iterator<Item = u32>) -> Vec<Exchange> {
        let hosts = hosts.map(|host| IpAddr::from(host.to_be_bytes()));
        hosts.map(|host| Exchange { hosts: [host; 2], switches: [Some(Dpid(1)), None], packets: 1, bytes: 5 }).collect()
    }

    /// The bytes of the first hour, by the source.
    fn hour(db: &Connection) -> BTreeMap<Option<IpAddr>, u64> {
        let (mut sums, stretch) = (BTreeMap::new(), Stretch { step: 3600, from: 0, to: 3600 });
        let add =
            |cell: Cell| sums.insert(cell.hosts.map(|it| it[0]), cell.bytes).map_or(Ok(()), |_| panic!("{cell:?}"));
        each_cell::<rusqlite::Error>(db, stretch, add).unwrap();
        sums
    }

    #[test]
    fn rounds_add_up_pair_by_pair_and_go_with_their_rows() {
        let (db, mut expected) = (crate::store::format::in_memory().unwrap(), BTreeMap::new());
        for round in 1..=9 {
            let pairs = pairs((0..300).rev().filter(|host| host % round == 1 % round));
            pairs.iter().for_each(|pair| *expected.entry(Some(pair.hosts[0])).or_default() += 5);
            add(&db, (10 - round).into(), &pairs, 2_000).unwrap();
        }
        assert_eq!(hour(&db), expected);
        db.execute("DELETE FROM matrix_series WHERE step < 3600", []).unwrap();
        assert_eq!(db.query_row("SELECT count(*) FROM matrix_pairs", [], |row| row.get(0)), Ok(1));
    }

    #[test]
    fn a_scan_fills_no_hour_beyond_its_limit_and_loses_no_bytes() {
        let db = crate::store::format::in_memory().unwrap();
        add(&db, 1, &pairs(0..20_000), 20_000).unwrap();
        add(&db, 2, &pairs((19_950..20_200).rev()), 240).unwrap();
        let hour = hour(&db);
        assert_eq!((hour.len(), hour[&None], hour.values().sum::<u64>()), (20_011, 200 * 5, 20_250 * 5));
    }
}
