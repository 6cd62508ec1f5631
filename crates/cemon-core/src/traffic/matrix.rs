//! The traffic between pairs of hosts.
//!
//! Rules that could not be joined may count the same packets, so flows cannot simply be added up.
//! But the rules of one table never share a packet. So a pair's flows are added up table by table,
//! and the table that has seen most stands for the pair.

use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::base::{Count, KeyedMap, SwitchId, Time};
use crate::network::Network;
use crate::tracker::outline::{Outline, Point, batch_of};

/// Pairs that are kept. When there are more, the smaller half is forgotten.
const MOST_PAIRS: usize = 1_000_000;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Seen {
    pub(crate) count: Count,
    pub(crate) bps: Option<f64>,
}

impl Seen {
    pub(crate) fn plus(self, more: Self) -> Self {
        Self { count: self.count.plus(more.count), bps: self.bps.into_iter().chain(more.bps).reduce(|a, b| a + b) }
    }
}

/// Flows, added up for each point.
#[derive(Debug, Clone, Default)]
pub(crate) struct Views {
    sums: SmallVec<[(Point, Seen); 1]>,
    /// Where the flows enter and leave the network, by the latest flow for which that is known.
    pub(crate) edges: [Option<SwitchId>; 2],
}

impl Views {
    pub(crate) fn add(&mut self, flow: &Outline, seen: Seen) {
        self.add_at(&flow.points(), flow.edges, seen);
    }

    pub(crate) fn add_at(&mut self, points: &[Point], edges: [Option<SwitchId>; 2], seen: Seen) {
        self.edges = [0, 1].map(|end| edges[end].or(self.edges[end]));
        for &point in points {
            match self.sums.binary_search_by_key(&point, |&(known, _)| known) {
                Ok(index) => self.sums[index].1 = self.sums[index].1.plus(seen),
                Err(index) => self.sums.insert(index, (point, seen)),
            }
        }
    }

    pub(crate) fn counts(&self) -> impl Iterator<Item = (Point, Count)> + Clone {
        self.sums.iter().map(|&(point, seen)| (point, seen.count))
    }

    pub(crate) fn most(&self) -> Seen {
        let larger = |a: Seen, &(_, b): &(Point, Seen)| Seen {
            count: a.count.max(b.count),
            bps: a.bps.into_iter().chain(b.bps).reduce(f64::max),
        };
        self.sums.iter().fold(Seen::default(), larger)
    }
}

/// When switches started and when they went, as far as that is known. It is empty while none is gone.
#[derive(Debug, Clone, Default)]
pub(crate) struct Lives(Vec<(Option<Time>, Option<Time>)>);

impl Lives {
    pub(crate) fn of(network: &Network) -> Self {
        let has_gone = network.switches.iter().any(|switch| switch.is_gone);
        let lives = network.switches.iter().map(|switch| (switch.started, switch.is_gone.then_some(switch.since)));
        Self(lives.take_while(|_| has_gone).collect())
    }

    /// Like [`Views::most`], but a switch that started after another had gone has seen other packets, so they add up.
    pub(crate) fn most(&self, views: &Views) -> Seen {
        let mut most = views.most();
        let lives = views.sums.iter().filter_map(|&(point, seen)| Some((*self.0.get(point?.0 as usize)?, seen.count)));
        let mut lives: SmallVec<[_; 4]> = lives.collect();
        lives.sort_unstable_by_key(|&((started, _), _)| started);
        for index in 0..lives.len() {
            let ((started, _), own) = lives[index];
            let earlier = lives[..index].iter().filter(|((_, left), _)| left.is_some() && *left <= started);
            lives[index].1 = own.plus(earlier.fold(Count::ZERO, |most, &(_, count)| most.max(count)));
            most.count = most.count.max(lives[index].1);
        }
        most
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Matrix(KeyedMap<(IpAddr, IpAddr), Views>);

impl FromIterator<((IpAddr, IpAddr), Views)> for Matrix {
    fn from_iter<I: IntoIterator<Item = ((IpAddr, IpAddr), Views)>>(pairs: I) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl Matrix {
    /// Adds a flow, if its first rule names one source and one destination.
    pub(crate) fn add(&mut self, flow: &Outline, seen: Seen) {
        if let Some(hosts) = flow.hosts() {
            self.views(hosts).add(flow, seen);
        }
    }

    pub(crate) fn views(&mut self, hosts: (IpAddr, IpAddr)) -> &mut Views {
        self.0.entry(hosts).or_default()
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = ((IpAddr, IpAddr), &Views)> {
        self.0.iter().map(|(&pair, views)| (pair, views))
    }
}

/// A matrix in one piece for each batch of pairs. A copy shares the pieces until they change, so it is quickly made.
#[derive(Debug, Clone)]
pub(super) struct SharedMatrix {
    pieces: Vec<Arc<Matrix>>,
    len: usize,
}

impl Default for SharedMatrix {
    fn default() -> Self {
        Self { pieces: (0..=u8::MAX).map(|_| Arc::default()).collect(), len: 0 }
    }
}

impl SharedMatrix {
    pub(super) fn add(&mut self, flow: &Outline, seen: Seen) {
        if let Some(hosts) = flow.hosts() {
            self.add_at(hosts, &flow.points(), flow.edges, seen);
        }
    }

    pub(super) fn add_at(
        &mut self,
        hosts: (IpAddr, IpAddr),
        points: &[Point],
        edges: [Option<SwitchId>; 2],
        seen: Seen,
    ) {
        let piece = Arc::make_mut(&mut self.pieces[usize::from(batch_of(Some(hosts)))]);
        let views = piece.0.entry(hosts).or_insert_with(|| {
            self.len += 1;
            Views::default()
        });
        views.add_at(points, edges, seen);
        if self.len > MOST_PAIRS {
            let mut sizes: Vec<i64> = self.pairs().map(|(_, views)| views.most().count.bytes).collect();
            let median = *sizes.select_nth_unstable(MOST_PAIRS / 2).1;
            for piece in &mut self.pieces {
                Arc::make_mut(piece).0.retain(|_, views| views.most().count.bytes > median);
            }
            self.len = self.pieces.iter().map(|piece| piece.0.len()).sum();
        }
    }

    pub(super) fn contains(&self, hosts: (IpAddr, IpAddr)) -> bool {
        self.pieces[usize::from(batch_of(Some(hosts)))].0.contains_key(&hosts)
    }

    /// Takes out the pairs of some batches.
    pub(super) fn take(&mut self, is_due: impl Fn(u8) -> bool) -> Matrix {
        let due = (0..=u8::MAX).zip(&mut self.pieces).filter(|(batch, piece)| is_due(*batch) && !piece.0.is_empty());
        let taken: Matrix = due.flat_map(|(_, piece)| std::mem::take(Arc::make_mut(piece)).0).collect();
        self.len -= taken.0.len();
        taken
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = ((IpAddr, IpAddr), &Views)> {
        self.pieces.iter().flat_map(|piece| piece.pairs())
    }
}
