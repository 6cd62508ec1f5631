//! sFlow 5: samples of packets, and the records that say which OpenFlow port an interface is.

use std::net::IpAddr;

use cemon_core::Endpoint;
use cemon_core::traffic::{Header, Mac};
use cemon_openflow::{Dpid, PortNo};
use etherparse::{LaxNetSlice, LaxSlicedPacket};
use sflow_parser::models::record_flows::{HeaderProtocol, SampledHeader};
use sflow_parser::models::{CounterData, CounterRecord, FlowData, FlowRecord, SampleData};

use super::header::{bytes, word};
use super::record::{ETHERNET, Interface, Output, Record};

/// The index that stands for the switch itself.
const INTERNAL: u32 = 0x3fff_ffff;
/// The frame check sequence, which a sample's length includes.
const CHECKSUM: u32 = 4;

#[derive(Debug, Default)]
pub(super) struct Samples {
    pub(super) records: Vec<Record>,
    pub(super) ports: Vec<(u32, Endpoint)>,
    /// The addresses that hosts have claimed by ARP.
    pub(super) claimed: Vec<(Mac, IpAddr)>,
}

/// Splits off the `count` items that follow, each of which is a type, a length and a body.
fn items(mut data: &[u8], count: u32) -> Option<Vec<(u32, &[u8])>> {
    let mut item = || {
        let len = word(data, 4)? as usize;
        let found = (word(data, 0)?, data.get(8..)?.get(..len)?);
        data = data.get(8 + len.next_multiple_of(4)..).unwrap_or_default();
        Some(found)
    };
    (0..count).map(|_| item()).collect()
}

fn put(data: &mut Vec<u8>, items: &[(u32, impl AsRef<[u8]>)]) {
    data.extend((items.len() as u32).to_be_bytes());
    for (kind, body) in items {
        data.extend([*kind, body.as_ref().len() as u32].into_iter().flat_map(u32::to_be_bytes));
        data.extend(body.as_ref());
        data.resize(data.len().next_multiple_of(4), 0);
    }
}

/// A datagram with only the records that are of use here. The parser refuses a whole datagram for one record that it
/// dislikes, follows nested records to any depth, and takes memory for whatever length a header claims.
fn pruned(data: &[u8], header_len: usize) -> Option<Vec<u8>> {
    let is_flow_record = |&(kind, body): &(u32, &[u8])| match kind {
        1 => matches!(word(body, 0), Some(1 | 11 | 12)) && word(body, 12).is_some_and(|it| it as usize <= body.len()),
        other => matches!(other, 2..=4),
    };
    let mut samples = Vec::new();
    for (kind, body) in items(data.get(header_len..)?, word(data, header_len - 4)?)? {
        let Some(&fixed) = [28, 8, 40, 12].get(kind.wrapping_sub(1) as usize) else { continue };
        let mut records = items(body.get(fixed + 4..)?, word(body, fixed)?)?;
        records.retain(|record| if kind % 2 == 1 { is_flow_record(record) } else { record.0 == 1004 });
        let mut sample = body[..fixed].to_vec();
        put(&mut sample, &records);
        samples.push((kind, sample));
    }
    let mut pruned = data[..header_len - 4].to_vec();
    put(&mut pruned, &samples);
    Some(pruned)
}

