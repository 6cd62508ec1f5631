//! A task's answer for one interval.

use std::sync::Arc;

use cemon_openflow::{Dpid, Match};

use super::TaskId;
use crate::base::{Count, Time};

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
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Group {
    /// The fields that they are grouped by, as far as they match on them.
    pub matching: Match,
    /// The switch at which they enter, if they are grouped by that and it is known.
    pub ingress: Option<Dpid>,
    /// The switch at which they leave, if they are grouped by that and it is known.
    pub egress: Option<Dpid>,
}

/// What a group, or one flow of it, carried in an interval.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// The group.
    pub group: Group,
    /// The flow's id, if the row is about one. What a flow cache has seen has headers, and no id.
    pub flow: Option<u64>,
    /// That flow's headers.
    pub matching: Option<Arc<Match>>,
    /// The packets.
    pub packets: u64,
    /// The bytes.
    pub bytes: u64,
    /// The result of [`Operation::Custom`](super::Operation::Custom).
    pub value: Option<f64>,
}

impl Row {
    pub(super) fn of(count: Count) -> Self {
        let (packets, bytes) = count.unsigned();
        Self { packets, bytes, ..Self::default() }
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
    pub started: Time,
    /// Its end.
    pub ended: Time,
    /// Where the figures come from. With `None` the interval could not be measured, and there are no rows.
    pub source: Option<Source>,
    /// The packets of all groups together, those without a row included.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The largest first, and at most 10,000. A group that carried nothing has no row, unless it is the sum of all.
    pub rows: Vec<Row>,
    /// How many flows are selected, if they are read one by one.
    pub flow_count: Option<usize>,
    /// How many of those could not be read, so that their bytes are missing or will come late.
    pub unread_flows: usize,
    /// The configured capacity of the task's link, in bits per second.
    pub capacity: Option<f64>,
}

impl Report {
    /// The bits per second of so many bytes in its interval.
    pub fn bps(&self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / (self.ended - self.started).as_secs_f64()
    }
}
