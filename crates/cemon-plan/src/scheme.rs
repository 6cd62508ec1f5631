//! The ways of choosing requests, and the planner's options.

use std::fmt;

use crate::Filter;

/// A way of choosing requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[non_exhaustive]
pub enum Scheme {
    /// The cheapest plan that a bounded search finds, with every filter allowed.
    #[default]
    Best,
    /// The cheapest plan there is, with every filter allowed. If the search is stopped or runs out of
    /// effort first, the plan's lower bound stays below its cost.
    Optimal,
    /// The paper's greedy, on the paper's two requests.
    Mcps,
    /// Each flow alone, at its nearest switch.
    PerFlow,
    /// Each flow alone, at a random switch and from a random controller.
    PerFlowRandom,
    /// Every table of every switch.
    PollAll,
}

impl Scheme {
    /// Every scheme.
    pub const ALL: &[Self] =
        &[Self::Best, Self::Optimal, Self::Mcps, Self::PerFlow, Self::PerFlowRandom, Self::PollAll];

    /// Whether it chooses among all filters, and keeps the switches' work limits.
    #[doc(hidden)]
    pub fn searches(self) -> bool {
        matches!(self, Self::Best | Self::Optimal)
    }

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Best => "best",
            Self::Optimal => "optimal",
            Self::Mcps => "mcps",
            Self::PerFlow => "per-flow",
            Self::PerFlowRandom => "per-flow-random",
            Self::PollAll => "poll-all",
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// How to plan.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The scheme.
    pub scheme: Scheme,
    /// Seeds every random choice. The same problem and options give the same plan.
    pub seed: u64,
    /// Multiplies the work of the search. At 1 a plan is usually within 1% of what a hundred times as much finds.
    pub effort: f64,
    /// The requests in force, by switch. [`Scheme::Best`] leaves them only for a gain.
    pub current: Vec<(u32, Filter)>,
}

impl Default for Options {
    fn default() -> Self {
        Self { scheme: Scheme::default(), seed: 0, effort: 1.0, current: Vec::new() }
    }
}

impl From<Scheme> for Options {
    fn from(scheme: Scheme) -> Self {
        Self { scheme, ..Self::default() }
    }
}
