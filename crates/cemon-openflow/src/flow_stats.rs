//! The counters of rules: asking for them, one by one or summed, and the replies.

use std::sync::Arc;
use std::time::Duration;

use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Instruction, Match, PortNo, Version};

/// Which rules a statistics request is about. The default is all of them.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Default)]
pub struct FlowFilter {
    /// Only rules in this table.
    pub table: Option<u8>,
    /// Only rules whose own actions send to this port.
    pub out_port: Option<PortNo>,
    /// Only rules whose cookie agrees with this in the bits of `cookie_mask`.
    pub cookie: u64,
    /// 0 for any cookie, which is all that 1.0 has.
    pub cookie_mask: u64,
    /// Only rules that this [covers](Match::covers).
    pub matching: Match,
}

impl FlowFilter {
    /// Whether a switch that honours the filter returns this rule.
    pub fn selects(&self, rule: &FlowStats) -> bool {
        let mut actions = rule.instructions.iter().flat_map(Instruction::actions);
        (rule.cookie ^ self.cookie) & self.cookie_mask == 0
            && self.table.is_none_or(|table| table == rule.table)
            && self.out_port.is_none_or(|wanted| actions.any(|action| action.out_port() == Some(wanted)))
            && self.matching.covers(&rule.matching)
    }
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut filter = Self::default();
        let (table, out_port);
        if r.is_v10() {
            (filter.matching, [table, _], out_port) = (Match::read(r)?, r.array()?, PortNo::read(r)?);
        } else {
            ([table, _, _, _], out_port) = (r.array()?, PortNo::read(r)?);
            r.skip(8)?;
            (filter.cookie, filter.cookie_mask, filter.matching) = (r.u64()?, r.u64()?, Match::read(r)?);
        }
        filter.table = (table != u8::MAX).then_some(table);
        filter.out_port = (out_port != PortNo::ANY).then_some(out_port);
        Ok(filter)
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let (table, out_port) = (self.table.unwrap_or(u8::MAX), self.out_port.unwrap_or(PortNo::ANY));
        if !w.is_v10() {
            out_port.write(w.u8(table).zeros(3))?;
            self.matching.write(w.u32(u32::MAX).zeros(4).u64(self.cookie).u64(self.cookie_mask))
        } else if self.cookie_mask == 0 {
            self.matching.write(w)?;
            out_port.write(w.u8(table).u8(0))
        } else {
            w.unsupported("a cookie filter")
        }
    }
}

/// A rule and its counters. A counter that the switch does not keep is `None`.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct FlowStats {
    /// Its table.
    pub table: u8,
    /// Higher wins.
    pub priority: u16,
    /// Its packets.
    pub matching: Match,
    /// Its label.
    pub cookie: u64,
    /// Seconds without a packet before it is removed; 0 for never.
    pub idle_timeout: u16,
    /// Seconds before it is removed; 0 for never.
    pub hard_timeout: u16,
    /// The `OFPFF_*` bits; 1.0 does not report them.
    pub flags: u16,
    /// How long it has been in the table.
    pub duration: Option<Duration>,
    /// Packets that matched it.
    pub packets: Option<u64>,
    /// Bytes that matched it.
    pub bytes: Option<u64>,
    /// What it does. The rules of one reply that do the same mostly share this.
    pub instructions: Arc<[Instruction]>,
}

/// What changes in a rule's entry from one reading to the next, and the flags that say how to take it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields are those of `FlowStats`")]
pub struct FlowCounters {
    pub flags: u16,
    pub duration: Option<Duration>,
    pub packets: Option<u64>,
    pub bytes: Option<u64>,
}

/// Instructions that have been decoded, with their bytes. Decoding them anew would take as long as the rest of an entry.
#[derive(Default)]
pub struct KnownInstructions<'a>(Vec<Option<Known<'a>>>);

type Known<'a> = (&'a [u8], Arc<[Instruction]>);

impl<'a> KnownInstructions<'a> {
    const MOST: usize = 64;

    fn read(&mut self, r: &mut Reader<'a>) -> Decoded<Arc<[Instruction]>> {
        self.0.resize(Self::MOST, None);
        let bytes = r.clone().rest();
        Ok(match &mut self.0[bytes.iter().map(|&byte| usize::from(byte)).sum::<usize>() % Self::MOST] {
            Some((same, instructions)) if *same == bytes => Arc::clone(instructions),
            place => Arc::clone(&place.insert((bytes, Instruction::read_all(r)?.into())).1),
        })
    }
}

impl FlowStats {
    /// Its counters.
    pub fn counters(&self) -> FlowCounters {
        FlowCounters { flags: self.flags, duration: self.duration, packets: self.packets, bytes: self.bytes }
    }

    /// The bytes of this record in a reply, or `None` if `version` cannot express it.
    pub fn encoded_len(&self, version: Version) -> Option<usize> {
        let mut bytes = Vec::with_capacity(160);
        self.write(&mut Writer::new(&mut bytes, version)).ok()?;
        Some(bytes.len())
    }

    pub(crate) fn read_all(r: &mut Reader) -> Decoded<Vec<Self>> {
        let (mut entries, mut known) = (Vec::with_capacity(r.remaining() / 96), KnownInstructions::default());
        while r.remaining() > 0 {
            entries.push(Self::read(r, &mut known)?);
        }
        Ok(entries)
    }

