//! Keeps lists between requests, so that a list is built once for all its pages, and a large one once for many clients.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::time::Instant;

use crate::base::locked;

/// A list that takes no more items than this to build is built anew for each first page.
const LARGE: usize = 20_000;
/// A large list is renewed in the background when it is this old, or [`REST`] times as old as it took to build.
const RENEWED: Duration = Duration::from_millis(500);
const REST: u32 = 4;
/// The most that a long build counts for in that.
const LONGEST_BUILD: Duration = Duration::from_secs(1);
/// How much longer it is still served. After that a request waits for a new one.
const GRACE: Duration = Duration::from_millis(1_500);
/// How long a list waits for the request for its next page. None is kept for longer.
const KEPT: Duration = Duration::from_secs(6);
/// The most lists, and the most items in all but the newest two. An item takes up to 100 bytes.
const MOST_LISTS: usize = 64;
const MOST_ITEMS: usize = 2_000_000;

pub(crate) struct Built<L> {
    pub(crate) list: L,
    /// How many items it holds.
    pub(crate) size: usize,
    /// How many were looked at to build it. With 0 it is never served to another first page.
    pub(crate) work: usize,
}

impl<T> From<Vec<T>> for Built<Vec<T>> {
    fn from(list: Vec<T>) -> Self {
        Self { size: list.len(), work: list.len(), list }
    }
}

/// What tells a list from every other, and how many of its items are wanted at first if it is built only in part.
type Key = (String, usize);

#[derive(Clone)]
struct Entry {
    key: Key,
    /// The cursor of the page that it is kept for, or `None` for first pages.
    cursor: Option<String>,
    /// How many clients have been given that cursor, and have not come back with it.
    readers: u32,
    /// Tells this build from every other.
    serial: u64,
    list: Arc<dyn Any + Send + Sync>,
    size: usize,
    /// When its build began, and for a large list when it is to be renewed.
    begun: Instant,
    renewal: Option<Instant>,
    stored: Instant,
}

#[derive(Default)]
struct State {
    /// Oldest first.
    entries: Vec<Entry>,
    /// A list is built under the lock of its key.
    builds: HashMap<Key, Weak<tokio::sync::Mutex<()>>>,
    /// Lists that were begun before this are not served to first pages.
    outdated: Option<Instant>,
    last_serial: u64,
}

impl State {
    /// A client may ask for a later page with another limit than for its first.
    fn position(&self, key: &Key, cursor: Option<&str>) -> Option<usize> {
        let is_same = |other: &Key| other.0 == key.0 && (cursor.is_some() || other.1 == key.1);
        self.entries.iter().position(|entry| is_same(&entry.key) && entry.cursor.as_deref() == cursor)
    }

    fn latest(&self, key: &Key) -> Option<Entry> {
        self.position(key, None).map(|index| self.entries[index].clone()).filter(|it| Some(it.begun) >= self.outdated)
    }

    fn store(&mut self, entry: Entry) {
        let old = self.position(&entry.key, entry.cursor.as_deref()).map(|old| self.entries.remove(old));
        let readers = old.filter(|old| old.serial == entry.serial).map_or(0, |old| old.readers).saturating_add(1);
        self.entries.push(Entry { stored: Instant::now(), readers, ..entry });
        let items = |entries: &[Entry]| entries.iter().rev().skip(2).map(|entry| entry.size).sum::<usize>();
        while self.entries.len() > MOST_LISTS || items(&self.entries) > MOST_ITEMS {
            self.entries.remove(0);
        }
    }

    /// The list that is kept for a cursor. It goes when its last reader has come.
    fn continued(&mut self, key: &Key, cursor: &str) -> Option<Entry> {
        let index = self.position(key, Some(cursor))?;
        self.entries[index].readers -= 1;
        Some(if self.entries[index].readers == 0 { self.entries.remove(index) } else { self.entries[index].clone() })
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    fn build_lock(&mut self, key: &Key) -> Arc<tokio::sync::Mutex<()>> {
        self.builds.retain(|_, lock| lock.strong_count() > 0);
        self.builds.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            self.builds.insert(key.clone(), Arc::downgrade(&lock));
            lock
        })
    }
}

