//! Counts traffic once when several tables report it in different intervals.
//!
//! Two tables that count the same packets are not read at the same moment, so one can show in this interval what the
//! other showed in the last. A point's counts are therefore new only once it has caught up with what was lately
//! reported. Older differences are forgotten: they are traffic that took another way.

use std::hash::Hash;

use smallvec::SmallVec;

use crate::base::{Count, KeyedMap};
use crate::tracker::outline::Point;

#[derive(Debug, Default)]
struct Account {
    /// What was reported since the last [`Dedup::rotate`], and between the two before.
    recent: [Count; 2],
    /// How much of that each point has yet to show. One that is not listed has shown none.
    behind: SmallVec<[(Point, Count); 4]>,
}

#[derive(Debug)]
pub(crate) struct Dedup<K>(KeyedMap<K, Account>);

impl<K> Default for Dedup<K> {
    fn default() -> Self {
        Self(KeyedMap::default())
    }
}

impl<K: Hash + Eq> Dedup<K> {
    /// Takes an interval's increments, and returns what has not been reported before.
    pub(crate) fn count(&mut self, key: K, counts: impl Iterator<Item = (Point, Count)> + Clone) -> Count {
        if counts.clone().all(|(point, _)| point.is_none()) && !self.0.contains_key(&key) {
            return counts.fold(Count::ZERO, |most, (_, count)| most.max(count));
        }
        let Account { recent, behind } = self.0.entry(key).or_default();
        for (point, count) in counts {
            match behind.binary_search_by_key(&point, |&(known, _)| known) {
                Ok(index) => behind[index].1 = behind[index].1.minus(count),
                Err(index) => behind.insert(index, (point, recent[0].plus(recent[1]).minus(count))),
            }
        }
        let new = behind.iter().fold(Count::ZERO, |new, &(_, behind)| new.max(Count::ZERO.minus(behind)));
        behind.iter_mut().for_each(|(_, behind)| *behind = behind.plus(new));
        recent[0] = recent[0].plus(new);
        new
    }

    /// For each key: the packets that were lately reported, and how many of them each listed point has yet to show.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = (&K, i64, impl Iterator<Item = (Point, i64)>)> {
        self.0.iter().map(|(key, it)| {
            (
                key,
                it.recent[0].plus(it.recent[1]).packets,
                it.behind.iter().map(|&(point, count)| (point, count.packets)),
            )
        })
    }

    /// Takes back one of the [`accounts`](Self::accounts).
    pub(crate) fn restore(&mut self, key: K, recent: i64, behind: impl Iterator<Item = (Point, i64)>) {
        let count = |packets| Count { packets, bytes: 0 };
        let mut behind: SmallVec<_> = behind.map(|(point, packets)| (point, count(packets))).collect();
        behind.sort_unstable_by_key(|&(point, _)| point);
        self.0.insert(key, Account { recent: [count(recent), Count::ZERO], behind });
    }

    /// Forgets what was reported before the last call. Call it once in each span by which two points' readings can be
    /// apart.
    pub(crate) fn rotate(&mut self) {
        self.0.retain(|_, Account { recent, behind }| {
            *recent = [Count::ZERO, recent[0]];
            behind.iter_mut().for_each(|(_, behind)| *behind = behind.min(recent[1]));
            behind.retain(|(_, behind)| *behind != recent[1]);
            recent[1] != Count::ZERO
        });
    }
}
