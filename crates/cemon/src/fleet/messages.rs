//! What members ask each other. This is a format between releases: variants are only ever added, at the end.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::Count;
use serde::{Deserialize, Serialize};

use crate::base::Span;
use crate::live::traffic::{Cell, Dimension, Findings, Group, Question, Scope};
use crate::store::Holding;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    /// A route of the API with its parameters, answered for this member alone.
    Get(String),
    /// The same for all pages of some lists, each cut to `most` items and to the busiest `tunnels`. Edges that are no tunnels may be
    /// left out.
    Lists {
        routes: Vec<String>,
        most: usize,
        tunnels: usize,
        only_tunnels: bool,
    },
    /// A switch or a port by its name.
    Place {
        name: String,
        may_be_switch: bool,
    },
    Traffic(Inquiry),
    /// What the archive has.
    Holdings,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Failed(String),
    /// The status and the body.
    Got(u16, Vec<u8>),
    /// The items of each list, as JSON.
    Lists(Vec<Vec<u8>>),
    Place(Option<String>),
    Traffic(Summary),
    Holdings(BTreeMap<String, Holding>),
}

/// A value of a group's key, as JSON has it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Value {
    Text(Box<str>),
    Number(u16),
    Null,
}

pub(super) type Key = Vec<Value>;
/// Packets and bytes.
pub(super) type Counts = (i64, i64);

pub(super) fn cells(key: Key) -> impl Iterator<Item = Cell> {
    key.into_iter().map(|value| match value {
        Value::Text(text) => Cell::Text(text.into()),
        Value::Number(number) => Cell::Number(number),
        Value::Null => Cell::Unknown,
    })
}

pub(super) fn count((packets, bytes): Counts) -> Count {
    Count { packets, bytes }
}

/// A question about traffic.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Inquiry {
    pub(super) during: Range<i64>,
    pub(super) group_by: Vec<String>,
    pub(super) filters: Vec<(String, String)>,
    pub(super) step: Option<i64>,
    /// How many of the largest groups are wanted, or else which.
    pub(super) depth: usize,
    pub(super) only: Option<Vec<Key>>,
    pub(crate) yielded: Vec<u64>,
    /// With a member's key, it is a question to the archive about that member, and no sum counts that ends after the time.
    pub(crate) archived: Option<(String, i64)>,
}

impl Inquiry {
    /// It has no step and wants no groups so far.
    pub(super) fn of(question: &Question) -> Self {
        let filter = |(dimension, value): &(Dimension, Cell)| {
            let value = value.json();
            (dimension.to_string(), value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        };
        Self {
            during: question.during.clone(),
            group_by: question.group_by.iter().map(ToString::to_string).collect(),
            filters: question.filters.iter().map(filter).collect(),
            step: None,
            depth: 0,
            only: None,
            yielded: Vec::new(),
            archived: None,
        }
    }

    pub(crate) fn question(self, instance: Arc<str>, scope: Scope) -> Result<Question, String> {
        let filter = |(name, text): &(String, String)| name.parse().and_then(|it: Dimension| Ok((it, it.value(text)?)));
        let [start, end] = [self.during.start, self.during.end].map(|time| time.clamp(0, Span::ALWAYS.millis().end));
        Ok(Question {
            group_by: self.group_by.iter().map(|name| name.parse()).collect::<Result<_, _>>()?,
            filters: self.filters.iter().map(filter).collect::<Result<_, _>>()?,
            step: self.step.map(|step| step.clamp(1, 86_400)),
            only: self.only.map(|keys| Arc::new(keys.into_iter().map(|key| cells(key).collect()).collect())),
            scope,
            ..Question::of_pairs(start..end, self.depth, instance)
        })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Item {
    pub(super) key: Key,
    pub(super) counts: Counts,
    pub(super) is_estimate: bool,
    pub(super) series: Vec<Counts>,
}

/// One member's answer about traffic. [`Findings`] explains most fields.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(super) covered: Option<Range<i64>>,
    pub(super) total: Counts,
    pub(super) unattributed: Option<i64>,
    pub(super) is_partial: bool,
    /// The largest first.
    pub(super) items: Vec<Item>,
    pub(super) all_groups: usize,
    pub(super) first_step: i64,
    /// The member's advice, as JSON.
    pub(super) advice: Option<String>,
}

impl Summary {
    pub(crate) fn of(found: Findings, advice: Option<String>) -> Self {
        let Findings { covered, total, unattributed, is_partial, groups, all_groups, first_step, .. } = found;
        let counts = |count: Count| (count.packets, count.bytes);
        let value = |cell: &Cell| match cell.spelled() {
            Cell::Text(text) => Value::Text((*text).into()),
            Cell::Number(number) => Value::Number(number),
            _ => Value::Null,
        };
        let item = |Group { key, count, is_estimate, series }| Item {
            key: key.iter().map(value).collect(),
            counts: counts(count),
            is_estimate,
            series: series.into_iter().map(counts).collect(),
        };
        let items = groups.into_iter().map(item).collect();
        Self { covered, total: counts(total), unattributed, is_partial, items, all_groups, first_step, advice }
    }

    /// The most bytes that a group can have which is not among its items.
    pub(super) fn cutoff(&self) -> i64 {
        if self.items.len() < self.all_groups { self.items.last().map_or(self.total.1, |it| it.counts.1) } else { 0 }
    }
}
