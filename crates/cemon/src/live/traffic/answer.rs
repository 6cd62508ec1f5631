//! Answers questions about traffic from the slices of the history. Times are milliseconds since 1970.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::Count;
use foldhash::HashMap;
use indexmap::IndexMap;
use rusqlite::Result;
use smallvec::SmallVec;

use super::Shared;
use super::cells::{Cells, Key};
use super::dimension::{Cell, Dimension};
use crate::base::STEPS;
use crate::store::slices::key::{self, Keys};
use crate::store::slices::{Kind, Part, Reader};

/// The points of all series of one answer. With long series it has fewer groups than were wanted.
const MOST_POINTS: usize = 120_000;
/// The groups that are told apart. What would be in further ones is in the group that has no values.
const MOST_GROUPS: usize = 500_000;
/// The keys whose groups are remembered at once.
const MOST_KEYS: usize = 200_000;

#[derive(Debug, Clone)]
pub(crate) struct Question {
    pub(crate) during: Range<i64>,
    pub(crate) group_by: Vec<Dimension>,
    pub(crate) filters: Vec<(Dimension, Cell)>,
    /// The places of the groups that are wanted, the largest being 0.
    pub(crate) wanted: Range<usize>,
    /// The seconds of a series' steps.
    pub(crate) step: Option<i64>,
    pub(crate) instance: Arc<str>,
}

impl Question {
    /// A question about the largest pairs of sender and receiver.
    pub(crate) fn of_pairs(during: Range<i64>, most: usize, instance: Arc<str>) -> Self {
        let group_by = vec![Dimension::Host(0), Dimension::Host(1)];
        Self { during, group_by, filters: Vec::new(), wanted: 0..most, step: None, instance }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unanswered {
    #[error("step: a series of that time would have {0} points, and can have {MOST_POINTS}; take a longer step")]
    TooFine(usize),
    #[error("{0}")]
    Unreadable(String),
}

#[derive(Debug, Clone)]
pub(crate) struct Group {
    pub(crate) key: Key,
    pub(crate) count: Count,
    /// What it carried in each step from [`Findings::first_step`] on.
    pub(crate) series: Vec<Count>,
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// The time that the figures are really of. `None` if nothing was measured in the range.
    pub(crate) covered: Option<Range<i64>>,
    /// All that the filters select, with each packet once.
    pub(crate) total: Count,
    pub(crate) unattributed: Option<i64>,
    pub(crate) is_partial: bool,
    pub(crate) groups: Vec<Group>,
    pub(crate) has_more: bool,
    /// The number of the series' first step, counted from 1970.
    pub(crate) first_step: i64,
}

impl Findings {
    pub(crate) fn seconds(&self) -> f64 {
        self.covered.as_ref().map_or(0.0, |covered| (covered.end - covered.start) as f64 / 1e3)
    }
}

/// The places of the groups that a stored key is in, and whether it counts in the total.
type Membership = (SmallVec<[u32; 2]>, bool);

struct Groups<'a> {
    cells: Cells<'a>,
    all: IndexMap<Key, Count, foldhash::fast::RandomState>,
    /// Each block has most keys again, so a key is decoded only once.
    known: HashMap<Box<[u8]>, Membership>,
}

impl Groups<'_> {
    fn of(&mut self, key: &[u8]) -> Result<Membership> {
        if let Some(known) = self.known.get(key) {
            return Ok(known.clone());
        }
        let (conversation, is_repeat) = key::conversation(key)?;
        let (keys, is_in_total) = self.cells.groups(&conversation, is_repeat).unwrap_or_default();
        let place = |mut key: Key| {
            if self.all.len() >= MOST_GROUPS && !self.all.contains_key(&key) {
                key.fill(Cell::Unknown);
            }
            let entry = self.all.entry(key);
            (entry.index() as u32, entry.or_default()).0
        };
        let membership = (keys.into_iter().map(place).collect(), is_in_total);
        if self.known.len() >= MOST_KEYS {
            self.known.clear();
        }
        self.known.insert(key.into(), membership.clone());
        Ok(membership)
    }

    /// Adds up the parts, and returns their total.
    fn add(&mut self, reader: &Reader, parts: &[Part]) -> Result<Count> {
        let mut total = Count::ZERO;
        reader.totals(parts, |key, count| {
            if count != Count::ZERO {
                let (places, is_in_total) = self.of(key)?;
                places.into_iter().for_each(|place| self.all[place as usize] = self.all[place as usize].plus(count));
                total = if is_in_total { total.plus(count) } else { total };
            }
            Ok(())
        })?;
        Ok(total)
    }

    /// The places of the `most` largest groups, in order.
    fn largest(&self, most: usize) -> Vec<u32> {
        let rank = |&place: &u32| self.all.get_index(place as usize).map(|(key, count)| (Reverse(count.bytes), key));
        let mut places = Vec::from_iter(0..self.all.len() as u32);
        if most < places.len() {
            places.select_nth_unstable_by_key(most, rank);
            places.truncate(most);
        }
        places.sort_unstable_by_key(rank);
        places
    }

