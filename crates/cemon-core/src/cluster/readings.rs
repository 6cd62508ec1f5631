//! The readings that instances share. They are the switches' own running counters, so one that is lost costs
//! nothing, and one that comes twice or late is not counted.

use std::time::Duration;

use cemon_openflow::{Dpid, PortNo, PortStats};
use serde::{Deserialize, Serialize};

use crate::base::{Config, Count, HashMap, SwitchId, Time};
use crate::collector::Polled;
use crate::network::{Context, Network, Place};
use crate::tracker::Tracker;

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

#[derive(Debug)]
struct Peer {
    /// What to add to the peer's clock to get the local time: the least that any of its messages allows.
    offset: i64,
    heard: Time,
    spent: [u64; 3],
}

#[derive(Debug, Default)]
pub(crate) struct SharedReadings {
    /// The readings that are yet to be sent, and when the first of them was made.
    unsent: Vec<Record>,
    since: Time,
    peers: HashMap<u64, Peer>,
    /// What the others have spent.
    spent: [u64; 3],
    /// The others' records with their times here, which wait for this instance's own requests to their switches.
    waiting: Vec<(SwitchId, Time, Record)>,
}

fn micros(time: Time) -> u64 {
    (time - Time::ZERO).as_micros() as u64
}

fn counters(stats: &PortStats) -> [Option<u64>; 4] {
    [stats.tx_packets, stats.tx_bytes, stats.rx_packets, stats.rx_bytes]
}

/// This instance's name in its messages.
fn own_name(config: &Config) -> u64 {
    siphasher::sip::SipHasher13::new_with_key(&config.secret.to_le_bytes()).hash(b"sender")
}

impl Record {
    fn len(&self) -> usize {
        1 + self.rules.len() + self.ports.len() * 2
    }

    /// Hands its readings of rules to the tracker. They were made at `cx.now`.
    pub(crate) fn read_rules(&self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId) {
        for &(key, packets, bytes, age) in &self.rules {
            tracker.read_shared(cx, (switch, u64::from_le_bytes(key)), Count { packets, bytes }, age);
        }
    }

    /// Its readings of ports that plainly continue what is known. They were made at `taken`.
    pub(crate) fn ports(&self, network: &Network, switch: SwitchId, taken: Time) -> Vec<PortStats> {
        let stats = |&(port, new, duration): &(u32, [Option<u64>; 4], _)| {
            let ([tx_packets, tx_bytes, rx_packets, rx_bytes], port) = (new, PortNo(port));
            let (read, last) = network.port(Place { switch, port })?.last.clone().unwrap_or_default();
            let is_later = read < taken
                && last.duration <= duration
                && counters(&last).iter().zip(&new).all(|(old, new)| old <= new);
            is_later.then_some(PortStats { port, tx_packets, tx_bytes, rx_packets, rx_bytes, duration, ..last })
        };
        self.ports.iter().filter_map(stats).collect()
    }
}

impl SharedReadings {
    pub(crate) fn deadline(&self) -> Time {
        if self.unsent.is_empty() { Time::NEVER } else { self.since + GATHERING }
    }

    /// The others' bytes times hops so far: for polling, for tracking, and for polling in the paper's sizes.
    pub(crate) fn spent(&self) -> [u64; 3] {
        self.spent
    }

    /// The record for a switch's present readings, if this instance polls it for the others. Even an empty record tells
    /// them that the switch is being polled.
    fn record(&mut self, cx: &Context, switch: SwitchId) -> Option<&mut Record> {
        cx.network[switch].share.filter(|share| share.is_mine)?;
        let (dpid, time) = (cx.network[switch].dpid.0, micros(cx.now));
        self.since = if self.unsent.is_empty() { cx.now } else { self.since };
        if self.unsent.last().is_none_or(|last| (last.dpid, last.time) != (dpid, time) || last.len() >= MOST_READINGS) {
            self.unsent.push(Record { dpid, time, ..Record::default() });
        }
        self.unsent.last_mut()
    }

