//! Traffic by interval: it goes into the history on a thread of its own, and questions are answered from there.

mod answer;
mod archive;
mod blend;
mod cells;
mod dimension;
mod entries;
mod exported;
mod hosts;
mod intake;
mod ports;
mod scope;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};

use cemon_core::traffic::{Directory, Outcome};
use tokio::sync::{Semaphore, oneshot};

pub(crate) use self::answer::{Findings, Group, Question, Unanswered, Unknown, fitting_steps};
pub(crate) use self::archive::GAP;
pub(crate) use self::dimension::{Cell, Dimension, OUTCOMES};
pub(crate) use self::exported::Exported;
pub(crate) use self::hosts::NamedHost;
use self::intake::Intake;
pub(crate) use self::intake::{Counts, Readings};
pub(crate) use self::scope::{Borders, Claim, Homes, Scope, Verdict};
use crate::base::{Clock, locked};
use crate::store::{PreviousRun, Store};

/// The questions that are worked on at once.
const QUESTIONS: usize = 3;
/// The readings that may wait for the thread. Further ones are lost, and their time is marked as missing.
const QUEUE: usize = 64;

#[derive(Debug, Default)]
struct Shared {
    directory: Mutex<Directory>,
    hosts: Mutex<hosts::Hosts>,
    /// All bytes since the start, by their outcome.
    bytes: Mutex<HashMap<Option<Outcome>, u64>>,
    /// Whether readings have been lost since the last round.
    has_lost: AtomicBool,
    /// Whether the engine has yet to hear that a checkpoint has been lost.
    lacks_flows: AtomicBool,
}

enum Order {
    Take(Box<Readings>, Directory),
    /// Answer when all that came before has been taken.
    Confirm(oneshot::Sender<()>),
}

#[derive(Debug, Clone)]
pub(crate) struct TrafficHistory {
    orders: mpsc::SyncSender<Order>,
    store: Store,
    shared: Arc<Shared>,
    turns: Arc<Semaphore>,
}

impl TrafficHistory {
    pub(crate) fn start(
        store: Store,
        clock: Clock,
        directory: Directory,
        previous: &mut PreviousRun,
    ) -> std::io::Result<Self> {
        let (orders, received) = mpsc::sync_channel(QUEUE);
        let hosts = hosts::Hosts::new(std::mem::take(&mut previous.hosts)).into();
        let shared = Arc::new(Shared { hosts, directory: directory.into(), ..Shared::default() });
        let mut intake = Intake::new(store.clone(), clock, Arc::clone(&shared), previous);
        std::thread::Builder::new().name("traffic".to_owned()).spawn(move || {
            for order in received {
                match order {
                    Order::Take(readings, directory) => intake.take(*readings, directory),
                    Order::Confirm(done) => _ = done.send(()),
                }
            }
        })?;
        Ok(Self { orders, store, shared, turns: Semaphore::new(QUESTIONS).into() })
    }

    /// Queues readings, and never waits.
    pub(crate) fn add(&self, readings: Readings, directory: &Directory) {
        if self.orders.try_send(Order::Take(Box::new(readings), directory.clone())).is_err() {
            self.shared.has_lost.store(true, Relaxed);
        }
    }

    /// Whether a checkpoint has been lost since the last call.
    pub(crate) fn take_lost_checkpoint(&self) -> bool {
        self.shared.lacks_flows.swap(false, Relaxed)
    }

    /// Waits until the readings so far have been handed to the store. It must not be called from the runtime.
    pub(crate) fn flush(&self) {
        let (done, confirmed) = oneshot::channel();
        self.orders.send(Order::Confirm(done)).ok();
        confirmed.blocking_recv().ok();
    }

    /// Like [`flush`](Self::flush), for the runtime. It does not wait for room in the queue.
    pub(crate) async fn flushed(&self) {
        let (done, confirmed) = oneshot::channel();
        self.orders.try_send(Order::Confirm(done)).ok();
        confirmed.await.ok();
    }

    pub(crate) async fn answer(&self, question: Question) -> Result<Findings, Unanswered> {
        let (turn, shared) = (Arc::clone(&self.turns).acquire_owned().await, Arc::clone(&self.shared));
        let answer =
            move |reader: &crate::store::slices::Reader| (answer::traffic(reader, &shared, &question), &turn).0;
        self.store.read_slices(answer).await.map_err(Unanswered::Unreadable)?
    }

    /// What each of these flows has carried in a range of milliseconds since 1970, as far as that is known.
    pub(crate) async fn of_flows(&self, during: Range<i64>, ids: Vec<u64>) -> Result<HashMap<u64, u64>, String> {
        self.store.read_slices(move |reader| answer::flows(reader, during.clone(), &ids)).await
    }

    /// The hosts that have had traffic or have a port, by name. It takes a while if there are many.
    pub(crate) fn hosts(&self) -> Vec<NamedHost> {
        let (directory, hosts) = (locked(&self.shared.directory).clone(), locked(&self.shared.hosts).all());
        hosts::by_name(&directory, hosts)
    }

    /// All bytes since the start, by their outcome.
    pub(crate) fn bytes(&self) -> HashMap<Option<Outcome>, u64> {
        locked(&self.shared.bytes).clone()
    }
}
