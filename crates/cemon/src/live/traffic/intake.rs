//! Turns readings into the records of the history.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cemon_core::traffic::{Batch, Count, Directory, Reported};
use cemon_core::{Checkpoint, Endpoint, Time};
use cemon_sources::datapath::SavedEntry;
use foldhash::HashMap;

use super::Shared;
use super::exported::Exported;
use super::ports::{Ports, Rests};
use crate::base::{Clock, STEPS, locked};
use crate::store::slices::key::{Counted, Keys};
use crate::store::slices::{ABSENCE, Encoder, Kind, Row};
use crate::store::{PreviousRun, Record, Store};

/// What some flows or ports have counted in a stretch of time.
#[derive(Debug)]
pub(crate) struct Counts<K> {
    pub(crate) during: Range<Time>,
    /// Whether that is the time between the last run and this one.
    pub(crate) is_absence: bool,
    /// For flows, whether some are left out. For ports, whether a switch or a source was missing.
    pub(crate) is_partial: bool,
    pub(crate) counts: Vec<(K, Count)>,
}

/// What is stored in one transaction, so that a checkpoint and the traffic up to it are never found apart.
#[derive(Debug, Default)]
pub(crate) struct Readings {
    pub(crate) batches: Vec<Batch>,
    pub(crate) exported: Option<Exported>,
    pub(crate) flows: Vec<Counts<u64>>,
    pub(crate) ports: Vec<Counts<Endpoint>>,
    pub(crate) checkpoint: Option<Checkpoint>,
    pub(crate) reported: Option<Vec<Reported>>,
    /// When the flow cache was read, and its entries then.
    pub(crate) cache: Option<(Time, Vec<SavedEntry>)>,
    pub(crate) records: Vec<Record>,
}

pub(super) struct Intake {
    store: Store,
    clock: Clock,
    shared: Arc<Shared>,
    keys: Keys,
    encoders: HashMap<Kind, Encoder>,
    ports: Ports,
    /// Whether a checkpoint may have been lost in this sweep. Its end must then not delete those before it.
    has_hole: bool,
    /// Whether the engine has yet to save its flows anew after such a loss. No progress may be deleted before it has.
    awaits_new_start: bool,
}

impl Intake {
    /// Marks the time since the last run as one in which traffic may have been missed.
    pub(super) fn new(store: Store, clock: Clock, shared: Arc<Shared>, previous: &PreviousRun) -> Self {
        let encoders = HashMap::default();
        let mut intake = Self {
            store,
            clock,
            shared,
            keys: Keys::default(),
            encoders,
            ports: Ports::new(&previous.saved.rests),
            has_hole: false,
            awaits_new_start: false,
        };
        if let Some(absence) =
            previous.ended.map(|ended| clock.at_millis(ended)..Time::ZERO).filter(|it| !it.is_empty())
        {
            let record = intake.slice(Kind::Conversations, absence, true, true, Vec::new());
            intake.store.write(record);
        }
        intake
    }

    fn slice(&mut self, kind: Kind, during: Range<Time>, is_absence: bool, is_partial: bool, rows: Vec<Row>) -> Record {
        let during = self.clock.millis(during.start)..self.clock.millis(during.end);
        let id = self.store.next_slice_id();
        let encoder = if is_absence { &mut Encoder::new(kind, ABSENCE) } else { self.encoder(kind) };
        Record::Slice(Arc::new(encoder.encode(id, during, is_partial, rows)))
    }

    fn encoder(&mut self, kind: Kind) -> &mut Encoder {
        self.encoders.entry(kind).or_insert_with(|| Encoder::new(kind, STEPS[0]))
    }

    fn of_exported(&mut self, exported: &Exported, directory: &Directory, records: &mut Vec<Record>) {
        let counted = exported.rows.iter().filter(|row| !row.is_repeat).map(|row| &row.conversation);
        records.extend(locked(&self.shared.hosts).learn(exported.at, counted, directory));
        let room = self.store.retention().bytes / 3;
        for (kind, runs) in exported.minutes(&mut self.keys) {
            let (id, is_partial) = (self.store.next_slice_id(), exported.is_partial && kind == Kind::Records);
            records.push(Record::Slice(Arc::new(self.encoder(kind).encode_runs(
                id,
                exported.at,
                room,
                is_partial,
                runs,
            ))));
        }
    }

