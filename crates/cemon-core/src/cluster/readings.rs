//! The readings that instances share. They are the switches' own running counters, so one that is lost costs
//! nothing, and one that comes twice or late is not counted.

use std::time::Duration;

use cemon_openflow::{Dpid, PortNo, PortStats};
use serde::{Deserialize, Serialize};

use super::{Member, patience};
use crate::engine::Parts;
use crate::meter::Count;
use crate::network::Place;
use crate::tracker::RuleSlot;
use crate::{Engine, HashMap, Output, SwitchId, Time};

/// How long readings gather, and how many make a message of at most 400 kB.
const GATHERING: Duration = Duration::from_millis(20);
const MOST_READINGS: usize = 10_000;
/// How long an instance that has stopped sending is remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// What one switch said at one time.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    dpid: u64,
    /// Microseconds on the sender's clock.
    time: u64,
    /// Each rule's key, packets, bytes and age.
    rules: Vec<([u8; 8], i64, i64, u32)>,
    /// Each port's number, packets and bytes sent and received, and age.
    ports: Vec<(u32, [Option<u64>; 4], Option<Duration>)>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Batch {
    sender: u64,
    time: u64,
    /// Its bytes times hops so far: for polling, for tracking, and for polling in the paper's sizes.
    spent: [u64; 3],
    records: Vec<Record>,
}

/// The readings that are yet to be sent.
#[derive(Debug, Default)]
pub(crate) struct Shared {
    records: Vec<Record>,
    since: Time,
}

#[derive(Debug)]
struct Peer {
    /// What to add to its clock: the least that any of its messages allows.
    offset: i64,
    heard: Time,
    spent: [u64; 3],
}

#[derive(Debug, Default)]
pub(crate) struct Exchange {
    peers: HashMap<u64, Peer>,
    /// What the others have spent.
    pub(crate) spent: [u64; 3],
    /// Records with their times here, which wait for this instance's own requests to their switches.
    waiting: Vec<(SwitchId, Time, Record)>,
}

fn micros(time: Time) -> u64 {
    (time - Time::ZERO).as_micros() as u64
}

impl Record {
    fn len(&self) -> usize {
        1 + self.rules.len() + self.ports.len() * 2
    }
}

impl Shared {
    pub(crate) fn deadline(&self) -> Time {
        if self.records.is_empty() { Time::NEVER } else { self.since + GATHERING }
    }
}

impl Parts {
    /// The record for what a switch says now, if this instance polls it for the others. An empty one shows that it does.
    pub(crate) fn record(&mut self, switch: SwitchId) -> Option<&mut Record> {
        self.network[switch].share.filter(|share| share.is_mine)?;
        let (dpid, time, Shared { records, since }) = (self.network[switch].dpid.0, micros(self.now), &mut self.shared);
        *since = if records.is_empty() { self.now } else { *since };
        if records.last().is_none_or(|last| (last.dpid, last.time) != (dpid, time) || last.len() >= MOST_READINGS) {
            records.push(Record { dpid, time, ..Record::default() });
        }
        records.last_mut()
    }

    /// Shares a rule's counters, if the plan reads its flow there.
    pub(crate) fn share_rule(&mut self, slot: RuleSlot) {
        let Some((switch, key)) = self.tracker.shared_key(&self.network, slot) else { return };
        let odometer = self.tracker.rule(slot).odometer;
        let reading = (key.to_le_bytes(), odometer.count().packets, odometer.count().bytes, odometer.age());
        self.record(switch).into_iter().for_each(|record| record.rules.push(reading));
    }

    pub(crate) fn share_port(&mut self, switch: SwitchId, stats: &PortStats) {
        let reading = (stats.port.0, counters(stats), stats.duration);
        self.record(switch).into_iter().for_each(|record| record.ports.push(reading));
    }

