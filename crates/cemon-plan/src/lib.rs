//! Plans which OpenFlow statistics requests read a set of flows at the least cost.
//!
//! Describe each switch as a [`Site`] and each flow as its [`Hop`]s, and ask the [`Problem`] for a
//! [`Plan`]. A [`Schedule`] keeps a plan whole while flows come and go. The crate touches no
//! socket, file or clock.
//!
//! ```
//! use cemon_plan::{Costs, Flow, Hop, Options, Problem, Site};
//!
//! let mut problem = Problem::new(vec![Site::new(Costs::PAPER); 3]);
//! problem.add(&Flow::new([0, 1].map(Hop::at).to_vec()))?;
//! problem.add(&Flow::new([2, 1].map(Hop::at).to_vec()))?;
//! let plan = problem.plan(&Options::default());
//! assert_eq!((plan.requests.len(), plan.requests[0].switch, plan.bytes), (1, 1, 392));
//! # Ok::<(), cemon_plan::FlowError>(())
//! ```

// Blank lines separate the layers. A module imports only from the layers before its own.

mod flow;
mod lists;
mod random;

mod cover;
mod filter;
mod topology;

mod cost;
mod routes;
mod scheme;

pub mod input;
mod problem;
mod schedule;

mod candidates;
mod plan;

mod baselines;
mod mcps;
mod model;

mod best;

mod planner;

pub use cost::{Costs, Site, Work};
pub use filter::{Filter, Filters};
pub use flow::{Flow, Hop};
pub use plan::{Plan, Request};
pub use problem::{FlowError, Problem};
pub use routes::{Policy, Routes};
pub use schedule::{Placement, Schedule};
pub use scheme::{Options, Scheme};
pub use topology::{End, Link, Topology};

/// Hash tables with a fixed seed, so that the same input gives the same plan.
type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
