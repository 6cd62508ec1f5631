//! The rules of one request, split into ever narrower filters. Each filter returns exactly its node's rules.

use std::net::IpAddr;
use std::ops::Range;

use cemon_openflow::PortNo;
use cemon_plan::Filters;
use ipnet::IpNet;

use crate::base::prefix::net_of;
use crate::collector::Request;
use crate::collector::scope::{Scope, protocol_of};
use crate::tracker::RuleSlot;
use crate::tracker::rule::Rule;

/// How one rule can be asked for without any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Alone {
    ByCookie,
    /// The switch then walks the rule's table, which has so many rules.
    ByMatch(u32),
    No,
}

impl Alone {
    /// The request for a rule's counters as an aggregate.
    pub(super) fn request(self, rule: RuleSlot) -> Request {
        Request::Count { rule, by_cookie: self == Self::ByCookie }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Member {
    pub(super) slot: RuleSlot,
    /// Whether the rule has to be read. The other members are only returned by the same filters.
    pub(super) wanted: bool,
    /// How likely it is to have counted since its last reading.
    pub(super) odds: f32,
    pub(super) alone: Alone,
    pub(super) entry_bytes: u16,
    /// The narrowest scope that holds it.
    own: Scope,
}

impl Member {
    pub(super) fn new(slot: RuleSlot, rule: &Rule, wanted: bool, odds: f32, alone: Alone) -> Self {
        let own = Scope {
            table: Some(rule.table),
            in_port: Some(rule.in_port).filter(|&port| port != PortNo::ANY),
            out_port: rule.out_port(),
            cookie: rule.cookie,
            cookie_mask: u64::MAX,
            protocol: protocol_of(&rule.headers),
            nets: [0, 1].map(|side| net_of(&rule.headers, side)),
        };
        Self { slot, wanted, odds, alone, entry_bytes: rule.entry_bytes, own }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Node {
    pub(super) scope: Scope,
    /// How many rules the switch looks at for a request with this scope.
    pub(super) walked: usize,
    pub(super) members: Range<usize>,
    /// The node's children, which come later in the list of nodes.
    pub(super) children: Range<usize>,
}

/// Several trees in one list.
#[derive(Debug, Default)]
pub(super) struct Forest {
    pub(super) members: Vec<Member>,
    pub(super) nodes: Vec<Node>,
}

#[derive(Debug, Clone, Copy)]
enum Axis {
    Table,
    Protocol,
    Cookie,
    OutPort,
    InPort,
    Net(usize),
}

impl Axis {
    /// A member's value, and how many of its top bits the rule matches on.
    fn key(self, member: &Member) -> Option<(u128, u32)> {
        let own = &member.own;
        match self {
            Self::Table => Some((own.table?.into(), 128)),
            Self::Protocol => own.protocol.map(|(kind, protocol)| (u128::from(kind) << 8 | u128::from(protocol), 128)),
            Self::Cookie => Some((u128::from(own.cookie) << 64, 64)),
            Self::OutPort => Some((own.out_port?.0.into(), 128)),
            Self::InPort => Some((own.in_port?.0.into(), 128)),
            Self::Net(side) => own.nets[side].map(|net| match net.network() {
                IpAddr::V4(address) => (u128::from(address.to_bits()) << 96, net.prefix_len().into()),
                IpAddr::V6(address) => (address.to_bits(), net.prefix_len().into()),
            }),
        }
    }

    /// How many top bits all members match on and agree in, and whether they all match on the next too.
    fn agreement(self, members: &[Member]) -> Option<(u32, bool)> {
        let family = |member: &Member| member.own.nets.map(|net| net.map(|net| net.addr().is_ipv4()));
        let (first, _) = self.key(&members[0])?;
        let (mut differing, mut shortest) = (0, 128);
        for member in members {
            let (value, len) = self.key(member)?;
            if matches!(self, Self::Net(side) if family(member)[side] != family(&members[0])[side]) {
                return None;
            }
            (differing, shortest) = (differing | value ^ first, shortest.min(len));
        }
        Some((differing.leading_zeros().min(shortest), differing.leading_zeros() < shortest))
    }

    /// Narrows a scope to what these members have in common on this axis.
    fn narrow(self, mut scope: Scope, members: &[Member]) -> Scope {
        let (own, common) = (members[0].own, self.agreement(members).map_or(0, |(common, _)| common));
        match self {
            Self::Table => scope.table = own.table,
            Self::Protocol => scope.protocol = own.protocol,
            Self::OutPort => scope.out_port = own.out_port,
            Self::InPort => scope.in_port = own.in_port,
            Self::Cookie => {
                scope.cookie_mask |= !u64::MAX.checked_shr(common).unwrap_or(0);
                scope.cookie = own.cookie & scope.cookie_mask;
            }
            Self::Net(side) => {
                scope.nets[side] =
                    own.nets[side].and_then(|net| Some(IpNet::new(net.addr(), common as u8).ok()?.trunc()));
            }
        }
        scope
    }
}

impl Forest {
    /// Makes a tree of the members from `first` on, which are all the rules in `scope`. Returns its nodes.
    ///
    /// `walked` says how many rules the switch looks at for a scope. Nodes with up to `leaf` members are not split.
    pub(super) fn grow(
        &mut self,
        scope: Scope,
        first: usize,
        filters: Filters,
        leaf: usize,
        walked: impl Fn(&Scope) -> usize,
    ) -> Range<usize> {
        // The controller's cookies rise with time, so they put flows of an age together.
        let axes = [
            (filters.table, Axis::Table),
            (filters.prefix, Axis::Protocol),
            (filters.cookie_mask != 0, Axis::Cookie),
            (filters.out_port, Axis::OutPort),
            (filters.in_port, Axis::InPort),
            (filters.prefix, Axis::Net(1)),
            (filters.prefix, Axis::Net(0)),
        ];
        let root = self.nodes.len();
        self.nodes.push(Node { scope, walked: walked(&scope), members: first..self.members.len(), children: 0..0 });
        let mut next = root;
        while let Some(Node { scope, members: range, .. }) = self.nodes.get(next).cloned() {
            let members = &mut self.members[range.clone()];
            let worth_splitting = members.len() > leaf && members.iter().any(|member| member.wanted);
            let split = axes.iter().filter(|(allowed, _)| *allowed && worth_splitting).find_map(|&(_, axis)| {
                axis.agreement(members).filter(|&(_, differ)| differ).map(|(common, _)| (axis, common))
            });
            if let Some((axis, common)) = split {
                let by_bit = matches!(axis, Axis::Cookie | Axis::Net(_));
                let branch =
                    |member: &Member| axis.key(member).map(|(key, _)| if by_bit { key >> (127 - common) } else { key });
                members.sort_unstable_by_key(branch);
                let (first_child, mut start) = (self.nodes.len(), range.start);
                for run in members.chunk_by(|a, b| branch(a) == branch(b)) {
                    let (scope, members) = (axis.narrow(scope, run), start..start + run.len());
                    start = members.end;
                    self.nodes.push(Node { scope, walked: walked(&scope), members, children: 0..0 });
                }
                self.nodes[next].children = first_child..self.nodes.len();
            }
            next += 1;
        }
        root..next
    }
}
