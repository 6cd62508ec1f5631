//! One exporter: a sender's socket with one protocol and one engine, domain or sub-agent.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use cemon_openflow::Dpid;
use netflow_parser::{NetflowPacket, NetflowParser};

use super::header::{Header, Protocol};
use super::layout::Machine;
use super::netflow5;
use super::record::Record;
use super::sequence::Sequence;
use super::sflow::Samples;
use super::templates::{Decoded, Templates};
use super::ties::NamedExporter;

/// The input ports that are remembered, to find the bridge that has them all.
const MOST_INPUTS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ExporterId {
    /// The bridges of one Open vSwitch differ only in the port that they send from.
    pub(super) address: SocketAddr,
    pub(super) protocol: Protocol,
    pub(super) agent: Option<IpAddr>,
    pub(super) id: u32,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ExporterStatus {
    pub address: SocketAddr,
    pub protocol: Protocol,
    /// Its engine id, source id, observation domain or sub-agent.
    pub id: u32,
    /// The switch of its latest record that was tied to a port.
    pub switch: Option<Dpid>,
    /// The sampling rate of its latest record.
    pub sampling: Option<u32>,
    pub records: u64,
    /// The sets of records that wait for a template or a sampling rate.
    pub waiting: usize,
    /// When its first and its latest datagram came.
    pub since: i64,
    pub heard: i64,
    /// Whether its records name interfaces.
    pub has_interfaces: bool,
}

#[derive(Debug)]
pub(super) struct Exporter {
    pub(super) status: ExporterStatus,
    pub(super) machine: Machine,
    pub(super) named: NamedExporter,
    sequence: Sequence,
    pub(super) templates: Option<Templates>,
    /// For NetFlow 5: whether it is Open vSwitch, and the ports that it has given as inputs.
    is_open_vswitch: bool,
    pub(super) inputs: BTreeSet<u32>,
    /// Whether it has sent records of what comes in. Its records of what leaves then count those packets again.
    pub(super) has_ingress: bool,
    pub(super) records: Vec<Record>,
}

/// What a datagram has brought beside its records.
#[derive(Debug, Default)]
pub(super) struct Receipt {
    /// How many more records or datagrams are missing, or fewer.
    pub(super) lost: i64,
    /// For IPFIX: the number that the next datagram has if it is numbered by its first record.
    pub(super) next_number: Option<u32>,
    pub(super) has_restarted: bool,
    pub(super) is_malformed: bool,
    pub(super) abandoned: u64,
    pub(super) samples: Samples,
}

impl Exporter {
    pub(super) fn new(key: &ExporterId, machine: Machine, named: NamedExporter, now: i64) -> Self {
        let &ExporterId { address, protocol, .. } = key;
        let (switch, sampling, records, waiting, has_interfaces) = Default::default();
        let (id, since, heard) = (key.number(), now, now);
        let status =
            ExporterStatus { address, protocol, id, switch, sampling, records, waiting, since, heard, has_interfaces };
        let (sequence, templates, is_open_vswitch, inputs, has_ingress, records) = Default::default();
        Self { status, machine, named, sequence, templates, is_open_vswitch, inputs, has_ingress, records }
    }

    /// Whether its interfaces are OpenFlow's port numbers.
    pub(super) fn numbers_ports(&self) -> bool {
        self.is_open_vswitch
    }

    /// Whether its own records show that it is Open vSwitch. Those of sFlow do not.
    pub(super) fn is_open_vswitch(&self) -> bool {
        self.is_open_vswitch || self.templates.as_ref().is_some_and(Templates::is_open_vswitch)
    }

    /// Decodes a datagram. `room` is how many more bytes may wait for templates.
    pub(super) fn receive(
        &mut self,
        header: &Header,
        data: &[u8],
        now: i64,
        parser: &mut NetflowParser,
        room: usize,
    ) -> Receipt {
        let mut receipt = Receipt { has_restarted: self.sequence.restarts(header), ..Receipt::default() };
        self.status.heard = now;
        // After a restart a template's number can stand for another one.
        let ended = self.templates.take_if(|_| receipt.has_restarted);
        receipt.abandoned = ended.map_or(0, |templates| templates.waiting() as u64);
        let records = match header.protocol {
            Protocol::NetFlow5 => self.read_netflow5(header, data, now, parser, &mut receipt),
            Protocol::SFlow => {
                let samples = Samples::decode(data, header.len, now, self.named.sampling);
                (receipt.is_malformed, receipt.lost) = (samples.is_none(), self.sequence.take(header, Some(1)));
                receipt.samples = samples.unwrap_or_default();
                std::mem::take(&mut receipt.samples.records)
            }
            Protocol::NetFlow9 | Protocol::Ipfix => {
                let templates = self.templates.get_or_insert_with(Templates::new);
                let Decoded { records, count, is_malformed, abandoned } =
                    templates.decode(data, now, &self.named, room);
                receipt.lost =
                    self.sequence.take(header, if header.protocol == Protocol::Ipfix { count } else { Some(1) });
                receipt.next_number =
                    count.map(|it| header.sequence.wrapping_add(it)).filter(|_| header.protocol == Protocol::Ipfix);
                (receipt.is_malformed, receipt.abandoned) = (is_malformed, receipt.abandoned + abandoned);
                records
            }
        };
        self.add(records);
        receipt
    }

    pub(super) fn rename(&mut self, named: NamedExporter) {
        self.named = named;
        let records = self.templates.as_mut().map(|templates| templates.retry(&self.named).records);
        self.add(records.unwrap_or_default());
    }

    fn add(&mut self, mut records: Vec<Record>) {
        self.status.records += records.len() as u64;
        self.status.sampling = records.last().map_or(self.status.sampling, |record| record.one_in);
        self.status.has_interfaces |= records.iter().any(|record| record.input.is_known() || record.is_egress);
        self.has_ingress |= records.iter().any(|record| !record.is_egress);
        self.records.append(&mut records);
    }

    fn read_netflow5(
        &mut self,
        header: &Header,
        data: &[u8],
        now: i64,
        parser: &mut NetflowParser,
        receipt: &mut Receipt,
    ) -> Vec<Record> {
        let Some(NetflowPacket::V5(datagram)) = parser.parse_bytes(data).packets.into_iter().next() else {
            receipt.is_malformed = true;
            return Vec::new();
        };
        receipt.lost = self.sequence.take(header, Some(datagram.flowsets.len() as u32));
        // Open vSwitch is the one that numbers a datagram by its last record. Until that shows, its header tells: other
        // exporters without routes count microseconds, and have no engine.
        let has_nanoseconds =
            self.is_open_vswitch || header.id != 0 && !datagram.header.unix_nsecs.is_multiple_of(1000);
        self.is_open_vswitch =
            netflow5::fits_open_vswitch(&datagram) && self.sequence.numbers_last.unwrap_or(has_nanoseconds);
        let records = Vec::from_iter(netflow5::records(&datagram, now, self.is_open_vswitch, &self.named));
        if self.is_open_vswitch && self.inputs.len() < MOST_INPUTS {
            self.inputs.extend(records.iter().map(|record| record.input.index));
        }
        records
    }
}

impl ExporterId {
    /// The number by which the configuration knows it. For NetFlow 5 that is the engine id without the engine type.
    pub(super) fn number(&self) -> u32 {
        if self.protocol == Protocol::NetFlow5 { self.id & 0xff } else { self.id }
    }
}
