//! Chooses the slices that cover a time range, and goes through their counts. Times are milliseconds since 1970.

use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::Count;
use rusqlite::{Connection, Result};

use super::{ABSENCE, Heading, Kind, Slice, horizon, period};
use crate::base::STEPS;
use crate::store::mark;
use crate::store::packing::{damaged, expand, skip_two_numbers, take};

/// A range is not widened by a whole minute or hour for reaching less than this far into it.
const SLIVER: i64 = 2_000;

/// A slice as far as it lies in a range. Only that of an absence is ever cut, as if its traffic had been steady.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    heading: Heading,
    during: Range<i64>,
}

impl Part {
    pub(super) fn whole(heading: Heading) -> Self {
        Self { heading, during: heading.started..heading.ended }
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.heading.is_partial
    }

    pub(crate) fn is_folded(&self) -> bool {
        self.heading.is_folded
    }

    /// The time over which a series spreads it. A sum stays in its own minute or hour, though its first reading counted
    /// from a moment before.
    pub(crate) fn spread_over(&self) -> Range<i64> {
        let Heading { step, ended, .. } = self.heading;
        if step > STEPS[0] { self.during.start.max(period(ended, step))..ended } else { self.during.clone() }
    }

    /// The time from the start of the first to the end of the last.
    pub(crate) fn covered(parts: &[Self]) -> Option<Range<i64>> {
        Some(parts.iter().map(|part| part.during.start).min()?..parts.iter().map(|part| part.during.end).max()?)
    }
}

/// The slices of the database, and those that have yet to be written to it.
pub(crate) struct Reader<'a> {
    db: Option<&'a Connection>,
    unwritten: &'a [Arc<Slice>],
}

impl<'a> Reader<'a> {
    pub(in crate::store) fn new(db: Option<&'a Connection>, unwritten: &'a [Arc<Slice>]) -> Self {
        Self { db, unwritten }
    }

    /// Whether it has the database. Without, only the latest slices are there.
    pub(crate) fn is_whole(&self) -> bool {
        self.db.is_some()
    }

    /// The slices that end after the start of a range, and not after its end.
    pub(super) fn list(&self, kind: Kind, step: i64, ends: Range<i64>) -> Result<Vec<Heading>> {
        let mut found = Vec::new();
        if let Some(db) = self.db {
            let mut select = db.prepare_cached(
                "SELECT id, started, ended, block, partial, folded, rolled_up FROM slices
                 WHERE step = ? AND ended > ? AND ended <= ? AND kind = ?",
            )?;
            let mut rows = select.query([step, ends.start, ends.end, kind as i64])?;
            while let Some(row) = rows.next()? {
                let (id, started, ended, block, is_partial, is_folded, is_rolled_up) = row.try_into()?;
                found.push(Heading { id, step, started, ended, block, is_partial, is_folded, is_rolled_up });
            }
        }
        let waiting = self.unwritten.iter().filter(|slice| slice.kind == kind).map(|slice| slice.heading);
        found.extend(waiting.filter(|it| it.step == step && ends.start < it.ended && it.ended <= ends.end));
        found.sort_by_key(|heading| heading.id);
        found.dedup_by_key(|heading| heading.id);
        Ok(found)
    }

    /// The fewest slices that have each reading of a range once. Sums of more than `coarsest` seconds are taken only where
    /// the finer slices are gone. There the range is widened to whole minutes or hours.
    pub(crate) fn choose(&self, kind: Kind, range: Range<i64>, coarsest: i64) -> Result<Vec<Part>> {
        let Range { start: from, end: to } = range;
        let deleted = |step| self.db.map_or(Ok(0), |db| mark(db, &horizon(step)));
        let minutes = deleted(STEPS[1])?;
        let seconds = deleted(STEPS[0])?.max(period(minutes, STEPS[2]) + STEPS[2] * 1000);
        let is_needed = |step: i64, start: i64| start < if step == STEPS[1] { seconds } else { minutes };
        let is_within = |step: i64, start: i64| from <= start && start + step * 1000 <= to;
        // Whether the sum of a period takes the place of its slices.
        let stands_in = |step, start| is_needed(step, start) || step <= coarsest && is_within(step, start);

        let mut parts = Vec::new();
        for (step, next) in [(STEPS[0], Some(STEPS[1])), (STEPS[1], Some(STEPS[2])), (STEPS[2], None)] {
            let is_taken = |it: &Heading| {
                let start = period(it.ended, step);
                let overlap = to.min(start + step * 1000) - from.max(start);
                let reaches = overlap >= SLIVER.min((to - from) / 2) && it.started < to && from < it.ended;
                let is_summed = it.is_rolled_up && next.is_some_and(|next| stands_in(next, period(it.ended, next)));
                !is_summed && (step == STEPS[0] || stands_in(step, start) && reaches)
            };
            let last = if step == STEPS[0] { to } else { to + step * 1000 };
            parts.extend(self.list(kind, step, from..last)?.into_iter().filter(is_taken).map(Part::whole));
        }
        let absences = self.list(kind, ABSENCE, from..i64::MAX)?.into_iter().filter(|it| it.started < to);
        parts
            .extend(absences.map(|heading| Part { heading, during: heading.started.max(from)..heading.ended.min(to) }));
        parts.sort_by_key(|part| part.heading.block);
        Ok(parts)
    }

