//! Answers questions about traffic from the slices of the history. Times are milliseconds since 1970.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::Count;
use foldhash::{HashMap, HashSet};
use rusqlite::Result;
use smallvec::SmallVec;

use super::Shared;
use super::blend::{Blend, Figure, Origin};
use super::cells::Key;
use super::dimension::{Cell, Dimension};
use super::entries::{Entries, Purpose};
use super::scope::Scope;
use crate::base::{STEPS, Span};
use crate::store::slices::{Kind, Part, Reader, Weight, key};

/// The points of all series of one answer. With long series it has fewer groups than were wanted.
const MOST_POINTS: usize = 120_000;
/// What a link's counter has beyond its items is taken for a lack of sources once it is so many times their bytes.
const UNEXPLAINED: i64 = 4;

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
    /// In a cluster: which rows count here, and if not all groups are wanted, their [spelled](Cell::spelled) keys.
    pub(crate) scope: Scope,
    pub(crate) only: Option<Arc<HashSet<Key>>>,
}

impl Question {
    /// A question about the largest pairs of sender and receiver.
    pub(crate) fn of_pairs(during: Range<i64>, most: usize, instance: Arc<str>) -> Self {
        let group_by = vec![Dimension::Host(0), Dimension::Host(1)];
        let (filters, step, scope, only) = Default::default();
        Self { during, group_by, filters, wanted: 0..most, step, instance, scope, only }
    }

    /// Whether it asks what has come in at one port, or at each port of one instance. No two members can have those packets.
    pub(super) fn is_about_arrivals(&self) -> bool {
        self.filters.iter().any(|filter| match filter {
            (Dimension::Ingress, Cell::Port(_)) => true,
            (dimension, _) => *dimension == Dimension::Instance && self.group_by.contains(&Dimension::Ingress),
        })
    }

    /// Whether it is about a time that has not ended.
    pub(crate) fn is_now(&self) -> bool {
        self.during.end == Span::ALWAYS.millis().end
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
    pub(crate) is_estimate: bool,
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
    /// How many groups there are in all.
    pub(crate) all_groups: usize,
    /// The number of the series' first step, counted from 1970.
    pub(crate) first_step: i64,
    pub(crate) unknown: Option<Unknown>,
    /// Whether any source has seen traffic in the range, be it selected or not.
    pub(crate) has_rows: bool,
}

/// A dimension that no source has seen for most of the traffic, and the share of the bytes that it is unknown for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Unknown {
    pub(crate) dimension: Dimension,
    pub(crate) share: f64,
}

impl Findings {
    pub(crate) fn seconds(&self) -> f64 {
        self.covered.as_ref().map_or(0.0, |covered| (covered.end - covered.start) as f64 / 1e3)
    }
}

/// The places of the groups that a question is about.
fn chosen(blend: &Blend, question: &Question) -> Vec<u32> {
    let is_chosen = |key: &Key| {
        question.only.as_ref().is_none_or(|only| only.contains(&Key::from_iter(key.iter().map(Cell::spelled))))
    };
    blend.groups.keys().zip(0..).filter(|(key, _)| is_chosen(key)).map(|(_, place)| place).collect()
}

/// The places of the `most` largest of some groups, in order.
fn largest(blend: &Blend, mut places: Vec<u32>, most: usize) -> Vec<u32> {
    let rank = |&place: &u32| blend.groups.get_index(place as usize).map(|(key, it)| (Reverse(it.count.bytes), key));
    if most < places.len() {
        places.select_nth_unstable_by_key(most, rank);
        places.truncate(most);
    }
    places.sort_unstable_by_key(rank);
    places
}

/// The slices of each source that has some in the range, the conversations first, and those of the ports.
#[derive(Clone)]
struct Slices {
    sources: Vec<(Kind, Vec<Part>)>,
    ports: Vec<Part>,
}

impl Slices {
    fn choose(reader: &Reader, kinds: &[Kind], during: &Range<i64>, coarsest: i64) -> Result<Self> {
        let choose = |kind| reader.choose(kind, during.clone(), coarsest);
        let sources = kinds.iter().map(|&kind| Ok((kind, choose(kind)?))).collect::<Result<_>>()?;
        Ok(Self { sources, ports: choose(Kind::Ports)? })
    }

    fn parts(&self) -> impl Iterator<Item = &Part> + Clone {
        self.sources.iter().flat_map(|(_, parts)| parts)
    }
}

