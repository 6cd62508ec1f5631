use std::fmt;

use crate::Version;
use crate::wire::{Decoded, Encoded, Reader, Writer};

/// A port number. The reserved ports of 1.0 are mapped to their later 32-bit values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct PortNo(pub u32);

impl PortNo {
    /// The port that the packet came in on.
    pub const IN_PORT: Self = Self(0xffff_fff8);
    /// The start of the flow tables, in a packet-out.
    pub const TABLE: Self = Self(0xffff_fff9);
    /// The switch's own, non-OpenFlow forwarding.
    pub const NORMAL: Self = Self(0xffff_fffa);
    /// Every port that floods, but the one that the packet came in on.
    pub const FLOOD: Self = Self(0xffff_fffb);
    /// Every port but the one that the packet came in on.
    pub const ALL: Self = Self(0xffff_fffc);
    /// The controller.
    pub const CONTROLLER: Self = Self(0xffff_fffd);
    /// The switch's own network stack.
    pub const LOCAL: Self = Self(0xffff_fffe);
    /// No port, or any.
    pub const ANY: Self = Self(0xffff_ffff);

    const FIRST_RESERVED: u32 = 0xffff_ff00;

    /// Whether this is a port that a cable could be in, and not a reserved one.
    pub fn is_physical(self) -> bool {
        self.0 < Self::FIRST_RESERVED
    }

    pub(crate) fn from_v10(number: u16) -> Self {
        Self(if number >= 0xff00 { 0xffff_0000 | u32::from(number) } else { number.into() })
    }

    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        if r.is_v10() { r.u16().map(Self::from_v10) } else { r.u32().map(Self) }
    }

    pub(crate) fn write(self, w: &mut Writer) -> Encoded {
        if !w.is_v10() {
            w.u32(self.0);
        } else if self.0 < 0xff00 || !self.is_physical() {
            w.u16(self.0 as u16);
        } else {
            return w.unsupported("a port number above 65279");
        }
        Ok(())
    }
}

impl fmt::Display for PortNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match *self {
            Self::IN_PORT => "IN_PORT",
            Self::TABLE => "TABLE",
            Self::NORMAL => "NORMAL",
            Self::FLOOD => "FLOOD",
            Self::ALL => "ALL",
            Self::CONTROLLER => "CONTROLLER",
            Self::LOCAL => "LOCAL",
            Self::ANY => "ANY",
            Self(number) => return number.fmt(f),
        })
    }
}

/// A port as its switch describes it.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Port {
    /// Its number.
    pub number: PortNo,
    /// Its Ethernet address.
    pub address: [u8; 6],
    /// Its interface name, at most 15 bytes.
    pub name: String,
    /// The `OFPPC_*` bits.
    pub config: u32,
    /// The `OFPPS_*` bits.
    pub state: u32,
    /// The speed that it advertises, in kbit/s; 0 if it gives none.
    pub speed_kbps: u32,
}

/// The speeds of the first seven `OFPPF_*` bits, which is all that 1.0 has.
const SPEEDS_KBPS: [u32; 7] = [10_000, 10_000, 100_000, 100_000, 1_000_000, 1_000_000, 10_000_000];

impl Port {
    /// Whether it is neither shut down nor without a link.
    pub fn is_up(&self) -> bool {
        (self.config | self.state) & 1 == 0
    }

    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut r = match r.version {
            Version::V1_0 => r.part(48)?,
            Version::V1_3 => r.part(64)?,
            _ => r.record("a port", 4, 40)?,
        };
        let padded = usize::from(!r.is_v10());
        let number = PortNo::read(&mut r)?;
        r.skip(4 * padded)?;
        let address = r.array()?;
        r.skip(2 * padded)?;
        let (name, config, state) = (r.text(16)?, r.u32()?, r.u32()?);
        let mut speed_kbps = 0;
        match r.version {
            Version::V1_0 => {
                let features = r.u32()?;
                let offered = SPEEDS_KBPS.iter().enumerate().rfind(|(bit, _)| features >> bit & 1 == 1);
                speed_kbps = offered.map_or(0, |(_, &speed)| speed);
            }
            Version::V1_3 => {
                r.skip(16)?;
                speed_kbps = r.u32()?;
            }
            _ => r.properties(|kind, mut ethernet| {
                if kind == 0 {
                    ethernet.skip(20)?;
                    speed_kbps = ethernet.u32()?;
                }
                Ok(())
            })?,
        }
        Ok(Self { number, address, name, config, state, speed_kbps })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        self.number.write(w)?;
        match w.version {
            Version::V1_0 => w.bytes(&self.address),
            Version::V1_3 => w.zeros(4).bytes(&self.address).zeros(2),
            _ => w.u16(72).zeros(2).bytes(&self.address).zeros(2),
        };
        w.text(&self.name, 16).u32(self.config).u32(self.state);
        let features = SPEEDS_KBPS.iter().rposition(|&s| s == self.speed_kbps).map_or(0, |bit| 1 << bit);
        if w.version >= Version::V1_4 {
            w.u16(0).u16(32).zeros(4);
        }
        w.u32(features).zeros(12);
        if !w.is_v10() {
            w.u32(self.speed_kbps).u32(self.speed_kbps);
        }
        Ok(())
    }
}

/// What happened to a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PortChange {
    /// It is new.
    Added,
    /// It is gone.
    Deleted,
    /// Its state or configuration changed.
    Modified,
}

/// A switch's notice that a port changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortStatus {
    /// What happened.
    pub change: PortChange,
    /// The port as it is now.
    pub port: Port,
}

impl PortStatus {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let change = match r.u8()? {
            0 => PortChange::Added,
            1 => PortChange::Deleted,
            _ => PortChange::Modified,
        };
        r.skip(7)?;
        Ok(Self { change, port: Port::read(r)? })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        self.port.write(w.u8(self.change as u8).zeros(7))
    }
}
