//! What the key-value store says about the instances, and what follows from that. The store orders all writes, and
//! refuses one that was based on an old value; no clocks are compared.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use cemon_core::cluster::{Duty, Standing};
use cemon_openflow::Dpid;
use serde::{Deserialize, Serialize};

/// An instance or a lease is given up when it has not been renewed for this long while the store was reachable.
pub(super) const LIFE: Duration = Duration::from_secs(4);
/// After this long, a heartbeat of every live instance has arrived.
const ALL_HEARD_AFTER: Duration = Duration::from_millis(1_200);

/// An instance's value, under `member.ID`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub(super) name: String,
    /// What instances must have in common to work together.
    pub(super) settings: String,
    /// The switches that answer it, and their hops.
    pub(super) reach: Vec<(u64, u32)>,
}

/// The value of `lease`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Lease {
    pub(super) holder: String,
    pub(super) generation: u64,
    pub(super) settings: String,
}

/// The value of `assignment`: for each instance's id, its switches and their hops.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Assignment {
    pub(super) generation: u64,
    pub(super) shares: BTreeMap<String, Vec<(u64, u32)>>,
}

#[derive(Debug)]
pub(super) struct Election {
    pub(super) id: String,
    pub(super) settings: String,
    /// Whether this instance takes part, or only looks on, and whether it is a controller.
    pub(super) takes_part: bool,
    pub(super) routes: bool,
    pub(super) members: BTreeMap<String, (Instant, Heartbeat)>,
    /// The lease, unless it was given back; its revision; and when that was first seen.
    pub(super) lease: Option<Lease>,
    pub(super) revision: u64,
    renewed: Instant,
    pub(super) assignment: Assignment,
    /// Since when the store has been reachable without a break.
    since: Instant,
    generation: u64,
}

impl Election {
    pub(super) fn new(now: Instant, id: String, settings: String) -> Self {
        let (takes_part, routes, members, lease, revision, assignment, generation) = Default::default();
        Self {
            id,
            settings,
            takes_part,
            routes,
            members,
            lease,
            revision,
            renewed: now,
            assignment,
            since: now,
            generation,
        }
    }

    /// Starts the clocks anew after a break. The store may be a new one, whose revisions start again.
    pub(super) fn resume(&mut self, now: Instant) {
        (self.since, self.revision) = (now, 0);
    }

    pub(super) fn see_lease(&mut self, now: Instant, revision: u64, lease: Option<Lease>) {
        if revision >= self.revision {
            self.generation = self.generation.max(lease.as_ref().map_or(0, |lease| lease.generation));
            (self.lease, self.revision, self.renewed) = (lease, revision, now);
        }
    }

    /// Takes an assignment unless its generation is old: a planner that has been replaced may still have sent one.
    pub(super) fn see_assignment(&mut self, assignment: Assignment) {
        if assignment.generation >= self.assignment.generation {
            self.assignment = assignment;
        }
    }

