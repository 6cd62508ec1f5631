//! What the [`Engine`](crate::Engine) knows, as plain values. What it does not know is `None`, never zero.

mod cost;
mod directions;
mod edges;
mod ended;
mod flow;
pub(crate) mod listing;
mod network;
mod replica;
mod rules;
mod snapshot;
pub(crate) mod summaries;

pub use crate::base::Comparison;
pub use cost::{Cost, Plan, PlannedRequest};
pub(crate) use ended::EndedFlows;
pub use flow::{Flow, FlowCounts};
pub use listing::{FlowState, Listing, Rank};
pub use network::{Link, Port, Switch};
pub(crate) use replica::Feed;
pub use rules::{Counts, Rule, RuleGroup, RuleSelection};
pub use summaries::{Grain, Pair, Party, SizeClass};
#[doc(hidden)]
pub use {
    crate::traffic::Exchange,
    directions::Direction,
    edges::{Edge, Load},
    replica::{Cursor, FlowUpdate, Replica},
    rules::{RuleGroups, RuleSlice},
    snapshot::{FlowList, Snapshot},
};