/// For each entry and counter: the series that it adds to, and with which weight.
type Shares = HashMap<Origin, SmallVec<[(u32, Weight); 2]>>;

/// The series of so many groups, over the steps with these numbers.
fn series(
    reader: &Reader,
    slices: &Slices,
    entries: &mut Entries,
    (groups, shares): (usize, &Shares),
    step: i64,
    steps: Range<i64>,
) -> Result<Vec<Vec<Count>>> {
    let mut all = vec![vec![Count::ZERO; (steps.end - steps.start) as usize]; groups];
    let mut add = |during, group: usize, sum| spread(&mut all[group], steps.start, step, during, sum);
    let of = |origins: &mut dyn Iterator<Item = Origin>| -> SmallVec<[_; 2]> {
        origins.filter_map(|origin| shares.get(&origin)).flatten().copied().collect()
    };
    for (source, (_, parts)) in slices.sources.iter().enumerate() {
        if shares.keys().any(|origin| matches!(origin, Origin::Entry((own, _)) if *own == source)) {
            let places =
                |key: &[u8]| Ok(of(&mut entries.of(source, key)?.0.into_iter().map(|it| Origin::Entry((source, it)))));
            reader.sums(parts, groups, places, &mut add)?;
        }
    }
    if shares.keys().any(|origin| matches!(origin, Origin::Counter(_))) {
        let places = |key: &[u8]| {
            let stratum = key::port(key)?.and_then(|port| entries.stratum_of(port, Purpose::default()));
            Ok(of(&mut stratum.into_iter().map(Origin::Counter)))
        };
        reader.sums(&slices.ports, groups, places, &mut add)?;
    }
    Ok(all)
}

/// The numbers of the steps that a time touches. One without length belongs to the step that it ends.
fn steps_of(during: &Range<i64>, step: i64) -> Range<i64> {
    during.start.min(during.end - 1) / (step * 1000)..(during.end - 1) / (step * 1000) + 1
}

