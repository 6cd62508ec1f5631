//! Remembers the entries from dump to dump, and works out what each has counted in between.
//!
//! An entry's counters start from zero whenever it is made anew, and one dump can list an entry twice or miss it.
//! Where it is not clear which has happened, the reading that counts less is taken.

use std::hash::BuildHasher;
use std::sync::Arc;

use cemon_core::traffic::Count;
use slab::Slab;

use super::entry::{Effect, Key};
use super::trace::Trace;
use crate::HashMap;

/// An entry that goes missing after standing still for this many dumps has expired, and was not just missed by a dump.
const IDLE_DUMPS: u64 = 3;
/// No packet is shorter than its Ethernet header.
const SHORTEST: i64 = 14;

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) datapath: usize,
    /// The entry's key and its effect. Each is `None` if it is not understood.
    pub(super) key: Option<Key>,
    effect: Option<Arc<Effect>>,
    actions_hash: u64,
    /// Hashes of its identity and its actions that are the same in every run.
    fingerprint: (u64, u16),
    /// What is true of all packets since the last dump, if its actions have changed meanwhile.
    mixed: Option<Arc<Effect>>,
    total: Count,
    /// What it has counted and no row has yet, and how much of that is from the latest dump.
    pub(super) unspent: Count,
    pub(super) fresh: Count,
    /// The dumps that first and last listed it, and in which it last grew.
    pub(super) born: u64,
    listed: u64,
    grown: u64,
    /// Whether what its key tells about hosts has been passed on.
    pub(super) is_noted: bool,
    /// Whether its way between bridges is not clear, and what the switch has said about that.
    pub(super) needs_trace: bool,
    pub(super) trace: Option<Box<Trace>>,
}

impl Entry {
    /// Its key and its effect on the packets that it has just counted.
    pub(super) fn understood(&self) -> Option<(&Key, &Arc<Effect>)> {
        self.key.as_ref().zip(self.mixed.as_ref().or(self.effect.as_ref()))
    }

    /// Whether these can be the counters that it had, some packets later.
    fn continues(&self, count: Count, dump: u64) -> bool {
        let has_expired = self.listed + 1 < dump && self.listed >= self.grown + IDLE_DUMPS;
        count == self.total || follows(self.total, count) && !has_expired
    }
}

/// Whether counters can have gone from one value to the other.
fn follows(before: Count, after: Count) -> bool {
    let added = after.minus(before);
    added == Count::ZERO || added.packets > 0 && added.bytes / SHORTEST >= added.packets
}

fn lasting_hash(bytes: &[u8]) -> u64 {
    siphasher::sip::SipHasher13::new().hash(bytes)
}

/// An entry as one run leaves it to the next: hashes of its identity and its actions, and its counters.
pub type SavedEntry = (u64, u16, Count);

#[derive(Debug, Default)]
pub(super) struct Table {
    pub(super) entries: Slab<Entry>,
    /// The entries' indices by the datapath, the thread, and the bytes of the key.
    places: HashMap<Box<[u8]>, usize>,
    identity: Vec<u8>,
    /// Most entries share their actions with others, so each list is decoded once.
    effects: HashMap<u64, Option<Arc<Effect>>>,
    /// The number of the dump that is under way.
    pub(super) dump: u64,
    /// The datapaths that have been dumped. What the entries of another have counted is history.
    known: Vec<usize>,
    /// Until the end of the first dump: the entries as an earlier run last saw them.
    earlier: Option<HashMap<u64, (u16, Count)>>,
    /// Entries that were not understood.
    pub(super) skipped: u64,
}

/// One entry as a dump lists it. The functions are called only for what has not been seen before.
pub(super) struct Listing<'a, K, E> {
    pub(super) datapath: usize,
    pub(super) identity: [&'a [u8]; 2],
    pub(super) count: Count,
    pub(super) actions: &'a [u8],
    pub(super) key: K,
    pub(super) effect: E,
}

