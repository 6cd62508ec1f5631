use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Instruction, Match, PortNo};

/// What a [`FlowMod`] does. A strict command applies to the one rule with its match and priority.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowCommand {
    /// Add a rule, overwriting one with the same match and priority.
    Add,
    /// Change the instructions of every rule that the match covers.
    Modify,
    /// Change the instructions of one rule. Its counters carry on.
    ModifyStrict,
    /// Remove every rule that the match covers.
    Delete,
    /// Remove one rule.
    DeleteStrict,
}

const COMMANDS: [FlowCommand; 5] =
    [FlowCommand::Add, FlowCommand::Modify, FlowCommand::ModifyStrict, FlowCommand::Delete, FlowCommand::DeleteStrict];

/// A change to a flow table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FlowMod {
    /// What to do.
    pub command: FlowCommand,
    /// The table; 1.0 has only 0.
    pub table: u8,
    /// Higher wins.
    pub priority: u16,
    /// The rule's packets.
    pub matching: Match,
    /// A label for the rule, which the switch only stores.
    pub cookie: u64,
    /// The cookie bits that must agree for a rule to be changed or removed; 1.0 has none.
    pub cookie_mask: u64,
    /// Seconds without a packet before the rule is removed; 0 for never.
    pub idle_timeout: u16,
    /// Seconds before the rule is removed; 0 for never.
    pub hard_timeout: u16,
    /// A packet in the switch's buffer to apply the rule to.
    pub buffer: Option<u32>,
    /// Remove only rules that send to this port.
    pub out_port: PortNo,
    /// The `OFPFF_*` bits.
    pub flags: u16,
    /// What the rule does.
    pub instructions: Vec<Instruction>,
}

impl FlowMod {
    /// The flag that asks for a [`FlowRemoved`](crate::FlowRemoved) when the rule goes.
    pub const SEND_FLOW_REMOVED: u16 = 1;
    /// The flag, from 1.3 on, that zeroes the counters of an overwritten rule.
    pub const RESET_COUNTS: u16 = 4;

    /// A change to table 0 without cookie, timeouts, flags or instructions.
    pub fn new(command: FlowCommand, priority: u16, matching: Match) -> Self {
        Self {
            command,
            table: 0,
            priority,
            matching,
            cookie: 0,
            cookie_mask: 0,
            idle_timeout: 0,
            hard_timeout: 0,
            buffer: None,
            out_port: PortNo::ANY,
            flags: 0,
            instructions: Vec::new(),
        }
    }

    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut m = Self::new(FlowCommand::Add, 0, Match::any());
        if r.is_v10() {
            (m.matching, m.cookie) = (Match::read(r)?, r.u64()?);
            // A Nicira extension puts the table in the high byte of the command.
            m.table = r.u8()?;
        } else {
            (m.cookie, m.cookie_mask, m.table) = (r.u64()?, r.u64()?, r.u8()?);
        }
        let command = r.u8()?;
        m.command = *COMMANDS.get(usize::from(command)).ok_or_else(|| r.error("a command from 0 to 4", command))?;
        (m.idle_timeout, m.hard_timeout, m.priority) = (r.u16()?, r.u16()?, r.u16()?);
        (m.buffer, m.out_port) = (crate::packet::read_buffer(r)?, PortNo::read(r)?);
        if r.is_v10() {
            m.flags = r.u16()?;
        } else {
            let (_out_group, flags, _importance) = (r.u32()?, r.u16()?, r.u16()?);
            (m.flags, m.matching) = (flags, Match::read(r)?);
        }
        m.instructions = Instruction::read_all(r)?;
        Ok(m)
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        if w.is_v10() {
            if self.table != 0 || self.cookie_mask != 0 {
                return w.unsupported("a table or cookie mask in a flow-mod");
            }
            self.matching.write(w)?;
            w.u64(self.cookie);
        } else {
            w.u64(self.cookie).u64(self.cookie_mask);
        }
        w.u8(self.table).u8(self.command as u8).u16(self.idle_timeout).u16(self.hard_timeout).u16(self.priority);
        self.out_port.write(w.u32(self.buffer.unwrap_or(u32::MAX)))?;
        if w.is_v10() {
            w.u16(self.flags);
        } else {
            self.matching.write(w.u32(u32::MAX).u16(self.flags).zeros(2))?;
        }
        Instruction::write_all(&self.instructions, w)
    }
}
