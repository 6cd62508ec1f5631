//! Follows packets from entry to entry: through recirculation, and over the cables between bridges.
//!
//! Each packet counts once, at its first entry, which tends to know who sent it. Later entries tell where it went.
//! One stage serves many first entries, so its counters have to be shared out among them:
//!
//! 1. Packets that fit only one entry took that one.
//! 2. An entry that only one bundle fits has counted that bundle's packets.
//! 3. Packets that fit only entries which do the same met with that effect.
//! 4. Of the rest, only what all alternatives have in common is known.
//!
//! A dump is no snapshot, so packets that the next stage has not shown yet wait for one more dump.

use std::sync::Arc;

use cemon_core::traffic::{Count, Headers, Observation};

use super::bundle::{Bundle, Stage};
use super::entry::Effect;
use super::overlaps::overlaps;
use super::table::Table;
use super::wiring::Wiring;
use crate::HashMap;

/// How often the first three rules are tried in turn at one stage.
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

/// A bundle at a stage, and the entries that it fits.
struct Claim {
    bundle: Bundle,
    fits: Vec<usize>,
}

/// Returns what the entries have counted since the last dump. `waiting` has the bundles that are left over.
pub(super) fn follow(wiring: &mut Wiring, table: &mut Table, waiting: &mut Vec<Bundle>) -> Vec<Observation> {
    let (stages, left, observations) = Default::default();
    let mut chains = Chains { wiring, table, stages, moving: std::mem::take(waiting), waiting: left, observations };
    chains.start();
    // Rule 2 holds only when all bundles have come to a stage, so it is kept for when rule 1 moves none.
    let mut stuck = Vec::new();
    while !chains.moving.is_empty() || !stuck.is_empty() {
        let is_stalled = chains.moving.is_empty();
        let mut by_stage = std::collections::BTreeMap::<Stage, Vec<Bundle>>::new();
        for bundle in std::mem::take(if is_stalled { &mut stuck } else { &mut chains.moving }) {
            bundle
                .pending
                .last()
                .map(|it| it.stage)
                .into_iter()
                .zip([bundle])
                .for_each(|(stage, bundle)| by_stage.entry(stage).or_default().push(bundle));
        }
        for (stage, bundles) in by_stage {
            stuck.extend(chains.share(stage, bundles, is_stalled));
        }
    }
    *waiting = chains.waiting;
    chains.observations
}

