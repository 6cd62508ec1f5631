//! What the [`Engine`](crate::Engine) knows, as plain values. What it does not know is `None`, never zero.

mod cost;
mod flow;
mod network;
mod rules;
mod summaries;

pub use cost::{Comparison, Cost, Plan, PlannedRequest};
pub(crate) use flow::rate_of;
pub use flow::{Flow, FlowCounts, FlowState, Listing, Rank};
pub use network::{Link, Port, Switch};
pub use rules::{Counts, Rule, RuleGroup, RuleSelection};
pub(crate) use summaries::Sizes;
pub use summaries::{Exchange, Grain, Pair, Party, SizeClass};
