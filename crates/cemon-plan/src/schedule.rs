//! Plan repair: the paper's dynamic adjustment (the first half of DAPR).

use crate::cost::Load;
use crate::filter::Shape;
use crate::random::{Random, mix};
use crate::{Filter, Flow, HashMap, Hop, Options, Scheme, Site};

/// Where a flow is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Placement {
    /// The index of the rule among the flow's hops.
    pub hop: usize,
    /// Its switch.
    pub switch: u32,
    /// The request that reads it. A [`Filter::Flow`] holds the caller's key for the flow.
    pub filter: Filter,
}

#[derive(Debug, Clone, Copy, Default)]
struct Standing {
    /// The flows that are read by it.
    flows: u32,
    /// Whether it belongs to the plan in force, and so takes new flows.
    open: bool,
    /// Whether it makes the switch walk its table.
    walks: bool,
}

#[derive(Debug, Clone)]
struct Polled {
    site: Site,
    rules: usize,
    requests: HashMap<Filter, Standing>,
    /// The shapes of the open requests.
    shapes: Vec<Shape>,
    /// Over the requests that read a flow: how many there are, how many walk the table, and their flows.
    active: u64,
    walks: u64,
    flows: u64,
}

impl Polled {
    fn open(&mut self, filter: Filter) {
        let walks = !matches!(filter, Filter::Cookie { mask: u64::MAX, .. });
        let standing = self.requests.entry(filter).or_insert(Standing { walks, ..Standing::default() });
        standing.open = true;
        if let Some(shape) = filter.shape().filter(|shape| !self.shapes.contains(shape)) {
            self.shapes.push(shape);
        }
    }

    /// Whether the switch's limit leaves room for a request that takes this much work.
    fn has_room(&self, more: u64) -> bool {
        let work = self.site.costs.work;
        let walking = self.walks * self.rules as u64 * u64::from(work.per_rule);
        self.active * u64::from(work.per_request) + walking + self.flows * u64::from(work.per_entry) + more
            <= self.site.limit()
    }
}

/// A plan that stays whole while flows come and go, in constant time for each.
///
/// A new flow that a standing request returns needs nothing more; any other gets a request of its
/// own. After [`adopt`](Self::adopt), move each flow by [`release`](Self::release) and
/// [`place`](Self::place), at any pace: every flow is read throughout.
#[derive(Debug, Clone)]
pub struct Schedule {
    options: Options,
    switches: Vec<Polled>,
}

impl Schedule {
    /// A schedule without switches.
    pub fn new(options: Options) -> Self {
        Self { options, switches: Vec::new() }
    }

    /// Describes a switch that holds `rules` rules, or describes it anew. Flows that are already
    /// placed stay where they are.
    pub fn set_site(&mut self, switch: u32, site: Site, rules: usize) {
        while self.switches.len() <= switch as usize {
            let site = Site { hops: Vec::new(), ..site.clone() };
            let requests = HashMap::default();
            self.switches.push(Polled { site, rules, requests, shapes: Vec::new(), active: 0, walks: 0, flows: 0 });
        }
        let polled = &mut self.switches[switch as usize];
        (polled.site, polled.rules) = (site, rules);
        if self.options.scheme == Scheme::PollAll {
            polled.open(Filter::Everything);
        }
    }

    /// Notes how many rules a switch that has been described holds now.
    pub fn set_rules(&mut self, switch: u32, rules: usize) {
        self.switches.get_mut(switch as usize).into_iter().for_each(|polled| polled.rules = rules);
    }

    /// Makes a plan's requests, by their switches and filters, the standing ones. Others last until their flows have moved.
    pub fn adopt(&mut self, requests: impl IntoIterator<Item = (u32, Filter)>) {
        for polled in self.switches.iter_mut().filter(|_| self.options.scheme != Scheme::PollAll) {
            polled.shapes.clear();
            polled.requests.retain(|_, standing| {
                standing.open = false;
                standing.flows > 0
            });
        }
        for (switch, filter) in requests.into_iter().filter(|(_, filter)| filter.shape().is_some()) {
            if let Some(polled) = self.switches.get_mut(switch as usize) {
                polled.open(filter);
            }
        }
    }

    /// Whether a request belongs to the plan in force, so that its flows need not move.
    pub fn is_standing(&self, switch: u32, filter: &Filter) -> bool {
        self.switches.get(switch as usize).and_then(|polled| polled.requests.get(filter)).is_some_and(|it| it.open)
    }

