//! Follows packets from entry to entry: through recirculation, and over the cables between bridges.
//!
//! Each packet counts once, at its first entry, which tends to know who sent it. Later entries tell where it went.
//! One stage serves many first entries, so its counters have to be shared out among them:
//!
//! 1. Packets that fit only one entry took that one.
//! 2. An entry that only one bundle fits has counted that bundle's packets.
//! 3. Where the entries that some bundles share all do the same, those bundles met with that effect.
//! 4. Of the rest, only what all alternatives have in common is known.
//!
//! A dump is no snapshot, so packets that the next stage has not shown yet wait for one more dump.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cemon_core::traffic::{Count, Headers, Observation};

use super::bundle::{Bundle, Stage};
use super::entry::{Effect, Target};
use super::overlaps::overlaps;
use super::table::Table;
use super::wiring::Wiring;
use crate::HashMap;

/// How often the first two rules are tried in turn at one stage.
const TRIES: usize = 8;

pub(super) struct Chains<'a> {
    wiring: &'a mut Wiring,
    table: &'a mut Table,
    /// The entries that packets can come to from another, and that have counted some.
    stages: HashMap<Stage, Vec<usize>>,
    moving: Vec<Bundle>,
    waiting: Vec<Bundle>,
    observations: Vec<Observation>,
}

/// The bundles at each stage.
type Queues = BTreeMap<Stage, Vec<Bundle>>;

/// A bundle at a stage, and the entries that it fits.
struct Claim {
    bundle: Bundle,
    fits: Vec<usize>,
}

/// Returns what the entries have counted since the last dump. `waiting` has the bundles that are left over.
pub(super) fn follow(wiring: &mut Wiring, table: &mut Table, waiting: &mut Vec<Bundle>) -> Vec<Observation> {
    // A packet that made an entry is never counted there. So what is left over may take only the entries that it has
    // taken before, or else what no other packet claims.
    let (moving, unmatched) = std::mem::take(waiting).into_iter().partition(|bundle| !bundle.took.is_empty());
    let (stages, left, observations) = Default::default();
    let mut chains = Chains { wiring, table, stages, moving, waiting: left, observations };
    chains.start(&unmatched);
    chains.run();
    chains.moving = unmatched;
    chains.run();
    *waiting = chains.waiting;
    chains.observations
}