    pub(crate) fn read<'a>(r: &mut Reader<'a>, known: &mut KnownInstructions<'a>) -> Decoded<Self> {
        let r = &mut r.record("a flow record", 0, 32)?;
        let mut s = Self::default();
        r.skip(if r.version == Version::V1_5 { 4 } else { 2 })?;
        [s.table, _] = r.array()?;
        if r.is_v10() {
            s.matching = Match::read(r)?;
        }
        if r.version != Version::V1_5 {
            s.duration = r.duration()?;
        }
        (s.priority, s.idle_timeout, s.hard_timeout) = (r.u16()?, r.u16()?, r.u16()?);
        let flags = r.u16()?;
        s.flags = if r.is_v10() { 0 } else { flags };
        r.skip(if r.version == Version::V1_5 { 2 } else { 4 })?;
        s.cookie = r.u64()?;
        s.read_counters_and_match(r)?;
        s.instructions = known.read(r)?;
        Ok(s)
    }

    /// The part that a flow record and a flow-removed message end with alike.
    pub(crate) fn read_counters_and_match(&mut self, r: &mut Reader) -> Decoded<()> {
        if r.version != Version::V1_5 {
            (self.packets, self.bytes) = (r.counter()?, r.counter()?);
        }
        if !r.is_v10() {
            self.matching = Match::read(r)?;
        }
        if r.version == Version::V1_5 {
            let (duration, counters) = read_oxs(r)?;
            (self.duration, self.packets, self.bytes) = (duration, counters.packets, counters.bytes);
        }
        Ok(())
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.record(0, |w| {
            match w.version {
                Version::V1_0 => {
                    self.matching.write(w.zeros(2).u8(self.table).u8(0))?;
                    w.duration(self.duration)
                }
                Version::V1_5 => w.zeros(4).u8(self.table).u8(0),
                _ => w.zeros(2).u8(self.table).u8(0).duration(self.duration),
            };
            let (flags, padding) =
                (if w.is_v10() { 0 } else { self.flags }, if w.version == Version::V1_5 { 2 } else { 4 });
            w.u16(self.priority).u16(self.idle_timeout).u16(self.hard_timeout).u16(flags).zeros(padding);
            self.write_counters_and_match(w.u64(self.cookie))?;
            Instruction::write_all(&self.instructions, w)
        })
    }

    pub(crate) fn write_counters_and_match(&self, w: &mut Writer) -> Encoded {
        if w.version != Version::V1_5 {
            w.counter(self.packets).counter(self.bytes);
        }
        if !w.is_v10() {
            self.matching.write(w)?;
        }
        if w.version == Version::V1_5 {
            write_oxs(w, self.duration, &Aggregate { packets: self.packets, bytes: self.bytes, rules: None })?;
        }
        Ok(())
    }
}

/// The summed counters of the rules that a filter selects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Aggregate {
    /// Their packets.
    pub packets: Option<u64>,
    /// Their bytes.
    pub bytes: Option<u64>,
    /// How many rules there are.
    pub rules: Option<u32>,
}

impl Aggregate {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        if r.version == Version::V1_5 {
            return Ok(read_oxs(r)?.1);
        }
        Ok(Self { packets: r.counter()?, bytes: r.counter()?, rules: Some(r.u32()?).filter(|&n| n != u32::MAX) })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        if w.version == Version::V1_5 {
            return write_oxs(w, None, self);
        }
        w.counter(self.packets).counter(self.bytes).u32(self.rules.unwrap_or(u32::MAX)).zeros(4);
        Ok(())
    }
}

const OXS_DURATION: u32 = 0x8002_0008;
const OXS_IDLE_TIME: u32 = 0x8002_0208;
const OXS_RULES: u32 = 0x8002_0604;
const OXS_PACKETS: u32 = 0x8002_0808;
const OXS_BYTES: u32 = 0x8002_0a08;

/// The list of counters that 1.5 has in place of fixed fields.
pub(crate) fn read_oxs(r: &mut Reader) -> Decoded<(Option<Duration>, Aggregate)> {
    let mut list = r.record("a list of counters", 2, 4)?;
    r.skip_padding(list.remaining())?;
    list.skip(4)?;
    let (mut duration, mut counters) = (None, Aggregate::default());
    while list.remaining() > 0 {
        let header = list.u32()?;
        let mut value = list.part(header as usize & 0xff)?;
        match header {
            OXS_DURATION => duration = value.duration()?,
            OXS_RULES => counters.rules = Some(value.u32()?),
            OXS_PACKETS => counters.packets = value.counter()?,
            OXS_BYTES => counters.bytes = value.counter()?,
            _ => {}
        }
    }
    Ok((duration, counters))
}

pub(crate) fn write_oxs(w: &mut Writer, duration: Option<Duration>, counters: &Aggregate) -> Encoded {
    let start = w.position();
    w.zeros(4);
    if duration.is_some() {
        w.u32(OXS_DURATION).duration(duration);
        // Switches send the idle time with it. The model has none, but its entries must be as long as theirs.
        w.u32(OXS_IDLE_TIME).duration(Some(Duration::ZERO));
    }
    if let Some(rules) = counters.rules {
        w.u32(OXS_RULES).u32(rules);
    }
    w.u32(OXS_PACKETS).counter(counters.packets).u32(OXS_BYTES).counter(counters.bytes);
    w.set_length(start + 2, start)?;
    w.pad(start);
    Ok(())
}
