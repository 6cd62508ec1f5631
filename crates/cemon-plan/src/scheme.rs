use std::fmt;
use std::str::FromStr;

use crate::{Plan, Problem, baselines, mcps};

/// A way of choosing requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[non_exhaustive]
pub enum Scheme {
    /// The cheapest plan that a bounded search finds, with every filter allowed.
    #[default]
    Best,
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
        &[Self::Best, Self::Mcps, Self::PerFlow, Self::PerFlowRandom, Self::PollAll];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Best => "best",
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

impl FromStr for Scheme {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::ALL.iter().copied().find(|scheme| scheme.name() == name).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|scheme| scheme.name()).collect();
            format!("{name:?} is not a scheme; there are {}", names.join(", "))
        })
    }
}

/// How to plan.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The scheme.
    pub scheme: Scheme,
    /// Seeds every random choice. The same problem and options give the same plan.
    pub seed: u64,
}

impl From<Scheme> for Options {
    fn from(scheme: Scheme) -> Self {
        Self { scheme, ..Self::default() }
    }
}

impl Problem {
    /// Chooses requests that read every wanted flow.
    pub fn plan(&self, options: &Options) -> Plan {
        let requests = match options.scheme {
            Scheme::Best | Scheme::Mcps => mcps::greedy(self),
            Scheme::PerFlow => baselines::per_flow(self),
            Scheme::PerFlowRandom => baselines::per_flow_random(self, options.seed),
            Scheme::PollAll => baselines::poll_all(self),
        };
        Plan { lower_bound: self.floor(), ..self.assemble(requests) }
    }
}
