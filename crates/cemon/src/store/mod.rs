//! History, in SQLite. Without a folder it is kept in memory, and less of it.

mod archive;
pub(crate) mod checkpoint;
pub(crate) mod events;
mod flow_log;
pub(crate) mod flows;
mod format;
pub(crate) mod hosts;
mod link_loads;
mod packing;
pub(crate) mod pairs;
mod previous_run;
mod retention;
mod rounds;
pub(crate) mod series;
pub(crate) mod slices;
mod write;
mod writer;

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};
use serde::Serialize;
use utoipa::ToSchema;

pub(crate) use self::archive::{Archive, Holding, Minute};
use self::format::OpenError;
pub(crate) use self::format::open_to_read;
pub(crate) use self::link_loads::Carried;
pub(crate) use self::packing::expand;
pub(crate) use self::previous_run::{PreviousRun, StoredTask};
pub(crate) use self::retention::Retention;
pub(crate) use self::rounds::{Absence, Round};
pub(crate) use self::write::Record;
use self::writer::{Order, Writer};
use crate::base::failure::{Doing, Failure};
use crate::base::{Clock, STEPS, locked};

/// Flows, or as much of other records, that may wait to be written. They take about 100 MB.
const QUEUE: usize = 200_000;

/// The connections that read a history on disk, so that a long question does not hold up the short ones.
const READERS: usize = 3;

type Database = Arc<Mutex<Connection>>;

fn millis(seconds: f64) -> i64 {
    (seconds * 1e3).round() as i64
}

fn seconds(millis: i64) -> f64 {
    millis as f64 / 1e3
}

/// The row of each step that a second belongs to. All three are added to at once, so that they always agree.
fn buckets(time: i64) -> [(i64, i64); 3] {
    STEPS.map(|step| (step, time - time % step))
}

fn mark(db: &Connection, name: &str) -> rusqlite::Result<i64> {
    db.prepare_cached("SELECT value FROM marks WHERE name = ?")?
        .query_row([name], |row| row.get(0))
        .optional()
        .map(Option::unwrap_or_default)
}

fn publication(step: i64) -> String {
    format!("published/{step}")
}

/// The id of the last slice of a step that has been sent to a cluster's archive.
pub(crate) fn published(db: &Connection, step: i64) -> rusqlite::Result<i64> {
    mark(db, &publication(step))
}

#[derive(Debug, Default)]
struct Shared {
    retention: Mutex<Retention>,
    queued: AtomicUsize,
    dropped: AtomicU64,
    bytes: AtomicU64,
    fault: Mutex<Option<String>>,
    last_slice_id: AtomicI64,
    unwritten: Mutex<slices::Unwritten>,
}

/// How the history is doing.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Health {
    /// Whether it is on disk, and so survives a restart.
    pub(crate) on_disk: bool,
    pub(crate) bytes: u64,
    /// Why it is not being written to disk, if it should be.
    pub(crate) fault: Option<String>,
    /// The records that were lost because too many were waiting.
    pub(crate) dropped: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Store {
    orders: mpsc::Sender<Order>,
    readers: Arc<[Database]>,
    shared: Arc<Shared>,
    /// The lock on the folder if the history is on disk. Otherwise the reason why it is not, if it should be.
    home: Result<Arc<std::fs::File>, Option<String>>,
}

impl Store {
    pub(crate) fn open(
        folder: Option<&Path>,
        retention: Retention,
        clock: Clock,
    ) -> Result<(Self, PreviousRun), Failure> {
        let shared = |connection| Arc::new(Mutex::new(connection));
        let readers = |folder| (0..READERS).map(|_| open_to_read(folder).map(shared)).collect::<Result<_, _>>();
        let on_disk =
            folder.map(|folder| Ok((format::lock(folder)?, format::open_to_write(folder)?, readers(folder)?)));
        let (home, db, readers) = match on_disk.transpose() {
            Ok(Some((lock, db, readers))) => (Ok(Arc::new(lock)), shared(db), readers),
            other @ (Ok(None) | Err(OpenError::Full(..))) => {
                let fault = other
                    .err()
                    .map(|error| format!("{error}. Monitoring goes on, with its history in memory until a restart"));
                fault.iter().for_each(|fault| tracing::error!("{fault}"));
                let db = shared(format::in_memory().doing("make a database in memory")?);
                (Err(fault), Arc::clone(&db), [db].into())
            }
            Err(error) => return Err(error.into()),
        };
        let name = folder
            .filter(|_| home.is_ok())
            .map_or("memory".to_owned(), |folder| folder.join(format::FILE).display().to_string());
        let previous_run =
            PreviousRun::read(&locked(&db), clock).doing(format_args!("read {name}, which may be damaged"))?;
        let (orders, received) = mpsc::channel();
        let shared = Arc::new(Shared { last_slice_id: previous_run.last_slice_id.into(), ..Shared::default() });
        let store = Self { orders, readers, shared, home };
        store.retain(retention);
        let writer = Writer { db, shared: Arc::clone(&store.shared), clock, name };
        std::thread::Builder::new()
            .name("store".to_owned())
            .spawn(move || writer.run(received))
            .doing("start the store")?;
        Ok((store, previous_run))
    }