impl Table {
    pub(super) fn record(&mut self, listing: Listing<impl FnOnce() -> Option<Key>, impl FnOnce() -> Option<Effect>>) {
        let Listing { datapath, identity, count, actions, key, effect } = listing;
        let (dump, actions_hash) = (self.dump, self.effects.hasher().hash_one(actions));
        self.identity.clear();
        [&[datapath as u8], identity[0], identity[1]].iter().for_each(|part| self.identity.extend_from_slice(part));
        let shared = || self.effects.entry(actions_hash).or_insert_with(|| effect().map(Arc::new)).clone();
        let Some(&place) = self.places.get(&*self.identity) else {
            let fingerprint = (lasting_hash(&self.identity[1..]), lasting_hash(actions) as u16);
            let counted = match self.earlier.as_ref().map(|earlier| earlier.get(&fingerprint.0)) {
                _ if self.known.contains(&datapath) => count,
                None => Count::ZERO,
                Some(Some(&(_, before))) if !follows(before, count) => count,
                // If its actions have changed, nothing says where its packets went.
                Some(Some(&(actions, _))) if actions != fingerprint.1 => Count::ZERO,
                Some(Some(&(_, before))) => count.minus(before),
                Some(None) => count,
            };
            let entry = Entry {
                datapath,
                key: key(),
                effect: shared(),
                actions_hash,
                fingerprint,
                mixed: None,
                total: count,
                unspent: counted,
                fresh: counted,
                born: if self.known.contains(&datapath) { dump } else { u64::MAX },
                listed: dump,
                grown: dump,
                is_noted: false,
                needs_trace: false,
                trace: None,
            };
            self.skipped += u64::from(entry.understood().is_none());
            self.places.insert(self.identity.as_slice().into(), self.entries.insert(entry));
            return;
        };
        let entry = &mut self.entries[place];
        let is_same = entry.continues(count, dump);
        if !is_same && entry.listed == dump {
            return;
        }
        if std::mem::replace(&mut entry.actions_hash, actions_hash) != actions_hash {
            let (new, old) = (shared(), entry.mixed.take().or(entry.effect.take()));
            let unknown = || Effect { is_open: true, ..Effect::default() };
            let mixed = new.as_ref().map(|new| old.map_or_else(unknown, |old| old.common(new)));
            self.skipped += u64::from(new.is_none());
            entry.fingerprint.1 = lasting_hash(actions) as u16;
            (entry.effect, entry.mixed, entry.trace) = (new, mixed.filter(|_| is_same).map(Arc::new), None);
        }
        let added = if is_same { count.minus(entry.total) } else { count };
        (entry.unspent, entry.fresh) = (entry.unspent.plus(added), entry.fresh.plus(added));
        (entry.total, entry.listed, entry.grown) = (count, dump, if added == Count::ZERO { entry.grown } else { dump });
    }

    pub(super) fn save(&self) -> Vec<SavedEntry> {
        self.entries.iter().map(|(_, entry)| (entry.fingerprint.0, entry.fingerprint.1, entry.total)).collect()
    }

    pub(super) fn restore(&mut self, entries: Vec<SavedEntry>) {
        self.earlier =
            Some(entries.into_iter().map(|(identity, actions, count)| (identity, (actions, count))).collect());
    }

    /// Forgets the entries of a datapath that has started anew. All that its new ones count is traffic.
    pub(super) fn restart(&mut self, datapath: usize) {
        self.forget(|entry| entry.datapath == datapath);
    }

    /// Forgets the entries of a datapath that has not been read for a while. What they show when next seen is history,
    /// and not new traffic.
    pub(super) fn abandon(&mut self, datapath: usize) {
        self.restart(datapath);
        self.known.retain(|&known| known != datapath);
    }

    fn forget(&mut self, is_gone: impl Fn(&Entry) -> bool) {
        let before = self.entries.len();
        self.entries.retain(|_, entry| !is_gone(entry));
        if self.entries.len() < before {
            self.places.retain(|_, place| self.entries.contains(*place));
            self.effects.retain(|_, effect| effect.as_ref().is_some_and(|effect| Arc::strong_count(effect) > 1));
        }
    }

    /// Ends a dump that has listed these datapaths in full. What is still unspent may be spent in the next, and no later.
    pub(super) fn finish(&mut self, whole: &[usize]) {
        let (dump, mut missing, mut present) = (self.dump, 0, 0);
        for (_, entry) in &mut self.entries {
            (entry.unspent, entry.mixed) = (entry.unspent.min(std::mem::take(&mut entry.fresh)), None);
            missing += usize::from(entry.listed + 1 == dump);
            present += usize::from(entry.listed == dump && entry.born != dump);
        }
        // A dump misses an entry now and then. If it misses most of them, the cache has been purged.
        let patience = u64::from(missing <= present);
        self.forget(|entry| whole.contains(&entry.datapath) && entry.listed + patience < dump);
        self.known.extend(whole.iter().filter(|datapath| !self.known.contains(datapath)).collect::<Vec<_>>());
        (self.dump, self.earlier) = (self.dump + 1, None);
    }
}
