//! The ways in which a switch can be told to get a reply about rules wrong.

use cemon_openflow::{Aggregate, Message, StatsReply};

use super::connections::refusal;

/// What is wrong with a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WrongReply {
    /// It is never sent.
    Dropped,
    /// It is sent twice.
    Repeated,
    /// An error comes in its place.
    Refused,
    /// It says that more parts follow, and none does.
    Unfinished,
    /// Its second half comes after the part that says it is the last.
    EndsEarly,
    /// It says that the counters are not available.
    NoCounters,
    /// It is of another kind than its request.
    OtherKind,
}

impl WrongReply {
    /// Every value.
    pub const ALL: [Self; 7] = [
        Self::Dropped,
        Self::Repeated,
        Self::Refused,
        Self::Unfinished,
        Self::EndsEarly,
        Self::NoCounters,
        Self::OtherKind,
    ];

    /// What is sent in place of the last part of a reply.
    pub(super) fn messages(self, body: StatsReply) -> Vec<Message> {
        let last = |body| Message::StatsReply { body, more: false };
        match (self, body) {
            (Self::Dropped, _) => Vec::new(),
            (Self::Repeated, body) => vec![last(body.clone()), last(body)],
            (Self::Refused, _) => vec![Message::Error(refusal(1, 5))],
            (Self::Unfinished, body) => vec![Message::StatsReply { body, more: true }],
            (Self::OtherKind, _) => vec![last(StatsReply::Ports(Vec::new()))],
            (Self::EndsEarly, StatsReply::Flows(mut first)) => {
                let second = first.split_off(first.len() / 2);
                vec![last(StatsReply::Flows(first)), last(StatsReply::Flows(second))]
            }
            (Self::NoCounters, StatsReply::Flows(mut rules)) => {
                rules.iter_mut().for_each(|rule| (rule.packets, rule.bytes) = (None, None));
                vec![last(StatsReply::Flows(rules))]
            }
            (Self::NoCounters, StatsReply::Aggregate(sum)) => {
                vec![last(StatsReply::Aggregate(Aggregate { packets: None, bytes: None, ..sum }))]
            }
            (_, body) => vec![last(body)],
        }
    }
}
