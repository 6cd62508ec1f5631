//! What a flow record or a packet sample says, in one form for all protocols.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::{Count, Header, Headers, Mac};

/// The bytes of an Ethernet header, which most exporters leave out, and of a VLAN tag.
pub(super) const ETHERNET: i64 = 14;
pub(super) const TAG: i64 = 4;
/// No traffic is booked further back than this.
const LONGEST: i64 = 3_600_000;
/// How far an exporter's times may be ahead of its datagram, since some are in whole seconds.
const AHEAD: i64 = 2_000;
/// The most that one record can count. Sums then stay far from the limit of their type.
const MOST: u64 = 1 << 50;

/// An interface as an exporter names it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Interface {
    /// 0 if it is not known.
    pub(super) index: u32,
    pub(super) name: Option<Arc<str>>,
}

impl Interface {
    pub(super) fn numbered(index: u32) -> Self {
        Self { index, name: None }
    }

    pub(super) fn is_known(&self) -> bool {
        self.index != 0 || self.name.is_some()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) enum Output {
    #[default]
    Unknown,
    Dropped,
    /// They left by ports that the exporter does not name.
    Forwarded,
    /// They left by one port, which may be unknown.
    One(Interface),
}

#[derive(Debug, Clone, Default)]
pub(super) struct Record {
    pub(super) headers: Headers,
    pub(super) input: Interface,
    pub(super) output: Output,
    /// Whether the packets were counted as they left. The same exporter may have counted them as they came in too.
    pub(super) is_egress: bool,
    /// The packets and the bytes of their frames, already multiplied by the sampling rate.
    pub(super) count: Count,
    /// The sampling rate, if the count is an estimate.
    pub(super) one_in: Option<u32>,
    pub(super) during: Range<i64>,
    pub(super) time_to_live: Option<u8>,
}

impl Record {
    /// Sets the count from what the exporter has counted of one packet in `one_in`, less `missing` bytes of each.
    pub(super) fn set_count(&mut self, packets: u64, bytes: u64, missing: i64, one_in: u32) {
        let scaled = |number: u64| number.saturating_mul(one_in.max(1).into()).min(MOST) as i64;
        self.count = Count { packets: scaled(packets), bytes: scaled(bytes) }.grown(missing, scaled(packets));
        self.one_in = (one_in > 1).then_some(one_in);
    }

    /// Sets the time from how long before the datagram's arrival the flow began and ended. A flow whose end cannot be
    /// true is taken to have ended on arrival.
    pub(super) fn set_time(&mut self, arrived: i64, [began, ended]: [i64; 2]) {
        let end = arrived - if (-AHEAD..=LONGEST).contains(&ended) { ended.max(0) } else { 0 };
        self.during = (end - began.saturating_sub(ended).clamp(0, LONGEST)).max(arrived - LONGEST)..end;
    }

    pub(super) fn set(&mut self, header: Header, value: impl Into<u64>) {
        self.headers.set(header, value.into(), u64::MAX);
    }

    pub(super) fn set_address(&mut self, side: usize, address: IpAddr) {
        self.set(Header::EthType, if address.is_ipv4() { 0x0800u16 } else { 0x86dd });
        self.headers.set_address(side, address, None);
    }

    /// Sets the protocol, and the ports if it has any. Exporters put other things there for ICMP.
    pub(super) fn set_transport(&mut self, protocol: u8, ports: [Option<u16>; 2]) {
        self.set(Header::Protocol, protocol);
        for (header, port) in Header::PORTS.into_iter().zip(ports).filter(|_| matches!(protocol, 6 | 17 | 132)) {
            port.into_iter().for_each(|port| self.set(header, port));
        }
    }

    /// The sender's two addresses, if no router seems to have passed the packets on. Systems start the time to live at one
    /// of three values, and each router lowers it.
    pub(super) fn own_address(&self) -> Option<(Mac, IpAddr)> {
        self.time_to_live.filter(|ttl| [64, 128, 255].contains(ttl))?;
        let is_lasting =
            |it: &IpAddr| !it.is_unspecified() && !matches!(it, IpAddr::V6(it) if it.is_unicast_link_local());
        self.headers.mac(0).zip(self.headers.address(0).filter(is_lasting))
    }

    /// 0 stands for no tag.
    pub(super) fn set_vlan(&mut self, vlan: u16) {
        self.set(Header::Vlan, if vlan & 0xfff == 0 { 0 } else { Headers::TAGGED | u64::from(vlan & 0xfff) });
    }
}

/// How long before `now` something was, by a clock of 32 bits that wraps.
pub(super) fn age(now: u32, then: u32) -> i64 {
    (now.wrapping_sub(then) as i32).into()
}