impl Chains<'_> {
    fn start(&mut self) {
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
                (true, 0) if self.moving.iter().all(|it| it.pending.last().is_none_or(|it| it.stage != (port, 0))) => {
                    entry.unspent.minus(entry.fresh)
                }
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

    /// What is true of all these entries, and whether they all do the same.
    fn common(&self, entries: &[usize]) -> Option<(Headers, Arc<Effect>, bool)> {
        let mut all = entries.iter().filter_map(|&index| self.entry(index));
        let (mut headers, first) = all.next()?;
        let mut common = Arc::clone(first);
        for (more, effect) in all {
            headers = headers.common(&more);
            if !Arc::ptr_eq(effect, first) {
                common = Arc::new(common.common(effect));
            }
        }
        let is_alike = !common.is_open || common == *first && entries.len() == 1;
        Some((headers, common, is_alike))
    }

    /// Has as much of a bundle take these entries as they have counted. Returns whether any did.
    fn spend(&mut self, bundle: &mut Bundle, entries: &[usize]) -> bool {
        let (grown, mut part) = (bundle.pending.last().map_or(0, |branch| branch.grown), Count::ZERO);
        let Some((headers, effect, _)) = self.common(entries) else { return false };
        for &index in entries {
            let unspent = &mut self.table.entries[index].unspent;
            let taken = bundle.count.min(unspent.grown(grown.saturating_neg(), unspent.packets)).max(Count::ZERO);
            *unspent = unspent.minus(taken.grown(grown, taken.packets)).max(Count::ZERO);
            (bundle.count, part) = (bundle.count.minus(taken), part.plus(taken));
        }
        if part != Count::ZERO {
            let mut moved = Bundle::clone(bundle);
            moved.count = part;
            moved.take(self.wiring, self.table, entries[0], &headers, &effect);
            self.pass_on(moved);
        }
        part != Count::ZERO
    }

    /// The entries that a bundle fits have not counted it.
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
            self.blend(bundles, &entries);
            return Vec::new();
        };
        let claim =
            |(bundle, places): (_, Vec<usize>)| Claim { bundle, fits: places.iter().map(|&at| entries[at]).collect() };
        let mut claims: Vec<_> = bundles.into_iter().zip(places).map(claim).collect();
        for _ in 0..TRIES {
            self.tidy(&mut claims);
            let has_moved = self.by_only_entry(&mut claims)
                || is_stalled && (self.by_only_bundle(&mut claims) || self.by_same_effect(&mut claims));
            if !has_moved {
                break;
            }
        }
        self.tidy(&mut claims);
        if !is_stalled {
            return claims.into_iter().map(|claim| claim.bundle).collect();
        }
        for (bundles, entries) in groups(claims) {
            self.blend(bundles, &entries);
        }
        Vec::new()
    }

    fn by_only_entry(&mut self, claims: &mut [Claim]) -> bool {
        let sure = claims.iter_mut().filter(|claim| claim.fits.len() == 1);
        sure.fold(false, |has_moved, claim| self.spend(&mut claim.bundle, &claim.fits) | has_moved)
    }

    fn by_only_bundle(&mut self, claims: &mut [Claim]) -> bool {
        let (mut claimants, mut has_moved) = (HashMap::<usize, u32>::default(), false);
        claims.iter().flat_map(|claim| &claim.fits).for_each(|&index| *claimants.entry(index).or_default() += 1);
        for Claim { bundle, fits } in claims {
            for index in fits.iter().filter(|index| claimants.get(index) == Some(&1)) {
                has_moved |= self.spend(bundle, &[*index]);
            }
        }
        has_moved
    }

    fn by_same_effect(&mut self, claims: &mut [Claim]) -> bool {
        let mut has_moved = false;
        for Claim { bundle, fits } in claims {
            has_moved |= self.common(fits).is_some_and(|(.., is_alike)| is_alike) && self.spend(bundle, fits);
        }
        has_moved
    }

    /// Rule 4. If the bundles differ in nothing that matters, they go on as one. Otherwise each ends here and keeps its
    /// hosts, and a repeat with what they have in common goes on, so that the links ahead have their bytes.
    fn blend(&mut self, bundles: Vec<Bundle>, entries: &[usize]) {
        let Some((first, rest)) = bundles.split_first() else { return };
        let mut merged = first.clone();
        rest.iter().for_each(|bundle| merged.merge(bundle));
        let all = || entries.iter().filter_map(|&index| self.entry(index));
        let keeps_address = bundles.iter().all(|it| it.entered.address(1) == merged.entered.address(1))
            || all().all(|(headers, _)| headers.address(1).is_some());
        let is_one = keeps_address && rest.iter().all(|bundle| bundle.has_same_hosts(first));
        let delivers = !entries.is_empty() && all().all(|(_, effect)| effect.surely_delivers());
        if !is_one {
            merged = merged.ahead();
            for mut bundle in bundles {
                bundle.lose(delivers);
                self.pass_on(bundle);
            }
        }
        for &index in entries {
            self.spend(&mut merged, &[index]);
        }
        if is_one {
            self.leave_over(merged);
        }
    }
}

/// Groups the bundles that share an entry, directly or through others, each group with its entries.
fn groups(claims: Vec<Claim>) -> Vec<(Vec<Bundle>, Vec<usize>)> {
    let mut claimants = HashMap::<usize, Vec<usize>>::default();
    for (at, claim) in claims.iter().enumerate() {
        claim.fits.iter().for_each(|&index| claimants.entry(index).or_default().push(at));
    }
    let (mut left, mut groups): (Vec<_>, _) = (claims.into_iter().map(Some).collect(), Vec::new());
    for start in 0..left.len() {
        let (mut queue, mut bundles, mut entries) = (vec![start], Vec::new(), Vec::new());
        while let Some(at) = queue.pop() {
            let Some(Claim { bundle, fits }) = left[at].take() else { continue };
            bundles.push(bundle);
            for (index, more) in fits.iter().filter_map(|index| claimants.remove_entry(index)) {
                entries.push(index);
                queue.extend(more);
            }
        }
        groups.extend((!bundles.is_empty()).then_some((bundles, entries)));
    }
    groups
}
