//! A switch's notice that a rule is gone.

use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Match, Version};

use crate::FlowStats;

/// Why a rule left its table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RemovedReason {
    /// No packet came for its idle timeout.
    IdleTimeout,
    /// Its hard timeout passed.
    HardTimeout,
    /// A controller deleted it.
    Deleted,
    /// Another reason, by its number: eviction, or the removal of a group or meter.
    Other(u8),
}

/// A switch's notice that a rule is gone, with its final counters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FlowRemoved {
    /// Why.
    pub reason: RemovedReason,
    /// The rule, without flags or instructions. 1.0 gives no table or hard timeout either.
    pub rule: FlowStats,
}

impl FlowRemoved {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut s = FlowStats::default();
        let reason;
        match r.version {
            Version::V1_0 => {
                (s.matching, s.cookie, s.priority, [reason, _]) = (Match::read(r)?, r.u64()?, r.u16()?, r.array()?);
                (s.duration, s.idle_timeout, _) = (r.duration()?, r.u16()?, r.u16()?);
            }
            Version::V1_5 => {
                ([s.table, reason], s.priority) = (r.array()?, r.u16()?);
                (s.idle_timeout, s.hard_timeout, s.cookie) = (r.u16()?, r.u16()?, r.u64()?);
            }
            _ => {
                (s.cookie, s.priority, [reason, s.table]) = (r.u64()?, r.u16()?, r.array()?);
                (s.duration, s.idle_timeout, s.hard_timeout) = (r.duration()?, r.u16()?, r.u16()?);
            }
        }
        s.read_counters_and_match(r)?;
        let reason = match reason {
            0 => RemovedReason::IdleTimeout,
            1 => RemovedReason::HardTimeout,
            2 => RemovedReason::Deleted,
            other => RemovedReason::Other(other),
        };
        Ok(Self { reason, rule: s })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let s = &self.rule;
        let reason = match self.reason {
            RemovedReason::IdleTimeout => 0,
            RemovedReason::HardTimeout => 1,
            RemovedReason::Deleted => 2,
            RemovedReason::Other(other) => other,
        };
        match w.version {
            Version::V1_0 => {
                s.matching.write(w)?;
                w.u64(s.cookie).u16(s.priority).u8(reason).u8(0).duration(s.duration).u16(s.idle_timeout).u16(0)
            }
            Version::V1_5 => {
                w.u8(s.table).u8(reason).u16(s.priority).u16(s.idle_timeout).u16(s.hard_timeout).u64(s.cookie)
            }
            _ => {
                w.u64(s.cookie).u16(s.priority).u8(reason).u8(s.table);
                w.duration(s.duration).u16(s.idle_timeout).u16(s.hard_timeout)
            }
        };
        s.write_counters_and_match(w)
    }
}
