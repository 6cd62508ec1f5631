//! What the [`Engine`](crate::Engine) knows, as plain values. What it does not know is `None`, never zero.

mod cost;
mod flow;
mod network;
mod rules;

pub use cost::{Comparison, Cost, Plan, PlannedRequest};
pub use flow::{Flow, FlowCounts, FlowState, Pair, Rank};
pub use network::{Link, Port, Switch};
pub use rules::{Counts, Rule, RuleGroup, RuleSelection};
