//! Makes the lists and summaries of flows, rules and the network, off the engine's thread.
//!
//! The engine only copies: counters, the descriptions of flows that have changed, and slices of rules. Each copy is
//! short, and all together take a bounded share of its time. Selecting, summing and sorting are done here.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cemon_core::Engine;
use cemon_core::view::{Flow, Listing, Rank, Replica, Rule, RuleGroup, RuleGroups, RuleSelection, RuleSlice, Snapshot};
use tokio::sync::Semaphore;

use crate::base::locked;
use crate::driver::Handle;

/// Copies may take one part in so many of the engine's time, on the mean of about this long.
const SHARE: u32 = 4;
const MEAN_OF: Duration = Duration::from_secs(1);
/// The snapshots and sums of rules that are worked on at once.
const JOBS: usize = 2;
/// The most flows that the engine describes for one question.
const FEW: usize = 1_024;
/// How long the replica is kept while nobody asks for flows.
const UNUSED: Duration = Duration::from_secs(120);

/// Each method gives `None` if the daemon is stopping.
#[derive(Debug, Clone)]
pub(crate) struct ReadModel {
    engine: Handle,
    /// When the engine has had enough time for its own work to make another copy.
    rested: Arc<Mutex<Instant>>,
    /// With the time when it was last used.
    replica: Arc<tokio::sync::Mutex<Option<(Replica, Instant)>>>,
    jobs: Arc<Semaphore>,
}

/// When the next copy may be made, after one that took from `begun` to `ended`.
fn rested_after(rested: Instant, begun: Instant, ended: Instant) -> Instant {
    rested.max(begun.checked_sub(MEAN_OF).unwrap_or(begun)) + (ended - begun) * SHARE
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

impl ReadModel {
    pub(crate) fn new(engine: Handle) -> Self {
        let rested = Instant::now().checked_sub(MEAN_OF).unwrap_or_else(Instant::now);
        Self { engine, rested: Arc::new(rested.into()), replica: Arc::default(), jobs: Semaphore::new(JOBS).into() }
    }

    /// Has the engine make a copy, as soon as it has the time.
    pub(crate) async fn copy<T: Send + 'static>(
        &self,
        copy: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let (rested, until) = (Arc::clone(&self.rested), *locked(&self.rested));
        if until > Instant::now() {
            tokio::time::sleep_until(until.into()).await;
        }
        let timed = move |engine: &mut Engine| {
            let (begun, copied) = (Instant::now(), copy(engine));
            let mut rested = locked(&rested);
            *rested = rested_after(*rested, begun, Instant::now());
            copied
        };
        self.engine.ask(timed).await
    }

    /// Queries all flows as they are now.
    pub(crate) async fn query<T: Send + 'static>(
        &self,
        with_matrix: bool,
        query: impl FnOnce(Snapshot) -> T + Send + 'static,
    ) -> Option<T> {
        let job = Arc::clone(&self.jobs).acquire_owned().await.ok()?;
        let snapshot = self.snapshot(with_matrix).await?;
        blocking(move || (query(snapshot), job).0).await
    }

    /// The largest flows, and how many there are in all.
    ///
    /// Finding a few among all takes the engine one pass over the counters, as a copy of them would. So the page's most
    /// frequent question needs no replica.
    pub(crate) async fn top_flows(&self, listing: Listing, rank: Rank, limit: usize) -> Option<(Vec<Flow>, usize)> {
        if limit > FEW || listing != Listing::from(listing.state) {
            return self.query(false, move |flows| (flows.top_flows(&listing, rank, limit), flows.size())).await;
        }
        self.copy(move |engine| (engine.top_flows(&listing, rank, limit), engine.flow_counts().active as usize)).await
    }

    async fn snapshot(&self, with_matrix: bool) -> Option<Snapshot> {
        let mut kept = self.replica.lock().await;
        let mut replica = kept.take().map(|(replica, _)| replica).unwrap_or_default();
        loop {
            let cursor = replica.cursor();
            let update = self.copy(move |engine| engine.update_replica(cursor, with_matrix)).await?;
            let snapshot;
            (snapshot, replica) = blocking(move || (replica.apply(update), replica)).await?;
            if snapshot.is_some() {
                *kept = Some((replica, Instant::now()));
                return snapshot;
            }
        }
    }

    /// Frees the replica if nobody has asked for flows in a while.
    pub(crate) fn expire(&self) {
        if let Ok(mut kept) = self.replica.try_lock() {
            kept.take_if(|(_, used)| used.elapsed() >= UNUSED);
        }
    }

    async fn rule_slice(&self, selection: &RuleSelection, from: u32, most: usize) -> Option<RuleSlice> {
        let selection = selection.clone();
        self.copy(move |engine| engine.rule_slice(&selection, from, most)).await
    }

    /// Up to `limit` rules from position `from` on.
    pub(crate) async fn rules(&self, selection: &RuleSelection, from: u32, limit: usize) -> Option<Vec<Rule>> {
        let (mut rules, mut next) = (Vec::new(), Some(from));
        while let Some(from) = next.filter(|_| rules.len() < limit) {
            let slice = self.rule_slice(selection, from, limit - rules.len()).await?;
            rules.extend(slice.rules().take(limit - rules.len()));
            next = slice.next;
        }
        Some(rules)
    }

    pub(crate) async fn rule_groups(
        &self,
        selection: &RuleSelection,
        mut groups: RuleGroups,
    ) -> Option<Vec<RuleGroup>> {
        let (_job, mut next) = (self.jobs.acquire().await.ok()?, Some(0));
        while let Some(from) = next {
            let slice = self.rule_slice(selection, from, usize::MAX).await?;
            next = slice.next;
            groups = blocking(move || (groups.add(&slice), groups).1).await?;
        }
        blocking(move || groups.finish()).await
    }
}

#[test]
fn copies_without_pause_take_a_quarter_of_the_engines_time_after_a_first_burst() {
    let (start, copy) = (Instant::now() + MEAN_OF, Duration::from_millis(5));
    let (mut now, mut rested, mut ends) = (start, start - MEAN_OF, Vec::new());
    for _ in 0..600 {
        let begun = now.max(rested);
        now = begun + copy;
        rested = rested_after(rested, begun, now);
        ends.push(now - start);
    }
    assert_eq!(ends[59], copy * 60);
    assert_eq!(ends[599] - ends[99], copy * 500 * 4);
}