impl Chains<'_> {
    fn run(&mut self) {
        // Rule 2 holds only when all bundles have come to a stage, so the later rules wait until rule 1 moves none.
        let mut stuck = Queues::new();
        loop {
            let mut arrived = Queues::new();
            for bundle in std::mem::take(&mut self.moving) {
                let Some(stage) = bundle.pending.last().map(|branch| branch.stage) else { continue };
                arrived.entry(stage).or_default().push(bundle);
            }
            let is_stalled = arrived.is_empty();
            if is_stalled {
                let later = self.downstream(&stuck);
                // Cables can make a circle of stages, in which none is first.
                let is_circle = stuck.keys().all(|stage| later.contains(stage));
                (arrived, stuck) = stuck.into_iter().partition(|(stage, _)| is_circle || !later.contains(stage));
            }
            if arrived.is_empty() {
                break;
            }
            for (stage, bundles) in arrived {
                let left = self.share(stage, bundles, is_stalled);
                if !left.is_empty() {
                    stuck.entry(stage).or_default().extend(left);
                }
            }
        }
    }

    fn start(&mut self, unmatched: &[Bundle]) {
        let awaited: BTreeSet<_> =
            self.moving.iter().chain(unmatched).filter_map(|it| Some(it.pending.last()?.stage)).collect();
        let active: Vec<_> =
            self.table.entries.iter().filter(|(_, it)| it.unspent != Count::ZERO).map(|(at, _)| at).collect();
        self.observations.reserve(active.len());
        for index in active {
            let entry = &self.table.entries[index];
            let Some((key, effect)) = entry.understood() else { continue };
            let Some(port) = self.wiring.port((entry.datapath, key.in_port), key.tunnel.as_ref(), 0) else { continue };
            let is_later = key.recirculation != 0 || self.wiring.cable(port).is_some();
            // What came over a cable and no first entry has claimed in time still fills the links ahead.
            let count = match (is_later, key.recirculation) {
                (false, _) => entry.unspent,
                (true, 0) if !awaited.contains(&(port, 0)) => entry.unspent.minus(entry.fresh),
                _ => Count::ZERO,
            };
            if is_later {
                self.stages.entry((port, key.recirculation)).or_default().push(index);
            }
            if count != Count::ZERO {
                let (headers, effect) = (key.headers, Arc::clone(effect));
                let mut bundle = Bundle::entering(self.wiring, port, key.tunnel.as_ref(), count, is_later);
                self.table.entries[index].unspent = entry.unspent.minus(count);
                bundle.take(self.wiring, self.table, index, &headers, &effect);
                self.pass_on(bundle);
            }
        }
    }

    /// The stages that these bundles may still come to.
    fn downstream(&self, queues: &Queues) -> BTreeSet<Stage> {
        let behind = queues.values().flatten().flat_map(|bundle| bundle.pending.iter().rev().skip(1));
        let mut found: BTreeSet<_> = behind.map(|branch| branch.stage).collect();
        let mut open: Vec<_> = queues.keys().chain(&found).copied().collect();
        while let Some(stage) = open.pop() {
            for entry in self.stages.get(&stage).into_iter().flatten().map(|&index| &self.table.entries[index]) {
                let next =
                    entry.understood().into_iter().flat_map(|(_, effect)| &effect.sends).filter_map(|send| match send
                        .target
                    {
                        Target::Recirculation(id) => Some((stage.0, id)),
                        Target::Port(number) => {
                            Some((self.wiring.cable(self.wiring.port((entry.datapath, number), None, 1)?)?, 0))
                        }
                    });
                open.extend(next.filter(|&next| found.insert(next)));
            }
        }
        found
    }

    fn pass_on(&mut self, bundle: Bundle) {
        if bundle.pending.is_empty() {
            self.observations.extend(bundle.observation());
        } else {
            self.moving.push(bundle);
        }
    }

    fn entry(&self, index: usize) -> Option<(Headers, &Arc<Effect>)> {
        self.table.entries[index].understood().map(|(key, effect)| (key.headers, effect))
    }

    /// What all these entries do, if that is the same.
    fn same_effect(&self, entries: &[usize]) -> Option<Arc<Effect>> {
        let mut all = entries.iter().filter_map(|&index| self.entry(index)).map(|(_, effect)| effect);
        let first = Arc::clone(all.next()?);
        all.try_fold(first, |common, effect| match common == *effect {
            true => Some(common),
            false => Some(Arc::new(common.common(effect))).filter(|common| !common.is_open),
        })
    }

    /// Has `count` of a bundle's packets take one of these entries, which all have this effect.
    fn advance(&mut self, bundle: &mut Bundle, count: Count, entries: &[usize], effect: &Effect) {
        let headers = entries.iter().filter_map(|&index| Some(self.entry(index)?.0)).reduce(|a, b| a.common(&b));
        if let Some(headers) = headers.filter(|_| count != Count::ZERO) {
            let mut moved = bundle.clone();
            moved.count = count;
            bundle.took.extend_from_slice(entries);
            moved.take(self.wiring, self.table, entries[0], &headers, effect);
            self.pass_on(moved);
        }
    }

    /// Has as much of a bundle take an entry as that has counted. Returns whether any did.
    fn spend(&mut self, bundle: &mut Bundle, index: usize) -> bool {
        let Some(effect) = self.same_effect(&[index]) else { return false };
        let count = bundle.charge(&mut self.table.entries[index].unspent);
        self.advance(bundle, count, &[index], &effect);
        count != Count::ZERO
    }

    /// Handles a bundle that the entries which fit it have not counted. It waits for one more dump, and then its branch
    /// is given up.
    fn leave_over(&mut self, mut bundle: Bundle) {
        if bundle.count == Count::ZERO {
            return;
        }
        if std::mem::replace(&mut bundle.has_waited, true) {
            bundle.lose(false);
            self.pass_on(bundle);
        } else {
            self.waiting.push(bundle);
        }
    }

    /// Drops the entries that are used up, and the claims that are met or have no entry left.
    fn tidy(&mut self, claims: &mut Vec<Claim>) {
        for claim in claims.iter_mut() {
            claim.fits.retain(|&index| self.table.entries[index].unspent.packets > 0);
        }
        for claim in claims.extract_if(.., |claim| claim.fits.is_empty() || claim.bundle.count == Count::ZERO) {
            self.leave_over(claim.bundle);
        }
    }

    /// Shares out a stage's entries. Unless `is_stalled` it uses only rule 1, and returns the bundles that need another.
    fn share(&mut self, stage: Stage, bundles: Vec<Bundle>, is_stalled: bool) -> Vec<Bundle> {
        let entries = self.stages.get(&stage).cloned().unwrap_or_default();
        let theirs: Vec<_> =
            entries.iter().map(|&index| self.entry(index).map(|it| it.0).unwrap_or_default()).collect();
        let ours: Vec<_> =
            bundles.iter().map(|it| it.pending.last().map(|it| it.headers).unwrap_or_default()).collect();
        let Some(places) = overlaps(&ours, &theirs) else {
            self.blend(bundles.into_iter().map(|bundle| Claim { bundle, fits: Vec::new() }).collect(), &entries);
            return Vec::new();
        };
        let claim = |(mut bundle, places): (Bundle, Vec<usize>)| {
            let mut fits: Vec<_> = places.iter().map(|&at| entries[at]).collect();
            if bundle.has_waited && !bundle.took.is_empty() {
                bundle.took.sort_unstable();
                fits.retain(|index| bundle.took.binary_search(index).is_ok());
            }
            Claim { bundle, fits }
        };
        let mut claims: Vec<_> = bundles.into_iter().zip(places).map(claim).collect();
        for _ in 0..TRIES {
            self.tidy(&mut claims);
            if !(self.by_only_entry(&mut claims) || is_stalled && self.by_only_bundle(&mut claims)) {
                break;
            }
        }
        self.tidy(&mut claims);
        if !is_stalled {
            return claims.into_iter().map(|claim| claim.bundle).collect();
        }
        for (claims, entries) in groups(claims) {
            match self.same_effect(&entries) {
                Some(effect) => self.by_same_effect(claims, &entries, &effect),
                None => self.blend(claims, &entries),
            }
        }
        Vec::new()
    }

    fn by_only_entry(&mut self, claims: &mut [Claim]) -> bool {
        let sure = claims.iter_mut().filter(|claim| claim.fits.len() == 1);
        sure.fold(false, |has_moved, claim| self.spend(&mut claim.bundle, claim.fits[0]) | has_moved)
    }

    fn by_only_bundle(&mut self, claims: &mut [Claim]) -> bool {
        let (mut claimants, mut has_moved) = (HashMap::<usize, u32>::default(), false);
        claims.iter().flat_map(|claim| &claim.fits).for_each(|&index| *claimants.entry(index).or_default() += 1);
        for Claim { bundle, fits } in claims {
            for index in fits.iter().filter(|index| claimants.get(index) == Some(&1)) {
                has_moved |= self.spend(bundle, *index);
            }
        }
        has_moved
    }

    /// Rule 3. It does not matter which of the entries has counted which bundle.
    fn by_same_effect(&mut self, claims: Vec<Claim>, entries: &[usize], effect: &Effect) {
        let take = |sum: Count, &index: &usize| sum.plus(std::mem::take(&mut self.table.entries[index].unspent));
        let mut unspent = entries.iter().fold(Count::ZERO, take);
        for Claim { mut bundle, fits } in claims {
            let count = bundle.charge(&mut unspent);
            self.advance(&mut bundle, count, &fits, effect);
            self.leave_over(bundle);
        }
        for &index in entries {
            let entry = &mut self.table.entries[index];
            entry.unspent = unspent.min(entry.fresh);
            unspent = unspent.minus(entry.unspent);
        }
    }

    /// Rule 4. If the bundles differ in nothing that matters, they go on as one. Otherwise each ends here and keeps its
    /// hosts, and a repeat with what they have in common goes on, so that the links ahead have their bytes.
    fn blend(&mut self, claims: Vec<Claim>, entries: &[usize]) {
        let bundles = || claims.iter().map(|claim| &claim.bundle);
        let Some(first) = bundles().next() else { return };
        let mut merged = first.clone();
        bundles().skip(1).for_each(|bundle| merged.merge(bundle));
        let keeps_address = bundles().all(|it| it.entered.address(1) == merged.entered.address(1))
            || entries.iter().all(|&index| self.entry(index).is_some_and(|(headers, _)| headers.address(1).is_some()));
        let is_one = keeps_address && bundles().all(|bundle| bundle.has_same_hosts(first));
        if !is_one {
            merged = merged.ahead();
            for Claim { mut bundle, fits } in claims {
                let delivers = |&index: &usize| self.entry(index).is_some_and(|(_, effect)| effect.surely_delivers());
                bundle.lose(!fits.is_empty() && fits.iter().all(delivers));
                self.pass_on(bundle);
            }
        }
        for &index in entries {
            self.spend(&mut merged, index);
        }
        if is_one {
            self.leave_over(merged);
        }
    }
}

/// Groups the bundles that share an entry, directly or through others, each group with its entries.
fn groups(claims: Vec<Claim>) -> Vec<(Vec<Claim>, Vec<usize>)> {
    let mut claimants = HashMap::<usize, Vec<usize>>::default();
    for (at, claim) in claims.iter().enumerate() {
        claim.fits.iter().for_each(|&index| claimants.entry(index).or_default().push(at));
    }
    let (mut left, mut groups): (Vec<_>, _) = (claims.into_iter().map(Some).collect(), Vec::new());
    for start in 0..left.len() {
        let (mut queue, mut bundles, mut entries) = (vec![start], Vec::new(), Vec::new());
        while let Some(at) = queue.pop() {
            let Some(claim) = left[at].take() else { continue };
            for (index, more) in claim.fits.iter().filter_map(|index| claimants.remove_entry(index)) {
                entries.push(index);
                queue.extend(more);
            }
            bundles.push(claim);
        }
        groups.extend((!bundles.is_empty()).then_some((bundles, entries)));
    }
    groups
}
