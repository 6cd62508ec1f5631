//! Rules for UDP flows that are always busy. Their counters follow from the time, so no packet has to be sent.

use std::net::IpAddr;
use std::time::Duration;

use cemon_openflow::{Action, Field, FlowFilter, FlowStats, Instruction, Match, PortNo};

pub(crate) const ENTRY: usize = 128;
const PRIORITY: u16 = 100;
const PACKET: u64 = 500;

/// Milliseconds since the start, and the last one in which there was traffic.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub(crate) millis: u32,
    pub(crate) traffic: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Flow {
    /// Its two UDP ports together.
    pub(crate) serial: u32,
    pub(crate) hosts: [u32; 2],
    pub(crate) born: u32,
}

impl Flow {
    /// From 10 to 1,000 packets a second.
    fn packets(&self, now: Now) -> u64 {
        u64::from(now.traffic.saturating_sub(self.born)) * u64::from(1 + self.serial % 100) / 100
    }

    pub(crate) fn bytes(&self, now: Now) -> u64 {
        self.packets(now) * PACKET
    }

    /// One of its packets.
    pub(crate) fn frame(&self) -> Vec<u8> {
        let [src, dst] = self.hosts.map(u32::to_be_bytes);
        let mac = |[a, b, c, d]: [u8; 4]| [2, 0, a, b, c, d];
        let (serial, mut frame) = (self.serial.to_be_bytes(), Vec::new());
        let ports = [[serial[0], serial[1]], [serial[2], serial[3]]].map(u16::from_be_bytes);
        let packet = etherparse::PacketBuilder::ethernet2(mac(src), mac(dst)).ipv4(src, dst, 64);
        packet.udp(ports[0], ports[1]).write(&mut frame, &[0; 18]).ok();
        frame
    }
}

pub(crate) fn serial_of(matching: &Match) -> Option<u32> {
    Some((matching.exact(Field::UDP_SRC)? << 16 | matching.exact(Field::UDP_DST)?) as u32)
}

#[derive(Clone, Copy)]
pub(crate) struct Rule {
    pub(crate) flow: Flow,
    pub(crate) ports: [u32; 2],
    pub(crate) cookie: u64,
}

impl Rule {
    pub(crate) fn counters(&self, now: Now) -> [u64; 2] {
        [self.flow.packets(now), self.flow.bytes(now)]
    }

    pub(crate) fn stats(&self, now: Now) -> FlowStats {
        let Flow { serial, hosts: [src, dst], born } = self.flow;
        let fields = [
            (Field::IN_PORT, self.ports[0]),
            (Field::ETH_TYPE, 0x800),
            (Field::IP_PROTO, 17),
            (Field::IPV4_SRC, src),
            (Field::IPV4_DST, dst),
            (Field::UDP_SRC, serial >> 16),
            (Field::UDP_DST, serial & 0xffff),
        ];
        let [packets, bytes] = self.counters(now).map(Some);
        FlowStats {
            priority: PRIORITY,
            matching: fields.into_iter().fold(Match::any(), |matching, (field, value)| matching.with(field, value)),
            cookie: self.cookie,
            duration: Some(Duration::from_millis((now.millis - born).into())),
            packets,
            bytes,
            instructions: vec![Instruction::Apply(vec![Action::output(PortNo(self.ports[1]))])].into(),
            ..FlowStats::default()
        }
    }

    /// Its entry in OpenFlow 1.3, with the fields in Open vSwitch's order. The codec would take several times as long.
    pub(crate) fn entry(&self, now: Now) -> [u8; ENTRY] {
        let mut entry = [0; ENTRY];
        let mut put = |at: usize, bytes: &[u8]| entry[at..at + bytes.len()].copy_from_slice(bytes);
        let (age, serial) = (now.millis - self.flow.born, self.flow.serial.to_be_bytes());
        let [packets, bytes] = self.counters(now);
        put(1, &[ENTRY as u8]);
        put(4, &(age / 1000).to_be_bytes());
        put(8, &(age % 1000 * 1_000_000).to_be_bytes());
        put(12, &PRIORITY.to_be_bytes());
        put(24, &self.cookie.to_be_bytes());
        put(32, &packets.to_be_bytes());
        put(40, &bytes.to_be_bytes());
        put(48, &[0, 1, 0, 51, 0x80, 0, 0, 4]);
        put(56, &self.ports[0].to_be_bytes());
        put(60, &[0x80, 0, 10, 2, 8, 0, 0x80, 0, 22, 4]);
        put(70, &self.flow.hosts[0].to_be_bytes());
        put(74, &[0x80, 0, 24, 4]);
        put(78, &self.flow.hosts[1].to_be_bytes());
        put(82, &[0x80, 0, 20, 1, 17, 0x80, 0, 30, 2, serial[0], serial[1], 0x80, 0, 32, 2, serial[2], serial[3]]);
        put(104, &[0, 4, 0, 24, 0, 0, 0, 0, 0, 0, 0, 16]);
        put(116, &self.ports[1].to_be_bytes());
        put(120, &[0xff, 0xff]);
        entry
    }
}

/// The test of a filter, for the kinds that a plan has.
pub(crate) fn selector(filter: &FlowFilter) -> impl Fn(&&Rule) -> bool + use<> {
    let prefix = |field| match filter.matching.prefix(field) {
        Some((IpAddr::V4(address), length)) => (address.to_bits(), (u64::MAX << (32 - length)) as u32),
        _ => (0, 0),
    };
    let (nets, serial) = ([Field::IPV4_SRC, Field::IPV4_DST].map(prefix), serial_of(&filter.matching));
    let ports = [filter.matching.in_port(), filter.out_port];
    let (cookie, mask) = (filter.cookie, filter.cookie_mask);
    let is_ip = filter.matching.exact(Field::ETH_TYPE).is_none_or(|kind| kind == 0x800);
    move |rule| {
        (0..2).all(|end| {
            ports[end].is_none_or(|port| port.0 == rule.ports[end]) && rule.flow.hosts[end] & nets[end].1 == nets[end].0
        }) && (rule.cookie ^ cookie) & mask == 0
            && serial.is_none_or(|serial| serial == rule.flow.serial)
            && is_ip
    }
}