    pub(crate) fn retain(&self, Retention { age, bytes }: Retention) {
        let most = if self.home.is_ok() { Retention { age, bytes } } else { Retention::IN_MEMORY };
        *locked(&self.shared.retention) = Retention { age: age.min(most.age), bytes: bytes.min(most.bytes) };
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        self.home.is_ok()
    }

    pub(crate) fn next_slice_id(&self) -> i64 {
        self.shared.last_slice_id.fetch_add(1, Relaxed) + 1
    }

    /// Queues a record, and never waits. Returns whether there was room for it.
    pub(crate) fn write(&self, record: Record) -> bool {
        record.each_slice(&mut |slice| locked(&self.shared.unwritten).add(Arc::clone(slice)));
        let is_vital = matches!(record, Record::Task(..) | Record::TaskEnded(_));
        let has_room = self.shared.queued.load(Relaxed) < QUEUE * if is_vital { 2 } else { 1 };
        if has_room {
            self.shared.queued.fetch_add(record.weight(), Relaxed);
            self.orders.send(Order::Write(record)).ok();
        } else if (self.shared.dropped.fetch_add(1, Relaxed) + 1).is_power_of_two() {
            tracing::warn!(
                count = self.shared.dropped.load(Relaxed),
                "records of the history are dropped, because too many wait to be written"
            );
        }
        has_room
    }

    /// Reads in one transaction, with a connection that is free if there is one.
    fn read_now<T>(&self, read: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        let free = self.readers.iter().find_map(|reader| reader.try_lock().ok());
        read(&*free.unwrap_or_else(|| locked(&self.readers[self.readers.len() - 1])).transaction()?)
    }

    /// Reads on a thread that may block.
    async fn read_apart<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Self) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let store = self.clone();
        let result = tokio::task::spawn_blocking(move || read(&store)).await;
        result.map_err(|error| error.to_string())?.map_err(|error| format!("cannot read the history: {error}"))
    }

    /// Reads in one transaction.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        self.read_apart(|store| store.read_now(read)).await
    }

    /// Reads slices, also those that wait to be written. While the database has a fault those alone may have to do.
    pub(crate) async fn read_slices<T: Send + 'static>(
        &self,
        read: impl Fn(&slices::Reader) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let read = move |store: &Self| {
            let unwritten = locked(&store.shared.unwritten).snapshot();
            match store.read_now(|db| read(&slices::Reader::new(Some(db), &unwritten))) {
                Err(_) if store.health().fault.is_some() => read(&slices::Reader::new(None, &unwritten)),
                result => result,
            }
        };
        self.read_apart(read).await
    }

    pub(crate) fn retention(&self) -> Retention {
        *locked(&self.shared.retention)
    }

    pub(crate) fn health(&self) -> Health {
        let fault = self.home.clone().err().flatten().or_else(|| locked(&self.shared.fault).clone());
        Health {
            on_disk: self.home.is_ok(),
            bytes: self.shared.bytes.load(Relaxed),
            fault,
            dropped: self.shared.dropped.load(Relaxed),
        }
    }

    /// Waits until what is queued has been written.
    pub(crate) fn close(&self) {
        let (done, closed) = mpsc::channel();
        self.orders.send(Order::Close(done)).ok();
        closed.recv_timeout(Duration::from_secs(30)).ok();
    }
}
