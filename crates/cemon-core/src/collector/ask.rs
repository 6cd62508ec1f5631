//! The requests that the collector sends, and their messages.

use cemon_openflow::{FlowFilter, FlowMonitor, Message, PortNo, StatsRequest};
use cemon_plan::Filter;

use super::channel::Channel;
use super::scope::Scope;

use crate::engine::Parts;
use crate::tracker::{Origin, RuleSlot};
use crate::{Purpose, SwitchId};

/// The id of CeMon's one flow monitor on a connection.
pub(super) const MONITOR: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ask {
    /// A request of the plan, and how many flows it reads.
    Rules(Filter, u32),
    /// The same for the flows that have fallen due, which need not be those that the plan reads by it.
    Due(Filter, u32),
    /// One rule.
    Rule(RuleSlot),
    /// One rule's counters, as an aggregate.
    Count(RuleSlot),
    /// The aggregate of a node of the sieve, and its entries.
    Probe(usize),
    Part(usize),
    /// An aggregate for a task, by its token.
    Tap(u64),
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
    pub(crate) const DUMP: Self = Self::Rules(Filter::Everything, 0);
    pub(super) fn is_for_rules(&self) -> bool {
        matches!(self, Self::Rules(..) | Self::Due(..) | Self::Rule(_) | Self::Sweep) || self.is_sifting()
    }

    /// How many flows it is sent for.
    pub(super) fn expected(&self) -> usize {
        if let Self::Rules(_, flows) | Self::Due(_, flows) = self { *flows as usize } else { 1 }
    }

    pub(super) fn is_sifting(&self) -> bool {
        matches!(self, Self::Count(_) | Self::Probe(_) | Self::Part(_))
    }

    pub(super) fn is_aggregate(&self) -> bool {
        matches!(self, Self::Count(_) | Self::Probe(_) | Self::Tap(_))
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
            Self::Rules(..)
            | Self::Due(..)
            | Self::Rule(_)
            | Self::Count(_)
            | Self::Probe(_)
            | Self::Part(_)
            | Self::Tap(_) => Purpose::Polling,
            Self::Sweep | Self::Monitor(_) | Self::GroupList => Purpose::Tracking,
            Self::Ports(_) | Self::Groups | Self::Meters => Purpose::Ports,
            Self::PortList | Self::Description | Self::Config => Purpose::Session,
        }
    }

    /// The message and the rules that it asks for, or `None` if its rule has gone meanwhile.
    pub(super) fn message(&self, parts: &Parts, channel: &Channel, switch: SwitchId) -> Option<(Message, FlowFilter)> {
        let other = |request| Some((Message::StatsRequest(request), FlowFilter::default()));
        let filter = match *self {
            Self::Rules(filter, _) | Self::Due(filter, _) => Scope::from(filter).on_the_wire(),
            Self::Rule(slot) | Self::Count(slot) => filter_of_rule(parts, switch, slot)?,
            Self::Probe(node) | Self::Part(node) => channel.sieve.scope(node)?.on_the_wire(),
            Self::Tap(token) => channel.taps.iter().find(|(own, _)| *own == token)?.1.clone(),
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
        let request = if self.is_aggregate() { StatsRequest::Aggregate } else { StatsRequest::Flows };
        Some((Message::StatsRequest(request(filter.clone())), filter))
    }
}

/// Whether the rule can be asked for by its cookie alone, which spares the switch a walk of its table.
pub(crate) fn has_unique_cookie(parts: &Parts, slot: RuleSlot) -> bool {
    let rule = parts.tracker.rule(slot);
    parts.tracker.flow(rule.flow).origin == Origin::Routed && !parts.network[rule.switch].is_v10()
}

/// The filter that asks for one rule, unless it has gone.
pub(super) fn filter_of_rule(parts: &Parts, switch: SwitchId, slot: RuleSlot) -> Option<FlowFilter> {
    let rule = parts.tracker.rules.get(slot as usize).filter(|rule| rule.switch == switch && rule.is_readable())?;
    let table = Some(rule.table).filter(|_| !parts.network[switch].is_v10());
    Some(match has_unique_cookie(parts, slot) {
        true => FlowFilter { cookie: rule.cookie, cookie_mask: u64::MAX, ..FlowFilter::default() },
        false => FlowFilter { table, matching: rule.matching(), ..FlowFilter::default() },
    })
}
