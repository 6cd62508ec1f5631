//! Chooses the slices that cover a time range, and goes through their counts. Times are milliseconds since 1970.

use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::Count;
use rusqlite::{Connection, Result};

use super::{ABSENCE, Heading, Kind, Slice, horizon, period};
use crate::base::STEPS;
use crate::store::mark;
use crate::store::packing::{damaged, expand, skip_two_numbers, take};

/// A range is not widened, to a whole minute or hour or into an archive, for the sake of less time than this.
pub(crate) const SLIVER: i64 = 2_000;

/// What the packets and the bytes of a row are multiplied by.
pub(crate) type Weight = [f64; 2];

/// A slice as far as it lies in a range. Only an absence and a run are ever cut, as if their traffic had been steady.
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

    /// Whether more than so many milliseconds lie between one and the next.
    pub(crate) fn have_gap(mut parts: Vec<Self>, longest: i64) -> bool {
        parts.sort_by_key(|part| part.during.start);
        let mut reached = parts.first().map_or(0, |part| part.during.start);
        parts.iter().any(|Self { during, .. }| (during.start - reached > longest, reached = reached.max(during.end)).0)
    }

    /// The time from the start of the first to the end of the last.
    pub(crate) fn covered<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Option<Range<i64>> {
        parts.into_iter().map(|part| part.during.clone()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }
}

/// The slices of the database, and those that have yet to be written to it.
pub(crate) struct Reader<'a> {
    db: Option<&'a Connection>,
    unwritten: &'a [Arc<Slice>],
    /// Slices that end after this time are passed over.
    until: i64,
}

impl<'a> Reader<'a> {
    pub(in crate::store) fn new(db: Option<&'a Connection>, unwritten: &'a [Arc<Slice>]) -> Self {
        Self { db, unwritten, until: i64::MAX }
    }

    pub(in crate::store) fn until(self, until: i64) -> Self {
        Self { until, ..self }
    }

    /// Whether it has the database. Without, only the latest slices are there.
    pub(crate) fn is_whole(&self) -> bool {
        self.db.is_some()
    }

