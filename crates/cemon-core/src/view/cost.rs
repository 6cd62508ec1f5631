//! The plan in force, and what monitoring has cost.

use cemon_openflow::Dpid;
use cemon_plan::{Filter, Scheme};

use crate::base::{Comparison, Time, Traffic};
use crate::network::Environment;
use crate::scheduler::Scheduler;
use crate::tracker::Tracker;

/// What monitoring has cost since the start.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Cost {
    /// Every byte on every connection.
    pub traffic: Traffic,
    /// The rounds of polls.
    pub rounds: u64,
    /// In real message sizes.
    pub wire: Comparison,
    /// In the paper's sizes, which leave tracking out.
    pub paper: Comparison,
}

/// A request that is sent every round.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PlannedRequest {
    /// The switch that is asked.
    pub switch: Dpid,
    /// The switch that its nearest controller is attached to, in band.
    pub controller: Option<Dpid>,
    /// What it asks for.
    pub filter: Filter,
    /// The id of the flow, if it asks for just one.
    pub flow: Option<u64>,
    /// How many flows are read by it.
    pub flow_count: u32,
}

/// The plan in force.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// How it was chosen.
    pub scheme: Scheme,
    /// How often it has been rebuilt.
    pub rebuilds: u64,
    /// When it was last rebuilt.
    pub rebuilt: Option<Time>,
    /// Its requests, by switch.
    pub requests: Vec<PlannedRequest>,
}

impl Plan {
    pub(crate) fn of(env: &Environment, tracker: &Tracker, scheduler: &Scheduler) -> Self {
        let mut requests = Vec::new();
        for id in env.network.ids() {
            let switch = &env.network[id];
            let nearest = switch.hops.iter().position(|&hops| hops == Some(switch.distance()) && !switch.is_remote());
            let controller = nearest.and_then(|index| env.config.controllers.get(index).copied());
            requests.extend(scheduler.requests(id).into_iter().map(|(filter, flow_count)| {
                let flow = if let Filter::Flow(slot) = filter { Some(tracker.flow(slot).id) } else { None };
                PlannedRequest { switch: switch.dpid, controller, filter, flow, flow_count }
            }));
        }
        requests.sort_by_key(|request| (request.switch, request.flow, request.filter));
        let (rebuilds, rebuilt) = scheduler.rebuilds();
        Self { scheme: env.config.scheme, rebuilds, rebuilt, requests }
    }
}
