//! A task's answer for one interval.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use cemon_openflow::{Dpid, Field, Match};
use ipnet::IpNet;

use super::task::MOST_ROWS;
use super::{Key, Operation, Sample, Task, TaskId};
use crate::Time;
use crate::collector::{net_of, with_net};
use crate::meter::Count;
use crate::network::Network;
use crate::tracker::matrix::{Matrix, Seen, Views};
use crate::tracker::outline::Outline;

/// Where the figures of a report come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// Readings of single flows.
    Flows,
    /// A port's counters, which include packets that belong to no flow.
    Port,
    /// Aggregates, and the final counters of the rules that have gone.
    Aggregate,
    /// A wildcard rule for just the selected packets.
    Rule,
}

impl Source {
    /// Its name in the API.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flows => "flows",
            Self::Port => "port",
            Self::Aggregate => "aggregate",
            Self::Rule => "rule",
        }
    }
}

/// What the flows of a group agree in.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Group {
    /// The fields that they are grouped by, as far as they match on them.
    pub matching: Match,
    /// The switch at which they enter, if they are grouped by that and it is known.
    pub ingress: Option<Dpid>,
    /// The same for the switch at which they leave.
    pub egress: Option<Dpid>,
}

/// What a group, or one flow of it, carried in an interval.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// The group.
    pub group: Group,
    /// The flow's id and headers, if the row is about one.
    pub flow: Option<(u64, Arc<Match>)>,
    /// The packets.
    pub packets: u64,
    /// The bytes.
    pub bytes: u64,
    /// The result of [`Operation::Custom`].
    pub value: Option<f64>,
}

impl Row {
    pub(super) fn of(count: Count) -> Self {
        Self { packets: count.packets.max(0) as u64, bytes: count.bytes.max(0) as u64, ..Self::default() }
    }
}

/// A task's answer for one interval.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The task.
    pub task: TaskId,
    /// Counts the task's reports from 1.
    pub number: u64,
    /// The start of the interval.
    pub start: Time,
    /// Its end.
    pub end: Time,
    /// Where the figures come from. With `None` the interval could not be measured, and there are no rows.
    pub source: Option<Source>,
    /// The largest first, and at most 10,000. A group that carried nothing has no row, unless it is the sum of all.
    pub rows: Vec<Row>,
    /// How many flows are selected, if they are read one by one.
    pub flows: Option<usize>,
    /// How many of those could not be read, so that their bytes are missing or will come late.
    pub unread: usize,
    /// The configured capacity of the task's link, in bits per second.
    pub capacity: Option<f64>,
}

impl Report {
    /// A row's bits per second.
    pub fn bps(&self, row: &Row) -> f64 {
        row.bytes as f64 * 8.0 / (self.end - self.start).as_secs_f64()
    }
}

/// Cuts a prefix to a length as [`Key::Src`] says.
pub(crate) fn shorten(net: IpNet, length: Option<u8>) -> IpNet {
    let length = length.map_or(128, |length| if net.addr().is_ipv6() && length <= 32 { 64 } else { length });
    IpNet::new(net.addr(), length.min(net.prefix_len())).map_or(net, |net| net.trunc())
}

fn group_of(network: &Network, keys: &[Key], flow: &Outline) -> Group {
    let mut group = Group::default();
    let ports = flow.headers.exact(Field::IP_PROTO).and_then(|number| Field::ports_of(number as u8));
    let dpid = |end: usize| flow.edges[end].map(|switch| network[switch].dpid);
    for &key in keys {
        let field = match key {
            Key::Src(length) | Key::Dst(length) => {
                let side = usize::from(matches!(key, Key::Dst(_)));
                let net = net_of(&flow.headers, side).map(|net| with_net(Match::any(), side, shorten(net, length)));
                net.iter()
                    .flat_map(Match::fields)
                    .filter(|it| it.field != Field::ETH_TYPE)
                    .for_each(|it| group.matching.set(it));
                None
            }
            Key::Ingress | Key::Egress => {
                let (end, index) = if key == Key::Ingress { (&mut group.ingress, 0) } else { (&mut group.egress, 1) };
                *end = dpid(index);
                None
            }
            Key::SrcPort => ports.map(|(src, _)| src),
            Key::DstPort => ports.map(|(_, dst)| dst),
            Key::Field(field) => Some(field),
        };
        field.and_then(|field| flow.headers.get(field)).into_iter().for_each(|it| group.matching.set(it));
    }
    group
}

/// The most that flows can be shown to have carried without counting a packet twice.
fn sum(task: &Task, flows: &[&(Outline, Count)]) -> Count {
    // A packet that two rules send to a link is on the link twice.
    if task.select.link.is_some() || flows.iter().all(|(flow, _)| flow.routed) {
        return flows.iter().fold(Count::ZERO, |sum, (_, count)| sum.plus(*count));
    }
    let (mut by_table, mut by_pair) = (Views::default(), Matrix::default());
    for &(flow, count) in flows {
        by_table.add(flow, Seen { count: *count, bps: None });
        by_pair.add(flow, Seen { count: *count, bps: None });
    }
    by_pair.pairs().fold(Count::ZERO, |sum, (_, views)| sum.plus(views.most().count)).max(by_table.most().count)
}

/// Applies a task's operation to what its flows have carried.
pub(super) fn rows(network: &Network, task: &Task, carried: &[(Outline, Count)]) -> Vec<Row> {
    let one =
        |(flow, count): &(Outline, Count)| Row { flow: Some((flow.id, Arc::clone(&flow.headers))), ..Row::of(*count) };
    let sample = |(flow, count): &&(Outline, Count)| {
        let Row { packets, bytes, .. } = Row::of(*count);
        Sample { flow: flow.id, matching: Arc::clone(&flow.headers), packets, bytes }
    };
    let mut groups = BTreeMap::<Group, Vec<_>>::new();
    groups.extend(task.group_by.is_empty().then(Default::default));
    carried.iter().for_each(|flow| groups.entry(group_of(network, &task.group_by, &flow.0)).or_default().push(flow));

    let mut rows = Vec::new();
    for (group, flows) in groups {
        match &task.operation {
            Operation::Top(_) if task.group_by.is_empty() => rows.extend(flows.into_iter().map(one)),
            Operation::Max => {
                let largest = flows.into_iter().max_by_key(|(flow, count)| (count.bytes, Reverse(flow.id)));
                rows.extend(largest.map(|flow| Row { group, ..one(flow) }));
            }
            Operation::Custom(function) => {
                let value = Some(function(&flows.iter().map(sample).collect::<Vec<_>>()));
                rows.push(Row { group, value, ..Row::of(sum(task, &flows)) });
            }
            Operation::Sum | Operation::Top(_) => rows.push(Row { group, ..Row::of(sum(task, &flows)) }),
        }
    }
    rows.sort_by_key(|row| Reverse(row.bytes));
    rows.truncate(if let Operation::Top(count) = task.operation { count } else { MOST_ROWS });
    rows.shrink_to_fit();
    rows
}
