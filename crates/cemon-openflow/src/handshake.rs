//! The messages that set up and keep a connection: hello, features, roles, events and errors.

use std::fmt;

use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Port, Version};

/// A datapath id. It prints as 16 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Dpid(pub u64);

impl Dpid {
    /// Reads 16 hex digits, with or without colons between them, or any number of them after `0x`.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
            Some(digits) => digits.to_owned(),
            None => Some(text.replace(':', "")).filter(|digits| digits.len() == 16)?,
        };
        let plain = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        u64::from_str_radix(&digits, 16).ok().filter(|_| plain).map(Self)
    }
}

impl fmt::Display for Dpid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The first message of each side. Its header carries the highest version that the side speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Hello {
    /// Bit n is set for each version with wire number n that the side speaks.
    pub bitmap: Option<u32>,
}

impl Hello {
    /// The hello that offers these versions.
    pub fn offering(versions: &[Version]) -> Self {
        Self { bitmap: Some(versions.iter().fold(0, |bits, version| bits | 1 << version.wire())) }
    }

    /// The version agreed between a side that offered `ours` and the sender of this hello, whose
    /// header had the wire number `highest`.
    pub fn agree(&self, highest: u8, ours: &[Version]) -> Option<Version> {
        match self.bitmap {
            Some(bits) => ours.iter().copied().filter(|version| bits >> version.wire() & 1 == 1).max(),
            // Without a bitmap the peer will speak the lower of the two highest versions, and no other.
            None => Version::from_wire(ours.iter().max()?.wire().min(highest)).filter(|version| ours.contains(version)),
        }
    }

    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut hello = Self::default();
        let elements = r.properties(|kind, mut element| {
            if kind == 1 && hello.bitmap.is_none() {
                hello.bitmap = Some(element.u32()?);
            }
            Ok(())
        });
        // Peers disagree on how elements are padded, and nothing after the bitmap matters.
        if hello.bitmap.is_some() { Ok(hello) } else { elements.map(|()| hello) }
    }

    pub(crate) fn write(&self, w: &mut Writer) {
        if let Some(bitmap) = self.bitmap {
            w.u16(1).u16(8).u32(bitmap);
        }
    }
}

/// A switch's identity.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Features {
    /// Its datapath id.
    pub dpid: Dpid,
    /// How many packets it can hold for the controller.
    pub buffers: u32,
    /// How many flow tables it has.
    pub tables: u8,
    /// 0 on a main connection, and more on an auxiliary one.
    pub auxiliary: u8,
    /// The `OFPC_*` bits.
    pub capabilities: u32,
    /// Its ports, in 1.0. Later versions give them for [`PortList`](crate::StatsRequest::PortList).
    pub ports: Vec<Port>,
}

impl Features {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let (dpid, buffers, [tables, auxiliary, _, _]) = (Dpid(r.u64()?), r.u32()?, r.array()?);
        let (capabilities, _actions) = (r.u32()?, r.u32()?);
        let (auxiliary, ports) = if r.is_v10() { (0, r.list(Port::read)?) } else { (auxiliary, Vec::new()) };
        Ok(Self { dpid, buffers, tables, auxiliary, capabilities, ports })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.u64(self.dpid.0).u32(self.buffers).bytes(&[self.tables, self.auxiliary, 0, 0]).u32(self.capabilities).u32(0);
        let ports = if w.is_v10() { &self.ports[..] } else { &[] };
        ports.iter().try_for_each(|port| port.write(w))
    }
}

/// What a switch lets a connection do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// In a request: only tell me my role.
    Unchanged,
    /// Everything, beside others.
    Equal,
    /// Everything, and a former master becomes a slave.
    Master,
    /// Only reading.
    Slave,
}

/// A role, asked for or granted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RoleChange {
    /// The role.
    pub role: Role,
    /// Orders elections: a switch refuses a request that is older than one it has seen.
    pub generation: u64,
}

impl RoleChange {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let role = match r.u32()? {
            0 => Role::Unchanged,
            1 => Role::Equal,
            2 => Role::Master,
            3 => Role::Slave,
            other => return Err(r.error("a role from 0 to 3", other)),
        };
        r.skip(4)?;
        Ok(Self { role, generation: r.u64()? })
    }

    pub(crate) fn write(&self, w: &mut Writer) {
        w.u32(self.role as u32).zeros(4).u64(self.generation);
    }
}

/// Which events this connection wants, from 1.3: a bit for each reason, as master or equal and
/// then as slave. It does not affect other connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct AsyncConfig {
    /// Packet-in reasons.
    pub packet_in: [u32; 2],
    /// Port-status reasons.
    pub port_status: [u32; 2],
    /// Flow-removed reasons.
    pub flow_removed: [u32; 2],
}

impl AsyncConfig {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut masks = [[0; 2]; 3];
        if r.version == Version::V1_3 {
            masks.as_flattened_mut().iter_mut().try_for_each(|mask| r.u32().map(|bits| *mask = bits))?;
        } else {
            // Properties are numbered slave first.
            r.properties(|kind, mut property| match masks.as_flattened_mut().get_mut(usize::from(kind ^ 1)) {
                Some(mask) => property.u32().map(|bits| *mask = bits),
                None => Ok(()),
            })?;
        }
        let [packet_in, port_status, flow_removed] = masks;
        Ok(Self { packet_in, port_status, flow_removed })
    }

    pub(crate) fn write(&self, w: &mut Writer) {
        for (index, mask) in (0u16..).zip([self.packet_in, self.port_status, self.flow_removed].as_flattened()) {
            if w.version != Version::V1_3 {
                w.u16(index ^ 1).u16(8);
            }
            w.u32(*mask);
        }
    }
}

/// A refusal. Its transaction id is that of the message refused.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct ErrorMessage {
    /// The `OFPET_*` number, which differs between 1.0 and later versions.
    pub kind: u16,
    /// The cause within that kind.
    pub code: u16,
    /// The start of the message refused, or text.
    pub data: Vec<u8>,
}

impl ErrorMessage {
    /// The refusal of a rule for lack of room.
    pub fn table_full(version: Version) -> Self {
        let (kind, code) = if version == Version::V1_0 { (3, 0) } else { (5, 1) };
        Self { kind, code, data: Vec::new() }
    }

    /// Whether a rule was refused for lack of room.
    pub fn is_table_full(&self, version: Version) -> bool {
        let full = Self::table_full(version);
        (self.kind, self.code) == (full.kind, full.code)
    }

    /// Whether a write was refused because the connection is a slave.
    pub fn is_slave(&self, version: Version) -> bool {
        version != Version::V1_0 && (self.kind, self.code) == (1, 10)
    }
}
