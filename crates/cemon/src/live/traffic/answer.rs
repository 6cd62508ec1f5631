//! Answers a question about traffic from the window.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cemon_core::Time;
use cemon_core::traffic::{Conversation, Count, Directory, Header, Host};
use foldhash::HashMap;
use indexmap::IndexMap;
use smallvec::{SmallVec, smallvec};

use super::dimension::{Cell, Dimension, cut, length_for};
use super::window::Slice;
use super::{State, Stored};

/// A port that seems idle is read only now and then. One that has not been read for longer than this has no counter to
/// compare with.
const PORT_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Debug, Clone)]
pub(crate) struct Question {
    pub(crate) during: Range<Time>,
    pub(crate) group_by: Vec<Dimension>,
    pub(crate) filters: Vec<(Dimension, Cell)>,
    /// The places of the groups that are wanted, the largest being 0.
    pub(crate) wanted: Range<usize>,
    /// The length of a series' steps, and how long before the start of the clock one began.
    pub(crate) step: Option<(Duration, Duration)>,
    pub(crate) instance: Arc<str>,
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
    pub(crate) covered: Option<Range<Time>>,
    /// All that the filters select, with each packet once.
    pub(crate) total: Count,
    pub(crate) unattributed: Option<i64>,
    pub(crate) is_partial: bool,
    pub(crate) groups: Vec<Group>,
    pub(crate) has_more: bool,
    /// The number of the series' first step, counted from the step that the clock starts in.
    pub(crate) first_step: u64,
}

type Key = SmallVec<[Cell; 2]>;

/// Works out the values of conversations. A host's names are looked up once.
struct Cells<'a> {
    question: &'a Question,
    directory: &'a Directory,
    names: HashMap<&'a Host, Vec<Arc<str>>>,
}

impl<'a> Cells<'a> {
    fn names(&mut self, host: &'a Host) -> &[Arc<str>] {
        self.names.entry(host).or_insert_with(|| self.directory.names(host).map(Arc::from).collect())
    }

    /// A conversation's values in a dimension. A packet has several links and switches, and one value of any other
    /// dimension.
    fn of(&mut self, it: &'a Conversation, dimension: Dimension) -> SmallVec<[Cell; 2]> {
        let (headers, route) = (&it.headers, &it.route);
        let mut cells: SmallVec<[Cell; 2]> = match dimension {
            Dimension::Link => route.links.iter().copied().map(Cell::Port).collect(),
            Dimension::Switch => route.switches.iter().copied().map(Cell::Switch).collect(),
            Dimension::Host(side) => self.names(&it.hosts[side]).iter().take(1).cloned().map(Cell::Text).collect(),
            Dimension::Address(side, None) => headers.address(side).map(Cell::Address).into_iter().collect(),
            Dimension::Address(side, Some(length)) => {
                let known = headers.prefix(side).filter(|&net| net.prefix_len() >= length_for(net, length));
                known.map(|net| Cell::Prefix(cut(net, Some(length)))).into_iter().collect()
            }
            Dimension::Mac(side) => headers.mac(side).map(Cell::Mac).into_iter().collect(),
            Dimension::Port(side) => {
                headers.get(Header::PORTS[side]).map(|it| Cell::Number(it as u16)).into_iter().collect()
            }
            Dimension::Protocol => {
                headers.get(Header::Protocol).map(|it| Cell::Protocol(it as u8)).into_iter().collect()
            }
            Dimension::Vlan => headers.vlan().map(Cell::Number).into_iter().collect(),
            Dimension::Ingress => route.ingress.map(Cell::Port).into_iter().collect(),
            Dimension::Instance => smallvec![Cell::Text(Arc::clone(&self.question.instance))],
            Dimension::Outcome => route.outcome.map(Cell::Outcome).into_iter().collect(),
        };
        cells.sort_unstable();
        cells.dedup();
        cells
    }

    fn meets(&mut self, it: &'a Conversation, (dimension, wanted): &(Dimension, Cell)) -> bool {
        match (*dimension, wanted) {
            (Dimension::Host(side), Cell::Text(name)) => self.names(&it.hosts[side]).contains(name),
            (Dimension::Address(side, _), Cell::Prefix(net)) => {
                it.headers.prefix(side).is_some_and(|own| net.contains(&own))
            }
            (Dimension::Ingress, Cell::Switch(dpid)) => it.route.ingress.is_some_and(|port| port.dpid == *dpid),
            (Dimension::Link, Cell::Port(port)) => it.route.links.contains(port),
            _ => self.of(it, *dimension).contains(wanted),
        }
    }

    /// The groups that a conversation is in. A repeat is in none for a link or switch that it does not have.
    fn keys(&mut self, stored: &'a Stored) -> SmallVec<[Key; 1]> {
        let (question, mut keys): (_, SmallVec<[Key; 1]>) = (self.question, smallvec![Key::new()]);
        for &dimension in &question.group_by {
            let mut cells = self.of(&stored.conversation, dimension);
            if is_place(dimension) {
                cells.retain(|cell| {
                    question.filters.iter().all(|(other, wanted)| *other != dimension || wanted == cell)
                });
            }
            if cells.is_empty() && !(stored.is_repeat && is_place(dimension)) {
                cells.push(Cell::Unknown);
            }
            let longer = |key: &Key, cell: &Cell| key.iter().chain([cell]).cloned().collect();
            keys = keys.iter().flat_map(|key| cells.iter().map(move |cell| longer(key, cell))).collect();
        }
        keys
    }
}

/// Whether one packet can have several values in this dimension. Only then do repeats count.
fn is_place(dimension: Dimension) -> bool {
    matches!(dimension, Dimension::Link | Dimension::Switch)
}

