//! The counts of the last minutes, in bounded memory.
//!
//! With too many counts, neighbouring stretches of time become one, the oldest first. With too many keys, the small
//! ones lose their detail. Neither changes a total.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Duration;

use cemon_core::Time;
use cemon_core::traffic::Count;
use indexmap::IndexSet;

const KEPT: Duration = Duration::from_secs(20 * 60);
const MOST_KEYS: usize = 60_000;
const MOST_SAMPLES: usize = 300_000;

pub(super) trait Key: Hash + Eq + Sized {
    /// This key with less detail, the less the higher the `level`. `None` if there is no such level.
    fn coarser(&self, level: u8) -> Option<Self>;
}

/// A key's index, and what it has counted.
pub(super) type Sample = (u32, Count);

#[derive(Debug)]
pub(super) struct Slice {
    pub(super) from: Time,
    pub(super) to: Time,
    pub(super) samples: Vec<Sample>,
}

impl Slice {
    /// Leaves one sample for each key.
    fn sum_up(&mut self) {
        self.samples.sort_unstable_by_key(|&(key, _)| key);
        self.samples.dedup_by(|(key, count), (first, sum)| key == first && (*sum = sum.plus(*count), true).1);
        self.samples.shrink_to_fit();
    }
}

#[derive(Debug)]
pub(super) struct Window<K> {
    pub(super) keys: IndexSet<K, foldhash::fast::RandomState>,
    /// The slices, in the order in which they end.
    slices: VecDeque<Slice>,
    /// How many keys there were when the unused ones were last dropped.
    used: usize,
}

impl<K> Default for Window<K> {
    fn default() -> Self {
        Self { keys: IndexSet::default(), slices: VecDeque::new(), used: 0 }
    }
}

impl<K: Key> Window<K> {
    pub(super) fn add(&mut self, from: Time, to: Time, counts: impl IntoIterator<Item = (K, Count)>) {
        let samples = counts.into_iter().map(|(key, count)| (self.keys.insert_full(key).0 as u32, count)).collect();
        let mut slice = Slice { from, to, samples };
        slice.sum_up();
        self.slices.insert(self.slices.partition_point(|other| other.to <= to), slice);
        self.slices.drain(..self.slices.partition_point(|old| to - old.to > KEPT));
        if self.keys.len() > MOST_KEYS.min(2 * self.used + 1_000) {
            self.rekey(|key, _| key);
            self.coarsen();
            self.used = self.keys.len();
        }
        while self.slices.iter().map(|slice| slice.samples.len()).sum::<usize>() > MOST_SAMPLES && self.merge(to) {}
    }

    /// The slices that end after `from`, and not after `to`. So neighbouring ranges share none.
    pub(super) fn between(&self, from: Time, to: Time) -> impl DoubleEndedIterator<Item = &Slice> + Clone {
        self.slices.iter().filter(move |slice| from < slice.to && slice.to <= to)
    }

    /// What each key has counted in some slices.
    pub(super) fn totals<'a>(&self, slices: impl Iterator<Item = &'a Slice>) -> Vec<Count> {
        let mut totals = vec![Count::ZERO; self.keys.len()];
        for &(key, count) in slices.flat_map(|slice| &slice.samples) {
            totals[key as usize] = totals[key as usize].plus(count);
        }
        totals
    }

    /// Drops the keys that are not used, and replaces each other by what `change` makes of it and its bytes.
    fn rekey(&mut self, change: impl Fn(K, i64) -> K) {
        let totals = self.totals(self.slices.iter());
        let old: Vec<_> = self.keys.drain(..).collect();
        let place = |(key, total): (K, Count)| {
            if total == Count::ZERO { u32::MAX } else { self.keys.insert_full(change(key, total.bytes)).0 as u32 }
        };
        let places: Vec<_> = old.into_iter().zip(totals).map(place).collect();
        for slice in &mut self.slices {
            slice.samples.iter_mut().for_each(|(key, _)| *key = places[*key as usize]);
            slice.samples.retain(|&(key, _)| key != u32::MAX);
            slice.sum_up();
        }
    }

    fn coarsen(&mut self) {
        for level in 0.. {
            if self.keys.len() <= MOST_KEYS * 3 / 4 || self.keys.first().is_none_or(|key| key.coarser(level).is_none())
            {
                break;
            }
            let mut sizes: Vec<_> = self.totals(self.slices.iter()).iter().map(|total| total.bytes).collect();
            let small = *sizes.select_nth_unstable(self.keys.len() - MOST_KEYS / 3).1;
            // Among keys of the same size, as many keep their detail as there is room for.
            let ties = std::cell::Cell::new(MOST_KEYS / 3 - sizes.iter().filter(|&&size| size > small).count());
            let is_kept = |bytes| bytes > small || bytes == small && ties.replace(ties.get().saturating_sub(1)) > 0;
            self.rekey(|key, bytes| if is_kept(bytes) { key } else { key.coarser(level).unwrap_or(key) });
        }
    }

    /// Merges the two neighbouring slices that are shortest for their age. Returns whether there were two.
    fn merge(&mut self, now: Time) -> bool {
        let coarseness = |&later: &usize| {
            let (earlier, later) = (&self.slices[later - 1], &self.slices[later]);
            ((later.to - earlier.from).div_duration_f64(now - later.to + Duration::from_secs(1)) * 1e6) as u64
        };
        let Some(later) = (1..self.slices.len()).min_by_key(coarseness) else { return false };
        if let Some(Slice { from, samples, .. }) = self.slices.remove(later - 1) {
            let slice = &mut self.slices[later - 1];
            slice.from = slice.from.min(from);
            slice.samples.extend(samples);
            slice.sum_up();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Key for Option<u32> {
        fn coarser(&self, level: u8) -> Option<Self> {
            (level == 0).then_some(None)
        }
    }

    fn at(seconds: u32) -> Time {
        Time::ZERO + Duration::from_secs(seconds.into())
    }

    #[test]
    fn under_churn_it_stays_bounded_and_keeps_its_totals_and_its_largest_key() {
        let (mut window, one) = (Window::default(), Count { packets: 1, bytes: 100 });
        for second in 1..=900 {
            let (steady, new) = (1..=1_000, (0..200).map(|key| second * 1_000 + key + 1));
            let counts = steady.chain(new).map(|key| (Some(key), one));
            window.add(at(second - 1), at(second), counts.chain([(Some(0), Count { packets: 1, bytes: 1_500 })]));
            let samples: usize = window.slices.iter().map(|slice| slice.samples.len()).sum();
            assert!(window.keys.len() <= MOST_KEYS && samples <= MOST_SAMPLES);
        }
        let totals = window.totals(window.between(at(0), at(900)));
        assert_eq!(totals.iter().map(|total| total.bytes).sum::<i64>(), 900 * (120_000 + 1_500));
        assert_eq!(totals[window.keys.get_index_of(&Some(0)).unwrap()].bytes, 900 * 1_500);
        assert_eq!(window.between(at(890), at(900)).count(), 10);
    }

    #[test]
    fn what_is_older_than_twenty_minutes_goes() {
        let mut window = Window::default();
        (1..=3_000)
            .for_each(|second| window.add(at(second - 1), at(second), [(Some(second), Count::ZERO.grown(1, 1))]));
        assert_eq!(window.between(at(0), at(3_000)).next().map(|slice| slice.to), Some(at(1_800)));
        assert!(window.keys.len() < 3_500);
    }
}