fn mac([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_be_bytes([0, 0, a, b, c, d, e, f])
}

impl Samples {
    /// `None` if the datagram is malformed.
    pub(super) fn decode(data: &[u8], header_len: usize, arrived: i64, sampling: Option<u32>) -> Option<Self> {
        let mut samples = Self::default();
        for sample in sflow_parser::parse_datagram(&pruned(data, header_len)?).ok()?.samples {
            let (one_in, [input, output], records) = match sample.sample_data {
                SampleData::FlowSample(it) => {
                    let ends = [it.input, it.output].map(|end| (end.format().into(), end.value()));
                    (it.sampling_rate, ends, it.flow_records)
                }
                SampleData::FlowSampleExpanded(it) => {
                    (it.sampling_rate, [it.input, it.output].map(|end| (end.format, end.value)), it.flow_records)
                }
                SampleData::CountersSample(it) => {
                    samples.add_port(it.source_id.index(), &it.counters);
                    continue;
                }
                SampleData::CountersSampleExpanded(it) => {
                    samples.add_port(it.source_id.source_id_index, &it.counters);
                    continue;
                }
                _ => continue,
            };
            let interface = |index| Interface::numbered(if index == INTERNAL { 0 } else { index });
            let output = match output {
                (0, 0 | INTERNAL) => Output::Unknown,
                (0, index) => Output::One(interface(index)),
                (1, _) => Output::Dropped,
                // Open vSwitch says "several ports: one" of a port that has no index, or is on another bridge.
                (2, 1) => Output::One(Interface::default()),
                _ => Output::Forwarded,
            };
            let record = Record { input: interface(input.1), output, during: arrived..arrived, ..Record::default() };
            samples.add_packet(record, sampling.unwrap_or(one_in).max(1), &records);
        }
        Some(samples)
    }

    fn add_port(&mut self, index: u32, counters: &[CounterRecord]) {
        for counter in counters {
            if let CounterData::OpenFlowPort(it) = &counter.counter_data {
                let port = if it.port_no == 0xfffe { PortNo::LOCAL } else { PortNo(it.port_no) };
                self.ports.push((index, Endpoint { dpid: Dpid(it.datapath_id), port }));
            }
        }
    }

    fn add_packet(&mut self, mut record: Record, one_in: u32, descriptions: &[FlowRecord]) {
        // The length by the best description: the packet's own header, then that of Ethernet, then that of IP.
        let mut lengths = [None; 3];
        for description in descriptions {
            let (addresses, protocol, ports, length): ([IpAddr; 2], _, _, _) = match &description.flow_data {
                FlowData::SampledHeader(header) => {
                    lengths[0] = Some(self.read_header(&mut record, header));
                    continue;
                }
                FlowData::SampledEthernet(it) => {
                    record.set(Header::SrcMac, mac(it.src_mac.0));
                    record.set(Header::DstMac, mac(it.dst_mac.0));
                    lengths[1] = Some(it.length.saturating_sub(CHECKSUM).into());
                    continue;
                }
                FlowData::SampledIpv4(it) => {
                    ([it.src_ip.into(), it.dst_ip.into()], it.protocol, [it.src_port, it.dst_port], it.length)
                }
                FlowData::SampledIpv6(it) => {
                    ([it.src_ip.into(), it.dst_ip.into()], it.protocol, [it.src_port, it.dst_port], it.length)
                }
                _ => continue,
            };
            (0..2).for_each(|side| record.set_address(side, addresses[side]));
            record.set_transport(protocol as u8, ports.map(|port| Some(port as u16)));
            lengths[2] = Some(u64::from(length) + ETHERNET as u64);
        }
        if let Some(length) = lengths.into_iter().flatten().next() {
            record.set_count(1, length, 0, one_in);
            // A switch sheds samples when it is busy, so even a rate of 1 gives only an estimate.
            self.records.push(Record { one_in: Some(one_in), ..record });
        }
    }

    /// Reads the start of a packet, and returns the length of its frame.
    fn read_header(&mut self, record: &mut Record, sampled: &SampledHeader) -> u64 {
        let data = &sampled.header[..];
        if sampled.protocol != HeaderProtocol::EthernetIso88023 {
            LaxSlicedPacket::from_ip(data).into_iter().for_each(|packet| self.read_packet(record, &packet));
            return u64::from(sampled.frame_length) + ETHERNET as u64;
        }
        if let (Some(dst), Some(src), Ok(packet)) =
            (bytes(data, 0), bytes(data, 6), LaxSlicedPacket::from_ethernet(data))
        {
            record.set(Header::SrcMac, mac(src));
            record.set(Header::DstMac, mac(dst));
            let tags = packet.vlan_ids();
            record.set_vlan(tags.first().map_or(0, |tag| tag.value()));
            bytes(data, 12 + 4 * tags.len())
                .into_iter()
                .for_each(|it| record.set(Header::EthType, u16::from_be_bytes(it)));
            self.read_packet(record, &packet);
        }
        sampled.frame_length.saturating_sub(sampled.stripped.min(CHECKSUM)).into()
    }

    fn read_packet(&mut self, record: &mut Record, packet: &LaxSlicedPacket) {
        let (addresses, payload): ([IpAddr; 2], _) = match &packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                let header = ip.header();
                record.time_to_live = Some(header.ttl());
                ([header.source_addr().into(), header.destination_addr().into()], ip.payload())
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                ([ip.header().source_addr().into(), ip.header().destination_addr().into()], ip.payload())
            }
            Some(LaxNetSlice::Arp(arp)) => {
                let address = <[u8; 4]>::try_from(arp.sender_protocol_addr()).ok().filter(|it| *it != [0; 4]);
                return self.claimed.extend(record.headers.mac(0).zip(address.map(IpAddr::from)));
            }
            _ => return,
        };
        (0..2).for_each(|side| record.set_address(side, addresses[side]));
        let port = |at| bytes(payload.payload, at).filter(|_| !payload.fragmented).map(u16::from_be_bytes);
        record.set_transport(payload.ip_number.0, [port(0), port(2)]);
    }
}
