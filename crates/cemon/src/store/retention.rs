//! Forgetting what is too old, and the oldest of the rest when the database is too large.

use std::time::Duration;

use rusqlite::{Connection, Result, params};

use super::slices::{self, ABSENCE};
use super::write::raise_mark;
use super::{link_loads, pairs};
use crate::base::STEPS;

/// Rows that are deleted in one go, so that new ones never wait long.
const CHUNK: i64 = 20_000;
/// Each step, and how long its rows are kept at most.
const KEPT: [(i64, i64); 3] = [(STEPS[0], 2 * 3600), (STEPS[1], 7 * 86_400), (STEPS[2], i64::MAX)];
/// Tables of records, the column that tells their age, and about the bytes of a row.
const RECORDS: [(&str, &str, i64); 5] = [
    ("flows", "ended", 420),
    ("reports", "ended", 1_500),
    ("anomalies", "started", 5_000),
    ("alerts", "ended", 800),
    ("hosts", "seen", 80),
];
/// The bytes of the slices or of a series that are deleted in one go.
const CHUNK_BYTES: i64 = 4_000_000;
/// In a database that is too large, the slices of these steps may take one part in so many. They have sums that stay.
const SHARES: [(i64, u64); 2] = [(STEPS[0], 4), (STEPS[1], 2)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

impl Retention {
    pub(crate) const ON_DISK: Self = Self { age: Duration::from_secs(30 * 86_400), bytes: 1_000_000_000 };
    pub(crate) const IN_MEMORY: Self = Self { age: Duration::from_secs(86_400), bytes: 32_000_000 };
}

impl Default for Retention {
    fn default() -> Self {
        Self::ON_DISK
    }
}

/// The name of the mark before which the rows of a step are gone.
pub(super) fn horizon(table: &str, step: i64) -> String {
    format!("{table}/{step}")
}

fn number(db: &Connection, sql: &str, params: impl rusqlite::Params) -> Result<Option<i64>> {
    db.prepare_cached(sql)?.query_row(params, |row| row.get(0))
}

/// The bytes in use, and those of free pages.
pub(super) fn size(db: &Connection) -> Result<(u64, u64)> {
    let pragma = |name| db.pragma_query_value(None, name, |row| row.get::<_, u32>(0).map(u64::from));
    let (pages, free, page) = (pragma("page_count")?, pragma("freelist_count")?, pragma("page_size")?);
    Ok(((pages - free) * page, free * page))
}

/// The tables of the series, each with about the bytes of a row of this step.
fn series(db: &Connection, step: i64) -> Result<[(&'static str, i64); 3]> {
    let (of_links, of_pairs) = (link_loads::row_bytes(db)?, pairs::row_bytes(db, step)?);
    Ok([("link_series", of_links), ("matrix_series", of_pairs), ("cost_series", 32)])
}

/// Deletes up to about `rows` rows of a series from before a time, and no part of a step.
fn cut_series(db: &Connection, table: &str, step: i64, before: i64, rows: i64) -> Result<usize> {
    let last =
        format!("SELECT max(time) FROM (SELECT time FROM {table} WHERE step = ? AND time < ? ORDER BY time LIMIT ?)");
    let Some(last) = number(db, &last, [step, before, rows])? else { return Ok(0) };
    raise_mark(db, &horizon(table, step), last + step)?;
    db.prepare_cached(&format!("DELETE FROM {table} WHERE step = ? AND time <= ?"))?.execute([step, last])
}

fn cut_records(db: &Connection, table: &str, age: &str, before: i64, rows: i64) -> Result<usize> {
    let oldest = format!("SELECT rowid FROM {table} WHERE {age} < ? ORDER BY {age} LIMIT ?");
    db.prepare_cached(&format!("DELETE FROM {table} WHERE rowid IN ({oldest})"))?.execute([before, rows])
}

/// Deletes some of the slices of a step that ended up to a time, in milliseconds. Returns whether there were any.
fn cut_slices(db: &Connection, step: i64, until: i64) -> Result<bool> {
    let first = slices::end_of_oldest(db, step, 0)?.filter(|&first| first <= until);
    let Some(last) = first.map(|_| slices::end_of_oldest(db, step, CHUNK_BYTES)).transpose()?.flatten() else {
        return Ok(false);
    };
    slices::delete(db, step, until.min(last)).map(|deleted| deleted > 0)
}

/// Deletes the oldest slices of a step that takes more than its share of `limit`, as far as they have been summed.
fn cut_detail(db: &Connection, limit: u64, excess: u64) -> Result<bool> {
    for (step, parts) in SHARES {
        let bytes = number(db, "SELECT sum(bytes) FROM slices WHERE step = ?", [step])?.unwrap_or(0);
        let surplus = (bytes - (limit / parts) as i64).min(excess as i64);
        let unsummed = number(db, "SELECT min(ended) FROM slices WHERE step = ? AND NOT rolled_up", [step])?;
        let until = slices::end_of_oldest(db, step, surplus)?.filter(|_| surplus > 0);
        if until
            .map_or(Ok(false), |until| cut_slices(db, step, unsummed.map_or(until, |first| until.min(first - 1))))?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Makes some room in a database that is too large. Returns whether there was anything to delete.
fn make_room(db: &Connection, used: u64, limit: u64) -> Result<bool> {
    // The checkpoint cannot be deleted, so a large one must not crowd out all the rest.
    let saved = "SELECT (SELECT total(length(flows)) FROM checkpoints) + (SELECT total(length(value)) FROM latest)";
    let saved = db.prepare_cached(saved)?.query_row([], |row| row.get::<_, f64>(0))? as u64;
    let excess = used.saturating_sub(limit + saved.saturating_sub(limit / 2));
    Ok(excess > 0 && (cut_detail(db, limit, excess)? || cut_oldest(db, excess)? > 0))
}

/// Deletes the oldest rows of all kinds, to free some of `excess` bytes. A row of a series is as old as its step's end.
fn cut_oldest(db: &Connection, excess: u64) -> Result<usize> {
    // Several tables may lose rows at once, so each loses only a part of the excess.
    let rows = |bytes: i64| (excess as i64 / bytes / 4).clamp(1, CHUNK);
    let mut tables = Vec::new();
    for step in STEPS {
        tables.extend(series(db, step)?.map(|series| (series, step)));
    }
    let series = || tables.iter().copied();
    let mut ends = Vec::new();
    for ((table, bytes), step) in series() {
        let last = format!("SELECT max(time) FROM (SELECT time FROM {table} WHERE step = ? ORDER BY time LIMIT ?)");
        ends.extend(number(db, &last, [step, rows(bytes)])?.map(|time| (time + step) * 1000));
    }
    for (table, age, bytes) in RECORDS {
        let last =
            format!("SELECT max({age}) FROM (SELECT {age} FROM {table} WHERE {age} NOT NULL ORDER BY {age} LIMIT ?)");
        ends.extend(number(db, &last, [rows(bytes)])?);
    }
    let steps = || STEPS.into_iter().chain([ABSENCE]);
    for step in steps() {
        ends.extend(slices::end_of_oldest(db, step, excess as i64 / 4)?);
    }
    let Some(until) = ends.into_iter().min() else { return Ok(0) };
    let of_series =
        series().map(|((table, bytes), step)| cut_series(db, table, step, until / 1000 - step + 1, rows(bytes)));
    let of_records = RECORDS.into_iter().map(|(table, age, bytes)| cut_records(db, table, age, until + 1, rows(bytes)));
    of_series.chain(of_records).chain(steps().map(|step| cut_slices(db, step, until).map(usize::from))).sum()
}

impl Retention {
    /// Deletes some of what is due at `now`, in seconds since 1970. Returns whether there may be more.
    pub(super) fn trim(&self, db: &mut Connection, now: i64) -> Result<bool> {
        let (db, age) = (db.transaction()?, self.age.as_secs() as i64);
        let mut has_more = false;
        for (step, kept) in KEPT {
            for (table, bytes) in series(&db, step)? {
                let rows = (CHUNK_BYTES / bytes).clamp(2, CHUNK);
                has_more |= cut_series(&db, table, step, now - age.min(kept) - step, rows)? as i64 >= rows;
            }
        }
        for (table, column, _) in RECORDS {
            has_more |= cut_records(&db, table, column, (now - age) * 1000, CHUNK)? as i64 >= CHUNK;
        }
        for (step, kept) in KEPT.into_iter().chain([(ABSENCE, i64::MAX)]) {
            has_more |= cut_slices(&db, step, (now - age.min(kept)) * 1000)?;
        }
        db.prepare_cached("DELETE FROM tasks WHERE ended < ?")?.execute(params![(now - age) * 1000])?;
        let (used, free) = size(&db)?;
        let is_too_large = used > self.bytes && make_room(&db, used, self.bytes)?;
        // Free pages are used again, so the file is only shrunk when its limit has been lowered.
        if used + free > self.bytes + self.bytes / 5 {
            db.prepare_cached("PRAGMA incremental_vacuum(2000)")?
                .query_map([], |_| Ok(()))?
                .try_for_each(|step| step)?;
        }
        db.commit()?;
        Ok(is_too_large || has_more)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_800_000_000;

    /// Ten days of one link, and flows that ended one a second.
    fn filled(flows: i64) -> Connection {
        let db = super::super::format::in_memory().unwrap();
        let counting = "WITH RECURSIVE back(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM back WHERE n < ?1)";
        for (step, count) in [(1, 10_000), (60, 14_400), (3600, 240)] {
            db.execute(
                &format!("{counting} INSERT INTO link_series SELECT ?2, ?3 - n * ?2, 1, 1, 1, 1, NULL FROM back"),
                [count, step, NOW],
            )
            .unwrap();
        }
        let flow = "?1 - n, 0, (?2 - n) * 1000, NULL, 1, 1, hex(zeroblob(200)), '', '', 0, '', 0, 0, '', 0";
        db.execute(&format!("{counting} INSERT INTO flows SELECT {flow} FROM back ORDER BY n DESC"), [flows, NOW])
            .unwrap();
        db
    }

    /// The age of the oldest row of each step, and of the oldest flow.
    fn trimmed(db: &mut Connection, retention: Retention) -> [i64; 4] {
        while retention.trim(db, NOW).unwrap() {}
        let [a, b, c] =
            [1, 60, 3600].map(|step| number(db, "SELECT min(time) FROM link_series WHERE step = ?", [step]));
        [a, b, c, number(db, "SELECT min(ended) / 1000 FROM flows", [])].map(|time| NOW - time.unwrap().unwrap())
    }

    #[test]
    fn each_step_goes_at_its_own_age() {
        assert_eq!(trimmed(&mut filled(1000), Retention::ON_DISK), [7201, 7 * 86_400 + 60, 10 * 86_400, 1000]);
        assert_eq!(
            trimmed(&mut filled(1000), Retention { age: Duration::from_secs(600), ..Retention::ON_DISK }),
            [601, 660, 3600, 600]
        );
    }

    #[test]
    fn for_room_the_oldest_data_goes_whatever_its_kind() {
        let mut few = filled(100);
        trimmed(&mut few, Retention::ON_DISK);
        let bytes = size(&few).unwrap().0 - 50_000;
        let [seconds, minutes, hours, flows] = trimmed(&mut few, Retention { bytes, ..Retention::ON_DISK });
        assert_eq!([seconds, flows], [7201, 100]);
        assert!(hours < 7 * 86_400 && minutes.abs_diff(hours) <= 3600, "{minutes} {hours}");

        let mut db = filled(40_000);
        let [_, minutes, hours, flows] = trimmed(&mut db, Retention { bytes: 5_000_000, ..Retention::ON_DISK });
        assert!((7_000..12_000).contains(&flows), "{flows}");
        assert!(
            (flows..=flows + 60).contains(&minutes) && (flows..=flows + 3600).contains(&hours),
            "{minutes} {hours}"
        );
        let (used, free) = size(&db).unwrap();
        assert!((4_500_000..=5_000_000).contains(&used) && used + free <= 6_100_000, "{used} {free}");
    }
}
