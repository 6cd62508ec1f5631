//! The records of a pcap or pcapng file, one at a time.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use pcap_parser::{Block, PcapHeader, parse_block_be, parse_block_le, parse_pcap_header};

use super::TraceError;
use super::compression::Stream;

/// The longest record. Real packets, even those that a network card has merged, stay far below it.
const LONGEST: usize = 16 << 20;
const MOST_INTERFACES: usize = 65_536;
const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

pub(super) struct Record<'a> {
    /// Since 1970. A simple packet block has none.
    pub(super) time: Option<Duration>,
    pub(super) link_type: i32,
    /// Its length on the wire, and what was captured of it.
    pub(super) len: u32,
    pub(super) data: &'a [u8],
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: i32,
    ticks_a_second: u128,
    offset: i64,
}

impl Interface {
    fn time(&self, high: u32, low: u32) -> Duration {
        let nanos = (u128::from(high) << 32 | u128::from(low)) * 1_000_000_000 / self.ticks_a_second;
        Duration::new(
            ((nanos / 1_000_000_000) as u64).saturating_add_signed(self.offset),
            (nanos % 1_000_000_000) as u32,
        )
    }
}

pub(super) struct Records {
    stream: Stream,
    /// The current record, and where in the unpacked file it starts.
    buffer: Vec<u8>,
    at: u64,
    /// `None` for pcapng.
    classic: Option<PcapHeader>,
    big_endian: bool,
    interfaces: Vec<Interface>,
    /// Whether the file ends in the middle of a record.
    pub(super) cut_off: bool,
}

impl Records {
    pub(super) fn open(stream: Stream) -> Result<Self, TraceError> {
        let mut records = Self {
            stream,
            buffer: Vec::new(),
            at: 0,
            classic: None,
            big_endian: false,
            interfaces: Vec::new(),
            cut_off: false,
        };
        if !records.fill(24)? {
            return Err(TraceError::NoCapture);
        }
        if records.buffer[..4] == SECTION {
            records.block()?;
        } else {
            let (_, header) = parse_pcap_header(&records.buffer).map_err(|_| TraceError::NoCapture)?;
            (records.big_endian, records.classic) = (header.is_bigendian(), Some(header));
        }
        Ok(records)
    }

    /// Reads on until the record has so many bytes. Returns `false` if the file ends first.
    fn fill(&mut self, len: usize) -> Result<bool, TraceError> {
        if len > LONGEST {
            return Err(self.damaged(format_args!("a record claims {len} bytes, and the limit is {LONGEST}")));
        }
        let missing = len.saturating_sub(self.buffer.len());
        match self.stream.by_ref().take(missing as u64).read_to_end(&mut self.buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.cut_off = true,
            Err(error) => return Err(self.damaged(error)),
            Ok(read) => self.cut_off |= read < missing && !self.buffer.is_empty(),
        }
        Ok(self.buffer.len() >= len)
    }

    fn damaged(&self, cause: impl ToString) -> TraceError {
        TraceError::Damaged { at: self.at, cause: cause.to_string() }
    }

    fn word(&self, at: usize) -> u32 {
        let bytes = self.buffer.get(at..).and_then(|rest| rest.first_chunk().copied()).unwrap_or_default();
        if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }

    pub(super) fn next(&mut self) -> Result<Option<Record<'_>>, TraceError> {
        loop {
            self.at += self.buffer.len() as u64;
            self.buffer.clear();
            if self.cut_off || !self.fill(12)? {
                return Ok(None);
            }
            if let Some((record, data)) = if self.classic.is_some() { self.classic_record()? } else { self.block()? } {
                return Ok(Some(Record { data: self.buffer.get(data).unwrap_or_default(), ..record }));
            }
        }
    }

    /// Reads the rest of a record, and says where its data are.
    fn classic_record(&mut self) -> Result<Option<Located>, TraceError> {
        let Some(header) = self.classic.clone() else { return Ok(None) };
        let start = if header.is_modified_format() { 24 } else { 16 };
        let end = start + self.word(8) as usize;
        let fraction =
            Duration::from_nanos(u64::from(self.word(4)) * if header.is_nanosecond_precision() { 1 } else { 1000 });
        let (time, link_type) = (Some(Duration::from_secs(self.word(0).into()) + fraction), header.network.0 & 0xffff);
        Ok(self.fill(end)?.then(|| (Record { time, link_type, len: self.word(12), data: &[] }, start..end)))
    }

    /// The same for a block, which may hold no packet.
    fn block(&mut self) -> Result<Option<Located>, TraceError> {
        if self.buffer[..4] == SECTION {
            self.big_endian = self.buffer[8] == 0x1a;
            self.interfaces.clear();
        }
        let len = self.word(4) as usize;
        if len < self.buffer.len() {
            return Err(self.damaged(format_args!("a block claims only {len} bytes")));
        }
        if !self.fill(len)? {
            return Ok(None);
        }
        let parse = if self.big_endian { parse_block_be } else { parse_block_le };
        let (_, block) = parse(&self.buffer)
            .map_err(|_| self.damaged(format_args!("a block of type {:#x} is malformed", self.word(0))))?;
        let (interface, ticks, len, data) = match block {
            Block::InterfaceDescription(it) if self.interfaces.len() < MOST_INTERFACES => {
                let base = if it.if_tsresol & 0x80 == 0 { 10u128 } else { 2 };
                let ticks_a_second = base.saturating_pow((it.if_tsresol & 0x7f).into());
                self.interfaces.push(Interface { link_type: it.linktype.0, ticks_a_second, offset: it.if_tsoffset });
                return Ok(None);
            }
            Block::EnhancedPacket(it) => {
                (it.if_id, Some((it.ts_high, it.ts_low)), it.origlen, 28..28 + it.caplen as usize)
            }
            Block::SimplePacket(it) => (0, None, it.origlen, 12..12 + it.data.len().min(it.origlen as usize)),
            // The obsolete packet block, whose interface takes only half a word.
            Block::Unknown(_) if self.word(0) == 2 => {
                let interface = if self.big_endian { self.word(8) >> 16 } else { self.word(8) & 0xffff };
                (interface, Some((self.word(12), self.word(16))), self.word(24), 28..28 + self.word(20) as usize)
            }
            _ => return Ok(None),
        };
        let known = self.interfaces.get(interface as usize);
        let interface = known.ok_or_else(|| {
            self.damaged(format_args!("a packet names interface {interface}, which is not described"))
        })?;
        let time = ticks.map(|(high, low)| interface.time(high, low));
        Ok(Some((Record { time, link_type: interface.link_type, len, data: &[] }, data)))
    }
}

/// A record without its data, and their place in the buffer.
type Located = (Record<'static>, std::ops::Range<usize>);
