//! The statistics of ports, tables, groups and meters, and a switch's description of itself.

use std::time::Duration;

use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Action, PortNo, Version};

/// What a switch says it is.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Description {
    /// Its maker.
    pub manufacturer: String,
    /// Its hardware, such as `Open vSwitch`.
    pub hardware: String,
    /// Its software version.
    pub software: String,
    /// Its serial number.
    pub serial: String,
    /// What its operator calls it.
    pub datapath: String,
}

impl Description {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        Ok(Self {
            manufacturer: r.text(256)?,
            hardware: r.text(256)?,
            software: r.text(256)?,
            serial: r.text(32)?,
            datapath: r.text(256)?,
        })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.text(&self.manufacturer, 256).text(&self.hardware, 256).text(&self.software, 256);
        w.text(&self.serial, 32).text(&self.datapath, 256);
        Ok(())
    }
}

/// The counters of a port. One that the switch does not keep is `None`.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct PortStats {
    /// Which port.
    pub port: PortNo,
    /// Packets received.
    pub rx_packets: Option<u64>,
    /// Packets sent.
    pub tx_packets: Option<u64>,
    /// Bytes received.
    pub rx_bytes: Option<u64>,
    /// Bytes sent.
    pub tx_bytes: Option<u64>,
    /// Packets dropped on receipt.
    pub rx_dropped: Option<u64>,
    /// Packets dropped before sending.
    pub tx_dropped: Option<u64>,
    /// Errors in receiving.
    pub rx_errors: Option<u64>,
    /// Errors in sending.
    pub tx_errors: Option<u64>,
    /// How long the port has existed; 1.0 does not say.
    pub duration: Option<Duration>,
}

impl PortStats {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let r = &mut match r.version {
            Version::V1_0 => r.part(104)?,
            Version::V1_3 => r.part(112)?,
            _ => r.record("a port's counters", 0, 80)?,
        };
        let mut s = Self::default();
        if r.version >= Version::V1_4 {
            (_, s.port, s.duration) = (r.u32()?, PortNo::read(r)?, r.duration()?);
        } else {
            s.port = PortNo::read(&mut r.part(8)?)?;
        }
        (s.rx_packets, s.tx_packets, s.rx_bytes, s.tx_bytes) = (r.counter()?, r.counter()?, r.counter()?, r.counter()?);
        (s.rx_dropped, s.tx_dropped, s.rx_errors, s.tx_errors) =
            (r.counter()?, r.counter()?, r.counter()?, r.counter()?);
        if r.version == Version::V1_3 {
            r.skip(32)?;
            s.duration = r.duration()?;
        }
        Ok(s)
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let start = w.position();
        if w.version >= Version::V1_4 {
            w.u16(80).zeros(2).u32(self.port.0).duration(self.duration);
        } else {
            self.port.write(w)?;
            w.pad(start);
        }
        w.counter(self.rx_packets).counter(self.tx_packets).counter(self.rx_bytes).counter(self.tx_bytes);
        w.counter(self.rx_dropped).counter(self.tx_dropped).counter(self.rx_errors).counter(self.tx_errors);
        if w.version < Version::V1_4 {
            w.bytes(&[0xff; 32]);
        }
        if w.version == Version::V1_3 {
            w.duration(self.duration);
        }
        Ok(())
    }
}

/// The occupancy and counters of a flow table.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct TableStats {
    /// Which table.
    pub table: u8,
    /// The rules in it.
    pub rules: u32,
    /// The most rules that it holds; only 1.0 says so here.
    pub capacity: Option<u32>,
    /// Packets looked up in it.
    pub lookups: Option<u64>,
    /// Packets that matched a rule.
    pub matches: Option<u64>,
}

impl TableStats {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let [table, ..] = r.array::<4>()?;
        let capacity = if r.is_v10() { r.skip(36).and_then(|()| r.u32()).map(Some)? } else { None };
        Ok(Self { table, capacity, rules: r.u32()?, lookups: r.counter()?, matches: r.counter()? })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.u8(self.table).zeros(3);
        if w.is_v10() {
            w.zeros(36).u32(self.capacity.unwrap_or(u32::MAX));
        }
        w.u32(self.rules).counter(self.lookups).counter(self.matches);
        Ok(())
    }
}