    pub(super) fn leads(&self) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.holder == self.id)
    }

    /// The planner's settings, if they are not this instance's.
    pub(super) fn mismatch(&self) -> Option<&str> {
        self.lease.as_ref().map(|lease| lease.settings.as_str()).filter(|theirs| *theirs != self.settings)
    }

    /// The lease to write, if this instance holds it or it is free. A new generation is the wall clock's milliseconds,
    /// so that it is also above those of a store that was lost. `outranked` is a generation that a switch prefers.
    pub(super) fn bid(&self, now: Instant, wall: u64, outranked: Option<u64>) -> Option<Lease> {
        let is_free = self.lease.is_none() || now - self.renewed.max(self.since) >= LIFE;
        let newer = wall.max(self.generation.max(outranked.unwrap_or(0)).saturating_add(1));
        let generation = if self.leads() && outranked.is_none() { self.generation } else { newer };
        (self.leads() || is_free).then(|| Lease {
            holder: self.id.clone(),
            generation,
            settings: self.settings.clone(),
        })
    }

    pub(super) fn forget_the_silent(&mut self, now: Instant) {
        self.members.retain(|_, (heard, _)| now - self.since.max(*heard) < LIFE);
    }

    /// Assigns each switch to its nearest live instance. Ties are broken by a hash, so that few switches move when an
    /// instance goes.
    pub(super) fn assign(&self, now: Instant) -> Option<Assignment> {
        let mut nearest = BTreeMap::new();
        for (id, (_, beat)) in self.members.iter().filter(|(_, (_, beat))| beat.settings == self.settings) {
            for &(dpid, hops) in &beat.reach {
                let rank = (hops, BuildHasherDefault::<DefaultHasher>::default().hash_one((dpid, &beat.name)), id);
                nearest.entry(dpid).and_modify(|best| *best = rank.min(*best)).or_insert(rank);
            }
        }
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        nearest.into_iter().for_each(|(dpid, (hops, _, id))| shares.entry(id.clone()).or_default().push((dpid, hops)));
        (self.leads() && now - self.since >= ALL_HEARD_AFTER)
            .then_some(Assignment { generation: self.generation, shares })
    }

    /// Whether any switch answers any of the instances.
    pub(super) fn has_switches(&self) -> bool {
        self.members.values().any(|(_, beat)| !beat.reach.is_empty())
    }

    /// Whether the planner lacks most of this instance's switches, so that its plan is of no use here.
    fn is_apart_from_planner(&self) -> bool {
        let reach = |id: &String| Some(&self.members.get(id)?.1.reach);
        let both = reach(&self.id).zip(self.lease.as_ref().and_then(|lease| reach(&lease.holder)));
        both.is_some_and(|(own, theirs)| {
            let theirs = HashSet::<u64>::from_iter(theirs.iter().map(|&(dpid, _)| dpid));
            own.iter().filter(|(dpid, _)| theirs.contains(dpid)).count() * 2 < own.len()
        })
    }

    pub(super) fn standing(&self) -> Standing {
        if !self.takes_part {
            return Standing::default();
        }
        let shares = self.assignment.shares.iter().filter(|_| self.mismatch().is_none());
        let duties = shares.flat_map(|(id, switches)| {
            switches
                .iter()
                .map(move |&(dpid, hops)| (Dpid(dpid), Duty { is_mine: *id == self.id, hops: hops.clamp(1, 10_000) }))
        });
        let plans_alone = self.mismatch().is_some() || !self.routes && self.is_apart_from_planner();
        let generation = if plans_alone { 0 } else { self.generation };
        Standing { leads: self.leads(), generation, duties: duties.collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lease(holder: &str, generation: u64) -> Option<Lease> {
        Some(Lease { holder: holder.to_owned(), generation, settings: String::new() })
    }

    #[test]
    fn a_lease_runs_out_only_while_the_store_is_heard_and_the_next_generation_is_higher() {
        let start = Instant::now();
        let mut election = Election::new(start, "b".to_owned(), String::new());
        election.see_lease(start, 7, lease("a", 900));
        assert_eq!(election.bid(start + LIFE / 2, 500, None), None);
        election.resume(start + LIFE);
        assert_eq!(election.bid(start + LIFE * 3 / 2, 500, None), None);
        assert_eq!(election.bid(start + LIFE * 2, 500, None), lease("b", 901));
        election.see_lease(start, 8, lease("b", 901));
        election.see_lease(start, 7, lease("a", 900));
        assert_eq!(election.bid(start, 2_000, None), lease("b", 901));
        assert_eq!(election.bid(start, 2_000, Some(5_000)), lease("b", 5_001));
    }

    #[test]
    fn a_switch_goes_to_its_nearest_live_instance_and_a_former_planner_changes_nothing() {
        let start = Instant::now();
        let mut election = Election::new(start, "a".to_owned(), String::new());
        election.takes_part = true;
        election.see_lease(start, 1, lease("a", 9));
        for (id, heard, reach) in
            [("a", start + LIFE, vec![(1, 1), (2, 3)]), ("b", start, vec![(1, 2), (2, 1), (3, 1)])]
        {
            election
                .members
                .insert(id.to_owned(), (heard, Heartbeat { name: id.to_owned(), settings: String::new(), reach }));
        }
        assert_eq!(election.assign(start), None);
        let shares =
            |election: &Election| election.assign(start + LIFE).unwrap().shares.into_values().collect::<Vec<_>>();
        assert_eq!(shares(&election), [vec![(1, 1)], vec![(2, 1), (3, 1)]]);
        election.forget_the_silent(start + LIFE);
        assert_eq!(shares(&election), [vec![(1, 1), (2, 3)]]);
        election.see_assignment(election.assign(start + LIFE).unwrap());
        election.see_assignment(Assignment { generation: 8, shares: BTreeMap::new() });
        assert_eq!(election.standing().duties[&Dpid(2)], Duty { is_mine: true, hops: 3 });
    }
}
