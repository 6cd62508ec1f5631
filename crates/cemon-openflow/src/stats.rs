//! Statistics requests and replies, which 1.3 calls multipart messages.

use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{
    Aggregate, Description, FlowFilter, FlowMonitor, FlowStats, FlowUpdate, Group, GroupStats, MeterStats, Port,
    PortNo, PortStats, TableStats, Version, monitor,
};

const DESCRIPTION: u16 = 0;
const FLOWS: u16 = 1;
const AGGREGATE: u16 = 2;
const TABLES: u16 = 3;
const PORTS: u16 = 4;
const GROUPS: u16 = 6;
const GROUP_LIST: u16 = 7;
const METERS: u16 = 9;
const PORT_LIST: u16 = 13;
const MONITOR: u16 = 16;
const EXPERIMENTER: u16 = 0xffff;
const ALL_GROUPS: u32 = 0xffff_fffc;

/// What a statistics request asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatsRequest {
    /// What the switch is.
    Description,
    /// Rules and their counters.
    Flows(FlowFilter),
    /// The sum of the counters of rules.
    Aggregate(FlowFilter),
    /// The occupancy of every table.
    Tables,
    /// The counters of one port, or of all with [`PortNo::ANY`].
    Ports(PortNo),
    /// The counters of every group, from 1.3.
    Groups,
    /// The buckets of every group, from 1.3.
    GroupList,
    /// The buckets of one group, in 1.5.
    #[doc(hidden)]
    Group(u32),
    /// The counters of every meter, from 1.3.
    Meters,
    /// The description of every port, from 1.3.
    PortList,
    /// Reports of changes to rules, from now on.
    Monitor(FlowMonitor),
    /// A request that the model does not know: its type and body.
    Other(u16, Vec<u8>),
}

/// One part of the answer to a [`StatsRequest`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatsReply {
    /// What the switch is.
    Description(Description),
    /// Rules and their counters.
    Flows(Vec<FlowStats>),
    /// The sum of the counters of rules.
    Aggregate(Aggregate),
    /// The occupancy of tables.
    Tables(Vec<TableStats>),
    /// The counters of ports.
    Ports(Vec<PortStats>),
    /// The counters of groups.
    Groups(Vec<GroupStats>),
    /// The buckets of groups.
    GroupList(Vec<Group>),
    /// The counters of meters.
    Meters(Vec<MeterStats>),
    /// The descriptions of ports.
    PortList(Vec<Port>),
    /// Changes to rules. After the first answer these come unasked, with transaction id 0.
    Monitor(Vec<FlowUpdate>),
    /// A reply that the model does not know: its type and body.
    Other(u16, Vec<u8>),
}

fn exists(kind: u16, version: Version) -> bool {
    match kind {
        GROUPS | GROUP_LIST | METERS | PORT_LIST => version >= Version::V1_3,
        MONITOR => version >= Version::V1_4,
        _ => true,
    }
}

/// Returns the type on the wire, the type of the model if it has one, and the "more" flag.
fn read_header(r: &mut Reader) -> Decoded<(u16, Option<u16>, bool)> {
    let (kind, more) = (r.u16()?, r.u16()? & 1 == 1);
    r.skip(if r.is_v10() { 0 } else { 4 })?;
    let mut peek = r.clone();
    let wrapped = |wrapper| peek.u32().ok().zip(peek.u32().ok()) == Some(wrapper);
    if kind == EXPERIMENTER && monitor::extension(r.version).is_some_and(wrapped) {
        r.skip(if r.is_v10() { 12 } else { 8 })?;
        return Ok((kind, Some(MONITOR), more));
    }
    Ok((kind, exists(kind, r.version).then_some(kind), more))
}

/// Returns the "more" flag, if the header is that of a reply about rules.
pub(crate) fn read_header_of_flows(r: &mut Reader) -> Option<bool> {
    read_header(r).ok().and_then(|(_, known, more)| (known == Some(FLOWS)).then_some(more))
}

pub(crate) fn write_cancel(id: u32, w: &mut Writer) -> Encoded {
    match monitor::cancellation(w.version) {
        Some((experimenter, subtype)) => _ = w.u32(experimenter).u32(subtype).u32(id),
        None => {
            write_header(w, MONITOR, false)?;
            FlowMonitor { id, flags: 0 }.write_command(monitor::DELETE, w)?;
        }
    }
    Ok(())
}

fn write_header(w: &mut Writer, kind: u16, more: bool) -> Encoded {
    let wrapper = monitor::extension(w.version).filter(|_| kind == MONITOR);
    if wrapper.is_none() && !exists(kind, w.version) {
        return w.unsupported("this kind of statistics");
    }
    let padding = if w.is_v10() { 0 } else { 4 };
    match wrapper {
        Some((experimenter, subtype)) => {
            w.u16(EXPERIMENTER).u16(more.into()).zeros(padding).u32(experimenter).u32(subtype).zeros(4 - padding)
        }
        None => w.u16(kind).u16(more.into()).zeros(padding),
    };
    Ok(())
}