/// A list from the cache.
pub(crate) struct Kept<L> {
    list: Arc<L>,
    entry: Entry,
    cache: ListCache,
}

impl<L> std::ops::Deref for Kept<L> {
    type Target = L;

    fn deref(&self) -> &L {
        &self.list
    }
}

impl<L: Send + Sync + 'static> Kept<L> {
    /// Keeps the list for the page after a position, and returns that page's cursor. The same position in another build
    /// is another place, so the cursor names the build too.
    pub(crate) fn keep_after(self, position: Option<String>) -> Option<String> {
        let cursor = position.map(|position| format!("{position}~{}", self.entry.serial));
        self.keep_for(cursor.as_deref());
        cursor
    }

    /// Puts a longer list in its place, for this reader alone.
    pub(crate) fn replaced_by(self, Built { list, size, .. }: Built<L>) -> Self {
        let (list, serial) = (Arc::new(list), locked(&self.cache.0).next_serial());
        Self { entry: Entry { serial, list: Arc::clone(&list) as _, size, ..self.entry }, list, cache: self.cache }
    }

    /// Has the request for the page at this cursor answered from this same list.
    pub(crate) fn keep_for(self, cursor: Option<&str>) {
        if let Some(cursor) = cursor {
            locked(&self.cache.0).store(Entry { cursor: Some(cursor.to_owned()), ..self.entry });
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct ListCache(Arc<Mutex<State>>);

impl ListCache {
    /// The list for the page at a cursor. `build` is run only if need be.
    /// Gives `Ok(None)` if the daemon is stopping.
    pub(crate) async fn get<L: Send + Sync + 'static, E: Send + 'static>(
        &self,
        key: Key,
        cursor: Option<&str>,
        build: impl Future<Output = Result<Built<L>, E>> + Send + 'static,
    ) -> Result<Option<Kept<L>>, E> {
        let (asked, continued, latest, lock) = {
            let mut state = locked(&self.0);
            let continued = cursor.and_then(|cursor| state.continued(&key, cursor));
            (Instant::now(), continued, state.latest(&key), state.build_lock(&key))
        };
        let recent = latest.filter(|entry| entry.renewal.is_some_and(|renewal| asked < renewal + GRACE));
        // A build is a task of its own, so that a client that hangs up does not waste it.
        let entry = if let Some(entry) = continued.or(recent.clone()) {
            // It is renewed for the next first page also while its other pages are read.
            let is_due = recent.is_some_and(|recent| recent.renewal <= Some(asked));
            if let Some(building) = lock.try_lock_owned().ok().filter(|_| is_due) {
                tokio::spawn(self.clone().build(key, build, building));
            }
            Some(entry)
        } else {
            let building = lock.lock_owned().await;
            let built_meanwhile = locked(&self.0).latest(&key).filter(|entry| entry.begun > asked);
            match built_meanwhile {
                Some(entry) => Some(entry),
                None => tokio::spawn(self.clone().build(key, build, building)).await.ok().transpose()?,
            }
        };
        let kept =
            |entry: Entry| Some(Kept { list: Arc::clone(&entry.list).downcast().ok()?, entry, cache: self.clone() });
        Ok(entry.and_then(kept))
    }

    async fn build<L: Send + Sync + 'static, E>(
        self,
        key: Key,
        build: impl Future<Output = Result<Built<L>, E>>,
        _building: tokio::sync::OwnedMutexGuard<()>,
    ) -> Result<Entry, E> {
        let begun = Instant::now();
        let Built { list, size, work } = build.await?;
        let renewal = (work > LARGE).then(|| begun + RENEWED.max(begun.elapsed().min(LONGEST_BUILD) * REST));
        let mut state = locked(&self.0);
        let (list, serial) = (Arc::new(list), state.next_serial());
        let entry = Entry { key, cursor: None, readers: 0, serial, list, size, begun, renewal, stored: begun };
        state.store(entry.clone());
        Ok(entry)
    }

    /// Has every first page wait for a new list, because switches have just been read for it.
    pub(crate) fn outdate(&self) {
        locked(&self.0).outdated = Some(Instant::now());
    }

    /// Frees the lists that nobody has come back for.
    pub(crate) fn expire(&self) {
        locked(&self.0).entries.retain(|entry| entry.stored.elapsed() < KEPT);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use tokio::time::sleep;

    use super::*;

    const BUILD: Duration = Duration::from_millis(100);

    /// Each of its lists is the number of its build.
    #[derive(Clone, Default)]
    struct Lists(ListCache, Arc<AtomicU32>);

    impl Lists {
        /// The list for a page, and how long that took.
        async fn page(&self, key: &str, work: usize, cursors: [Option<&str>; 2]) -> (u32, Duration) {
            let (builds, asked) = (Arc::clone(&self.1), Instant::now());
            let build = async move {
                sleep(BUILD).await;
                Ok::<_, ()>(Built { list: builds.fetch_add(1, SeqCst) + 1, size: work, work })
            };
            let list = self.0.get((key.to_owned(), 0), cursors[0], build).await.unwrap().unwrap();
            let number = *list;
            list.keep_for(cursors[1]);
            (number, asked.elapsed())
        }

        async fn first(&self, work: usize) -> (u32, Duration) {
            self.page("list", work, [None; 2]).await
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_small_list_is_always_fresh_and_its_pages_are_of_one_build() {
        let lists = Lists::default();
        assert_eq!(lists.page("list", LARGE, [None, Some("a")]).await, (1, BUILD));
        assert_eq!(lists.first(LARGE).await, (2, BUILD));
        assert_eq!(lists.page("other", LARGE, [Some("a"), None]).await.0, 3);
        assert_eq!(lists.page("list", LARGE, [Some("a"), Some("b")]).await, (1, Duration::ZERO));
        // Whoever asks for the same later page again wants to see it change.
        assert_eq!(lists.page("list", LARGE, [Some("a"), None]).await.0, 4);
        sleep(KEPT).await;
        lists.0.expire();
        assert_eq!(lists.page("list", LARGE, [Some("b"), None]).await.0, 5);
    }

    #[tokio::test(start_paused = true)]
    async fn clients_at_one_position_each_go_on_in_their_own_list() {
        for work in [1, LARGE + 1] {
            let (lists, mut readers) = (Lists::default(), Vec::new());
            for number in 0..3 {
                let build = async move { Ok::<_, ()>(Built { list: number, size: work, work }) };
                let list = lists.0.get::<u32, _>(("list".to_owned(), 0), None, build).await.unwrap().unwrap();
                readers.push((*list, list.keep_after(Some("3".to_owned()))));
                sleep(BUILD).await;
            }
            sleep(RENEWED + GRACE).await;
            for (number, cursor) in readers {
                assert_eq!(lists.page("list", work, [cursor.as_deref(), None]).await, (number, Duration::ZERO));
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_large_list_is_renewed_in_the_background_and_is_never_served_old() {
        let lists = Lists::default();
        assert_eq!(lists.first(LARGE + 1).await, (1, BUILD));
        let mut numbers = Vec::new();
        for _ in 0..200 {
            let (number, waited) = lists.first(LARGE + 1).await;
            assert_eq!(waited, Duration::ZERO);
            numbers.push(number);
            sleep(Duration::from_millis(10)).await;
        }
        numbers.dedup();
        assert_eq!(numbers, [1, 2, 3, 4]);
        sleep(RENEWED + GRACE).await;
        assert_eq!(lists.first(LARGE + 1).await, (6, BUILD));
        lists.0.outdate();
        assert_eq!(lists.first(LARGE + 1).await, (7, BUILD));
    }

    #[tokio::test(start_paused = true)]
    async fn clients_that_come_during_a_build_share_the_next() {
        let lists = Lists::default();
        let late = || async {
            sleep(BUILD / 2).await;
            lists.first(1).await.0
        };
        assert_eq!(tokio::join!(async { lists.first(1).await.0 }, late(), late(), late()), (1, 2, 2, 2));
    }

    #[tokio::test(start_paused = true)]
    async fn the_lists_that_are_kept_are_bounded() {
        for (size, most) in [(1, MOST_LISTS), (MOST_ITEMS / 2, 4), (MOST_ITEMS * 2, 2)] {
            let lists = Lists::default();
            for key in 0..100 {
                lists.page(&key.to_string(), size, [None; 2]).await;
            }
            assert_eq!(locked(&lists.0.0).entries.len(), most);
        }
    }
}
