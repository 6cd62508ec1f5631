use cemon_openflow::Dpid;
use cemon_plan::{Filter, Scheme};

use crate::{Engine, Time, Traffic};

/// Bytes times hops: what was spent, and what reading the same flows in the same rounds would have
/// cost otherwise. The baselines are worked out from the flows and their entries, and not measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Comparison {
    /// Spent on polling.
    pub polling: u64,
    /// Spent on learning which rules exist.
    pub tracking: u64,
    /// With a request for each flow, at its nearest switch.
    pub per_flow: u64,
    /// With a dump of every switch.
    pub poll_all: u64,
    /// With each flow's entry sent once from its nearest switch, and nothing else.
    pub floor: u64,
}

impl std::ops::SubAssign for Comparison {
    fn sub_assign(&mut self, less: Self) {
        self.polling = self.polling.saturating_sub(less.polling);
        self.tracking = self.tracking.saturating_sub(less.tracking);
        self.per_flow = self.per_flow.saturating_sub(less.per_flow);
        self.poll_all = self.poll_all.saturating_sub(less.poll_all);
        self.floor = self.floor.saturating_sub(less.floor);
    }
}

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
    /// When last.
    pub rebuilt: Option<Time>,
    /// Its requests, by switch.
    pub requests: Vec<PlannedRequest>,
}

impl Engine {
    /// What monitoring has cost since the start.
    pub fn cost(&self) -> Cost {
        let (wire, [polling, tracking, paper]) = (self.scheduler.wire, self.cluster.exchange.spent);
        Cost {
            traffic: self.control_traffic.clone(),
            rounds: self.scheduler.rounds,
            wire: Comparison {
                polling: wire.polling.saturating_add(polling),
                tracking: wire.tracking.saturating_add(tracking),
                ..wire
            },
            paper: Comparison { polling: self.collector.paper_bytes.saturating_add(paper), ..self.scheduler.paper },
        }
    }

    /// The plan in force.
    pub fn plan(&self) -> Plan {
        let parts = &self.parts;
        let mut requests = Vec::new();
        for id in parts.network.ids() {
            let switch = &parts.network[id];
            let nearest = switch.hops.iter().position(|&hops| hops == Some(switch.distance()) && !switch.is_remote());
            let controller = nearest.and_then(|index| parts.config.controllers.get(index).copied());
            requests.extend(self.scheduler.requests(id).into_iter().map(|(filter, flow_count)| {
                let flow = if let Filter::Flow(slot) = filter { Some(parts.tracker.flow(slot).id) } else { None };
                PlannedRequest { switch: switch.dpid, controller, filter, flow, flow_count }
            }));
        }
        requests.sort_by_key(|request| (request.switch, request.flow, request.filter));
        let (rebuilds, rebuilt) = self.scheduler.rebuilds();
        Plan { scheme: parts.config.scheme, rebuilds, rebuilt, requests }
    }
}