/// What a group can do with a packet.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Group {
    /// Which group.
    pub group: u32,
    /// The `OFPGT_*` number, which says whether a packet goes to all buckets or to one.
    pub kind: u8,
    /// The actions of each bucket.
    pub buckets: Vec<Vec<Action>>,
}

impl Group {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let r = &mut r.record("a group", 0, 8)?;
        let ([_, _, kind, _], group) = (r.array()?, r.u32()?);
        if r.version == Version::V1_5 {
            let (len, _) = (r.u16()?, r.take(6)?);
            *r = r.part(len.into())?;
        }
        let bucket = |r: &mut Reader| {
            let r = &mut r.record("a bucket", 0, 8)?;
            if r.version < Version::V1_5 {
                return r.skip(16).and_then(|()| r.list(Action::read));
            }
            let (_, len, _) = (r.u16()?, r.u16()?, r.u32()?);
            r.part(len.into())?.list(Action::read)
        };
        Ok(Self { group, kind, buckets: r.list(bucket)? })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let v15 = w.version == Version::V1_5;
        w.record(0, |w| {
            let start = w.zeros(2).u8(self.kind).u8(0).u32(self.group).zeros(if v15 { 8 } else { 0 }).position();
            for actions in &self.buckets {
                w.record(0, |w| {
                    let start = w.zeros(if v15 { 8 } else { 16 }).position();
                    Action::write_all(actions, w)?;
                    if v15 { w.set_length(start - 6, start) } else { Ok(()) }
                })?;
            }
            if v15 { w.set_length(start - 8, start) } else { Ok(()) }
        })
    }
}

/// The counters of a group.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct GroupStats {
    /// Which group.
    pub group: u32,
    /// The rules and groups that send to it.
    pub references: u32,
    /// Packets that it handled.
    pub packets: Option<u64>,
    /// Bytes that it handled.
    pub bytes: Option<u64>,
    /// How long it has existed.
    pub duration: Option<Duration>,
    /// Packets and bytes of each bucket.
    pub buckets: Vec<(Option<u64>, Option<u64>)>,
}

impl GroupStats {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let r = &mut r.record("a group's counters", 0, 40)?;
        let (_, group, references, _) = (r.u32()?, r.u32()?, r.u32()?, r.u32()?);
        let (packets, bytes, duration) = (r.counter()?, r.counter()?, r.duration()?);
        Ok(Self { group, references, packets, bytes, duration, buckets: read_pairs(r)? })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.record(0, |w| {
            w.zeros(4).u32(self.group).u32(self.references).zeros(4);
            write_pairs(&self.buckets, w.counter(self.packets).counter(self.bytes).duration(self.duration))
        })
    }
}

/// The counters of a meter.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct MeterStats {
    /// Which meter.
    pub meter: u32,
    /// The rules that use it.
    pub references: u32,
    /// Packets that entered it.
    pub packets: Option<u64>,
    /// Bytes that entered it.
    pub bytes: Option<u64>,
    /// How long it has existed.
    pub duration: Option<Duration>,
    /// Packets and bytes that each band dropped or marked.
    pub bands: Vec<(Option<u64>, Option<u64>)>,
}

impl MeterStats {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let r = &mut r.record("a meter's counters", 4, 40)?;
        let (meter, _, references) = (r.u32()?, r.u64()?, r.u32()?);
        let (packets, bytes, duration) = (r.counter()?, r.counter()?, r.duration()?);
        Ok(Self { meter, references, packets, bytes, duration, bands: read_pairs(r)? })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        w.record(4, |w| {
            w.u32(self.meter).zeros(8).u32(self.references);
            write_pairs(&self.bands, w.counter(self.packets).counter(self.bytes).duration(self.duration))
        })
    }
}

fn read_pairs(r: &mut Reader) -> Decoded<Vec<(Option<u64>, Option<u64>)>> {
    r.list(|r| Ok((r.counter()?, r.counter()?)))
}

fn write_pairs(pairs: &[(Option<u64>, Option<u64>)], w: &mut Writer) -> Encoded {
    for &(packets, bytes) in pairs {
        w.counter(packets).counter(bytes);
    }
    Ok(())
}