fn write_other(w: &mut Writer, kind: u16, more: bool, body: &[u8]) -> Encoded {
    let padding = if w.is_v10() { 0 } else { 4 };
    w.u16(kind).u16(more.into()).zeros(padding).bytes(body);
    Ok(())
}

impl StatsRequest {
    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let (kind, known, _) = read_header(r)?;
        Ok(match known {
            Some(DESCRIPTION) => Self::Description,
            Some(FLOWS) => Self::Flows(FlowFilter::read(r)?),
            Some(AGGREGATE) => Self::Aggregate(FlowFilter::read(r)?),
            Some(TABLES) => Self::Tables,
            Some(PORTS) => Self::Ports(PortNo::read(r)?),
            Some(GROUPS) => Self::Groups,
            Some(GROUP_LIST) => match r.u32() {
                Ok(group) if r.version == Version::V1_5 && group != ALL_GROUPS => Self::Group(group),
                _ => Self::GroupList,
            },
            Some(METERS) => Self::Meters,
            Some(PORT_LIST) => Self::PortList,
            Some(MONITOR) => Self::Monitor(FlowMonitor::read(r)?),
            _ => Self::Other(kind, r.rest().to_vec()),
        })
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let kind = match self {
            Self::Description => DESCRIPTION,
            Self::Flows(_) => FLOWS,
            Self::Aggregate(_) => AGGREGATE,
            Self::Tables => TABLES,
            Self::Ports(_) => PORTS,
            Self::Groups => GROUPS,
            Self::Group(_) if w.version != Version::V1_5 => return w.unsupported("a request for one group"),
            Self::GroupList | Self::Group(_) => GROUP_LIST,
            Self::Meters => METERS,
            Self::PortList => PORT_LIST,
            Self::Monitor(_) => MONITOR,
            Self::Other(kind, body) => return write_other(w, *kind, false, body),
        };
        write_header(w, kind, false)?;
        let start = w.position();
        match self {
            Self::Flows(filter) | Self::Aggregate(filter) => filter.write(w)?,
            Self::Ports(port) => port.write(w)?,
            Self::Monitor(monitor) => monitor.write(w)?,
            Self::Groups => _ = w.u32(ALL_GROUPS),
            Self::Group(group) => _ = w.u32(*group),
            Self::GroupList if w.version == Version::V1_5 => _ = w.u32(ALL_GROUPS),
            Self::Meters => _ = w.u32(u32::MAX),
            Self::PortList if w.version == Version::V1_5 => PortNo::ANY.write(w)?,
            _ => return Ok(()),
        }
        if !matches!(self, Self::Flows(_) | Self::Aggregate(_)) {
            w.pad(start);
        }
        Ok(())
    }
}

impl StatsReply {
    /// Returns the body, and whether more parts follow.
    pub(crate) fn read(r: &mut Reader) -> Decoded<(Self, bool)> {
        let (kind, known, more) = read_header(r)?;
        let body = match known {
            Some(DESCRIPTION) => Self::Description(Description::read(r)?),
            Some(FLOWS) => Self::Flows(FlowStats::read_all(r)?),
            Some(AGGREGATE) => Self::Aggregate(Aggregate::read(r)?),
            Some(TABLES) => Self::Tables(r.list(TableStats::read)?),
            Some(PORTS) => Self::Ports(r.list(PortStats::read)?),
            Some(GROUPS) => Self::Groups(r.list(GroupStats::read)?),
            Some(GROUP_LIST) => Self::GroupList(r.list(Group::read)?),
            Some(METERS) => Self::Meters(r.list(MeterStats::read)?),
            Some(PORT_LIST) => Self::PortList(r.list(Port::read)?),
            Some(MONITOR) => Self::Monitor(r.list(FlowUpdate::read)?),
            _ => Self::Other(kind, r.rest().to_vec()),
        };
        Ok((body, more))
    }

    pub(crate) fn write(&self, more: bool, w: &mut Writer) -> Encoded {
        fn part<T>(
            w: &mut Writer,
            kind: u16,
            more: bool,
            items: &[T],
            write: fn(&T, &mut Writer) -> Encoded,
        ) -> Encoded {
            write_header(w, kind, more)?;
            items.iter().try_for_each(|item| write(item, w))
        }
        match self {
            Self::Description(one) => part(w, DESCRIPTION, more, std::slice::from_ref(one), Description::write),
            Self::Flows(items) => part(w, FLOWS, more, items, FlowStats::write),
            Self::Aggregate(one) => part(w, AGGREGATE, more, &[*one], Aggregate::write),
            Self::Tables(items) => part(w, TABLES, more, items, TableStats::write),
            Self::Ports(items) => part(w, PORTS, more, items, PortStats::write),
            Self::Groups(items) => part(w, GROUPS, more, items, GroupStats::write),
            Self::GroupList(items) => part(w, GROUP_LIST, more, items, Group::write),
            Self::Meters(items) => part(w, METERS, more, items, MeterStats::write),
            Self::PortList(items) => part(w, PORT_LIST, more, items, Port::write),
            Self::Monitor(items) => part(w, MONITOR, more, items, FlowUpdate::write),
            Self::Other(kind, body) => write_other(w, *kind, more, body),
        }
    }
}