    /// The series of the groups at some places, over the steps with these numbers.
    fn series(
        &mut self,
        reader: &Reader,
        parts: &[Part],
        places: &[u32],
        step: i64,
        steps: Range<i64>,
    ) -> Result<Vec<Vec<Count>>> {
        let ranks: HashMap<u32, u32> = places.iter().copied().zip(0..).collect();
        let mut all = vec![vec![Count::ZERO; (steps.end - steps.start) as usize]; places.len()];
        let ranks_of = |key: &[u8]| {
            Ok(self.of(key)?.0.iter().filter_map(|it| ranks.get(it).copied()).collect::<SmallVec<[u32; 2]>>())
        };
        reader.sums(parts, places.len(), ranks_of, |part, sums| {
            let counted = all.iter_mut().zip(sums).filter(|(_, sum)| **sum != Count::ZERO);
            counted.for_each(|(series, &sum)| spread(series, steps.start, step, part.spread_over(), sum));
        })?;
        Ok(all)
    }
}

/// The numbers of the steps that a time touches. One without length belongs to the step that it ends.
fn steps_of(during: &Range<i64>, step: i64) -> Range<i64> {
    during.start.min(during.end - 1) / (step * 1000)..(during.end - 1) / (step * 1000) + 1
}

/// Spreads a count evenly over the steps of its time, without losing a byte.
fn spread(series: &mut [Count], first: i64, step: i64, during: Range<i64>, count: Count) {
    let mut assigned = Count::ZERO;
    for number in steps_of(&during, step) {
        let so_far = count.share((number + 1) * step * 1000 - during.start, during.end - during.start);
        if let Some(point) = usize::try_from(number - first).ok().and_then(|at| series.get_mut(at)) {
            *point = point.plus(so_far.minus(assigned));
        }
        assigned = so_far;
    }
}

/// What the port of a `link` filter has by its own counter beyond all traffic that is known to have left by it.
fn unattributed(reader: &Reader, ports: &[Part], question: &Question) -> Result<Option<i64>> {
    let link = question
        .filters
        .iter()
        .find_map(|filter| if let (Dimension::Link, Cell::Port(port)) = filter { Some(*port) } else { None });
    let Some(wanted) = link.map(|port| Keys::default().port(port)) else { return Ok(None) };
    let mut rest = None;
    reader.totals(ports, |key, count| {
        rest = if key == wanted { Some(count.bytes.saturating_add(rest.unwrap_or(0))) } else { rest };
        Ok(())
    })?;
    Ok(rest.map(|rest| rest.max(0)))
}

pub(super) fn traffic(reader: &Reader, shared: &Shared, question: &Question) -> Result<Result<Findings, Unanswered>> {
    let choose = |kind, coarsest| reader.choose(kind, question.during.clone(), coarsest);
    let (mut parts, ports) = (choose(Kind::Conversations, STEPS[2])?, choose(Kind::Ports, STEPS[2])?);
    let is_partial = parts.iter().chain(&ports).any(Part::is_partial) || !reader.is_whole();
    let Some(covered) = Part::covered(&parts) else { return Ok(Ok(Findings { is_partial, ..Findings::default() })) };

    // A series needs sums that fit into its steps. The totals can come from longer ones, if those have lost no detail.
    let fitting = question.step.and_then(|step| STEPS.into_iter().rfind(|sum| step % sum == 0));
    let fine = fitting.map(|coarsest| choose(Kind::Conversations, coarsest)).transpose()?.unwrap_or_default();
    if question.step.is_some() && parts.iter().any(Part::is_folded) {
        parts.clone_from(&fine);
    }
    let start = fine.iter().map(|part| part.spread_over().start).min().unwrap_or(covered.start);
    let steps = question.step.map_or(0..0, |step| steps_of(&(start..covered.end), step));
    let points = (steps.end - steps.start) as usize;
    if points > MOST_POINTS {
        return Ok(Err(Unanswered::TooFine(points)));
    }

    let mut groups =
        Groups { cells: Cells::new(question, shared), all: IndexMap::default(), known: HashMap::default() };
    let total = groups.add(reader, &parts)?;
    let end = question
        .wanted
        .end
        .min(question.wanted.start.saturating_add(MOST_POINTS.checked_div(points).unwrap_or(usize::MAX)));
    let (has_more, places) = (groups.all.len() > end, groups.largest(end));
    let places = places.get(question.wanted.start..).unwrap_or_default();
    let series = question.step.map(|step| groups.series(reader, &fine, places, step, steps.clone())).transpose()?;
    let group = |(&place, series)| {
        groups.all.get_index(place as usize).map(|(key, &count)| Group { key: key.clone(), count, series })
    };
    let series = series.into_iter().flatten().chain(std::iter::repeat_with(Vec::new));
    Ok(Ok(Findings {
        covered: Some(covered),
        total,
        unattributed: unattributed(reader, &ports, question)?,
        is_partial,
        groups: places.iter().zip(series).filter_map(group).collect(),
        has_more,
        first_step: steps.start,
    }))
}

/// The bytes of those of some flows for which they are known.
pub(super) fn flows(reader: &Reader, during: Range<i64>, ids: &[u64]) -> Result<std::collections::HashMap<u64, u64>> {
    let parts = reader.choose(Kind::Flows, during, STEPS[2])?;
    let mut bytes: std::collections::HashMap<u64, u64> = ids.iter().map(|&id| (id, 0)).collect();
    reader.totals(&parts, |key, count| {
        let sum = key::flow(key)?.and_then(|id| bytes.get_mut(&id));
        sum.into_iter().for_each(|sum| *sum = sum.saturating_add(count.unsigned().1));
        Ok(())
    })?;
    // A flow without a row has carried nothing, unless some flows were left out.
    let has_all = !parts.is_empty() && parts.iter().all(|part| !part.is_partial() && !part.is_folded());
    bytes.retain(|_, bytes| has_all || *bytes > 0);
    Ok(bytes)
}
