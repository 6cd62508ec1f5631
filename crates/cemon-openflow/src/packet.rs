use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Action, Field, Match, PortNo, Version};

pub(crate) fn read_buffer(r: &mut Reader) -> Decoded<Option<u32>> {
    r.u32().map(|id| (id != u32::MAX).then_some(id))
}

fn read_in_port(r: &mut Reader) -> Decoded<PortNo> {
    Ok(Match::read(r)?.in_port().unwrap_or(PortNo::ANY))
}

fn write_in_port(port: PortNo, w: &mut Writer) -> Encoded {
    Match::any().with(Field::IN_PORT, port.0).write(w)
}

/// A packet that a switch hands to the controller.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct PacketIn {
    /// Where the switch holds the packet, if it does.
    pub buffer: Option<u32>,
    /// The length of the whole frame.
    pub total_len: u16,
    /// Where it came in.
    pub in_port: PortNo,
    /// 0 if no rule matched; otherwise the `OFPR_*` number.
    pub reason: u8,
    /// The table that sent it; 0 in 1.0.
    pub table: u8,
    /// The cookie of the rule that sent it; 0 in 1.0.
    pub cookie: u64,
    /// The frame, or its start.
    pub data: Vec<u8>,
}

impl PacketIn {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut p = Self { buffer: read_buffer(r)?, total_len: r.u16()?, ..Self::default() };
        if r.is_v10() {
            (p.in_port, [p.reason, _]) = (PortNo::read(r)?, r.array()?);
        } else {
            ([p.reason, p.table], p.cookie, p.in_port, _) = (r.array()?, r.u64()?, read_in_port(r)?, r.u16()?);
        }
        p.data = r.rest().to_vec();
        Ok(p)
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.u32(self.buffer.unwrap_or(u32::MAX)).u16(self.total_len);
        if w.is_v10() {
            self.in_port.write(w)?;
            w.u8(self.reason).u8(0);
        } else {
            write_in_port(self.in_port, w.u8(self.reason).u8(self.table).u64(self.cookie))?;
            w.zeros(2);
        }
        w.bytes(&self.data);
        Ok(())
    }
}

/// A packet that the controller hands to a switch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PacketOut {
    /// A packet that the switch holds, in place of `data`.
    pub buffer: Option<u32>,
    /// The port that it counts as having come in on.
    pub in_port: PortNo,
    /// What to do with it.
    pub actions: Vec<Action>,
    /// The frame.
    pub data: Vec<u8>,
}

impl PacketOut {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let buffer = read_buffer(r)?;
        let (in_port, actions_len);
        match r.version {
            Version::V1_0 => (in_port, actions_len) = (PortNo::read(r)?, r.u16()?),
            Version::V1_5 => (actions_len, _, in_port) = (r.u16()?, r.u16()?, read_in_port(r)?),
            _ => (in_port, actions_len, _) = (PortNo::read(r)?, r.u16()?, r.take(6)?),
        }
        let actions = r.part(actions_len.into())?.list(Action::read)?;
        Ok(Self { buffer, in_port, actions, data: r.rest().to_vec() })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.u32(self.buffer.unwrap_or(u32::MAX));
        if w.version != Version::V1_5 {
            self.in_port.write(w)?;
        }
        let length_at = w.position();
        match w.version {
            Version::V1_0 => _ = w.zeros(2),
            Version::V1_5 => write_in_port(self.in_port, w.zeros(4))?,
            _ => _ = w.zeros(8),
        }
        let start = w.position();
        Action::write_all(&self.actions, w)?;
        w.set_length(length_at, start)?;
        w.bytes(&self.data);
        Ok(())
    }
}
