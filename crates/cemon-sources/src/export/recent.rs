//! A table of bounded size that forgets what has not been used for a while.

use std::hash::Hash;

use crate::HashMap;

/// An entry stays for at least `lifetime` after its last use, unless more than `most` others are used in that time.
#[derive(Debug)]
pub(super) struct Recent<K, V> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
    most: usize,
    lifetime: i64,
    rotated: i64,
}

impl<K: Hash + Eq, V: Default> Recent<K, V> {
    pub(super) fn new(most: usize, lifetime: i64) -> Self {
        Self { newer: HashMap::default(), older: HashMap::default(), most, lifetime, rotated: 0 }
    }

    fn rotate(&mut self) {
        std::mem::swap(&mut self.newer, &mut self.older);
        self.newer.clear();
    }

    pub(super) fn expire(&mut self, now: i64) {
        if now - self.rotated >= self.lifetime {
            self.rotated = now;
            self.rotate();
            self.newer.shrink_to(self.older.len());
        }
    }

    pub(super) fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    /// The value of a key, which is made if there is none.
    pub(super) fn entry(&mut self, key: K) -> &mut V {
        if self.newer.len() >= self.most {
            self.rotate();
        }
        self.newer.entry(key).or_insert_with_key(|key| self.older.remove(key).unwrap_or_default())
    }
}

#[test]
fn an_entry_goes_after_two_lifetimes_or_twice_the_most_others_unless_it_is_used() {
    let mut table = Recent::<u32, u32>::new(10, 100);
    (*table.entry(1), *table.entry(2)) = (5, 6);
    for now in [100, 200] {
        table.expire(now);
        *table.entry(1) += 1;
    }
    assert_eq!((table.get(&1), table.get(&2)), (Some(&7), None));
    (10..30).for_each(|key| _ = table.entry(key));
    assert!(table.get(&1).is_none() && table.newer.len() + table.older.len() <= 20);
}
