//! A reply about rules whose entries are decoded only on demand.
//!
//! From one poll to the next an entry keeps all its bytes but those of its counters. So whoever has decoded it once can
//! know it again by those bytes, which takes a fraction of the time.

use std::hash::{BuildHasher, Hasher};

use crate::flow_stats::{FlowCounters, KnownInstructions, read_oxs};
use crate::wire::{Decoded, Reader};
use crate::{DecodeError, FlowStats, Header, Version, stats};

/// One part of the reply to a request for rules.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FlowEntries {
    version: Version,
    message: Vec<u8>,
    /// Where in the message the first entry is.
    start: usize,
    /// Whether more parts follow.
    pub more: bool,
}

/// An entry of which only the counters have been decoded.
#[derive(Clone)]
pub struct FlowEntry<'a> {
    /// Its counters.
    pub counters: FlowCounters,
    /// A hash of all its other bytes.
    pub fingerprint: u64,
    record: Reader<'a>,
}

impl FlowEntries {
    /// Copies a whole message, if it is such a reply.
    pub fn of(message: &[u8]) -> Option<Self> {
        let version = Version::from_wire(Header::peek(message).filter(Header::is_stats_reply)?.version)?;
        let mut r = Reader::new(message, version);
        r.skip(Header::LEN).ok()?;
        let more = stats::read_header_of_flows(&mut r)?;
        Some(Self { version, message: message.to_vec(), start: message.len() - r.remaining(), more })
    }

    /// The entries, with their fingerprints by this hasher.
    #[inline]
    pub fn split(&self, hasher: &impl BuildHasher) -> Result<Vec<FlowEntry<'_>>, DecodeError> {
        let mut r = Reader::new(&self.message, self.version);
        r.skip(self.start)?;
        let mut entries = Vec::with_capacity(r.remaining() / 96);
        while r.remaining() > 0 {
            let record = r.record("a flow record", 0, 32)?;
            let (counters, others) = split_record(record.clone())?;
            let mut state = hasher.build_hasher();
            others.into_iter().for_each(|bytes| state.write(bytes));
            entries.push(FlowEntry { counters, fingerprint: state.finish(), record });
        }
        Ok(entries)
    }
}

/// The counters of an entry, and its bytes before, between and after those.
#[inline(always)]
fn split_record(mut r: Reader<'_>) -> Decoded<(FlowCounters, [&[u8]; 3])> {
    let head = r.take(if r.is_v10() {
        44
    } else if r.version == Version::V1_5 {
        6
    } else {
        4
    })?;
    let mut duration = if r.version == Version::V1_5 { None } else { r.duration()? };
    let mut middle = r.clone();
    r.skip(6)?;
    let flags = r.u16().map(|flags| if r.is_v10() { 0 } else { flags })?;
    if r.version == Version::V1_5 {
        r.skip(10)?;
        let matching = r.record("a match", 2, 4)?;
        r.skip_padding(matching.remaining())?;
    } else {
        r.skip(12)?;
    }
    let middle = middle.take(middle.remaining() - r.remaining())?;
    let (packets, bytes) = if r.version == Version::V1_5 {
        let (age, counters) = read_oxs(&mut r)?;
        duration = age;
        (counters.packets, counters.bytes)
    } else {
        (r.counter()?, r.counter()?)
    };
    Ok((FlowCounters { flags, duration, packets, bytes }, [head, middle, r.rest()]))
}

impl<'a> FlowEntry<'a> {
    /// The whole entry. The entries of one reply should be decoded with the same `known`.
    pub fn decode(&self, known: &mut KnownInstructions<'a>) -> Result<FlowStats, DecodeError> {
        FlowStats::read(&mut self.record.clone(), known)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Action, Field, Instruction, Match, Message, PortNo, StatsReply};

    #[test]
    fn a_fingerprint_follows_all_but_the_counters_in_every_version() {
        let to = |port| [Instruction::Apply(vec![Action::output(PortNo(port))])].into();
        let first = FlowStats {
            matching: Match::any().with(Field::ETH_TYPE, 0x800u16),
            instructions: to(1),
            duration: Some(Duration::from_millis(1_500)),
            packets: Some(2),
            bytes: Some(128),
            ..FlowStats::default()
        };
        let entries = vec![
            first.clone(),
            FlowStats { duration: Some(Duration::from_secs(9)), packets: None, bytes: Some(900), ..first.clone() },
            FlowStats { table: 1, ..first.clone() },
            FlowStats { priority: 1, ..first.clone() },
            FlowStats { cookie: 1, ..first.clone() },
            FlowStats { instructions: to(2), ..first.clone() },
            FlowStats { matching: Match::any().with(Field::ETH_TYPE, 0x806u16), ..first },
        ];
        for version in [Version::V1_0, Version::V1_3, Version::V1_4, Version::V1_5] {
            let mut message = Vec::new();
            let reply = Message::StatsReply { body: StatsReply::Flows(entries.clone()), more: true };
            reply.encode(version, 7, &mut message).unwrap();
            let reply = FlowEntries::of(&message).unwrap();
            let split = reply.split(&std::hash::RandomState::new()).unwrap();
            let is_like_first = Vec::from_iter(split.iter().map(|it| it.fingerprint == split[0].fingerprint));
            assert!(reply.more);
            assert_eq!(is_like_first, [true, true, false, false, false, false, false], "{version}");
            for (entry, whole) in split.iter().zip(&entries) {
                assert_eq!(entry.counters, whole.counters(), "{version}");
                assert_eq!(entry.decode(&mut KnownInstructions::default()).as_ref(), Ok(whole), "{version}");
            }
        }
    }
}