/// Spreads what a slice has counted over the steps that it touches, without losing a byte.
fn spread(series: &mut [Count], first: u64, (step, offset): (Duration, Duration), slice: &Slice, count: Count) {
    let [from, to] = [slice.from, slice.to].map(|time| (time - Time::ZERO + offset).as_micros() as i64);
    let (step, mut assigned) = (step.as_micros() as i64, Count::ZERO);
    for index in from.min(to - 1) / step..=(to - 1) / step {
        let so_far = count.share((index + 1) * step - from, to - from);
        if let Some(point) = (index as u64).checked_sub(first).and_then(|at| series.get_mut(at as usize)) {
            *point = point.plus(so_far.minus(assigned));
        }
        assigned = so_far;
    }
}

impl State {
    /// What a port's own counter has beyond all traffic that is known to have left by it.
    fn unattributed(&self, question: &Question, covered: &Range<Time>) -> Option<i64> {
        let link = question.filters.iter().find_map(|filter| match filter {
            (Dimension::Link, Cell::Port(port)) => Some(port),
            _ => None,
        })?;
        let polled = self.polled.get(link).filter(|read| covered.start - read.end < PORT_PATIENCE)?;
        let Some(key) = self.ports.keys.get_index_of(link) else { return Some(0) };
        // A busy port that is not read in every round is compared from one of its readings to another.
        let gap = polled.end - polled.start;
        let [from, to] = [covered.start, covered.end].map(|time| {
            let readings = self.ports.between(Time::ZERO, time).rev().take_while(|it| time - it.to < gap);
            let mut skipping = readings.filter(|it| (it.to - it.from) * 3 / 2 < gap);
            skipping.find(|it| it.samples.iter().any(|&(own, _)| own as usize == key)).map_or(time, |it| it.to)
        });
        let counted = self.ports.totals(self.ports.between(from, to))[key].bytes;
        let totals = self.rows.keys.iter().zip(self.rows.totals(self.rows.between(from, to)));
        let on_link = totals.filter(|(it, _)| it.conversation.route.links.contains(link));
        Some(on_link.fold(counted, |rest, (_, total)| rest.saturating_sub(total.bytes)).max(0))
    }

    pub(super) fn answer(&self, question: &Question) -> Findings {
        let Range { start, end } = question.during;
        let (slices, is_partial) =
            (self.rows.between(start, end), self.gaps.iter().any(|gap| start < gap.end && gap.start < end));
        let ends = slices.clone().map(|slice| slice.from).min().zip(slices.clone().next_back());
        let Some(covered) = ends.map(|(from, last)| from..last.to) else {
            return Findings { is_partial, ..Findings::default() };
        };

        let totals = self.rows.totals(slices.clone());
        let mut cells = Cells { question, directory: &self.directory, names: HashMap::default() };
        let is_at_place = question.filters.iter().any(|&(dimension, _)| is_place(dimension));
        let counts_repeats = is_at_place || question.group_by.iter().copied().any(is_place);
        let (mut groups, mut total) =
            (IndexMap::<Key, (Count, Vec<u32>), foldhash::fast::RandomState>::default(), Count::ZERO);
        for ((stored, &count), index) in self.rows.keys.iter().zip(&totals).zip(0..) {
            let is_left_out = count == Count::ZERO || stored.is_repeat && !counts_repeats;
            if is_left_out || !question.filters.iter().all(|filter| cells.meets(&stored.conversation, filter)) {
                continue;
            }
            total = if is_at_place || !stored.is_repeat { total.plus(count) } else { total };
            for key in cells.keys(stored) {
                let (sum, members) = groups.entry(key).or_default();
                *sum = sum.plus(count);
                members.extend(question.step.map(|_| index));
            }
        }
        groups.sort_unstable_by(|a, (first, _), b, (second, _)| {
            (Reverse(first.bytes), a).cmp(&(Reverse(second.bytes), b))
        });

        let has_more = groups.len() > question.wanted.end;
        let wanted = groups.into_iter().take(question.wanted.end).skip(question.wanted.start);
        let (mut groups, members): (Vec<_>, Vec<_>) =
            wanted.map(|(key, (count, members))| (Group { key, count, series: Vec::new() }, members)).unzip();
        let first_step = question.step.map_or(0, |step| add_series(&mut groups, &members, step, &covered, slices));
        let unattributed = self.unattributed(question, &covered);
        Findings { covered: Some(covered), total, unattributed, is_partial, groups, has_more, first_step }
    }
}

/// Gives each group its series, from the keys that are its `members`. Returns the number of the first step.
fn add_series<'a>(
    groups: &mut [Group],
    members: &[Vec<u32>],
    step: (Duration, Duration),
    covered: &Range<Time>,
    slices: impl Iterator<Item = &'a Slice>,
) -> u64 {
    let number = |since: Duration| ((since + step.1).as_micros() / step.0.as_micros()) as u64;
    let last = number((covered.end - Time::ZERO).saturating_sub(Duration::from_micros(1)));
    let (first, mut places) =
        (number(covered.start - Time::ZERO).min(last), HashMap::<u32, SmallVec<[usize; 1]>>::default());
    for (place, (group, members)) in groups.iter_mut().zip(members).enumerate() {
        group.series = vec![Count::ZERO; (last - first + 1) as usize];
        members.iter().for_each(|&key| places.entry(key).or_default().push(place));
    }
    for slice in slices {
        for (key, count) in &slice.samples {
            for &place in places.get(key).into_iter().flatten() {
                spread(&mut groups[place].series, first, step, slice, *count);
            }
        }
    }
    first
}
