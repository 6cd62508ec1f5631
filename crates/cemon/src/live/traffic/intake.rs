//! Turns readings into the records of the history.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cemon_core::traffic::{Batch, Count, Directory, Reported};
use cemon_core::{Checkpoint, Endpoint, Time};
use cemon_sources::datapath::SavedEntry;

use super::Shared;
use super::ports::{Ports, Rests};
use crate::base::{Clock, STEPS, locked};
use crate::store::slices::key::Keys;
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
    /// One for each kind, by its number.
    encoders: [Encoder; 3],
    ports: Ports,
    /// Whether a checkpoint may have been lost in this sweep. Its end must then not delete those before it.
    has_hole: bool,
}

impl Intake {
    /// Marks the time since the last run as one in which traffic may have been missed.
    pub(super) fn new(store: Store, clock: Clock, shared: Arc<Shared>, previous: &PreviousRun) -> Self {
        let encoders = [Kind::Conversations, Kind::Ports, Kind::Flows].map(|kind| Encoder::new(kind, STEPS[0]));
        let mut intake = Self {
            store,
            clock,
            shared,
            keys: Keys::default(),
            encoders,
            ports: Ports::new(&previous.saved.rests),
            has_hole: false,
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
        let encoder = if is_absence { &mut Encoder::new(kind, ABSENCE) } else { &mut self.encoders[kind as usize] };
        Record::Slice(Arc::new(encoder.encode(self.store.next_slice_id(), during, is_partial, rows)))
    }

    fn of_batch(&mut self, batch: &Batch, directory: &Directory, records: &mut Vec<Record>) {
        let mut bytes = locked(&self.shared.bytes);
        for row in batch.rows.iter().filter(|row| !row.is_repeat && !batch.is_absence) {
            let sum = bytes.entry(row.conversation.route.outcome).or_default();
            *sum = sum.saturating_add(row.count.unsigned().1);
        }
        drop(bytes);
        records.extend(locked(&self.shared.hosts).learn(self.clock.millis(batch.to), &batch.rows, directory));
        self.ports.attribute(batch);
        let rows =
            batch.rows.iter().map(|it| (self.keys.conversation(&it.conversation, it.is_repeat), it.count)).collect();
        records.push(self.slice(Kind::Conversations, batch.from..batch.to, batch.is_absence, false, rows));
    }

    fn of_ports(&mut self, during: Range<Time>, is_absence: bool, is_partial: bool, rests: Rests) -> Record {
        let rows = rests.into_iter().map(|(port, bytes)| (self.keys.port(port), Count { packets: 0, bytes })).collect();
        self.slice(Kind::Ports, during, is_absence, is_partial, rows)
    }

    pub(super) fn take(&mut self, readings: Readings, directory: Directory) {
        let Readings { batches, flows, ports, checkpoint, reported, cache, mut records } = readings;
        batches.iter().for_each(|batch| self.of_batch(batch, &directory, &mut records));
        *locked(&self.shared.directory) = directory;
        for Counts { during, is_absence, is_partial, counts } in flows {
            let rows = counts.into_iter().map(|(id, count)| (self.keys.flow(id), count)).collect();
            records.push(self.slice(Kind::Flows, during, is_absence, is_partial, rows));
        }
        self.has_hole |= self.shared.has_lost.load(Relaxed);
        for sent in ports {
            if sent.is_absence {
                self.ports.count_absence(sent);
                continue;
            }
            let starts_block = self.encoders[Kind::Ports as usize].starts_block(self.clock.millis(sent.during.end));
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
            records.extend(Record::of_checkpoint(&checkpoint, self.clock));
        }
        records.extend(reported.map(Record::of_reported));
        records.extend(cache.map(|(read, entries)| Record::of_cache(read, &entries, self.clock)));
        self.has_hole |= !self.store.write(Record::Together(records));
    }
}
