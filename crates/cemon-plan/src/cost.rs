//! What a request costs: bytes times hops, plus the switch's work.

use std::time::Duration;

use crate::flow::Entry;
use crate::{Filter, Filters, Hop};

/// A switch's processor time for a request, in nanoseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// For any request.
    pub per_request: u32,
    /// For each rule on the switch. Every request but one by exact cookie walks them all.
    pub per_rule: u32,
    /// For each entry in the reply.
    pub per_entry: u32,
}

impl Work {
    /// No work, as in the paper.
    pub const FREE: Self = Self { per_request: 0, per_rule: 0, per_entry: 0 };
    /// Open vSwitch 3.1: with 20,000 rules it takes 45 ms to dump them, 5 ms to find one by its
    /// match, and 12 µs to find one by its cookie.
    pub const OPEN_VSWITCH: Self = Self { per_request: 10_000, per_rule: 250, per_entry: 2_000 };

    /// The time for a request that walks so many rules and returns so many entries.
    #[doc(hidden)]
    #[inline]
    pub fn nanos(&self, walked: u64, entries: u64) -> u64 {
        u64::from(self.per_request) + walked * u64::from(self.per_rule) + entries * u64::from(self.per_entry)
    }
}

/// The sizes of a switch's statistics messages in bytes, and its work for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Costs {
    /// A request without match fields.
    pub request: u16,
    /// What an input port adds to a request.
    pub port_match: u16,
    /// What an IPv4 prefix adds to a request. An IPv6 one adds two and a half times as much.
    pub prefix_match: u16,
    /// What the match of one flow adds to a request.
    pub flow_match: u16,
    /// A reply without entries.
    pub reply: u16,
    /// An entry whose size was not measured.
    pub entry: u16,
    /// The switch's work.
    pub work: Work,
}

impl Costs {
    /// The paper's sizes: OpenFlow 1.0, with 66 bytes of Ethernet, IP and TCP header on each message.
    pub const PAPER: Self = Self { request: 122, reply: 78, work: Work::FREE, ..Self::OPENFLOW_1_0 };
    /// OpenFlow 1.0 messages from Open vSwitch, without lower headers.
    pub const OPENFLOW_1_0: Self = Self {
        request: 56,
        port_match: 0,
        prefix_match: 0,
        flow_match: 0,
        reply: 12,
        entry: 96,
        work: Work::OPEN_VSWITCH,
    };
    /// OpenFlow 1.3 messages from Open vSwitch about IPv4 five-tuples, without lower headers.
    pub const OPENFLOW_1_3: Self = Self {
        request: 56,
        port_match: 8,
        prefix_match: 16,
        flow_match: 48,
        reply: 16,
        entry: 128,
        work: Work::OPEN_VSWITCH,
    };
}

/// A switch as the planner sees it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Site {
    /// The hops to each controller; `None` where that controller cannot reach the switch.
    /// A switch that none reaches is not asked.
    pub hops: Vec<Option<u32>>,
    /// What asking it costs.
    pub costs: Costs,
    /// How it may be asked.
    pub filters: Filters,
    /// How many bytes a millisecond of its work is worth.
    pub work_price: f64,
    /// The most work that one round of requests may cost it.
    pub work_limit: Option<Duration>,
}

/// The bytes times hops of a request and its reply, and the switch's work in nanoseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Price {
    pub(crate) bytes: u64,
    pub(crate) work: u64,
}

/// What a reply holds.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

impl Load {
    pub(crate) fn add(&mut self, entry: Entry) {
        (self.entries, self.bytes) = (self.entries + 1, self.bytes + u64::from(entry.bytes));
    }
}

impl Site {
    /// A switch on an out-of-band control network, with [`Filters::MATCH`] and free, unlimited work.
    pub fn new(costs: Costs) -> Self {
        Self { hops: vec![Some(1)], costs, filters: Filters::MATCH, work_price: 0.0, work_limit: None }
    }

    /// The nearest controller and the hops to it.
    pub fn nearest(&self) -> Option<(usize, u32)> {
        self.reachable().min_by_key(|&(_, hops)| hops)
    }

    pub(crate) fn reachable(&self) -> impl Iterator<Item = (usize, u32)> + Clone {
        // The cap keeps every sum of costs far from overflow.
        self.hops.iter().enumerate().filter_map(|(controller, hops)| Some((controller, (*hops)?.clamp(1, 1 << 16))))
    }

    /// Limits its work to what a dump of its `rules` rules takes, or to 2% of a core if that is more.
    pub fn limit_work(&mut self, rules: usize, interval: Duration) {
        self.work_limit = Some(self.work_of_dump(rules).max(interval / 50));
    }

    pub(crate) fn work_of_dump(&self, rules: usize) -> Duration {
        let load = Load { entries: rules as u64, bytes: 0 };
        Duration::from_nanos(self.price(&Filter::Everything, load, rules, 1).work)
    }

    pub(crate) fn limit(&self) -> u64 {
        self.work_limit.map_or(u64::MAX, |limit| u64::try_from(limit.as_nanos()).unwrap_or(u64::MAX))
    }

    pub(crate) fn entry_bytes(&self, hop: &Hop) -> u16 {
        if hop.entry_bytes == 0 { self.costs.entry } else { hop.entry_bytes }
    }

    /// The price of a request to this switch when it holds `rules` rules and is `hops` away.
    pub(crate) fn price(&self, filter: &Filter, load: Load, rules: usize, hops: u32) -> Price {
        let Costs { request, port_match, prefix_match, flow_match, reply, work, .. } = self.costs;
        let matching = match filter {
            Filter::InPort(_) | Filter::Ports(..) => port_match.into(),
            Filter::Source(net) | Filter::Destination(net) if net.addr().is_ipv6() => u64::from(prefix_match) * 5 / 2,
            Filter::Source(_) | Filter::Destination(_) => prefix_match.into(),
            Filter::Flow(_) => flow_match.into(),
            Filter::Everything | Filter::Cookie { .. } | Filter::Table(_) | Filter::OutPort(_) => 0,
        };
        let walked = if matches!(filter, Filter::Cookie { mask: u64::MAX, .. }) { 0 } else { rules as u64 };
        Price {
            bytes: (u64::from(request) + matching + u64::from(reply) + load.bytes) * u64::from(hops),
            work: work.nanos(walked, load.entries),
        }
    }

    /// The price of asking for one rule.
    pub(crate) fn price_of_one(&self, hop: &Hop, rules: usize, hops: u32) -> Price {
        let (filter, others) = match hop.unique_cookie {
            true => (Filter::Cookie { mask: u64::MAX, value: hop.cookie }, 0),
            false => (Filter::Flow(0), u64::from(hop.covered_rules).min(rules as u64)),
        };
        let load = Load {
            entries: 1 + others,
            bytes: u64::from(self.entry_bytes(hop)) + others * u64::from(self.costs.entry),
        };
        self.price(&filter, load, rules, hops)
    }

    /// Bytes and work as one figure.
    pub(crate) fn cost(&self, price: Price) -> u64 {
        price.bytes + ((price.work as f64 * self.work_price / 1e6) as u64).min(1 << 36)
    }
}
