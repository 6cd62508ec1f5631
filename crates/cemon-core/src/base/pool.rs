//! Shares equal values.

use std::hash::Hash;
use std::sync::Arc;

/// Keeps one copy of each value that is in use.
#[derive(Debug, Default)]
pub(crate) struct Pool<T> {
    values: std::collections::HashSet<Arc<T>, foldhash::fast::RandomState>,
    /// How many were in use when the unused ones were last dropped.
    used: usize,
}

impl<T: Eq + Hash + Clone> Pool<T> {
    pub(crate) fn share(&mut self, value: &T) -> Arc<T> {
        self.values.get(value).cloned().unwrap_or_else(|| {
            if self.values.len() > self.used + self.used / 2 + 1024 {
                self.values.retain(|shared| Arc::strong_count(shared) > 1);
                self.used = self.values.len();
            }
            let shared = Arc::new(value.clone());
            self.values.insert(Arc::clone(&shared));
            shared
        })
    }
}