    /// The slices that end after the start of a range, and not after its end.
    pub(super) fn list(&self, kind: Kind, step: i64, ends: Range<i64>) -> Result<Vec<Heading>> {
        let (mut found, ends) = (Vec::new(), ends.start..ends.end.min(self.until));
        if let Some(db) = self.db {
            let mut select = db.prepare_cached(
                "SELECT id, started, ended, block, partial, folded, rolled_up FROM slices
                 WHERE step = ? AND ended > ? AND ended <= ? AND kind = ?",
            )?;
            let mut rows = select.query([step, ends.start, ends.end, kind.number()])?;
            while let Some(row) = rows.next()? {
                let (id, started, ended, block, is_partial, is_folded, is_rolled_up) = row.try_into()?;
                found.push(Heading { id, kind, step, started, ended, block, is_partial, is_folded, is_rolled_up });
            }
        }
        let waiting = self.unwritten.iter().map(|slice| slice.heading).filter(|it| it.kind == kind);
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

        let cut = |it: Heading| {
            (it.started < to).then(|| Part { heading: it, during: it.started.max(from)..it.ended.min(to) })
        };

        let mut parts = Vec::new();
        for (step, next) in [(STEPS[0], Some(STEPS[1])), (STEPS[1], Some(STEPS[2])), (STEPS[2], None)] {
            let is_taken = |it: &Heading| {
                let start = period(it.ended, step);
                let overlap = to.min(start + step * 1000) - from.max(start);
                let reaches = overlap >= SLIVER.min((to - from) / 2) && it.started < to && from < it.ended;
                let is_summed = it.is_rolled_up && next.is_some_and(|next| stands_in(next, period(it.ended, next)));
                !is_summed && (step == STEPS[0] || stands_in(step, start) && reaches)
            };
            if kind.has_runs(step) {
                let found = self.list(kind, step, from..to + STEPS[1] * 1000)?.into_iter().filter(is_taken);
                parts.extend(found.filter_map(cut));
            } else {
                let last = if step == STEPS[0] { to } else { to + step * 1000 };
                parts.extend(self.list(kind, step, from..last)?.into_iter().filter(is_taken).map(Part::whole));
            }
        }
        parts.extend(self.list(kind, ABSENCE, from..i64::MAX)?.into_iter().filter_map(cut));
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

    /// Calls `visit` for each run of a part, or else once for all of it.
    fn runs(&self, part: &Part, mut visit: impl FnMut(Counts) -> Result<()>) -> Result<()> {
        let Heading { id, kind, step, started, ended, .. } = part.heading;
        let mut decode = |mut counts: &[u8]| {
            if !kind.has_runs(step) {
                return visit(Counts { counts, whole: started..ended, taken: part.during.clone() });
            }
            while !counts.is_empty() {
                let (offset, length, own): (u32, u32, &[u8]) = take(&mut counts)?;
                let whole = started + i64::from(offset)..started + i64::from(offset) + i64::from(length);
                let taken = whole.start.max(part.during.start)..whole.end.min(part.during.end);
                if !taken.is_empty() {
                    visit(Counts { counts: own, whole, taken })?;
                }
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

    /// Gives the keys that the parts may have. A key can come more than once.
    pub(crate) fn each_key(&self, parts: &[Part], mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.each_block(parts, |_, keys| keys.into_iter().try_for_each(&mut visit))
    }

    /// Gives each key with what it has counted in the parts, which may be nothing. A key can come more than once.
    pub(crate) fn totals(&self, parts: &[Part], mut visit: impl FnMut(&[u8], Count) -> Result<()>) -> Result<()> {
        self.each_block(parts, |block, keys| {
            let (mut sums, all) = (vec![Count::ZERO; keys.len()], vec![true; keys.len()]);
            for part in block {
                self.runs(part, |run| run.rows(&all, |key, count| sums[key] = sums[key].plus(count)))?;
            }
            keys.into_iter().zip(sums).try_for_each(|(key, sum)| visit(key, sum))
        })
    }

    /// Gives the sums of some groups for each part or run, with the time over which a series spreads them. `places` says
    /// which of the `groups` a key adds to.
    pub(crate) fn sums<P: AsRef<[(u32, Weight)]>>(
        &self,
        parts: &[Part],
        groups: usize,
        mut places: impl FnMut(&[u8]) -> Result<P>,
        mut visit: impl FnMut(Range<i64>, usize, Count),
    ) -> Result<()> {
        let (mut sums, mut touched) = (vec![None; groups], Vec::new());
        self.each_block(parts, |block, keys| {
            let places: Vec<_> = keys.into_iter().map(&mut places).collect::<Result<_>>()?;
            let is_wanted = Vec::from_iter(places.iter().map(|places| !places.as_ref().is_empty()));
            for part in if is_wanted.contains(&true) { block } else { &[] } {
                self.runs(part, |run| {
                    run.rows(&is_wanted, |key, count| {
                        for &(group, weight) in places[key].as_ref() {
                            let sum = sums[group as usize]
                                .get_or_insert_with(|| (touched.push(group as usize), Count::ZERO).1);
                            *sum = sum.plus(weighted(count, weight));
                        }
                    })?;
                    let during = if part.heading.step == STEPS[0] { run.taken } else { part.spread_over() };
                    touched
                        .drain(..)
                        .for_each(|group| visit(during.clone(), group, sums[group].take().unwrap_or_default()));
                    Ok(())
                })?;
            }
            Ok(())
        })
    }
}

fn weighted(count: Count, weight: Weight) -> Count {
    let times = |number: i64, factor: f64| if factor == 1.0 { number } else { (number as f64 * factor).round() as i64 };
    Count { packets: times(count.packets, weight[0]), bytes: times(count.bytes, weight[1]) }
}

/// The rows of a slice or a run, their time, and the part of that which is asked for.
struct Counts<'a> {
    counts: &'a [u8],
    whole: Range<i64>,
    taken: Range<i64>,
}

impl Counts<'_> {
    /// Calls `visit` with the number of its key for each row that `is_wanted`, which has a place for each key. A series
    /// wants a few rows in thousands, so the others are passed over unread.
    fn rows(&self, is_wanted: &[bool], mut visit: impl FnMut(usize, Count)) -> Result<()> {
        let [before, until, length] =
            [self.taken.start, self.taken.end, self.whole.end].map(|it| it - self.whole.start);
        let (mut counts, mut number, is_cut) = (self.counts, 0usize, self.taken != self.whole);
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
            visit(number, if is_cut { all.share(until, length).minus(all.share(before, length)) } else { all });
        }
        Ok(())
    }
}
