use std::time::Duration;

use crate::cost::{Load, Price};
use crate::problem::Entry;
use crate::{Filter, Problem};

/// One statistics request of a plan.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The switch that is asked.
    pub switch: u32,
    /// The controller that asks, as an index into the switch's [`Site::hops`](crate::Site::hops).
    pub controller: usize,
    /// What it asks for.
    pub filter: Filter,
    /// Every flow that the reply holds, wanted or not, in rising order.
    pub flows: Vec<u32>,
    /// The bytes of request and reply, times the hops that they travel.
    pub bytes: u64,
    /// The switch's work.
    pub work: Duration,
    /// The bytes, plus the work at the switch's price.
    pub cost: u64,
}

/// Requests that together read every wanted flow that can be reached.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Plan {
    /// The requests, by switch.
    pub requests: Vec<Request>,
    /// The sum of their bytes.
    pub bytes: u64,
    /// The sum of their costs, which is what the planner lowers.
    pub cost: u64,
    /// No plan with the filters allowed costs less. A plan that costs this much is optimal.
    pub lower_bound: u64,
    /// The wanted flows that pass no switch which a controller reaches.
    pub unread: Vec<u32>,
    /// The switches whose work limit the plan does not keep.
    pub overloaded: Vec<u32>,
}

impl Problem {
    /// A request by `controller` that returns these rules of one switch.
    pub(crate) fn request(
        &self,
        switch: usize,
        (controller, hops): (usize, u32),
        filter: Filter,
        entries: &[Entry],
    ) -> Request {
        let site = &self.sites[switch];
        let price = match (filter, entries) {
            (Filter::Flow(_), &[entry]) => {
                site.price_of_one(self.hop(entry), self.rules(switch), hops)
            }
            _ => site.price(&filter, self.load(entries), self.rules(switch), hops),
        };
        let mut flows: Vec<u32> = entries.iter().map(|entry| entry.flow).collect();
        flows.sort_unstable();
        flows.dedup();
        let Price { bytes, work } = price;
        Request {
            switch: switch as u32,
            controller,
            filter,
            flows,
            bytes,
            work: Duration::from_nanos(work),
            cost: site.cost(price),
        }
    }

    /// The same from the switch's nearest controller, if it has one.
    pub(crate) fn nearest_request(
        &self,
        switch: usize,
        filter: Filter,
        entries: &[Entry],
    ) -> Option<Request> {
        Some(self.request(switch, self.nearest[switch]?, filter, entries))
    }

    pub(crate) fn single_request(&self, entry: Entry) -> Option<Request> {
        self.nearest_request(self.hop(entry).switch as usize, Filter::Flow(entry.flow), &[entry])
    }

    pub(crate) fn load(&self, entries: &[Entry]) -> Load {
        let bytes = entries
            .iter()
            .map(|&entry| self.hop(entry))
            .map(|hop| self.site(hop).entry_bytes(hop))
            .sum();
        Load { entries: entries.len() as u64, bytes }
    }

    /// Adds up requests.
    pub(crate) fn assemble(&self, mut requests: Vec<Request>) -> Plan {
        requests.sort_unstable_by_key(|request| (request.switch, request.filter));
        let mut work = vec![Duration::ZERO; self.sites.len()];
        let mut read = vec![false; self.wanted.len()];
        for request in &requests {
            work[request.switch as usize] += request.work;
            request.flows.iter().for_each(|&flow| read[flow as usize] = true);
        }
        let over = |&switch: &u32| {
            self.sites[switch as usize]
                .work_limit
                .is_some_and(|limit| work[switch as usize] > limit)
        };
        Plan {
            bytes: requests.iter().map(|request| request.bytes).sum(),
            cost: requests.iter().map(|request| request.cost).sum(),
            lower_bound: 0,
            unread: self
                .wanted_flows()
                .filter(|&flow| !read[flow])
                .map(|flow| flow as u32)
                .collect(),
            overloaded: (0..self.sites.len() as u32).filter(over).collect(),
            requests,
        }
    }
}
