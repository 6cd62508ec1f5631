//! The requests that the collector sends, and their messages.

use std::net::IpAddr;

use cemon_openflow::{Field, FlowFilter, FlowMonitor, Match, Message, PortNo, StatsRequest};
use cemon_plan::Filter;
use ipnet::IpNet;

use crate::engine::Parts;
use crate::tracker::{Origin, RuleSlot};
use crate::{Purpose, SwitchId};

/// The id of CeMon's one flow monitor on a connection.
pub(super) const MONITOR: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ask {
    /// A request of the plan, and how many flows it reads.
    Rules(Filter, u32),
    /// One rule.
    Rule(RuleSlot),
    /// Every rule, to learn which there are.
    Sweep,
    Ports(PortNo),
    Groups,
    Meters,
    GroupList,
    PortList,
    Description,
    Config,
    Monitor(u16),
}

impl Ask {
    pub(super) fn is_for_rules(&self) -> bool {
        matches!(self, Self::Rules(..) | Self::Rule(_) | Self::Sweep)
    }

    pub(super) fn is_for_counters(&self) -> bool {
        matches!(self, Self::Ports(PortNo::ANY) | Self::Groups | Self::Meters)
    }

    pub(super) fn is_dump(&self) -> bool {
        matches!(self, Self::Rules(Filter::Everything, _) | Self::Sweep)
    }

    pub(super) fn is_like(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    pub(super) fn purpose(&self) -> Purpose {
        match self {
            Self::Rules(..) | Self::Rule(_) => Purpose::Polling,
            Self::Sweep | Self::Monitor(_) | Self::GroupList => Purpose::Tracking,
            Self::Ports(_) | Self::Groups | Self::Meters => Purpose::Ports,
            Self::PortList | Self::Description | Self::Config => Purpose::Session,
        }
    }

    /// The message and the rules that it asks for, or `None` if its rule has gone meanwhile.
    pub(super) fn message(&self, parts: &Parts, switch: SwitchId) -> Option<(Message, FlowFilter)> {
        let other = |request| Some((Message::StatsRequest(request), FlowFilter::default()));
        let filter = match *self {
            Self::Rules(filter, _) => on_the_wire(filter),
            Self::Rule(slot) => {
                let rule = parts
                    .tracker
                    .rules
                    .get(slot as usize)
                    .filter(|rule| rule.switch == switch && rule.is_readable())?;
                let table = Some(rule.table).filter(|_| !parts.network[switch].is_v10());
                match has_unique_cookie(parts, slot) {
                    true => FlowFilter { cookie: rule.cookie, cookie_mask: u64::MAX, ..FlowFilter::default() },
                    false => FlowFilter { table, matching: rule.matching(), ..FlowFilter::default() },
                }
            }
            Self::Sweep => FlowFilter::default(),
            Self::Ports(port) => return other(StatsRequest::Ports(port)),
            Self::Groups => return other(StatsRequest::Groups),
            Self::Meters => return other(StatsRequest::Meters),
            Self::GroupList => return other(StatsRequest::GroupList),
            Self::PortList if parts.network[switch].is_v10() => {
                return Some((Message::FeaturesRequest, FlowFilter::default()));
            }
            Self::PortList => return other(StatsRequest::PortList),
            Self::Description => return other(StatsRequest::Description),
            Self::Monitor(flags) => {
                return other(StatsRequest::Monitor(FlowMonitor { id: MONITOR, flags }));
            }
            Self::Config => return Some((Message::GetConfigRequest, FlowFilter::default())),
        };
        Some((Message::StatsRequest(StatsRequest::Flows(filter.clone())), filter))
    }
}

/// Whether the rule can be asked for by its cookie alone, which spares the switch a walk of its table.
pub(crate) fn has_unique_cookie(parts: &Parts, slot: RuleSlot) -> bool {
    let rule = parts.tracker.rule(slot);
    parts.tracker.flow(rule.flow).origin == Origin::Routed && !parts.network[rule.switch].is_v10()
}

fn on_the_wire(filter: Filter) -> FlowFilter {
    let any = FlowFilter::default();
    let from = |port| Match::any().with(Field::IN_PORT, port);
    match filter {
        Filter::Cookie { mask, value } => FlowFilter { cookie: value, cookie_mask: mask, ..any },
        Filter::Table(table) => FlowFilter { table: Some(table), ..any },
        Filter::OutPort(port) => FlowFilter { out_port: Some(PortNo(port)), ..any },
        Filter::InPort(port) => FlowFilter { matching: from(port), ..any },
        Filter::Ports(input, output) => FlowFilter { matching: from(input), out_port: Some(PortNo(output)), ..any },
        Filter::Source(net) => FlowFilter { matching: prefix(net, Field::IPV4_SRC, Field::IPV6_SRC), ..any },
        Filter::Destination(net) => FlowFilter { matching: prefix(net, Field::IPV4_DST, Field::IPV6_DST), ..any },
        _ => any,
    }
}

fn prefix(net: IpNet, v4: Field, v6: Field) -> Match {
    let bits = |address| match address {
        IpAddr::V4(address) => u128::from(address.to_bits()),
        IpAddr::V6(address) => address.to_bits(),
    };
    let (eth_type, field) = if net.addr().is_ipv4() { (0x0800u16, v4) } else { (0x86dd, v6) };
    Match::any().with(Field::ETH_TYPE, eth_type).with_masked(field, bits(net.addr()), bits(net.netmask()))
}
