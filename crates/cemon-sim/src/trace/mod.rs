//! Packets from a capture: pcap or pcapng, plain or compressed with gzip, xz, zstd or bzip2.

mod compression;
mod dissect;
mod records;

use std::collections::BTreeMap;
use std::io::Read;
use std::time::Duration;

use cemon_core::Time;

use self::records::Records;
use crate::Packet;

/// A longer silence is cut to this, since some captures span years.
const LONGEST_GAP: Duration = Duration::from_secs(60);

/// Why a capture cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// It does not start as one.
    #[error("this is no pcap or pcapng file, whether plain or compressed with gzip, xz, zstd or bzip2")]
    NoCapture,
    /// A record makes no sense, or could not be read.
    #[error("at byte {at}: {cause}")]
    Damaged {
        /// Where the record starts, after decompression.
        at: u64,
        /// What is wrong.
        cause: String,
    },
}

/// Why a packet is not played.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Skip {
    /// Its link layer is none of Ethernet, Linux cooked, loopback and raw IP.
    LinkType,
    /// It is not IPv4 or IPv6.
    NotIp,
    /// Its headers are cut short or wrong.
    Malformed,
    /// It is outside the [`Excerpt`].
    Unselected,
    /// Its two hosts are at one port, so no switch forwards it.
    SamePort,
    /// No links join its two hosts, or it is IPv6 and the switches speak OpenFlow 1.0.
    NoPath,
}

impl Skip {
    /// Its name in results.
    pub fn name(self) -> &'static str {
        match self {
            Self::LinkType => "unknown_link_type",
            Self::NotIp => "not_ip",
            Self::Malformed => "malformed",
            Self::Unselected => "unselected",
            Self::SamePort => "same_port",
            Self::NoPath => "no_path",
        }
    }
}

/// Packets, and their bytes on the wire.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Amount {
    /// The packets.
    pub packets: u64,
    /// The bytes.
    pub bytes: u64,
}

impl Amount {
    pub(crate) fn add(&mut self, len: u32) {
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + u64::from(len));
    }
}

/// What has been read of a capture.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Every packet.
    pub read: Amount,
    /// Those that were not played.
    pub skipped: BTreeMap<Skip, Amount>,
    /// Whether it ends in the middle of a packet.
    pub cut_off: bool,
    /// How many silences were cut to a minute.
    pub gaps: u64,
}

/// Which packets of a capture to play. The default is all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Excerpt {
    /// From this long after its first packet on.
    pub from: Duration,
    /// For this long. Reading stops there.
    pub duration: Option<Duration>,
    /// Only this IP protocol.
    pub protocol: Option<u8>,
}

impl Excerpt {
    /// The packet with its time counted from the start of the excerpt, if it belongs to it.
    pub fn take(&self, packet: Packet) -> Option<Packet> {
        let time = Time::ZERO + (packet.time - Time::ZERO).checked_sub(self.from)?;
        self.protocol.is_none_or(|protocol| protocol == packet.flow.proto).then_some(Packet { time, ..packet })
    }

    /// Whether it is over at a time.
    pub fn is_over(&self, time: Time) -> bool {
        self.duration.is_some_and(|duration| time >= Time::ZERO + self.from + duration)
    }
}

/// Turns time stamps into a time that never goes back.
#[derive(Debug, Default)]
struct Clock {
    /// The stamp that `time` stands for, and the highest so far.
    stamps: Option<(Duration, Duration)>,
    time: Time,
}

impl Clock {
    fn advance(&mut self, stamp: Duration, totals: &mut Totals) {
        let (last, highest) = self.stamps.unwrap_or((stamp, stamp));
        // A small step back is a packet out of order. A leap is to another clock, and maybe back to the first.
        let leaps = stamp.abs_diff(last) > LONGEST_GAP;
        let passed = stamp.saturating_sub(if leaps { highest } else { last });
        totals.gaps += u64::from(passed > LONGEST_GAP);
        self.time = self.time + passed.min(LONGEST_GAP);
        self.stamps = Some((if leaps { stamp } else { last.max(stamp) }, highest.max(stamp)));
    }
}

/// The IP packets of a capture, streamed. Their times start at zero and never go back.
/// After the last one, [`finish`](Self::finish) says whether that was the end.
pub struct Trace {
    records: Records,
    excerpt: Excerpt,
    totals: Totals,
    clock: Clock,
    ended: Option<Result<(), TraceError>>,
}

impl std::fmt::Debug for Trace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Trace").field("totals", &self.totals).finish_non_exhaustive()
    }
}

impl Trace {
    /// Reads the start of a capture.
    pub fn open(input: impl Read + Send + 'static, excerpt: Excerpt) -> Result<Self, TraceError> {
        let stream =
            compression::unpack(input).map_err(|error| TraceError::Damaged { at: 0, cause: error.to_string() })?;
        Ok(Self {
            records: Records::open(stream)?,
            excerpt,
            totals: Totals::default(),
            clock: Clock::default(),
            ended: None,
        })
    }

    /// What has been read, or why reading stopped early.
    pub fn finish(self) -> Result<Totals, TraceError> {
        self.ended.unwrap_or(Ok(())).map(|()| Totals { cut_off: self.records.cut_off, ..self.totals })
    }

    fn read(&mut self) -> Result<Option<Packet>, TraceError> {
        while let Some(record) = self.records.next()? {
            if let Some(stamp) = record.time {
                self.clock.advance(stamp, &mut self.totals);
            }
            let (time, len) = (self.clock.time, record.len);
            if self.excerpt.is_over(time) {
                break;
            }
            self.totals.read.add(len);
            let flow = dissect::five_tuple(record.link_type, record.data);
            match flow.and_then(|flow| self.excerpt.take(Packet { time, flow, len }).ok_or(Skip::Unselected)) {
                Ok(packet) => return Ok(Some(packet)),
                Err(skip) => self.totals.skipped.entry(skip).or_default().add(len),
            }
        }
        Ok(None)
    }
}

impl Iterator for Trace {
    type Item = Packet;

    fn next(&mut self) -> Option<Packet> {
        match self.ended.is_none().then(|| self.read())? {
            Ok(Some(packet)) => return Some(packet),
            end => self.ended = Some(end.map(drop)),
        }
        None
    }
}