    /// The keys of a block, one after another.
    fn keys(&self, block: i64) -> Result<Vec<u8>> {
        let (mut keys, mut chunks) = (Vec::new(), 0);
        if let Some(db) = self.db {
            let mut select = db.prepare_cached("SELECT keys FROM slice_keys WHERE block = ? ORDER BY chunk")?;
            let mut rows = select.query([block])?;
            while let Some(row) = rows.next()? {
                keys.append(&mut expand(row.get_ref(0)?.as_blob()?)?);
                chunks += 1;
            }
        }
        let latest = self.unwritten.iter().rfind(|slice| slice.heading.block == block);
        for chunk in latest.into_iter().flat_map(|slice| &slice.keys).skip(chunks) {
            keys.append(&mut expand(chunk)?);
        }
        Ok(keys)
    }

    /// Calls `visit` with the number of its key for each row of a part that `is_wanted`, which has a place for each key.
    /// A series wants a few rows in thousands, so the others are passed over unread.
    fn rows(&self, part: &Part, is_wanted: &[bool], mut visit: impl FnMut(usize, Count)) -> Result<()> {
        let Heading { id, started, ended, .. } = part.heading;
        let [before, until] = [part.during.start - started, part.during.end - started];
        let is_cut = part.during != (started..ended);
        let mut decode = |mut counts: &[u8]| {
            let mut number = 0usize;
            while !counts.is_empty() {
                number += match counts {
                    [gap @ ..128, rest @ ..] => (usize::from(*gap), counts = rest).0,
                    _ => take::<u32>(&mut counts)? as usize,
                };
                if !*is_wanted.get(number).ok_or_else(|| damaged("a count has no key"))? {
                    skip_two_numbers(&mut counts)?;
                    continue;
                }
                let (packets, bytes): (u64, i64) = take(&mut counts)?;
                let all = Count { packets: packets as i64, bytes };
                let count = if is_cut {
                    all.share(until, ended - started).minus(all.share(before, ended - started))
                } else {
                    all
                };
                visit(number, count);
            }
            Ok(())
        };
        match (self.unwritten.iter().find(|slice| slice.heading.id == id), self.db) {
            (Some(slice), _) => decode(&slice.counts),
            (None, Some(db)) => db
                .prepare_cached("SELECT counts FROM slice_counts WHERE id = ?")?
                .query_row([id], |row| decode(row.get_ref(0)?.as_blob()?)),
            (None, None) => Ok(()),
        }
    }

    fn each_block(&self, parts: &[Part], mut visit: impl FnMut(&[Part], Vec<&[u8]>) -> Result<()>) -> Result<()> {
        for block in parts.chunk_by(|a, b| a.heading.block == b.heading.block) {
            let all = self.keys(block[0].heading.block)?;
            let mut rest = &all[..];
            visit(block, std::iter::from_fn(|| (!rest.is_empty()).then(|| take(&mut rest))).collect::<Result<_>>()?)?;
        }
        Ok(())
    }

    /// Gives each key with what it has counted in the parts, which may be nothing. A key can come more than once.
    pub(crate) fn totals(&self, parts: &[Part], mut visit: impl FnMut(&[u8], Count) -> Result<()>) -> Result<()> {
        self.each_block(parts, |block, keys| {
            let (mut sums, all) = (vec![Count::ZERO; keys.len()], vec![true; keys.len()]);
            block.iter().try_for_each(|part| self.rows(part, &all, |key, count| sums[key] = sums[key].plus(count)))?;
            keys.into_iter().zip(sums).try_for_each(|(key, sum)| visit(key, sum))
        })
    }

    /// Gives each part with its sums for some groups. `places` says which of the `groups` a key belongs to.
    pub(crate) fn sums<P: AsRef<[u32]>>(
        &self,
        parts: &[Part],
        groups: usize,
        mut places: impl FnMut(&[u8]) -> Result<P>,
        mut visit: impl FnMut(&Part, &[Count]),
    ) -> Result<()> {
        let mut sums = vec![Count::ZERO; groups];
        self.each_block(parts, |block, keys| {
            let places: Vec<_> = keys.into_iter().map(&mut places).collect::<Result<_>>()?;
            let is_wanted = Vec::from_iter(places.iter().map(|places| !places.as_ref().is_empty()));
            for part in if is_wanted.contains(&true) { block } else { &[] } {
                sums.fill(Count::ZERO);
                self.rows(part, &is_wanted, |key, count| {
                    places[key].as_ref().iter().for_each(|&at| sums[at as usize] = sums[at as usize].plus(count));
                })?;
                visit(part, &sums);
            }
            Ok(())
        })
    }
}
