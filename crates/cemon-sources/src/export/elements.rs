//! What the information elements of NetFlow 9 and IPFIX mean. The two number them alike.

use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::traffic::Header;
use netflow_parser::variable_versions::field_value::FieldValue;
use netflow_parser::variable_versions::ipfix::lookup::{IANAIPFixField, IPFixField, ReverseInformationElement};

use super::record::{ETHERNET, Interface, Output, Record, TAG, age};

/// The seconds from 1900, where NTP's times start, to 1970.
const NTP_EPOCH: u64 = 2_208_988_800;
/// An interface's name is cut to so many characters.
const LONGEST_NAME: usize = 64;

/// When a flow began or ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Moment {
    /// In milliseconds since the exporter's start.
    Uptime(u32),
    /// In milliseconds since 1970.
    Absolute(i64),
    /// In microseconds before the export.
    Before(i64),
}

/// The exporter's clocks when a datagram arrived.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clocks {
    pub(super) arrived: i64,
    /// The export time that the datagram gives, and what the exporter's clock is taken to show on arrival.
    pub(super) exported: i64,
    pub(super) now: i64,
    pub(super) uptime: Option<u32>,
}

/// A number that several elements can give. The one with the lowest rank is kept.
#[derive(Debug, Clone, Copy, Default)]
struct Ranked(Option<(u8, u64)>);

impl Ranked {
    fn offer(&mut self, rank: u8, value: Option<u64>) {
        self.0 = self.0.into_iter().chain(value.map(|value| (rank, value))).min_by_key(|&(rank, _)| rank);
    }

    fn get(self) -> Option<u64> {
        self.0.map(|(_, value)| value)
    }
}

/// The elements of one data record or options record.
#[derive(Debug, Default)]
pub(super) struct Elements {
    addresses: [Option<IpAddr>; 2],
    macs: [Ranked; 2],
    ports: [Option<u16>; 2],
    protocol: Option<u8>,
    time_to_live: Option<u8>,
    eth_type: Option<u16>,
    vlan: Ranked,
    pub(super) interfaces: [Interface; 2],
    /// The side of the interface that a name belongs to, since it follows its index.
    named_side: usize,
    is_egress: bool,
    is_dropped: Option<bool>,
    /// Of each direction. The second is counted only in a record of both.
    packets: [Ranked; 2],
    ip_bytes: [Ranked; 2],
    frame_bytes: Ranked,
    header_bytes: Option<u64>,
    times: [Option<Moment>; 2],
    pub(super) started: Option<i64>,
    pub(super) sampler: Option<u64>,
    /// So many packets are taken, and then so many are left out, or there are so many in all.
    taken: Option<u64>,
    skipped: Option<u64>,
    population: Option<u64>,
}

fn number(value: &FieldValue) -> Option<u64> {
    match value {
        FieldValue::MacAddr([a, b, c, d, e, f]) => Some(u64::from_be_bytes([0, 0, *a, *b, *c, *d, *e, *f])),
        FieldValue::ProtocolType(protocol) => Some(u8::from(*protocol).into()),
        FieldValue::ForwardingStatus(status) => Some(u8::from(*status).into()),
        FieldValue::Duration(duration) => duration.as_duration().as_millis().try_into().ok(),
        FieldValue::Vec(bytes) => unsigned(bytes),
        other => other.as_u64().or_else(|| {
            let mut bytes = Vec::new();
            other.write_be_bytes(&mut bytes).ok().and_then(|()| unsigned(&bytes))
        }),
    }
}