    fn of_batch(&mut self, batch: &Batch, directory: &Directory, records: &mut Vec<Record>) {
        let (mut bytes, counted) = (locked(&self.shared.bytes), batch.rows.iter().filter(|row| !row.is_repeat));
        for row in counted.clone().filter(|_| !batch.is_absence && batch.role.is_none()) {
            let sum = bytes.entry(row.conversation.route.outcome).or_default();
            *sum = sum.saturating_add(row.count.unsigned().1);
        }
        drop(bytes);
        let conversations = counted.map(|row| &row.conversation);
        records.extend(locked(&self.shared.hosts).learn(self.clock.millis(batch.to), conversations, directory));
        if batch.role.is_none() {
            self.ports.attribute(batch);
        }
        let counted = |is_repeat| Counted { is_repeat, ..Counted::default() };
        let rows =
            batch.rows.iter().map(|it| (self.keys.conversation(&it.conversation, counted(it.is_repeat)), it.count));
        let rows = rows.collect();
        records.push(self.slice(
            batch.role.map_or(Kind::Conversations, Kind::Table),
            batch.from..batch.to,
            batch.is_absence,
            false,
            rows,
        ));
    }

    fn of_ports(&mut self, during: Range<Time>, is_absence: bool, is_partial: bool, rests: Rests) -> Record {
        let rows = rests.into_iter().map(|(port, count)| (self.keys.port(port), count)).collect();
        self.slice(Kind::Ports, during, is_absence, is_partial, rows)
    }

    pub(super) fn take(&mut self, readings: Readings, directory: Directory) {
        let Readings { batches, exported, flows, ports, checkpoint, reported, cache, mut records } = readings;
        batches.iter().for_each(|batch| self.of_batch(batch, &directory, &mut records));
        match exported {
            // The collector's copy of the directory may be older than the last one.
            Some(exported) => self.of_exported(&exported, &directory, &mut records),
            None => *locked(&self.shared.directory) = directory,
        }
        for Counts { during, is_absence, is_partial, counts } in flows {
            let rows = counts.into_iter().map(|(id, count)| (self.keys.flow(id), count)).collect();
            records.push(self.slice(Kind::Flows, during, is_absence, is_partial, rows));
        }
        self.awaits_new_start &= !checkpoint.as_ref().is_some_and(|it| it.starts_anew);
        if self.shared.has_lost.load(Relaxed) {
            self.note_loss();
        }
        for sent in ports {
            if sent.is_absence {
                self.ports.count_absence(sent);
                continue;
            }
            let ended = self.clock.millis(sent.during.end);
            let starts_block = self.encoder(Kind::Ports).starts_block(ended);
            let rests = self.ports.count(&sent, starts_block);
            let is_partial = self.shared.has_lost.swap(false, Relaxed) || sent.is_partial;
            records.push(self.of_ports(sent.during, false, is_partial, rests));
        }
        if let Some((during, rests)) = self.ports.take_absence() {
            records.push(self.of_ports(during, true, false, rests));
        }
        records.extend(self.store.is_on_disk().then(|| Record::of_rests(self.ports.unstored())));
        if let Some(mut checkpoint) = checkpoint {
            checkpoint.ends_sweep = checkpoint.ends_sweep && !std::mem::take(&mut self.has_hole);
            checkpoint.ends_turns &= !self.awaits_new_start;
            records.extend(Record::of_checkpoint(&checkpoint, self.clock));
        }
        records.extend(reported.map(Record::of_reported));
        records.extend(cache.map(|(read, entries)| Record::of_cache(read, &entries, self.clock)));
        if !self.store.write(Record::Together(records)) {
            self.note_loss();
        }
    }

    fn note_loss(&mut self) {
        (self.has_hole, self.awaits_new_start) = (true, true);
        self.shared.lacks_flows.store(true, Relaxed);
    }
}