    /// Chooses where to read a flow, or returns `None` if none of its switches can be reached.
    /// Of equally good rules it takes hop `preferred`, or else the first.
    pub fn place(&mut self, key: u32, flow: &Flow, preferred: Option<usize>) -> Option<Placement> {
        let order = preferred.into_iter().chain(0..flow.hops.len());
        let usable = order.filter_map(|index| {
            let hop = flow.hops.get(index)?;
            let polled = self.switches.get(hop.switch as usize)?;
            Some(Usable { index, hop, polled, distance: polled.site.nearest()?.1 })
        });
        let (index, filter) = if self.options.scheme == Scheme::PerFlowRandom {
            let mut random = Random::new(mix(self.options.seed) ^ u64::from(key));
            let stay = usable.clone().next().filter(|first| Some(first.index) == preferred);
            (stay.or_else(|| random.pick(usable.clone()))?.index, Filter::Flow(key))
        } else {
            let standing = usable.clone().find_map(|at| Some((at.index, at.standing(flow)?)));
            standing.or_else(|| self.patch(key, usable))?
        };
        let hop = &flow.hops[index];
        let polled = &mut self.switches[hop.switch as usize];
        if filter.shape().is_some() {
            polled.open(filter);
        }
        let standing =
            polled.requests.entry(filter).or_insert(Standing { walks: !hop.unique_cookie, ..Standing::default() });
        if standing.flows == 0 {
            polled.active += 1;
            polled.walks += u64::from(standing.walks);
        }
        standing.flows += 1;
        polled.flows += 1;
        Some(Placement { hop: index, switch: hop.switch, filter })
    }

    /// The request to add for a flow that no standing one returns.
    fn patch<'a>(&self, key: u32, usable: impl Iterator<Item = Usable<'a>> + Clone) -> Option<(usize, Filter)> {
        let alone = |at: &Usable| at.polled.site.price_of_one(at.hop, at.polled.rules, at.distance);
        let careful = self.options.scheme.searches();
        let within_limit = usable.clone().filter(|at| !careful || at.polled.has_room(alone(at).work));
        if let Some(at) = within_limit.min_by_key(|at| at.polled.site.cost(alone(at))) {
            return Some((at.index, Filter::Flow(key)));
        }
        // One dump replaces all of a switch's requests, and walks its table only once.
        let dump = |at: &Usable| {
            let (site, rules) = (&at.polled.site, at.polled.rules);
            let load = Load { entries: rules as u64, bytes: rules as u64 * u64::from(site.costs.entry) };
            let price = site.price(&Filter::Everything, load, rules, at.distance);
            (price.work > site.limit(), price.bytes)
        };
        Some((usable.min_by_key(dump)?.index, Filter::Everything))
    }

    /// Stops reading a flow where it was placed.
    pub fn release(&mut self, switch: u32, filter: &Filter) {
        let Some(polled) = self.switches.get_mut(switch as usize) else { return };
        let Some(standing) = polled.requests.get_mut(filter).filter(|standing| standing.flows > 0) else {
            return;
        };
        standing.flows -= 1;
        polled.flows -= 1;
        if standing.flows == 0 {
            polled.active -= 1;
            polled.walks -= u64::from(standing.walks);
            if !standing.open {
                polled.requests.remove(filter);
                if polled.requests.capacity() > 8 * polled.requests.len() + 64 {
                    polled.requests.shrink_to_fit();
                }
            }
        }
    }

    /// The requests that stand for more than one flow, as [`Options::current`] takes them.
    pub fn standing(&self) -> Vec<(u32, Filter)> {
        let open = |(switch, polled): (u32, &Polled)| {
            polled
                .requests
                .iter()
                .filter(|(_, standing)| standing.open)
                .map(|(&filter, _)| (switch, filter))
                .collect::<Vec<_>>()
        };
        (0..).zip(&self.switches).flat_map(open).collect()
    }

    /// One round's requests to a switch, each with the number of flows that are read by it.
    pub fn requests(&self, switch: u32) -> Vec<(Filter, u32)> {
        let Some(polled) = self.switches.get(switch as usize).filter(|polled| polled.site.nearest().is_some()) else {
            return Vec::new();
        };
        // The paper goes on dumping a switch whose flows have ended, and so does poll-all.
        let due =
            |standing: &Standing| standing.flows > 0 || matches!(self.options.scheme, Scheme::Mcps | Scheme::PollAll);
        if polled.requests.get(&Filter::Everything).is_some_and(due) {
            return vec![(Filter::Everything, polled.flows as u32)];
        }
        polled
            .requests
            .iter()
            .filter(|(_, standing)| due(standing))
            .map(|(&filter, standing)| (filter, standing.flows))
            .collect()
    }
}

/// A hop whose switch can be reached.
#[derive(Clone, Copy)]
struct Usable<'a> {
    index: usize,
    hop: &'a Hop,
    polled: &'a Polled,
    distance: u32,
}

impl Usable<'_> {
    /// The open request that returns this rule.
    fn standing(&self, flow: &Flow) -> Option<Filter> {
        let mut filters = self.polled.shapes.iter().filter_map(|shape| shape.filter_for(self.hop, &flow.addresses()));
        filters.find(|filter| {
            self.polled.site.filters.allow(filter) && self.polled.requests.get(filter).is_some_and(|s| s.open)
        })
    }
}
