//! The state of one exporter of NetFlow 9 or IPFIX: its templates, what its options have said, and the sets of records
//! that wait for either.

use std::collections::VecDeque;
use std::sync::Arc;

use super::elements::{Clocks, Elements};
use super::header::Header;
use super::record::Record;
use super::sets::{Set, Sets, split};
use super::ties::{Bytes, NamedExporter};
use crate::HashMap;

/// The samplers and the interfaces of which options are kept.
const MOST_OPTIONS: usize = 4_096;
/// How long a set waits. Open vSwitch sends its templates every ten minutes, and some routers every thirty.
const PATIENCE: i64 = 35 * 60_000;
/// An exporter's clock is taken to be right if it is no further off than this.
const SKEW: i64 = 2_000;

/// What a sampling rate applies to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    Sampler(u64),
    Interface(u32),
    All,
}

/// What has come of some datagrams.
#[derive(Debug, Default)]
pub(super) struct Decoded {
    pub(super) records: Vec<Record>,
    /// The data records and options records of the datagram itself, unless some could not be counted.
    pub(super) count: Option<u32>,
    pub(super) is_malformed: bool,
    /// The sets that could not wait, or no longer can.
    pub(super) abandoned: u64,
}

#[derive(Debug)]
pub(super) struct Templates {
    sets: Sets,
    rates: HashMap<Scope, u32>,
    names: HashMap<u32, Arc<str>>,
    /// When the exporter started, on its own clock.
    started: Option<i64>,
    /// For Open vSwitch: what divides all its counts of packets so far, and whether one sample has counted just that.
    divisor: (u64, bool),
    /// Each is a datagram with only the set that waits, and when that arrived.
    waiting: VecDeque<(i64, Vec<u8>)>,
    pub(super) waiting_bytes: usize,
}

fn greatest_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_divisor(b, a % b) }
}

impl Templates {
    pub(super) fn new() -> Self {
        let (rates, names, started, divisor, waiting, waiting_bytes) = Default::default();
        Self { sets: Sets::new(), rates, names, started, divisor, waiting, waiting_bytes }
    }

    pub(super) fn len(&self) -> usize {
        self.sets.templates
    }

