//! Answers each stratum from the source that knows most about the question.
//!
//! 1. Of the exact sources, the one that has seen the asked dimensions of most bytes is the *base*.
//! 2. Where the base lacks a dimension that an exporter has for the same hosts, the exporter's rows divide up the base's
//!    bytes. Those groups are estimates, and their sum is exact.
//! 3. What a link's counter or another source has beyond the base is divided up by the remaining samples. Without any it
//!    is unattributed on a link, and elsewhere a group that has no values.

mod base;
mod details;
mod remainder;

use cemon_core::traffic::Count;
use indexmap::IndexMap;
use smallvec::{SmallVec, smallvec};

use super::Question;
use super::cells::Key;
use super::dimension::{Cell, Dimension};
use super::entries::{Entries, Entry, Stratum, Sum, Values};
use crate::store::slices::{Kind, Weight};

/// Samples are scaled to a total if there are at least this share of those that it should have given, less so many
/// standard deviations. With fewer, the exporter has missed part of the time or of the ports.
const PLAUSIBLE: (f64, f64) = (0.8, 4.0);

const WHOLE: Weight = [1.0; 2];

/// An entry by the number of its source and its own.
type Place = (usize, u32);

/// What adds to a series: an entry, or the counter of a stratum's link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Origin {
    Entry(Place),
    Counter(u32),
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Figure {
    pub(super) count: Count,
    pub(super) is_estimate: bool,
}

pub(super) struct Blend<'a> {
    question: &'a Question,
    entries: &'a Entries<'a>,
    /// The entries of each stratum, by source.
    members: Vec<SmallVec<[Vec<u32>; 1]>>,
    details: details::Index,
    pub(super) groups: IndexMap<Key, Figure, foldhash::fast::RandomState>,
    /// With a series: what adds to which group.
    pub(super) shares: Vec<(Origin, u32, Weight)>,
    pub(super) total: Figure,
    /// In the strata of the total: the bytes that are accounted for, be they selected or not, and those of the first source.
    pub(super) accounted: i64,
    pub(super) of_first: i64,
    /// Of the bytes that no filter rejects: all, and for each value those for which it is not known.
    pub(super) considered: i64,
    pub(super) unseen: Vec<i64>,
    /// Whether each source has been used.
    pub(super) used: Vec<bool>,
}

/// Whether so many `samples`, which stand for `estimate` packets, can be those of `exact` packets. A source that counts no
/// packets is believed.
fn could_be(samples: f64, estimate: i64, exact: i64) -> bool {
    let expected = samples * exact as f64 / estimate.max(1) as f64;
    let is_enough = |some: f64, other: f64| some >= PLAUSIBLE.0 * other - PLAUSIBLE.1 * other.sqrt();
    estimate == 0 || exact == 0 || is_enough(samples, expected) && is_enough(expected, samples)
}

impl<'a> Blend<'a> {
    pub(super) fn new(question: &'a Question, entries: &'a Entries<'a>) -> Self {
        let mut members: Vec<SmallVec<[Vec<u32>; 1]>> =
            vec![smallvec![Vec::new(); entries.sources.len()]; entries.strata.len()];
        for (source, it) in entries.sources.iter().enumerate() {
            it.entries.keys().zip(0..).for_each(|(entry, number)| members[entry.stratum as usize][source].push(number));
        }
        let (details, groups, shares, total, accounted, of_first, considered) = Default::default();
        let (unseen, used) = (vec![0; entries.shape.dimensions.len()], vec![false; entries.sources.len()]);
        Self {
            question,
            entries,
            members,
            details,
            groups,
            shares,
            total,
            accounted,
            of_first,
            considered,
            unseen,
            used,
        }
    }

    fn entry(&self, (source, number): Place) -> Option<(&'a Entry, &'a Sum)> {
        self.entries.sources[source].entries.get_index(number as usize)
    }

    fn within(&self, stratum: u32, source: usize) -> Vec<(Place, &'a Entry, &'a Sum)> {
        let places = self.members[stratum as usize][source].iter().map(|&number| (source, number));
        places.filter_map(|place| self.entry(place).map(|(entry, sum)| (place, entry, sum))).collect()
    }

    fn sum(&self, places: impl IntoIterator<Item = Place>) -> Sum {
        let sums = places.into_iter().filter_map(|place| self.entry(place)).map(|(_, sum)| sum);
        sums.fold(Sum::default(), |all, it| Sum { count: all.count.plus(it.count), samples: all.samples + it.samples })
    }

    fn total_of(&self, stratum: u32, source: usize) -> Sum {
        self.sum(self.members[stratum as usize][source].iter().map(|&number| (source, number)))
    }

    fn source(&self, kind: Kind) -> Option<usize> {
        self.entries.sources.iter().position(|source| source.kind == kind)
    }