    fn take_record(&mut self, switch: SwitchId, taken: Time, record: Record) {
        let Self { config, network, tracker, .. } = self;
        for (key, packets, bytes, age) in record.rules {
            tracker.take_shared(
                taken,
                config,
                network,
                (switch, u64::from_le_bytes(key)),
                Count { packets, bytes },
                age,
            );
        }
        for (port, new, duration) in record.ports {
            let Some(state) = network.port(Place { switch, port: PortNo(port) }) else { continue };
            let (read, last) = state.last.clone().unwrap_or_default();
            if read < taken
                && last.duration <= duration
                && counters(&last).iter().zip(&new).all(|(old, new)| old <= new)
            {
                let ([tx_packets, tx_bytes, rx_packets, rx_bytes], port) = (new, PortNo(port));
                let stats = PortStats { port, tx_packets, tx_bytes, rx_packets, rx_bytes, duration, ..last };
                network.port_counters(taken, switch, stats, config.interval);
            }
        }
    }
}

fn counters(stats: &PortStats) -> [Option<u64>; 4] {
    [stats.tx_packets, stats.tx_bytes, stats.rx_packets, stats.rx_bytes]
}

impl Engine {
    fn sender(&self) -> u64 {
        siphasher::sip::SipHasher13::new_with_key(&self.parts.config.secret.to_le_bytes()).hash(b"sender")
    }

    /// Sends the readings that have gathered, and takes in those of the others.
    pub(crate) fn exchange(&mut self) {
        // An answer that is on its way may be older than these, and would then look like a reset.
        for (switch, taken, record) in std::mem::take(&mut self.cluster.exchange.waiting) {
            if self.parts.now - taken > patience(&self.parts) || !self.parts.network[switch].is_readable() {
                continue;
            }
            if self.collector.is_asking(switch) {
                self.cluster.exchange.waiting.push((switch, taken, record));
            } else {
                self.collector.channel_mut(switch).answered = Some(taken);
                self.parts.take_record(switch, taken, record);
            }
        }
        if self.parts.shared.deadline() > self.parts.now {
            return;
        }
        let spent = [self.scheduler.wire.polling, self.scheduler.wire.tracking, self.collector.paper_bytes];
        let mut records = std::mem::take(&mut self.parts.shared.records).into_iter().peekable();
        while let Some(first) = records.next() {
            let mut len = first.len();
            let mut batch = Batch { sender: self.sender(), time: micros(self.parts.now), spent, records: vec![first] };
            while let Some(record) = records.next_if(|record| len + record.len() <= MOST_READINGS) {
                len += record.len();
                batch.records.push(record);
            }
            self.parts.network.outputs.extend(postcard::to_allocvec(&batch).map(Output::Share));
        }
    }
}

impl Member<'_> {
    /// Takes an [`Output::Share`] that arrived at `now`. Returns whether it could be read.
    pub fn hear(&mut self, now: Time, message: &[u8]) -> bool {
        let Ok(Batch { sender, time, spent, records }) = postcard::from_bytes(message) else { return false };
        let engine = &mut *self.0;
        if sender == engine.sender() {
            return true;
        }
        engine.advance(now);
        let (exchange, network) = (&mut engine.cluster.exchange, &mut engine.parts.network);
        let offset = (micros(now) as i64).saturating_sub(time as i64);
        exchange.peers.retain(|_, peer| now - peer.heard < MEMORY);
        let peer = exchange.peers.entry(sender).or_insert(Peer { offset, heard: now, spent });
        // Clocks drift apart by far less than a thousandth.
        let drift = (now - std::mem::replace(&mut peer.heard, now)).as_micros() as i64 / 1000;
        peer.offset = offset.min(peer.offset.saturating_add(drift));
        for ((sum, known), new) in exchange.spent.iter_mut().zip(&mut peer.spent).zip(spent) {
            (*sum, *known) = (sum.saturating_add(new.saturating_sub(*known)), new.max(*known));
        }
        for record in records {
            let Some(switch) = network.find(Dpid(record.dpid)) else { continue };
            let micros = (record.time as i64).saturating_add(peer.offset).max(0) as u64;
            let taken = now.min(Time::ZERO + Duration::from_micros(micros));
            if let Some(share) = network[switch].share.as_mut().filter(|share| !share.is_mine) {
                share.heard = share.heard.max(taken);
                exchange.waiting.push((switch, taken, record));
            }
        }
        true
    }
}
