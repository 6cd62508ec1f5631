//! What the [`Engine`](crate::Engine) knows, as plain values. What it does not know is `None`, never zero.

mod cost;
mod edges;
mod flow;
mod network;
mod rules;
mod summaries;

#[doc(hidden)]
pub use crate::tracker::Exchange;
pub use cost::{Comparison, Cost, Plan, PlannedRequest};
#[doc(hidden)]
pub use edges::{Edge, Load};
pub(crate) use flow::rate_of;
pub use flow::{Flow, FlowCounts, FlowState, Listing, Rank};
pub use network::{Link, Port, Switch};
pub use rules::{Counts, Rule, RuleGroup, RuleSelection};
pub(crate) use summaries::Sizes;
pub use summaries::{Grain, Pair, Party, SizeClass};