    /// Whether a stratum gives the answer's total.
    fn gives_total(&self, stratum: &Stratum) -> bool {
        self.entries.purposes().last() == Some(stratum.purpose)
    }

    /// Adds some packets to their group, if the filters select them.
    fn put(&mut self, stratum: u32, values: &Values, figure: Figure, shares: &[(Origin, Weight)]) {
        let (shape, stratum) = (&self.entries.shape, &self.entries.strata[stratum as usize]);
        let add = |sum: &mut Figure| {
            *sum = Figure { count: sum.count.plus(figure.count), is_estimate: sum.is_estimate || figure.is_estimate }
        };
        let (is_selected, gives_total) = (shape.is_selected(values), self.gives_total(stratum));
        if gives_total {
            self.accounted = self.accounted.saturating_add(figure.count.bytes);
        }
        if gives_total && is_selected {
            add(&mut self.total);
        }
        if stratum.purpose.is_total || shape.is_rejected(values) || figure.count == Count::ZERO {
            return;
        }
        self.considered = self.considered.saturating_add(figure.count.bytes);
        for (unseen, _) in self.unseen.iter_mut().zip(values).filter(|(_, value)| value.is_none()) {
            *unseen = unseen.saturating_add(figure.count.bytes);
        }
        if !is_selected {
            return;
        }
        let mut others = values[shape.filters.len()..].iter();
        let cell = |dimension: &Dimension| match dimension {
            Dimension::Link => stratum.places[0].clone(),
            Dimension::Switch => stratum.places[1].clone(),
            _ => others.next().cloned().flatten(),
        };
        let group =
            self.groups.entry(self.question.group_by.iter().map(cell).map(|it| it.unwrap_or(Cell::Unknown)).collect());
        let number = group.index() as u32;
        add(group.or_default());
        if self.question.step.is_some() {
            self.shares.extend(shares.iter().map(|&(origin, weight)| (origin, number, weight)));
        }
    }

    /// Divides a count among some entries in the ratio of their own, without losing a byte.
    fn divide(&mut self, stratum: u32, whole: Count, details: &[(Place, Values)]) {
        let all = self.sum(details.iter().map(|&(place, _)| place)).count;
        let weight = [(whole.packets, all.packets), (whole.bytes, all.bytes)]
            .map(|(whole, all)| whole as f64 / all.max(1) as f64);
        let (mut so_far, mut given) = (Count::ZERO, Count::ZERO);
        for (place, values) in details {
            so_far = so_far.plus(self.sum([*place]).count);
            let due = Count {
                packets: whole.share(so_far.packets, all.packets).packets,
                bytes: whole.share(so_far.bytes, all.bytes).bytes,
            };
            let figure = Figure { count: due.minus(std::mem::replace(&mut given, due)), is_estimate: true };
            self.used[place.0] = true;
            self.put(stratum, values, figure, &[(Origin::Entry(*place), weight)]);
        }
    }

    fn shares_of(&self, stratum: u32, source: usize, weight: Weight) -> impl Iterator<Item = (Origin, Weight)> {
        self.members[stratum as usize][source].iter().map(move |&number| (Origin::Entry((source, number)), weight))
    }

    /// Answers one stratum. `rest` is what the counter of its link has beyond the first source, with all its packets.
    pub(super) fn resolve(&mut self, stratum: u32, rest: Option<Count>) {
        let Stratum { purpose, .. } = &self.entries.strata[stratum as usize];
        let (samples, first) = (self.source(Kind::Samples), self.total_of(stratum, 0).count);
        let counter = rest.map(|rest| Count { packets: rest.packets, bytes: rest.bytes.saturating_add(first.bytes) });
        if purpose.is_lookup {
            return;
        } else if self.gives_total(&self.entries.strata[stratum as usize]) {
            self.of_first = self.of_first.saturating_add(first.bytes);
        }
        let base = self.base(stratum);
        let known = base.map_or(Count::ZERO, |base| self.total_of(stratum, base).count);
        let unknown: Values =
            self.entries.shape.dimensions.iter().map(|_| purpose.is_total.then_some(Cell::Unknown)).collect();
        let asks_nothing = self.entries.shape.filters.is_empty() && unknown.iter().all(Option::is_some);
        if let Some(count) = counter.filter(|it| samples.is_some() && asks_nothing && it.bytes > known.bytes) {
            let shares =
                Vec::from_iter(self.shares_of(stratum, 0, [0.0, 1.0]).chain([(Origin::Counter(stratum), WHOLE)]));
            return self.put(stratum, &unknown, Figure { count, is_estimate: false }, &shares);
        }
        base.into_iter().for_each(|base| self.put_base(stratum, base));
        if self.entries.sources.len() > 1 {
            self.put_remainder(stratum, base, counter, unknown);
        }
    }
}
