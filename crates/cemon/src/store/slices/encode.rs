//! Turns rows into slices.
//!
//! The counts of a slice are three numbers for each row, in the order of their keys: how far its key's number is above
//! that of the row before, its packets, and its bytes. A chunk of keys has each key with its length before it.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::Count;
use foldhash::HashMap;

use super::key::{self, MOST_SECTIONS};
use super::{ABSENCE, Heading, Kind, Row, Slice, period};
use crate::base::STEPS;
use crate::store::packing::{append, compress};

/// The most rows of a slice. With more, the largest four fifths keep their detail.
pub(super) const MOST_ROWS: usize = 50_000;
/// A block ends when it has so many keys, and else with the period of the next step.
const MOST_KEYS: usize = 120_000;
const DAY: i64 = 86_400;

/// Leaves at most `most` rows, by cutting the keys of the small ones until enough are the same. Returns whether it had to.
pub(super) fn fold(rows: &mut Vec<Row>, most: usize) -> bool {
    if rows.len() <= most {
        return false;
    }
    // The key settles ties, so that the same rows keep their detail from one slice to the next.
    let kept = most / 5 * 4;
    rows.select_nth_unstable_by(kept, |a, b| (Reverse(a.1.bytes), &a.0).cmp(&(Reverse(b.1.bytes), &b.0)));
    for sections in (0..MOST_SECTIONS).rev() {
        let mut rest = HashMap::<_, Count>::default();
        for (mut key, count) in rows.drain(kept..) {
            key::cut(&mut key, sections);
            rest.entry(key).and_modify(|sum| *sum = sum.plus(count)).or_insert(count);
        }
        rows.extend(rest);
        if rows.len() <= most {
            break;
        }
    }
    true
}

/// Makes the slices of one kind and step, and remembers the keys of their open block.
#[derive(Debug)]
pub(crate) struct Encoder {
    kind: Kind,
    step: i64,
    /// The block's id, and the period that it is for.
    block: Option<(i64, i64)>,
    numbers: HashMap<Vec<u8>, u32>,
    chunks: Vec<Arc<[u8]>>,
}

impl Encoder {
    pub(crate) fn new(kind: Kind, step: i64) -> Self {
        Self { kind, step, block: None, numbers: HashMap::default(), chunks: Vec::new() }
    }

    fn period(&self, ended: i64) -> i64 {
        period(ended, STEPS.into_iter().find(|&next| next > self.step).unwrap_or(DAY))
    }

    /// Whether the slice that ends then will be the first of a block.
    pub(crate) fn starts_block(&self, ended: i64) -> bool {
        self.block.is_none_or(|(_, period)| period != self.period(ended)) || self.numbers.len() > MOST_KEYS
    }

    /// `id` must be that of no other slice. A row that counts nothing only adds its key to the block.
    pub(crate) fn encode(&mut self, id: i64, during: Range<i64>, is_partial: bool, mut rows: Vec<Row>) -> Slice {
        if self.starts_block(during.end) {
            *self = Self { block: Some((id, self.period(during.end))), ..Self::new(self.kind, self.step) };
        }
        let is_folded = fold(&mut rows, MOST_ROWS);
        let mut numbered = Vec::with_capacity(rows.len());
        rows.retain(|(key, count)| self.numbers.get(key).map(|&number| numbered.push((number, *count))).is_none());

        // Keys in order are alike, and so compress well.
        rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut chunk = Vec::new();
        for (key, count) in rows {
            let next = self.numbers.len() as u32;
            let number = self.numbers.entry(key).or_insert_with_key(|key| {
                append(&mut chunk, &key.len());
                chunk.extend_from_slice(key);
                next
            });
            numbered.push((*number, count));
        }
        let chunk = (!chunk.is_empty()).then(|| Arc::<[u8]>::from(compress(&chunk)));
        let added = chunk.as_ref().map_or(0, |chunk| chunk.len());
        self.chunks.extend(chunk);

        numbered.sort_unstable_by_key(|&(number, _)| number);
        let (mut counts, mut last) = (Vec::with_capacity(numbered.len() * 6), 0);
        for same in numbered.chunk_by(|a, b| a.0 == b.0) {
            let sum = same.iter().fold(Count::ZERO, |sum, &(_, count)| sum.plus(count));
            if sum != Count::ZERO {
                append(
                    &mut counts,
                    &(same[0].0 - std::mem::replace(&mut last, same[0].0), sum.unsigned().0, sum.bytes),
                );
            }
        }
        let heading = Heading {
            id,
            step: self.step,
            started: during.start.min(during.end),
            ended: during.end,
            block: self.block.map_or(id, |(block, _)| block),
            is_partial,
            is_folded,
            is_rolled_up: [ABSENCE, STEPS[2]].contains(&self.step),
        };
        Slice { kind: self.kind, heading, keys: self.chunks.clone(), added, counts, is_written: false.into() }
    }
}
