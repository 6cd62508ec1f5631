//! The flow monitor: Nicira's in 1.0, ONF extension 187 in 1.3, and standard from 1.4.

use crate::matching::nicira;
use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{FlowStats, Instruction, Match, PortNo, Version};

const NICIRA: u32 = 0x2320;
const ONF: u32 = 0x4f4e_4600;

/// The experimenter and subtype that wrap the monitor's statistics messages before 1.4.
pub(crate) fn extension(version: Version) -> Option<(u32, u32)> {
    match version {
        Version::V1_0 => Some((NICIRA, 2)),
        Version::V1_3 => Some((ONF, 1870)),
        _ => None,
    }
}

/// The experimenter and subtype of the message that cancels a monitor before 1.4.
pub(crate) fn cancellation(version: Version) -> Option<(u32, u32)> {
    extension(version).map(|(experimenter, _)| (experimenter, if experimenter == NICIRA { 21 } else { 1870 }))
}

/// The command that cancels a monitor from 1.4 on.
pub(crate) const DELETE: u8 = 2;

/// The update that an experimenter message stands for, before 1.4.
pub(crate) fn notice(experimenter: u32, subtype: u32) -> Option<FlowUpdate> {
    match (experimenter, subtype) {
        (NICIRA, 22) | (ONF, 1871) => Some(FlowUpdate::Paused),
        (NICIRA, 23) | (ONF, 1872) => Some(FlowUpdate::Resumed),
        _ => None,
    }
}

/// A request to be told of changes to any rule. It changes nothing on the switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FlowMonitor {
    /// Tells this connection's monitors apart.
    pub id: u32,
    /// Which changes to report.
    pub flags: u16,
}

impl FlowMonitor {
    /// Report the rules that are there now.
    pub const INITIAL: u16 = 1;
    /// Report new rules.
    pub const ADDED: u16 = 2;
    /// Report removed rules.
    pub const REMOVED: u16 = 4;
    /// Report changed rules.
    pub const MODIFIED: u16 = 8;
    /// Include each rule's instructions.
    pub const INSTRUCTIONS: u16 = 16;

    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let id = r.u32()?;
        r.skip(if r.version >= Version::V1_4 { 8 } else { 0 })?;
        Ok(Self { id, flags: r.u16()? })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        self.write_command(0, w)
    }

    pub(crate) fn write_command(&self, command: u8, w: &mut Writer) -> Encoded {
        w.u32(self.id);
        match w.version {
            Version::V1_0 => {
                PortNo::ANY.write(w.u16(self.flags))?;
                w.u16(0).u8(u8::MAX).zeros(5);
                return Ok(());
            }
            Version::V1_3 => w.u16(self.flags).u16(4).u32(PortNo::ANY.0).u8(u8::MAX).zeros(3),
            _ => w.u32(PortNo::ANY.0).u32(u32::MAX).u16(self.flags).u8(u8::MAX).u8(command),
        };
        Match::any().write(w)
    }
}

/// What happened to a monitored rule.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowChange {
    /// It is new, or was there when monitoring began.
    Added,
    /// It is gone.
    Removed,
    /// Its instructions or cookie changed.
    Modified,
}

/// One report of a flow monitor.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowUpdate {
    /// A rule changed. It comes without counters, duration or flags.
    Rule(FlowChange, FlowStats),
    /// A change that this connection made itself, by the transaction id of its flow-mod.
    Own(u32),
    /// The switch's backlog is too long, so it holds back reports.
    Paused,
    /// The switch has caught up.
    Resumed,
    /// A report that the model does not know, by its number.
    Other(u16),
}

impl FlowUpdate {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let r = &mut r.record("a flow update", 0, 4)?;
        let (_length, event) = (r.u16()?, r.u16()?);
        let standard = r.version >= Version::V1_4;
        // The extensions lack the standard's event 0, "initial", so their numbers are one lower.
        let change = match u32::from(event) + u32::from(!standard) {
            0..=4 if r.remaining() == 0 => return Ok(Self::Other(event)),
            0 | 1 => FlowChange::Added,
            2 => FlowChange::Removed,
            3 => FlowChange::Modified,
            4 => return r.u32().map(Self::Own),
            5 => return Ok(Self::Paused),
            6 => return Ok(Self::Resumed),
            _ => return Ok(Self::Other(event)),
        };
        let mut s = FlowStats::default();
        if standard {
            ([s.table, _], s.idle_timeout, s.hard_timeout, s.priority) = (r.array()?, r.u16()?, r.u16()?, r.u16()?);
            (_, s.cookie, s.matching) = (r.u32()?, r.u64()?, Match::read(r)?);
        } else {
            (_, s.priority, s.idle_timeout, s.hard_timeout) = (r.u16()?, r.u16()?, r.u16()?, r.u16()?);
            let match_len = usize::from(r.u16()?);
            ([s.table, _], s.cookie) = (r.array()?, r.u64()?);
            // Open vSwitch puts a match header before the fields in 1.3; the extension's text has none.
            if !r.is_v10() && r.clone().u32().is_ok_and(|header| header == 1 << 16 | match_len as u32) {
                s.matching = Match::read(r)?;
            } else {
                s.matching = nicira::to_standard(&Match::read_entries(&mut r.part(match_len)?)?);
                r.skip_padding(match_len)?;
            }
        }
        s.instructions = Instruction::read_all(r)?.into();
        Ok(Self::Rule(change, s))
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let standard = w.version >= Version::V1_4;
        let event = |number: u16| number - u16::from(!standard);
        w.record(0, |w| {
            w.u16(0);
            match self {
                Self::Own(xid) => w.u16(event(4)).u32(*xid),
                Self::Paused => w.u16(event(5)).zeros(4),
                Self::Resumed => w.u16(event(6)).zeros(4),
                // With a body, these numbers would be reports that the model knows.
                Self::Other(number) if *number <= event(4) => w.u16(*number),
                Self::Other(number) => w.u16(*number).zeros(4),
                Self::Rule(change, rule) => {
                    return write_rule(rule, w.u16(event(*change as u16 + 1)));
                }
            };
            Ok(())
        })
    }
}

fn write_rule(s: &FlowStats, w: &mut Writer) -> Encoded {
    if w.version >= Version::V1_4 {
        w.u8(s.table).u8(0).u16(s.idle_timeout).u16(s.hard_timeout).u16(s.priority).zeros(4).u64(s.cookie);
        s.matching.write(w)?;
    } else {
        let entries = s.matching.entries();
        w.u16(0).u16(s.priority).u16(s.idle_timeout).u16(s.hard_timeout).u16(entries.len() as u16);
        let start = w.u8(s.table).u8(0).u64(s.cookie).position();
        w.bytes(entries).pad(start);
    }
    Instruction::write_all(&s.instructions, w)
}
