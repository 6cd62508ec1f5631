//! What the matrix has beside the present paths of the active flows.
//!
//! A flow's packets belong to the tables that it had when they passed. So when its path changes, its total so far is
//! *credited* to the old path, and only the rest goes to the new one.
//!
//! Two flows that are joined were last read at different times. What the next reading adds may already be credited to
//! the absorbed flow's tables, so it goes only to the tables that the kept flow had. Thus no table ever has more than
//! passed it, and the pair's figure, that of the table with the most, is whole.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::matrix::{Seen, SharedMatrix, Views};
use crate::base::{Count, HashMap, Time};
use crate::network::Network;
use crate::tracker::outline::{Outline, Point};
use crate::tracker::{FlowChange, FlowRef, PathChange, Tracker};

/// The only tables that get a flow's new packets, until its total has all that passed before `since`.
#[derive(Debug, Clone)]
struct Restriction {
    flow: FlowRef,
    points: SmallVec<[Point; 4]>,
    since: Time,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct PastPairs {
    /// What flows carried before they ended or changed their path, and what flow caches have seen.
    pub(super) matrix: SharedMatrix,
    /// For each active flow that has a part of its total in `matrix`, by its id: the total up to which it is credited.
    credited: HashMap<u64, Count>,
    /// How far the tables of absorbed rules were credited beyond the total of the flow that absorbed them, by its id.
    /// Should those rules be cut off again, their own counters show that much once more.
    leads: HashMap<u64, Count>,
    restrictions: HashMap<u64, Restriction>,
}

impl PastPairs {
    pub(crate) fn pairs(&self) -> impl Iterator<Item = ((IpAddr, IpAddr), &Views)> {
        self.matrix.pairs()
    }

    /// The part of a flow's total that is not credited yet, and the tables that it belongs to.
    pub(crate) fn uncredited(&self, flow: &Outline, total: Count) -> (Count, SmallVec<[Point; 4]>) {
        let mut points = flow.points();
        if let Some(restriction) = self.restrictions.get(&flow.id) {
            points.retain(|point| restriction.points.contains(point));
        }
        (total.minus(self.credited.get(&flow.id).copied().unwrap_or_default()).max(Count::ZERO), points)
    }

    fn credit(&mut self, flow: &Outline, total: Count) {
        let (count, points) = self.uncredited(flow, total);
        if let Some(hosts) = flow.hosts() {
            self.matrix.add_at(hosts, &points, flow.edges, Seen { count, bps: Some(0.0) });
        }
    }

    fn credit_so_far(&mut self, flow: &Outline, total: Count) {
        self.credit(flow, total);
        let credited = self.credited.entry(flow.id).or_default();
        *credited = credited.max(total);
    }

    pub(super) fn follow(&mut self, now: Time, change: &FlowChange) {
        match change {
            FlowChange::Joined { kept, absorbed } => self.join(now, kept, absorbed.as_deref()),
            FlowChange::Parted(change) => self.credit_so_far(&change.outline, change.total),
            &FlowChange::SplitOff { flow, parent, shift } => {
                let shift = shift.plus(self.leads.get(&parent).copied().unwrap_or_default());
                self.credited.extend(self.credited.get(&parent).map(|credited| (flow.id, credited.plus(shift))));
                let restriction = self.restrictions.get(&parent).cloned();
                self.restrictions.extend(restriction.map(|restriction| (flow.id, Restriction { flow, ..restriction })));
            }
            FlowChange::Ended(ending) => self.credit(&ending.description.outline, ending.counters.total),
            FlowChange::Removed { id, .. } => {
                _ = (self.credited.remove(id), self.leads.remove(id), self.restrictions.remove(id))
            }
            _ => {}
        }
    }

    fn join(&mut self, now: Time, kept: &PathChange, absorbed: Option<&PathChange>) {
        let has_past = |flow: &PathChange| flow.outline.hosts().is_some_and(|pair| self.matrix.contains(pair));
        // While nothing is credited all the tables can have the whole total. So the joins at the start take no memory.
        if !has_past(kept) && !absorbed.is_some_and(has_past) {
            return;
        }
        self.credit_so_far(&kept.outline, kept.total);
        if let Some(absorbed) = absorbed {
            self.credit_so_far(&absorbed.outline, absorbed.total);
            let of = |counts: &HashMap<u64, Count>, change: &PathChange| {
                counts.get(&change.flow.id).copied().unwrap_or_default()
            };
            let lead =
                of(&self.credited, absorbed).minus(absorbed.total.max(of(&self.credited, kept))).max(Count::ZERO);
            let lead = lead.plus(of(&self.leads, absorbed)).max(of(&self.leads, kept));
            self.leads.extend((lead != Count::ZERO).then_some((kept.flow.id, lead)));
            let (_, points) = self.uncredited(&kept.outline, kept.total);
            self.restrictions.insert(kept.flow.id, Restriction { flow: kept.flow, points, since: now });
        }
    }

    /// Lifts the restrictions of the flows that have been read since.
    pub(crate) fn lift_restrictions(&mut self, network: &Network, tracker: &Tracker) {
        let is_over = |it: &&Restriction| tracker.exists(it.flow) && tracker.has_counted_until(it.flow.slot, it.since);
        for flow in Vec::from_iter(self.restrictions.values().filter(is_over).map(|it| tracker.flow(it.flow.slot))) {
            self.credit_so_far(&tracker.outline(network, flow), flow.total());
            self.restrictions.remove(&flow.id);
        }
    }
}
