//! Adds up the members' answers about traffic.
//!
//! Each member gives its largest groups. A group that it has left out has at most the bytes of the last that it gave, its
//! *cutoff*. So every group's sum has a lower and an upper bound, as in the threshold algorithms for distributed top lists.

use std::cmp::Reverse;
use std::ops::Range;

use cemon_core::traffic::Count;
use foldhash::HashMap;

use super::messages::{Key, Summary, cells, count};
use crate::live::traffic::{Findings, Group};

/// An answer about traffic, from one member or from several.
#[derive(Debug, Default)]
pub(crate) struct Merged {
    pub(crate) findings: Findings,
    /// The advice of the member that has most traffic, as JSON.
    pub(crate) advice: Option<String>,
    /// The members that it lacks.
    pub(crate) missing: Vec<String>,
    /// The most bytes that a group can have which is not listed, if that is more than the last listed one has.
    pub(crate) bound: Option<i64>,
}

/// The groups that the members have named, by their known bytes.
pub(super) struct Ranking<'a> {
    /// Each key with the least and the most bytes that it can have.
    groups: Vec<(&'a Key, i64, i64)>,
    /// The most that a group can have which no member has named.
    unseen: i64,
}

impl<'a> Ranking<'a> {
    pub(super) fn of(summaries: impl Iterator<Item = &'a Summary> + Clone) -> Self {
        let unseen = summaries.clone().fold(0, |sum: i64, it| sum.saturating_add(it.cutoff()));
        let mut bounds = HashMap::<&Key, (i64, i64)>::default();
        for summary in summaries {
            let cutoff = summary.cutoff();
            for item in &summary.items {
                let (least, most) = bounds.entry(&item.key).or_insert((0, unseen));
                (*least, *most) =
                    (least.saturating_add(item.counts.1), most.saturating_add(item.counts.1).saturating_sub(cutoff));
            }
        }
        let mut groups = Vec::from_iter(bounds.into_iter().map(|(key, (least, most))| (key, least, most)));
        groups.sort_unstable_by_key(|&(key, least, _)| (Reverse(least), key));
        Self { groups, unseen }
    }

    pub(super) fn keys(&self, places: Range<usize>) -> Vec<Key> {
        self.groups.iter().take(places.end).skip(places.start).map(|(key, ..)| (*key).clone()).collect()
    }

    /// The groups that may be among the largest `wanted`, up to `most` of them. Also returns the most bytes that any other can have.
    pub(super) fn candidates(&self, wanted: usize, most: usize) -> (Vec<Key>, i64) {
        let least = self.groups.get(wanted.saturating_sub(1)).map_or(0, |&(_, least, _)| least);
        let may_be = |&(place, &(.., upper)): &(usize, &(&Key, i64, i64))| place < wanted || upper > least;
        let (mut keys, mut beyond) = (Vec::new(), self.unseen);
        for (place, group) in self.groups.iter().enumerate() {
            if may_be(&(place, group)) && keys.len() < most.max(wanted) {
                keys.push(group.0.clone());
            } else {
                beyond = beyond.max(group.2);
            }
        }
        (keys, beyond)
    }
}

/// All but the groups.
pub(super) fn totals<'a>(summaries: impl Iterator<Item = &'a Summary> + Clone) -> Merged {
    let mut all = Findings::default();
    for it in summaries.clone() {
        let covered = all.covered.take().into_iter().chain(it.covered.clone());
        all.covered = covered.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        all.total = all.total.plus(count(it.total));
        all.unattributed = all.unattributed.into_iter().chain(it.unattributed).reduce(i64::saturating_add);
        all.is_partial |= it.is_partial;
    }
    let advice = summaries.max_by_key(|it| (it.total.1, it.advice.is_some())).and_then(|it| it.advice.clone());
    Merged { findings: all, advice, ..Merged::default() }
}

/// The sums of these groups, in this order, each with a point for each of these steps.
pub(super) fn groups<'a>(
    keys: Vec<Key>,
    summaries: impl Iterator<Item = &'a Summary>,
    steps: Range<i64>,
) -> Vec<Group> {
    let places = HashMap::<_, _>::from_iter(keys.iter().zip(0..));
    let mut sums = vec![(Count::ZERO, false, vec![Count::ZERO; steps.clone().count()]); keys.len()];
    for summary in summaries {
        for (item, &place) in summary.items.iter().filter_map(|item| Some((item, places.get(&item.key)?))) {
            let (sum, is_estimate, series): &mut (Count, bool, Vec<Count>) = &mut sums[place];
            (*sum, *is_estimate) = (sum.plus(count(item.counts)), *is_estimate || item.is_estimate);
            for (at, &counts) in (0..).zip(&item.series) {
                // A member's series can reach a step further than its first answer did.
                let at = summary.first_step.saturating_sub(steps.start).saturating_add(at).min(series.len() as i64 - 1);
                series.get_mut(at.max(0) as usize).into_iter().for_each(|point| *point = point.plus(count(counts)));
            }
        }
    }
    let group = |(key, (count, is_estimate, series))| Group { key: cells(key).collect(), count, is_estimate, series };
    keys.into_iter().zip(sums).map(group).collect()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::super::messages::{Item, Value};
    use super::*;

    fn summary(all: &[i64], depth: usize) -> Summary {
        let item = |(key, &bytes): (usize, &i64)| Item {
            key: vec![Value::Number(key as u16)],
            counts: (1, bytes),
            is_estimate: false,
            series: Vec::new(),
        };
        let mut items = Vec::from_iter(all.iter().enumerate().filter(|(_, bytes)| **bytes > 0).map(item));
        items.sort_by_key(|item| Reverse(item.counts.1));
        Summary { all_groups: items.len(), items: items.into_iter().take(depth).collect(), ..Summary::default() }
    }

    #[test]
    fn no_group_beyond_the_candidates_has_more_than_the_bound() {
        let (mut random, mut exact) = (rand_chacha::ChaCha8Rng::seed_from_u64(1), 0);
        for _ in 0..300 {
            let mut bytes = || if random.random_bool(0.4) { 0 } else { (1.0 / random.random_range(1e-4..1.0)) as i64 };
            let members = Vec::from_iter((0..5).map(|_| Vec::from_iter((0..60).map(|_| bytes()))));
            let summaries = Vec::from_iter(members.iter().map(|all| summary(all, 6)));
            let (keys, beyond) = Ranking::of(summaries.iter()).candidates(3, 8);
            let sum = |key: usize| members.iter().map(|all| all[key]).sum::<i64>();
            let (listed, others): (Vec<_>, Vec<_>) =
                (0..60).partition(|&key| keys.contains(&vec![Value::Number(key as u16)]));
            assert!(listed.len() <= 8 && others.into_iter().all(|key| sum(key) <= beyond));
            exact += usize::from(listed.into_iter().filter(|&key| sum(key) >= beyond).count() >= 3);
        }
        assert!((150..300).contains(&exact), "{exact}");
    }

    #[test]
    fn series_that_begin_at_different_steps_are_added_step_by_step() {
        let mut summaries = [summary(&[3], 1), summary(&[7], 1)];
        (summaries[0].first_step, summaries[0].items[0].series) = (10, vec![(0, 1), (0, 2)]);
        (summaries[1].first_step, summaries[1].items[0].series) = (11, vec![(0, 3), (0, 4)]);
        let [group] = &groups(vec![vec![Value::Number(0)]], summaries.iter(), 10..13)[..] else { panic!() };
        assert_eq!((group.count.bytes, Vec::from_iter(group.series.iter().map(|it| it.bytes))), (10, vec![1, 5, 4]));
    }
}
