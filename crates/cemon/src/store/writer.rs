//! The thread that writes. Nothing waits for it: what does not fit into its queue is counted and dropped.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::format::is_damage;
use super::link_loads::LinkIds;
use super::slices::Rollup;
use super::write::{Record, raise_mark};
use super::{Database, Shared, retention};
use crate::base::{Clock, locked};

/// How long records gather for one transaction, and how long after a failure they are tried again.
const GATHERING: Duration = Duration::from_millis(300);
const RETRY: Duration = Duration::from_secs(2);
/// Records in one transaction, and the time for summing and for deleting after one.
const MOST_AT_ONCE: usize = 25_000;
const TRIMMING: Duration = Duration::from_millis(400);

pub(super) enum Order {
    Write(Record),
    /// Write all that came before, and then stop.
    Close(mpsc::Sender<()>),
}

pub(super) struct Writer {
    pub(super) db: Database,
    pub(super) shared: Arc<Shared>,
    pub(super) clock: Clock,
    /// The database's name in messages.
    pub(super) name: String,
}

impl Writer {
    pub(super) fn run(self, orders: mpsc::Receiver<Order>) {
        let (mut waiting, mut pause, mut is_damaged) = (Vec::new(), GATHERING, false);
        let (mut ids, mut rollup) = (LinkIds::default(), Rollup::default());
        loop {
            let (until, mut closing) = (Instant::now() + pause, None);
            while closing.is_none() && (waiting.len() < MOST_AT_ONCE || pause == RETRY) {
                match orders.recv_timeout(until.saturating_duration_since(Instant::now())) {
                    Ok(Order::Write(record)) => waiting.push(record),
                    Ok(Order::Close(done)) => closing = Some(done),
                    Err(mpsc::RecvTimeoutError::Timeout) => break,
                    Err(mpsc::RecvTimeoutError::Disconnected) => return,
                }
            }
            if !is_damaged {
                let written = self.write(&mut waiting, &mut ids).inspect_err(|_| ids.clear());
                let written = written.and_then(|()| self.roll_up(&mut rollup));
                // Old rows are trimmed even after a failed write, since on a full disk that may make room.
                let result = if written.as_ref().is_err_and(is_damage) { written } else { written.and(self.trim()) };
                (pause, is_damaged) =
                    (if result.is_ok() { GATHERING } else { RETRY }, result.as_ref().is_err_and(is_damage));
                self.report(result);
            }
            if closing.is_some() {
                if !waiting.is_empty() {
                    tracing::error!("{} records could not be written to {}, and are lost", waiting.len(), self.name);
                }
                return drop((self, closing));
            }
        }
    }

    fn write(&self, waiting: &mut Vec<Record>, ids: &mut LinkIds) -> rusqlite::Result<()> {
        while !waiting.is_empty() {
            let (mut db, count) = (locked(&self.db), waiting.len().min(MOST_AT_ONCE));
            let transaction = db.transaction()?;
            waiting[..count].iter_mut().try_for_each(|record| record.write(&transaction, self.clock, ids))?;
            let flows = waiting[..count]
                .iter()
                .filter_map(|record| if let Record::Flow(flow) = record { Some(flow.id as i64) } else { None });
            flows.max().map(|id| raise_mark(&transaction, "flows", id)).transpose()?;
            transaction.commit()?;
            waiting[..count].iter().for_each(|record| record.each_slice(&mut |slice| slice.note_written()));
            self.shared.queued.fetch_sub(waiting.drain(..count).map(|record| record.weight()).sum(), Relaxed);
        }
        waiting.shrink_to(MOST_AT_ONCE);
        Ok(())
    }

    fn roll_up(&self, rollup: &mut Rollup) -> rusqlite::Result<()> {
        let (begun, now) = (Instant::now(), self.clock.millis(self.clock.now()));
        if retention::size(&locked(&self.db))?.0 > locked(&self.shared.retention).bytes {
            rollup.hurry();
        }
        loop {
            let mut db = locked(&self.db);
            let transaction = db.transaction()?;
            let has_more = rollup.next(&transaction, now, &self.shared.last_slice_id)?;
            transaction.commit()?;
            if !has_more || begun.elapsed() > TRIMMING {
                return Ok(());
            }
        }
    }

    fn trim(&self) -> rusqlite::Result<()> {
        let (begun, now) = (Instant::now(), self.clock.unix(self.clock.now()) as i64);
        let retention = *locked(&self.shared.retention);
        while retention.trim(&mut locked(&self.db), now)? && begun.elapsed() < TRIMMING {}
        self.shared.bytes.store(retention::size(&locked(&self.db))?.0, Relaxed);
        Ok(())
    }

    /// Says when writing stops working, and when it works again.
    fn report(&self, result: rusqlite::Result<()>) {
        let fault = result.err().map(|error| match is_damage(&error) {
            true => format!(
                "{} is damaged ({error}), so nothing more is written to it; move it away and restart",
                self.name
            ),
            false => format!("cannot write to {}: {error}; is the disk full?", self.name),
        });
        match (std::mem::replace(&mut *locked(&self.shared.fault), fault.clone()), fault) {
            (None, Some(fault)) => {
                tracing::error!("{fault} Monitoring goes on, and history waits in memory as far as it fits")
            }
            (Some(_), None) => tracing::info!("history is written to {} again", self.name),
            _ => {}
        }
    }
}

#[test]
fn what_ages_out_makes_room_in_a_full_database() {
    let db = super::format::in_memory().unwrap();
    db.execute("INSERT INTO tasks (id, spec, configured, ended) VALUES (1, hex(zeroblob(100000)), 0, 0)", []).unwrap();
    // SQLite takes its present size for any lower limit.
    db.pragma_update(None, "max_page_count", 1).unwrap();
    let (db, shared) = (Arc::new(db.into()), Shared { queued: 1.into(), ..Shared::default() });
    let writer = Writer { db: Arc::clone(&db), shared: shared.into(), clock: Clock::start(), name: String::new() };
    let (shared, (orders, received)) = (Arc::clone(&writer.shared), mpsc::channel());
    orders.send(Order::Write(Record::Task(2, "x".repeat(100_000), false))).unwrap();
    let thread = std::thread::spawn(move || writer.run(received));
    while locked(&shared.fault).is_none() && shared.queued.load(Relaxed) > 0 {
        std::thread::sleep(GATHERING / 10);
    }
    assert_eq!(shared.queued.load(Relaxed), 1, "the first try must fail");
    orders.send(Order::Close(mpsc::channel().0)).unwrap();
    thread.join().unwrap();
    let tasks: String = locked(&db).query_row("SELECT group_concat(id) FROM tasks", [], |row| row.get(0)).unwrap();
    assert_eq!((tasks.as_str(), locked(&shared.fault).as_deref()), ("2", None));
}