pub(super) fn unsigned(bytes: &[u8]) -> Option<u64> {
    (bytes.len() <= 8).then(|| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

impl Elements {
    pub(super) fn of<'a>(fields: impl IntoIterator<Item = (IPFixField, &'a FieldValue)>) -> Self {
        let mut elements = Self::default();
        for (field, value) in fields {
            match field {
                IPFixField::IANA(field) => elements.take(field, value),
                IPFixField::ReverseInformationElement(field) => match field {
                    ReverseInformationElement::ReverseOctetDeltaCount => elements.ip_bytes[1].offer(0, number(value)),
                    ReverseInformationElement::ReversePacketDeltaCount => elements.packets[1].offer(0, number(value)),
                    ReverseInformationElement::ReverseOctetTotalCount => elements.ip_bytes[1].offer(1, number(value)),
                    ReverseInformationElement::ReversePacketTotalCount => elements.packets[1].offer(1, number(value)),
                    _ => {}
                },
                _ => {}
            }
        }
        elements
    }

    fn take(&mut self, field: IANAIPFixField, value: &FieldValue) {
        use IANAIPFixField as F;
        let number = || number(value);
        let mut address = |side: usize| {
            let address: Option<IpAddr> = value.try_into().ok();
            // A template for both families leaves the addresses of the other one zero.
            self.addresses[side] = self.addresses[side].filter(|it| !it.is_unspecified()).or(address);
        };
        let absolute = |millis: Option<u64>| Some(Moment::Absolute(millis?.try_into().ok()?));
        // NetFlow 9's parser takes these for plain numbers.
        let millis = |of_raw: fn(u64) -> u64| number().map(|it| if is_duration(value) { it } else { of_raw(it) });
        let seconds = || absolute(millis(|seconds| seconds.saturating_mul(1000)));
        let ntp = || absolute(millis(|raw| ((u128::from(raw) * 1000) >> 32) as u64)?.checked_sub(NTP_EPOCH * 1000));
        match field {
            F::SourceIpv4address | F::SourceIpv6address => address(0),
            F::DestinationIpv4address | F::DestinationIpv6address => address(1),
            F::SourceMacaddress => self.macs[0].offer(0, number()),
            F::DestinationMacaddress => self.macs[1].offer(0, number()),
            F::PostSourceMacaddress => self.macs[0].offer(1, number()),
            F::PostDestinationMacaddress => self.macs[1].offer(1, number()),
            F::SourceTransportPort | F::UdpSourcePort | F::TcpSourcePort => set_port(&mut self.ports[0], number()),
            F::DestinationTransportPort | F::UdpDestinationPort | F::TcpDestinationPort => {
                set_port(&mut self.ports[1], number())
            }
            F::ProtocolIdentifier => self.protocol = number().map(|it| it as u8),
            F::IpTtl | F::MinimumTtl => self.time_to_live = number().map(|it| it as u8),
            F::EthernetType => self.eth_type = number().map(|it| it as u16),
            F::Dot1qVlanId => self.vlan.offer(0, number()),
            F::VlanId => self.vlan.offer(1, number()),
            F::IngressInterface | F::EgressInterface => {
                self.named_side = usize::from(field == F::EgressInterface);
                self.interfaces[self.named_side].index = number().unwrap_or(0) as u32;
            }
            F::InterfaceName => {
                let name = if let FieldValue::String(name) = value { name.value.trim() } else { "" };
                let name = name.char_indices().nth(LONGEST_NAME).map_or(name, |(end, _)| &name[..end]);
                self.interfaces[self.named_side].name = (!name.is_empty()).then(|| Arc::from(name));
            }
            F::FlowDirection => self.is_egress = number() == Some(1),
            F::ForwardingStatus => {
                self.is_dropped = number().and_then(|it| [None, Some(false), Some(true), None][it as usize >> 6 & 3])
            }
            F::DroppedPacketDeltaCount => self.is_dropped = number().map(|dropped| dropped > 0),
            F::PacketDeltaCount => self.packets[0].offer(0, number()),
            F::OctetDeltaCount => self.ip_bytes[0].offer(0, number()),
            F::Layer2octetDeltaCount => self.frame_bytes.offer(0, number()),
            F::PacketTotalCount | F::InitiatorPackets => self.packets[0].offer(1, number()),
            F::OctetTotalCount | F::InitiatorOctets => self.ip_bytes[0].offer(1, number()),
            F::Layer2octetTotalCount => self.frame_bytes.offer(1, number()),
            F::PostPacketDeltaCount => self.packets[0].offer(2, number()),
            F::PostOctetDeltaCount => self.ip_bytes[0].offer(2, number()),
            F::ResponderPackets => self.packets[1].offer(1, number()),
            F::ResponderOctets => self.ip_bytes[1].offer(1, number()),
            F::EthernetHeaderLength => self.header_bytes = number(),
            F::FlowStartSysUpTime => self.times[0] = self.times[0].or(number().map(|it| Moment::Uptime(it as u32))),
            F::FlowEndSysUpTime => self.times[1] = self.times[1].or(number().map(|it| Moment::Uptime(it as u32))),
            F::FlowStartSeconds => self.times[0] = seconds(),
            F::FlowEndSeconds => self.times[1] = seconds(),
            F::FlowStartMilliseconds => self.times[0] = absolute(number()),
            F::FlowEndMilliseconds => self.times[1] = absolute(number()),
            F::FlowStartMicroseconds | F::FlowStartNanoseconds => self.times[0] = ntp(),
            F::FlowEndMicroseconds | F::FlowEndNanoseconds => self.times[1] = ntp(),
            F::FlowStartDeltaMicroseconds => self.times[0] = number().map(|it| Moment::Before(age(it as u32, 0))),
            F::FlowEndDeltaMicroseconds => self.times[1] = number().map(|it| Moment::Before(age(it as u32, 0))),
            F::SystemInitTimeMilliseconds => self.started = number().and_then(|it| it.try_into().ok()),
            F::SamplerId | F::SelectorId => self.sampler = number(),
            F::SamplingInterval | F::SamplerRandomInterval | F::SamplingPopulation => self.population = number(),
            F::SamplingPacketInterval | F::SamplingSize => self.taken = number(),
            F::SamplingPacketSpace => self.skipped = number(),
            F::SamplingProbability => {
                let probability = if let FieldValue::Float64(it) = value { Some(*it) } else { None };
                self.population = probability.filter(|&it| it > 0.0).map(|it| it.recip().round() as u64);
            }
            _ => {}
        }
    }

    /// The sampling rate, if these elements give one.
    pub(super) fn one_in(&self) -> Option<u32> {
        let taken = self.taken.unwrap_or(1).max(1);
        let all = self.skipped.map(|skipped| skipped.saturating_add(taken)).or(self.population).or(self.taken)?;
        // Some exporters give the rate as the interval, with no space.
        let rate = if self.skipped.or(self.population).is_some() { all.saturating_add(taken / 2) / taken } else { all };
        (rate > 0).then(|| rate.try_into().unwrap_or(u32::MAX))
    }

    /// If the record is Open vSwitch's: its packets, and whether they are one sample. It multiplies its counts by the
    /// sampling rate, and does not say what that is.
    pub(super) fn of_open_vswitch(&self) -> Option<(u64, bool)> {
        let is_its =
            matches!(self.times[0], Some(Moment::Before(_))) && self.header_bytes.and(self.frame_bytes.get()).is_some();
        self.packets[0].get().filter(|_| is_its).map(|packets| (packets, self.times[0] == self.times[1]))
    }

    /// One direction of the flow, if it has counted anything. `has_frames` says that all its byte counts are of frames.
    pub(super) fn record(&self, side: usize, clocks: &Clocks, one_in: u32, has_frames: bool) -> Option<Record> {
        // A count of frames is of no use if it is a total and the others are deltas.
        let is_alike = |(rank, _): &(u8, u64)| side == 0 && self.packets[0].0.is_none_or(|(own, _)| own == *rank);
        let frames = self.frame_bytes.0.filter(is_alike).map(|(_, bytes)| bytes);
        let bytes = frames.or(self.ip_bytes[side].get()).filter(|&bytes| bytes > 0)?;
        let mut record = Record { time_to_live: self.time_to_live.filter(|_| side == 0), ..Record::default() };
        self.eth_type.into_iter().for_each(|it| record.set(Header::EthType, it));
        for (own, end) in [side, 1 - side].into_iter().enumerate() {
            self.addresses[end].into_iter().for_each(|address| record.set_address(own, address));
            self.macs[end].get().filter(|&mac| mac != 0).into_iter().for_each(|mac| record.set(Header::MACS[own], mac));
        }
        self.protocol.into_iter().for_each(|it| record.set_transport(it, [self.ports[side], self.ports[1 - side]]));
        self.vlan.get().or(self.header_bytes.map(|_| 0)).into_iter().for_each(|vlan| record.set_vlan(vlan as u16));

        // A probe on one interface gives it as both the input and the output, whichever way the packets went.
        let (input, output) = (&self.interfaces[side], &self.interfaces[1 - side]);
        if input != output {
            record.input = input.clone();
        }
        record.output = match self.is_dropped {
            Some(true) if !self.is_egress => Output::Dropped,
            _ if output.is_known() && input != output => Output::One(output.clone()),
            Some(false) => Output::Forwarded,
            _ => Output::Unknown,
        };
        record.is_egress = self.is_egress && matches!(record.output, Output::One(_));

        let header = ETHERNET + if record.headers.vlan().is_some() { TAG } else { 0 };
        let missing = if has_frames || frames.is_some() { 0 } else { header };
        record.set_count(self.packets[side].get().unwrap_or(0), bytes, missing, one_in);
        let ago = |moment: Moment| match moment {
            Moment::Uptime(then) => clocks.uptime.map_or(age(0, then), |now| age(now, then)),
            Moment::Absolute(then) => clocks.now.saturating_sub(then),
            Moment::Before(micros) => clocks.now - clocks.exported + micros / 1000,
        };
        let [start, end] = [0, 1].map(|at| self.times[at].or(self.times[1 - at]).map_or(0, ago));
        // Without the exporter's uptime only the flow's length is known.
        let shift = if clocks.uptime.is_none() && matches!(self.times[1], Some(Moment::Uptime(_))) { end } else { 0 };
        record.set_time(clocks.arrived, [start.saturating_sub(shift), end - shift]);
        Some(record)
    }
}

fn is_duration(value: &FieldValue) -> bool {
    matches!(value, FieldValue::Duration(_))
}

/// Sets a port, unless another element has given one. A template can have those of both TCP and UDP.
fn set_port(port: &mut Option<u16>, value: Option<u64>) {
    *port = port.filter(|&port| port != 0).or(value.map(|it| it as u16));
}
