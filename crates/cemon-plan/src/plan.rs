//! The planner's result, and how its requests are built and priced.

use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use crate::cost::{Load, Price};
use crate::flow::Entry;
use crate::lists::Lists;
use crate::{Filter, Hop, Problem};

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
    flows: SmallVec<[u32; 4]>,
    /// The bytes of request and reply, times the hops that they travel.
    pub bytes: u64,
    /// The switch's work.
    pub work: Duration,
    /// The bytes, plus the work at the switch's price.
    pub cost: u64,
}

impl Request {
    /// Every flow that the reply holds, wanted or not, in rising order.
    pub fn flows(&self) -> &[u32] {
        &self.flows
    }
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
    /// No plan with the filters allowed, and prefixes of the lengths that the planner tries, costs less.
    pub lower_bound: u64,
    /// The wanted flows that pass no switch which a controller reaches.
    pub unread: Vec<u32>,
    /// The switches whose work limit the plan does not keep.
    pub overloaded: Vec<u32>,
}

/// The rules that a reply holds.
#[derive(Debug, Clone, Default)]
pub(crate) struct Reply {
    load: Load,
    flows: SmallVec<[u32; 4]>,
}

impl Reply {
    /// Adds a rule to the reply. Rules must come in the order of their flows.
    pub(crate) fn add(&mut self, entry: Entry) {
        self.load.add(entry);
        if self.flows.last() != Some(&entry.flow) {
            self.flows.push(entry.flow);
        }
    }
}

impl Problem {
    fn priced(
        &self,
        switch: usize,
        controller: usize,
        filter: Filter,
        flows: SmallVec<[u32; 4]>,
        price: Price,
    ) -> Request {
        let (bytes, work, cost) = (price.bytes, Duration::from_nanos(price.work), self.cost(switch, price));
        Request { switch: switch as u32, controller, filter, flows, bytes, work, cost }
    }

    /// A request from the switch's nearest controller, unless there is none or the reply is empty.
    pub(crate) fn request(&self, switch: usize, filter: Filter, reply: Reply) -> Option<Request> {
        let (controller, hops) =
            self.nearest[switch].filter(|_| reply.load.entries > 0 || filter == Filter::Everything)?;
        let price = self.sites[switch].price(&filter, reply.load, self.rules(switch), hops);
        Some(self.priced(switch, controller, filter, reply.flows, price))
    }

    /// The request for everything on a switch, which has these flows.
    pub(crate) fn dump(&self, switch: usize, flows: &[u32]) -> Option<Request> {
        self.request(switch, Filter::Everything, Reply { load: self.loads[switch], flows: flows.into() })
    }

    /// The request for one rule, by a controller that is so many hops away.
    pub(crate) fn single_by(&self, entry: Entry, (controller, hops): (usize, u32)) -> Request {
        let (switch, usual) = (entry.switch as usize, Hop::at(entry.switch));
        let price = self.sites[switch].price_of_one(
            if self.plain { &usual } else { self.hop(entry) },
            self.rules(switch),
            hops,
        );
        self.priced(switch, controller, Filter::Flow(entry.flow), smallvec![entry.flow], price)
    }

    pub(crate) fn single(&self, entry: Entry) -> Option<Request> {
        Some(self.single_by(entry, self.nearest[entry.switch as usize]?))
    }

    /// The requests with these filters to these switches, as far as they are allowed.
    pub(crate) fn requests(&self, asked: impl IntoIterator<Item = (u32, Filter)>) -> Vec<Request> {
        let allowed = |(switch, filter): &(u32, Filter)| {
            self.sites.get(*switch as usize).is_some_and(|site| site.filters.allow(filter))
        };
        let mut asked: Vec<_> = asked.into_iter().filter(allowed).collect();
        asked.sort_unstable();
        asked.dedup();
        let mut shapes: Vec<_> =
            asked.iter().filter_map(|(switch, filter)| Some((*switch as usize, Some(filter.shape()?)))).collect();
        shapes.sort_unstable();
        shapes.dedup();
        let shapes = Lists::grouped(self.sites.len(), shapes.iter().copied());
        let filters =
            Lists::grouped(self.sites.len(), asked.iter().map(|&(switch, filter)| (switch as usize, Some(filter))));

        let mut replies = vec![Reply::default(); asked.len()];
        for entry in self.all_entries() {
            let switch = entry.switch as usize;
            for shape in shapes[switch].iter().flatten() {
                if let Ok(index) =
                    filters[switch].binary_search(&shape.filter_for(self.hop(entry), self.addresses(entry.flow)))
                {
                    replies[filters.range(switch).start + index].add(entry);
                }
            }
        }
        asked
            .into_iter()
            .zip(replies)
            .filter_map(|((switch, filter), reply)| self.request(switch as usize, filter, reply))
            .collect()
    }

    /// Adds up requests.
    pub(crate) fn assemble(&self, mut requests: Vec<Request>) -> Plan {
        if !requests.is_sorted_by_key(|request| request.switch) {
            requests.sort_by_cached_key(|request| request.switch);
        }
        let mut work = vec![Duration::ZERO; self.sites.len()];
        let mut read = vec![false; self.wanted.len()];
        for request in &requests {
            work[request.switch as usize] += request.work;
            request.flows.iter().for_each(|&flow| read[flow as usize] = true);
        }
        let over =
            |&switch: &u32| self.sites[switch as usize].work_limit.is_some_and(|limit| work[switch as usize] > limit);
        Plan {
            bytes: requests.iter().map(|request| request.bytes).sum(),
            cost: requests.iter().map(|request| request.cost).sum(),
            lower_bound: 0,
            unread: self.wanted_flows().filter(|&flow| !read[flow]).map(|flow| flow as u32).collect(),
            overloaded: (0..self.sites.len() as u32).filter(over).collect(),
            requests,
        }
    }
}
