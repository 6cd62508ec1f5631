//! Shares equal values.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use hashbrown::HashTable;

/// Keeps one copy of each value that is in use.
#[derive(Debug, Default)]
pub(crate) struct Pool<T> {
    values: HashTable<Arc<T>>,
    hasher: foldhash::fast::RandomState,
    /// How many were in use when the unused ones were last dropped.
    used: usize,
}

impl<T: Hash> Pool<T> {
    /// Brings what sharing these values will touch into the processor's cache, if the pool is too large to stay there.
    /// `touch` has to read from a value.
    pub(crate) fn fetch(&self, values: impl Iterator<Item = T>, touch: impl Fn(&T) -> bool) {
        let hashes =
            Vec::from_iter(values.take_while(|_| self.values.len() > 10_000).map(|it| self.hasher.hash_one(it)));
        let places = Vec::from_iter(hashes.into_iter().map(|hash| self.values.iter_hash(hash).next()));
        let shared = Vec::from_iter(places.into_iter().flatten().map(Arc::as_ref));
        std::hint::black_box(shared.into_iter().filter(|&shared| touch(shared)).count());
    }

    pub(crate) fn share<Q: Hash + Eq + ToOwned<Owned = T> + ?Sized>(&mut self, value: &Q) -> Arc<T>
    where
        T: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(value);
        self.values.find(hash, |known| T::borrow(known) == value).cloned().unwrap_or_else(|| {
            if self.values.len() > self.used + self.used / 2 + 1024 {
                self.values.retain(|shared| Arc::strong_count(shared) > 1);
                self.used = self.values.len();
            }
            let shared = Arc::new(value.to_owned());
            self.values.insert_unique(hash, Arc::clone(&shared), |known| self.hasher.hash_one(known));
            shared
        })
    }
}
