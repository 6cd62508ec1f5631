//! The requests that the collector sends, and their messages.

use cemon_openflow::{FlowFilter, FlowMonitor, Message, PortNo, StatsRequest};
use cemon_plan::Filter;

use super::channel::Channel;
use super::scope::Scope;

use crate::base::{Purpose, SwitchId, cookie};
use crate::network::Context;
use crate::scheduler::DueRequest;
use crate::tracker::{RuleSlot, Tracker};

/// The ids of CeMon's flow monitors on a connection: the one for instructions, and the one for all changes.
pub(super) const MONITORS: [u32; 2] = [1, 2];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    /// A request of the plan, and how many flows it reads.
    Rules(Filter, u32),
    /// A request for flows that have fallen due, and how many. They need not be those that the plan reads by this
    /// filter.
    Due(Filter, u32),
    /// One rule.
    Rule(RuleSlot),
    /// One rule's counters, as an aggregate of its match, or of a cookie that no other rule has.
    Count {
        rule: RuleSlot,
        by_cookie: bool,
    },
    /// `Probe` asks for the aggregate of a node in the tree of `idle_rules`, and `Part` for the node's entries.
    Probe(usize),
    Part(usize),
    /// An aggregate for a task, by its token.
    Aggregate(u64),
    /// How many rules there are, or how many of them are the controller's.
    Census {
        only_own: bool,
    },
    /// Every rule, to learn which there are.
    Sweep,
    Ports(PortNo),
    Groups,
    Meters,
    /// The counters of all groups, to learn how many buckets each has.
    GroupSizes,
    /// The buckets of one group, or of all.
    GroupList(Option<u32>),
    PortList,
    Description,
    Config,
    Monitor(u16),
}

impl From<DueRequest> for Request {
    fn from(due: DueRequest) -> Self {
        match due {
            DueRequest::Rule(rule) => Self::Rule(rule),
            DueRequest::Filtered(filter, flows) => Self::Due(filter, flows),
            DueRequest::Dump => Self::DUMP,
        }
    }
}

impl Request {
    pub(super) const DUMP: Self = Self::Rules(Filter::Everything, 0);

    pub(super) fn is_for_rules(&self) -> bool {
        matches!(self, Self::Rules(..) | Self::Due(..) | Self::Rule(_) | Self::Sweep) || self.skips_idle_rules()
    }

    /// How many flows it is sent for.
    pub(super) fn expected(&self) -> usize {
        if let Self::Rules(_, flows) | Self::Due(_, flows) = self { *flows as usize } else { 1 }
    }

    pub(super) fn skips_idle_rules(&self) -> bool {
        matches!(self, Self::Count { .. } | Self::Probe(_) | Self::Part(_))
    }

    pub(super) fn is_aggregate(&self) -> bool {
        matches!(self, Self::Count { .. } | Self::Probe(_) | Self::Aggregate(_) | Self::Census { .. })
    }

    pub(super) fn is_for_counters(&self) -> bool {
        matches!(self, Self::Ports(PortNo::ANY) | Self::Groups | Self::Meters)
    }

    pub(super) fn is_for_buckets(&self) -> bool {
        matches!(self, Self::GroupSizes | Self::GroupList(_))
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
            | Self::Count { .. }
            | Self::Probe(_)
            | Self::Part(_)
            | Self::Aggregate(_) => Purpose::Polling,
            Self::Sweep | Self::Census { .. } | Self::Monitor(_) | Self::GroupSizes | Self::GroupList(_) => {
                Purpose::Tracking
            }
            Self::Ports(_) | Self::Groups | Self::Meters => Purpose::Ports,
            Self::PortList | Self::Description | Self::Config => Purpose::Session,
        }
    }

    /// The message and the rules that it asks for, or `None` if its rule has gone meanwhile.
    pub(super) fn message(
        &self,
        cx: &Context,
        tracker: &Tracker,
        channel: &Channel,
        switch: SwitchId,
    ) -> Option<(Message, FlowFilter)> {
        let other = |request| Some((Message::StatsRequest(request), FlowFilter::default()));
        let filter = match *self {
            Self::Rules(filter, _) | Self::Due(filter, _) => Scope::from(filter).on_the_wire(),
            Self::Rule(rule) => filter_of_rule(cx, tracker, switch, rule, false)?,
            Self::Count { rule, by_cookie } => filter_of_rule(cx, tracker, switch, rule, by_cookie)?,
            Self::Probe(node) | Self::Part(node) => channel.idle_rules.scope(node)?.on_the_wire(),
            Self::Aggregate(token) => channel.aggregates.iter().find(|(own, _)| *own == token)?.1.clone(),
            Self::Sweep | Self::Census { only_own: false } => FlowFilter::default(),
            // Only a switch that has Nicira's flow monitor is asked this.
            Self::Census { .. } if cx.network[switch].is_v10() => {
                return other(StatsRequest::nicira_aggregate(cookie::TAG, cookie::TAG_MASK));
            }
            Self::Census { .. } => {
                FlowFilter { cookie: cookie::TAG, cookie_mask: cookie::TAG_MASK, ..FlowFilter::default() }
            }
            Self::Ports(port) => return other(StatsRequest::Ports(port)),
            Self::Groups | Self::GroupSizes => return other(StatsRequest::Groups),
            Self::Meters => return other(StatsRequest::Meters),
            Self::GroupList(group) => return other(group.map_or(StatsRequest::GroupList, StatsRequest::Group)),
            Self::PortList if cx.network[switch].is_v10() => {
                return Some((Message::FeaturesRequest, FlowFilter::default()));
            }
            Self::PortList => return other(StatsRequest::PortList),
            Self::Description => return other(StatsRequest::Description),
            Self::Monitor(flags) => {
                let id = MONITORS[usize::from(flags & FlowMonitor::INSTRUCTIONS == 0)];
                return other(StatsRequest::Monitor(FlowMonitor { id, flags }));
            }
            Self::Config => return Some((Message::GetConfigRequest, FlowFilter::default())),
        };
        let request = if self.is_aggregate() { StatsRequest::Aggregate } else { StatsRequest::Flows };
        Some((Message::StatsRequest(request(filter.clone())), filter))
    }
}

/// The filter that asks for one rule, unless it has gone. The controller's rules are asked for by their cookies anyway.
pub(super) fn filter_of_rule(
    cx: &Context,
    tracker: &Tracker,
    switch: SwitchId,
    slot: RuleSlot,
    by_cookie: bool,
) -> Option<FlowFilter> {
    let rule = tracker.get_rule(slot).filter(|rule| rule.switch == switch && rule.is_readable())?;
    let table = Some(rule.table).filter(|_| !cx.network[switch].is_v10());
    Some(match by_cookie || tracker.has_unique_cookie(cx.network, slot) {
        true => FlowFilter { cookie: rule.cookie, cookie_mask: u64::MAX, ..FlowFilter::default() },
        false => FlowFilter { table, matching: rule.matching(), ..FlowFilter::default() },
    })
}
