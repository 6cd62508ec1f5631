//! The source and destination prefixes of a match.

use std::net::IpAddr;

use cemon_openflow::{Field, Match};
use ipnet::IpNet;

/// The fields of the source and of the destination address, in IPv4 and in IPv6.
const ADDRESSES: [[Field; 2]; 2] = [[Field::IPV4_SRC, Field::IPV6_SRC], [Field::IPV4_DST, Field::IPV6_DST]];

/// The prefix that a match has for the source (`side` 0) or the destination (1).
pub(crate) fn net_of(matching: &Match, side: usize) -> Option<IpNet> {
    let (address, len) = matching.fields().find(|entry| ADDRESSES[side].contains(&entry.field))?.prefix()?;
    IpNet::new(address, len).ok()
}

/// Adds a prefix to a match, with the Ethernet type that it needs.
pub(crate) fn with_net(matching: Match, side: usize, net: IpNet) -> Match {
    let bits = |address| match address {
        IpAddr::V4(address) => u128::from(address.to_bits()),
        IpAddr::V6(address) => address.to_bits(),
    };
    let v6 = net.addr().is_ipv6();
    matching.with(Field::ETH_TYPE, if v6 { 0x86dd } else { 0x0800u16 }).with_masked(
        ADDRESSES[side][usize::from(v6)],
        bits(net.addr()),
        bits(net.netmask()),
    )
}

/// Cuts a prefix to a length as [`Key::Src`](crate::tasks::Key::Src) says.
pub(crate) fn shorten(net: IpNet, length: Option<u8>) -> IpNet {
    let length = length.map_or(128, |length| if net.addr().is_ipv6() && length <= 32 { 64 } else { length });
    IpNet::new(net.addr(), length.min(net.prefix_len())).map_or(net, |net| net.trunc())
}