/// The numbers of a series' steps over a time, and as many of the `wanted` groups as there are points for.
pub(crate) fn fitting_steps(
    during: Option<Range<i64>>,
    step: Option<i64>,
    Range { start, end }: Range<usize>,
) -> Result<(Range<i64>, Range<usize>), Unanswered> {
    let steps = during.zip(step).map_or(0..0, |(during, step)| steps_of(&during, step));
    let points = steps.end.saturating_sub(steps.start).max(0) as usize;
    if points > MOST_POINTS {
        return Err(Unanswered::TooFine(points));
    }
    Ok((steps, start..end.min(start.saturating_add(MOST_POINTS.checked_div(points).unwrap_or(usize::MAX)))))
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

/// What the counters of the ports have beyond the first source: for each stratum of a link, and for the `link` filter.
fn rests(
    reader: &Reader,
    ports: &[Part],
    question: &Question,
    entries: &mut Entries,
) -> Result<(HashMap<u32, Count>, Option<i64>)> {
    let (mut rests, mut of_filter) = (HashMap::<u32, Count>::default(), None);
    let link = question.filters.iter().find(|(dimension, _)| *dimension == Dimension::Link).map(|(_, port)| port);
    if link.is_some() || entries.sources.len() > 1 && question.group_by.contains(&Dimension::Link) {
        reader.totals(ports, |key, count| {
            let Some(port) = key::port(key)?.filter(|it| !question.scope.excludes(it.dpid)) else { return Ok(()) };
            if link == Some(&Cell::Port(port)) {
                of_filter = Some(count.bytes.saturating_add(of_filter.unwrap_or(0)));
            }
            for stratum in entries.purposes().filter_map(|purpose| entries.stratum_of(port, purpose)) {
                let rest = rests.entry(stratum).or_default();
                *rest = rest.plus(count);
            }
            Ok(())
        })?;
    }
    Ok((rests, of_filter))
}

/// The dimension of the packets that is unknown for most bytes, if it is for more than half.
fn unknown(blend: &Blend, dimensions: &[Dimension], unattributed: i64) -> Option<Unknown> {
    let of_packets = dimensions
        .iter()
        .zip(&blend.unseen)
        .filter(|(it, _)| it.is_of_ip() || matches!(it, Dimension::Host(_) | Dimension::Mac(_)));
    let (&dimension, &unseen) = of_packets.rev().max_by_key(|&(_, unseen)| unseen)?;
    // A counter is read at other moments than the sources, so a little is always unattributed.
    let unattributed = if unattributed > blend.accounted.saturating_mul(UNEXPLAINED) { unattributed } else { 0 };
    let share = unseen.saturating_add(unattributed) as f64 / blend.considered.saturating_add(unattributed) as f64;
    (share > 0.5).then_some(Unknown { dimension, share })
}

pub(super) fn traffic(reader: &Reader, shared: &Shared, question: &Question) -> Result<Result<Findings, Unanswered>> {
    let kinds = Vec::from_iter(Kind::all().filter(|kind| !matches!(kind, Kind::Ports | Kind::Flows)));
    let mut slices = Slices::choose(reader, &kinds, &question.during, STEPS[2])?;
    slices.sources.retain(|(kind, parts)| *kind == Kind::Conversations || !parts.is_empty());
    let kinds = Vec::from_iter(slices.sources.iter().map(|&(kind, _)| kind));
    let is_partial = slices.sources[0].1.iter().chain(&slices.ports).any(Part::is_partial) || !reader.is_whole();
    let Some(covered) = Part::covered(slices.parts()) else {
        return Ok(Ok(Findings { is_partial, ..Findings::default() }));
    };

    // A series needs sums that fit into its steps. The totals can come from longer ones, if those have lost no detail.
    let fitting = question.step.and_then(|step| STEPS.into_iter().rfind(|sum| step % sum == 0));
    let fine = fitting.map(|coarsest| Slices::choose(reader, &kinds, &question.during, coarsest)).transpose()?;
    if let Some(fine) = fine.as_ref().filter(|_| slices.parts().any(Part::is_folded)) {
        slices.sources.clone_from(&fine.sources);
    }
    let start = fine.iter().flat_map(Slices::parts).map(|part| part.spread_over().start).min().unwrap_or(covered.start);
    let (steps, mut wanted) = match fitting_steps(Some(start..covered.end), question.step, question.wanted.clone()) {
        Ok(fitting) => fitting,
        Err(why) => return Ok(Err(why)),
    };
    // The member that asks has made the groups fit its own steps, which can be one or two fewer.
    wanted.end =
        if question.only.is_some() { question.wanted.end.min(wanted.end.saturating_mul(3)) } else { wanted.end };

    let mut entries = Entries::new(question, shared, &kinds);
    slices.sources.iter().enumerate().try_for_each(|(source, (_, parts))| entries.add(reader, source, parts))?;
    let (rests, rest) = rests(reader, &slices.ports, question, &mut entries)?;
    let mut blend = Blend::new(question, &entries);
    (0..entries.strata.len() as u32).for_each(|stratum| blend.resolve(stratum, rests.get(&stratum).copied()));

    let (Range { start, end }, places) = (wanted, chosen(&blend, question));
    let all_groups = places.len();
    let places = largest(&blend, places, end).split_off(start.min(all_groups).min(end));
    let group = |&place: &u32| {
        let (key, &Figure { count, is_estimate }) = blend.groups.get_index(place as usize)?;
        Some(Group { key: key.clone(), count, is_estimate, series: Vec::new() })
    };
    let unattributed = rest.map(|rest| rest.saturating_add(blend.of_first).saturating_sub(blend.accounted).max(0));
    let used =
        || slices.sources.iter().zip(&blend.used).filter(|(_, is_used)| **is_used).flat_map(|((_, parts), _)| parts);
    let mut findings = Findings {
        covered: Some(covered),
        total: blend.total.count,
        unattributed,
        is_partial: is_partial || used().any(Part::is_partial),
        groups: places.iter().filter_map(group).collect(),
        has_more: all_groups > end,
        all_groups,
        first_step: steps.start,
        // What the history has dropped is not for lack of a source.
        unknown: unknown(&blend, &entries.shape.dimensions, unattributed.unwrap_or(0))
            .filter(|_| !used().any(Part::is_folded)),
        has_rows: entries.sources.iter().any(|source| source.has_rows()),
    };
    if let Some((step, fine)) = question.step.zip(fine) {
        let (ranks, mut shares): (HashMap<u32, u32>, _) =
            (places.iter().copied().zip(0..).collect(), Shares::default());
        for (origin, group, weight) in std::mem::take(&mut blend.shares) {
            ranks.get(&group).into_iter().for_each(|&rank| shares.entry(origin).or_default().push((rank, weight)));
        }
        let all = series(reader, &fine, &mut entries, (places.len(), &shares), step, steps)?;
        findings.groups.iter_mut().zip(all).for_each(|(group, series)| group.series = series);
    }
    Ok(Ok(findings))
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
