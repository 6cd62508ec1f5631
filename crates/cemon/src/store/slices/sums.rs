//! Minutes and absences with their keys spelled out, as they go from one history into another.

use std::hash::{Hash, Hasher};
use std::ops::Range;

use cemon_core::traffic::Count;
use rusqlite::{Connection, OptionalExtension, Result, params};
use serde::{Deserialize, Serialize};

use super::{ABSENCE, Encoder, Heading, Kind, Part, Reader, horizon};
use crate::base::STEPS;
use crate::store::mark;
use crate::store::packing::{StoredCount, damaged, from_count, to_count};

/// The steps of the slices that are passed on. Hours are summed anew from the minutes.
pub(crate) const PASSED_ON: [i64; 2] = [ABSENCE, STEPS[1]];

/// A slice, or one part of it. This is a format between releases, so its fields never change.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sum {
    /// The slice's id in the history that it is from, and which of its parts this is.
    pub(crate) id: i64,
    pub(crate) part: u32,
    kind: i64,
    step: i64,
    pub(crate) during: Range<i64>,
    is_partial: bool,
    is_folded: bool,
    rows: Vec<(Vec<u8>, StoredCount)>,
}

impl Sum {
    /// The first slice of a step whose id is above `after`. What flows have carried is left out.
    pub(crate) fn next(db: &Connection, step: i64, after: i64) -> Result<Option<Self>> {
        let mut select = db.prepare_cached(
            "SELECT id, kind, started, ended, block, partial, folded FROM slices
             WHERE step = ? AND id > ? AND kind != ? ORDER BY id LIMIT 1",
        )?;
        let found = select.query_row([step, after, Kind::Flows.number()], |row| row.try_into()).optional()?;
        let Some((id, number, started, ended, block, is_partial, is_folded)) = found else { return Ok(None) };
        let (kind, mut rows) = (Kind::of(number).ok_or_else(|| damaged("a slice is of no known kind"))?, Vec::new());
        let heading = Heading { id, kind, step, started, ended, block, is_partial, is_folded, is_rolled_up: false };
        Reader::new(Some(db), &[]).totals(&[Part::whole(heading)], |key, count| {
            rows.extend((count != Count::ZERO || kind == Kind::Ports).then(|| (key.to_vec(), from_count(count))));
            Ok(())
        })?;
        Ok(Some(Self { id, part: 0, kind: number, step, during: started..ended, is_partial, is_folded, rows }))
    }

    pub(crate) fn has_conversations(&self) -> bool {
        self.kind != Kind::Ports.number()
    }

    pub(crate) fn keys(&mut self) -> impl Iterator<Item = &mut Vec<u8>> {
        self.rows.iter_mut().map(|(key, _)| key)
    }

    /// Its parts, each with keys of about so many bytes if every key is taken to be `more` bytes longer. There is at least one.
    pub(crate) fn split(mut self, bytes: usize, more: usize) -> Vec<Self> {
        let (rows, mut size) = (std::mem::take(&mut self.rows), 0);
        let mut parts = vec![self.clone()];
        for row in rows {
            size += row.0.len() + more;
            if size > bytes {
                (size, self.part) = (row.0.len() + more, self.part + 1);
                parts.push(self.clone());
            }
            parts[self.part as usize].rows.push(row);
        }
        parts
    }

    /// Stores it, unless that has been done before.
    ///
    /// It is known by its time and not by its id, since a history in memory counts its ids anew in each run. Only exporters
    /// can have several sums of the same time. The ids that it gets are negative, and so differ from those of the hours.
    pub(in crate::store) fn keep(self, db: &Connection) -> Result<()> {
        let Self { id, part, kind, step, during, is_partial, is_folded, rows } = self;
        let is_time = 0 <= during.start && during.start <= during.end && during.end < i64::from(u32::MAX) * 1000;
        let Some(known) = Kind::of(kind).filter(|_| PASSED_ON.contains(&step) && is_time) else { return Ok(()) };
        let mut hasher = siphasher::sip::SipHasher13::new();
        let identity = [kind, step, during.start, during.end, part.into(), if known.is_exported() { id } else { 0 }];
        identity.iter().flat_map(|number| number.to_le_bytes()).for_each(|byte| byte.hash(&mut hasher));
        let id = -1 - (hasher.finish() >> 1) as i64;
        let is_kept = db.prepare_cached("SELECT 1 FROM slice_counts WHERE id = ?")?.exists(params![id])?;
        if is_kept || during.end <= mark(db, &horizon(step))? {
            return Ok(());
        }
        let rows = rows.into_iter().map(|(key, count)| (key, to_count(count))).collect();
        let mut slice = Encoder::new(known, step).encode(id, during, is_partial, rows);
        slice.heading.is_folded |= is_folded;
        slice.write(db)
    }
}

/// Marks a history as one that has no readings, so that every question is answered from its sums.
pub(in crate::store) fn forgo_readings(db: &Connection) -> Result<usize> {
    crate::store::write::raise_mark(db, &horizon(STEPS[0]), i64::MAX / 2)
}