    pub(super) fn is_open_vswitch(&self) -> bool {
        self.divisor.0 > 0
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Gives up the sets that have waited too long, and returns how many those are.
    pub(super) fn expire(&mut self, now: i64) -> u64 {
        let expired = self.waiting.partition_point(|&(arrived, _)| now - arrived > PATIENCE);
        self.waiting_bytes -= self.waiting.drain(..expired).map(|(_, data)| data.len()).sum::<usize>();
        expired as u64
    }

    /// Decodes a datagram, and then the sets that waited for what it brings. `room` is how many more bytes may wait.
    pub(super) fn decode(&mut self, data: &[u8], arrived: i64, named: &NamedExporter, room: usize) -> Decoded {
        let (mut decoded, before) = (Decoded::default(), (self.len(), self.rates.len()));
        let most = self.waiting_bytes + room;
        decoded.count = self.read(data, arrived, named, most, &mut decoded);
        if (self.len(), self.rates.len()) != before {
            decoded.records.append(&mut self.retry(named).records);
        }
        decoded
    }

    /// Decodes the sets that wait again, since there is a new template, sampling rate or configuration.
    pub(super) fn retry(&mut self, named: &NamedExporter) -> Decoded {
        let mut decoded = Decoded::default();
        // Options that waited for their own template can let earlier sets through, so there may be a second pass.
        for _ in 0..2 {
            let rates = self.rates.len();
            self.waiting_bytes = 0;
            for (arrived, data) in std::mem::take(&mut self.waiting) {
                self.read(&data, arrived, named, usize::MAX, &mut decoded);
            }
            if self.rates.len() == rates {
                break;
            }
        }
        decoded
    }

    /// Adds a datagram's records to `decoded`, and returns how many it has, if that is known. Up to `most` bytes may wait.
    fn read(
        &mut self,
        data: &[u8],
        arrived: i64,
        named: &NamedExporter,
        most: usize,
        decoded: &mut Decoded,
    ) -> Option<u32> {
        let header = Header::read(data)?;
        let (start, mut rest) = data.split_at_checked(header.len)?;
        let raw = split(&mut rest);
        let sets = Vec::from_iter(raw.iter().map(|set| self.sets.decode(start, set)));
        let is_sound =
            rest.iter().all(|&padding| padding == 0) && !sets.iter().any(|set| matches!(set, Set::Malformed));
        decoded.is_malformed |= !is_sound;
        for set in &sets {
            if let Set::Options(records) = set {
                records.iter().for_each(|options| self.learn(options));
            }
        }
        let mut count = is_sound.then_some(0);
        for (set, raw) in sets.into_iter().zip(raw) {
            if let Set::Data(records) | Set::Options(records) = &set {
                count = count.map(|count| count + records.len() as u32);
            }
            match set {
                Set::Data(records) if !self.add(&records, &header, arrived, named, &mut decoded.records) => {}
                Set::NoTemplate => count = None,
                _ => continue,
            }
            if self.waiting_bytes + start.len() + raw.len() <= most {
                self.waiting_bytes += start.len() + raw.len();
                self.waiting.push_back((arrived, [start, raw].concat()));
            } else {
                decoded.abandoned += 1;
            }
        }
        count
    }

    fn learn(&mut self, options: &Elements) {
        self.started = options.started.or(self.started);
        let interface = &options.interfaces[0];
        if let Some(name) = interface.name.clone().filter(|_| interface.index != 0 && self.names.len() < MOST_OPTIONS) {
            self.names.insert(interface.index, name);
        }
        let Some(rate) = options.one_in() else { return };
        let of_interface = (interface.index != 0).then_some(Scope::Interface(interface.index));
        let scope = options.sampler.map(Scope::Sampler).or(of_interface).unwrap_or(Scope::All);
        if self.rates.len() < MOST_OPTIONS || self.rates.contains_key(&scope) {
            self.rates.insert(scope, rate);
        }
    }

    /// A record's sampling rate. `None` if it names a sampler of which nothing is known yet.
    fn rate(&self, record: &Elements) -> Option<u32> {
        let interfaces = record.interfaces.iter().map(|it| Scope::Interface(it.index));
        let mut scopes = record.sampler.map(Scope::Sampler).into_iter().chain(interfaces).chain([Scope::All]);
        let known = record.one_in().or_else(|| scopes.find_map(|scope| self.rates.get(&scope).copied()));
        known.or(record.sampler.is_none_or(|sampler| sampler == 0).then_some(1))
    }

    /// Adds the records of a set, unless they have to wait for their sampling rate.
    fn add(
        &mut self,
        set: &[Elements],
        header: &Header,
        arrived: i64,
        named: &NamedExporter,
        all: &mut Vec<Record>,
    ) -> bool {
        if named.sampling.is_none() && set.iter().any(|record| self.rate(record).is_none()) {
            return false;
        }
        let exported = i64::from(header.seconds) * 1000;
        let now = if (arrived - exported).abs() <= SKEW { arrived } else { exported + 500 };
        for elements in set {
            let uptime = || Some(now.wrapping_sub(elements.started.or(self.started)?) as u32);
            let clocks = Clocks { arrived, exported, now, uptime: header.uptime.or_else(uptime) };
            let prescaled = elements.of_open_vswitch().map(|(packets, is_one_sample)| {
                let divisor = greatest_divisor(packets, self.divisor.0);
                self.divisor = (divisor, self.divisor.1 || is_one_sample && packets == divisor);
                named.sampling.or(u32::try_from(divisor).ok().filter(|_| self.divisor.1)).filter(|&rate| rate > 1)
            });
            let one_in = if prescaled.is_some() { None } else { named.sampling.or(self.rate(elements)) };
            let has_frames = named.bytes == Some(Bytes::Frame);
            for mut record in (0..2).filter_map(|side| elements.record(side, &clocks, one_in.unwrap_or(1), has_frames))
            {
                record.one_in = prescaled.unwrap_or(record.one_in);
                all.push(record);
            }
        }
        true
    }

    /// The name that options have given an interface.
    pub(super) fn name(&self, index: u32) -> Option<&Arc<str>> {
        self.names.get(&index)
    }
}
