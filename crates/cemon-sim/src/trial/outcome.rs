use std::collections::BTreeMap;

use cemon_core::anomalies::Anomaly;
use cemon_core::view::{Comparison, Cost};
use cemon_core::{Endpoint, Purpose, Spent};
use cemon_openflow::Dpid;

use crate::trace::{Amount, Skip};

/// One interval of a trial.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// The bytes that the task's flows really carried.
    pub truth: u64,
    /// What the task reported, if anything.
    pub measured: Option<u64>,
    /// The requests for counters, and their replies.
    pub spent: Spent,
    /// The same for rules alone, times their hops and beside the baselines: in real sizes.
    pub wire: Comparison,
    /// And in the paper's.
    pub paper: Comparison,
    /// The active flows at its end.
    pub flows: u64,
}

/// What a trial found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Each interval.
    pub steps: Vec<Step>,
    /// The engine's books.
    pub cost: Cost,
    /// How often the plan was rebuilt while there was traffic.
    pub rebuilds: u64,
    /// Over all intervals and active flows: how many totals there were, and how many equalled what was sent.
    /// Both are 0 unless all flows are polled.
    pub totals: (u64, u64),
    /// Where the hosts were placed, by their addresses.
    pub hosts: Vec<(std::net::IpAddr, Endpoint)>,
    /// The packets that could not be sent through this network.
    pub skipped: BTreeMap<Skip, Amount>,
    /// Each direction of each link, with the bytes that it really carried of packets whose headers the task selects.
    pub links: Vec<([Dpid; 2], u64)>,
    /// The anomalies, with times from the start of the traffic.
    pub anomalies: Vec<Anomaly>,
}

impl Outcome {
    /// The requests for counters over all intervals, and their replies.
    pub fn spent(&self) -> Spent {
        let mut spent = Spent::default();
        self.steps.iter().for_each(|step| spent += step.spent);
        spent
    }

    /// Flow-removed messages, the flow monitor and sweeps.
    pub fn tracking(&self) -> Spent {
        self.cost.traffic.on(Purpose::Tracking)
    }

    /// The root of the summed squares of the errors in bytes. An interval without a report counts as one of 0.
    fn distance(&self) -> f64 {
        self.steps
            .iter()
            .map(|step| (step.truth as f64 - step.measured.unwrap_or(0) as f64).powi(2))
            .sum::<f64>()
            .sqrt()
    }

    /// The root mean square error of the reports, over the mean true load. `None` without traffic.
    pub fn error(&self) -> Option<f64> {
        let (count, truth) = (self.steps.len() as f64, self.steps.iter().map(|step| step.truth).sum::<u64>());
        (truth > 0).then(|| self.distance() / count.sqrt() / (truth as f64 / count))
    }

    /// The paper's error R, in bytes. It shrinks with the number of intervals.
    pub fn paper_error(&self) -> f64 {
        self.distance() / self.steps.len().max(1) as f64
    }
}