    /// Shares that a switch has had its turn, or a rule's counters if the plan reads its flow there.
    pub(crate) fn share(&mut self, cx: &Context, tracker: &Tracker, polled: Polled) {
        let slot = match polled {
            Polled::Switch(switch) => {
                self.record(cx, switch);
                return;
            }
            Polled::Rule(slot) => slot,
        };
        let Some((switch, key)) = tracker.shared_key(cx.network, slot) else { return };
        let counter = tracker.rule(slot).counter;
        let reading = (key.to_le_bytes(), counter.count().packets, counter.count().bytes, counter.age());
        self.record(cx, switch).into_iter().for_each(|record| record.rules.push(reading));
    }

    pub(crate) fn share_port(&mut self, cx: &Context, switch: SwitchId, stats: &PortStats) {
        let reading = (stats.port.0, counters(stats), stats.duration);
        self.record(cx, switch).into_iter().for_each(|record| record.ports.push(reading));
    }

    /// The messages for the others, once readings have gathered for long enough. `spent` is this instance's own.
    pub(crate) fn take_messages(&mut self, cx: &Context, spent: [u64; 3]) -> Vec<Vec<u8>> {
        if self.deadline() > cx.now {
            return Vec::new();
        }
        let (mut records, mut messages) = (std::mem::take(&mut self.unsent).into_iter().peekable(), Vec::new());
        while let Some(first) = records.next() {
            let mut len = first.len();
            let mut batch = Batch { sender: own_name(cx.config), time: micros(cx.now), spent, records: vec![first] };
            while let Some(record) = records.next_if(|record| len + record.len() <= MOST_READINGS) {
                len += record.len();
                batch.records.push(record);
            }
            messages.extend(postcard::to_allocvec(&batch));
        }
        messages
    }

    /// Takes another instance's message that arrived at `now`. Returns the switch and the local time of each record in
    /// it, or `None` if the message cannot be read.
    pub(crate) fn hear(&mut self, cx: &Context, now: Time, message: &[u8]) -> Option<Vec<(SwitchId, Time)>> {
        let Batch { sender, time, spent, records } = postcard::from_bytes(message).ok()?;
        if sender == own_name(cx.config) {
            return Some(Vec::new());
        }
        let offset = (micros(now) as i64).saturating_sub(time as i64);
        self.peers.retain(|_, peer| now - peer.heard < MEMORY);
        let peer = self.peers.entry(sender).or_insert(Peer { offset, heard: now, spent });
        // Clocks drift apart by far less than a thousandth.
        let drift = (now - std::mem::replace(&mut peer.heard, now)).as_micros() as i64 / 1000;
        peer.offset = offset.min(peer.offset.saturating_add(drift));
        for ((sum, known), new) in self.spent.iter_mut().zip(&mut peer.spent).zip(spent) {
            (*sum, *known) = (sum.saturating_add(new.saturating_sub(*known)), new.max(*known));
        }
        let known = self.waiting.len();
        self.waiting.extend(records.into_iter().filter_map(|record| {
            let switch = cx.network.find(Dpid(record.dpid)).filter(|&switch| cx.network[switch].is_remote())?;
            let micros = (record.time as i64).saturating_add(peer.offset).max(0) as u64;
            Some((switch, now.min(Time::ZERO + Duration::from_micros(micros)), record))
        }));
        Some(self.waiting[known..].iter().map(|&(switch, taken, _)| (switch, taken)).collect())
    }

    /// The others' records that can be counted now. One waits while this instance `is_asking` its switch, because the
    /// answer may be older, and would then look like a reset.
    pub(crate) fn take_ready(
        &mut self,
        cx: &Context,
        is_asking: impl Fn(SwitchId) -> bool,
    ) -> Vec<(SwitchId, Time, Record)> {
        let patience = cx.config.cluster_patience();
        self.waiting.retain(|&(switch, taken, _)| cx.now - taken <= patience && cx.network[switch].is_readable());
        self.waiting.extract_if(.., |&mut (switch, ..)| !is_asking(switch)).collect()
    }
}
