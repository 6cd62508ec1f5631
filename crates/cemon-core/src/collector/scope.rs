//! The rules that a request asks for, as a conjunction of filters that can be narrowed.

use cemon_openflow::{Field, FlowFilter, Match, PortNo};
use cemon_plan::Filter;
use ipnet::IpNet;

use crate::base::prefix::{net_of, with_net};
use crate::tracker::rule::Rule;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Scope {
    pub(super) table: Option<u8>,
    pub(super) in_port: Option<PortNo>,
    pub(super) out_port: Option<PortNo>,
    pub(super) cookie: u64,
    pub(super) cookie_mask: u64,
    /// The Ethernet type and the IP protocol.
    pub(super) protocol: Option<(u16, u8)>,
    /// Source and destination.
    pub(super) nets: [Option<IpNet>; 2],
}

pub(super) fn protocol_of(headers: &Match) -> Option<(u16, u8)> {
    Some((headers.exact(Field::ETH_TYPE)? as u16, headers.exact(Field::IP_PROTO)? as u8))
}

impl From<Filter> for Scope {
    fn from(filter: Filter) -> Self {
        let any = Self::default();
        match filter {
            Filter::Cookie { mask, value } => Self { cookie: value, cookie_mask: mask, ..any },
            Filter::Table(table) => Self { table: Some(table), ..any },
            Filter::OutPort(port) => Self { out_port: Some(PortNo(port)), ..any },
            Filter::InPort(port) => Self { in_port: Some(PortNo(port)), ..any },
            Filter::Ports(from, to) => Self { in_port: Some(PortNo(from)), out_port: Some(PortNo(to)), ..any },
            Filter::Source(net) => Self { nets: [Some(net), None], ..any },
            Filter::Destination(net) => Self { nets: [None, Some(net)], ..any },
            _ => any,
        }
    }
}

impl Scope {
    pub(super) fn holds(&self, rule: &Rule) -> bool {
        let within = |side: usize| {
            self.nets[side].is_none_or(|net| net_of(&rule.headers, side).is_some_and(|own| net.contains(&own)))
        };
        (rule.cookie ^ self.cookie) & self.cookie_mask == 0
            && self.table.is_none_or(|table| table == rule.table)
            && self.in_port.is_none_or(|port| port == rule.in_port)
            && self.out_port.is_none_or(|wanted| rule.outputs().any(|port| port == wanted))
            && self.protocol.is_none_or(|protocol| protocol_of(&rule.headers) == Some(protocol))
            && within(0)
            && within(1)
    }

    pub(super) fn on_the_wire(&self) -> FlowFilter {
        let mut matching = self.in_port.map_or_else(Match::any, |port| Match::any().with(Field::IN_PORT, port.0));
        if let Some((eth_type, protocol)) = self.protocol {
            matching = matching.with(Field::ETH_TYPE, eth_type).with(Field::IP_PROTO, protocol);
        }
        for (side, net) in self.nets.into_iter().enumerate() {
            matching = net.into_iter().fold(matching, |matching, net| with_net(matching, side, net));
        }
        let Self { table, out_port, cookie, cookie_mask, .. } = *self;
        FlowFilter { table, out_port, cookie, cookie_mask, matching }
    }
}
