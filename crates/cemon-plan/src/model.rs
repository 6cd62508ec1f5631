//! Turns a problem into a set cover, and a choice of sets back into requests.
//!
//! Flows that the same requests return become one element. A request for labelled rules costs more
//! with each flow that it gets, which a set cannot. So a flow that could be labelled at switches of
//! rising cost becomes one element for each rise, which only the switches below that rise cover.

use std::hash::BuildHasher;

use crate::candidates::each_filter;
use crate::cost::{Load, Price};
use crate::cover::Cover;
use crate::flow::Entry;
use crate::lists::Lists;
use crate::plan::Reply;
use crate::random::mix;
use crate::{Filter, HashMap, Problem, Request};

/// The filter of the request for the rules that the planner has labelled.
const LABEL: Filter = Filter::Cookie { mask: 1, value: 1 };

/// How one switch is treated, to keep it within its work limit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Terms {
    /// Its work costs this many more bytes a nanosecond.
    Surcharge(f64),
    DumpOnly,
    Closed,
}

/// Plans that the search starts from, as bits.
pub(crate) mod start {
    /// The plan in force.
    pub(crate) const CURRENT: u8 = 1;
    /// The paper's greedy.
    pub(crate) const GREEDY: u8 = 2;
    pub(crate) const POLL_ALL: u8 = 4;
    /// Each flow at its last switch, by output port.
    pub(crate) const EXITS: u8 = 8;
    /// Each flow at its first switch, by input port.
    pub(crate) const ENTRANCES: u8 = 16;
    /// Each of the three higher bits is one cookie filter, on every switch.
    pub(crate) const COOKIES: [u8; 3] = [32, 64, 128];
}

struct Set {
    switch: u32,
    filter: Filter,
    starts: u8,
}

pub(crate) struct Model<'a> {
    problem: &'a Problem,
    terms: &'a [Terms],
    sets: Vec<Set>,
    pub(crate) cover: Cover,
    /// What every plan costs on top of its cover.
    pub(crate) constant: i64,
}

impl<'a> Model<'a> {
    /// `known` gives the starts that a request belongs to, as far as its entries do not show that. `reads` says at which
    /// of its rules a filter may read a flow.
    pub(crate) fn new(
        problem: &'a Problem,
        terms: &'a [Terms],
        known: &HashMap<(u32, Filter), u8>,
        reads: impl Fn(&Entry) -> bool + Copy,
    ) -> Self {
        let by_switch =
            Lists::grouped(problem.sites.len(), problem.all_entries().map(|entry| (entry.switch as usize, entry)));
        let mut model = Self { problem, terms, sets: Vec::new(), cover: Cover::default(), constant: 0 };
        let mut penalties = vec![0; problem.wanted.len()];
        model.singles().for_each(|(entry, cost)| penalties[entry.flow as usize] = cost as i64);
        let (mut costs, mut flows, mut labels) = (Vec::new(), Lists::default(), vec![None; problem.sites.len()]);
        let (mut cookies, mut same) = (Vec::new(), HashMap::default());
        for (switch, entries) in by_switch.iter().enumerate().filter(|(switch, _)| terms[*switch] != Terms::Closed) {
            let Some((_, hops)) = problem.nearest[switch] else { continue };
            let cost = |model: &Self, filter, load| {
                model.cost(switch, problem.sites[switch].price(&filter, load, problem.rules(switch), hops))
            };
            // Whatever another filter returns, labels can return for no more.
            if problem.sites[switch].filters.labels && terms[switch] != Terms::DumpOnly {
                labels[switch] = Some(costs.len() as u32);
                costs.push(cost(&model, LABEL, Load::default()));
                flows.push([]);
                let greedy = known.get(&(switch as u32, Filter::Everything)).copied().unwrap_or(0);
                model.sets.push(Set { switch: switch as u32, filter: LABEL, starts: start::POLL_ALL | greedy });
                continue;
            }
            same.clear();
            each_filter(problem, switch, entries, |filter, entries| {
                let read = entries.iter().filter(move |entry| reads(entry));
                let wanted = read.map(|entry| entry.flow).filter(|&flow| penalties[flow as usize] > 0);
                let (worth, hash) = wanted.clone().fold((0, 0u64), |(worth, hash), flow| {
                    (worth + penalties[flow as usize], hash.wrapping_add(mix(flow.into())))
                });
                let mut load = Load::default();
                entries.iter().for_each(|&entry| load.add(entry));
                let cost = cost(&model, filter, load);
                if cost >= worth || terms[switch] == Terms::DumpOnly && filter != Filter::Everything {
                    return;
                }
                let starts = starts_of(filter, entries, &mut cookies)
                    | known.get(&(switch as u32, filter)).copied().unwrap_or(0);
                // Of filters that return the same wanted flows, only the cheapest is kept.
                let set = *same.entry((hash, worth)).or_insert_with(|| {
                    costs.push(cost);
                    flows.push(wanted);
                    model.sets.push(Set { switch: switch as u32, filter, starts });
                    costs.len() - 1
                });
                let in_force = starts & !model.sets[set].starts & start::CURRENT != 0;
                if cost < costs[set] || cost == costs[set] && in_force {
                    (costs[set], model.sets[set].filter) = (cost, filter);
                }
                model.sets[set].starts |= starts;
            });
        }
        let holders = flows.transposed(penalties.len());
        drop((flows, by_switch));
        model.add_elements(costs, &penalties, &holders, &labels);
        model
    }

    fn add_elements(
        &mut self,
        costs: Vec<i64>,
        penalties: &[i64],
        holders_of_flows: &Lists<u32>,
        labels: &[Option<u32>],
    ) {
        let (mut merged, mut holders) = (Vec::new(), Lists::default());
        let mut known = HashMap::<u64, u32>::default();
        let mut constant = 0;
        let mut add = |sets: &[u32], penalty: i64| {
            if sets.is_empty() || penalty == 0 {
                return constant += penalty;
            }
            let next = merged.len();
            let element = *known.entry(known.hasher().hash_one(sets)).or_insert(next as u32) as usize;
            if element < next && holders[element] == *sets {
                merged[element] += penalty;
            } else {
                merged.push(penalty);
                holders.push(sets.iter().copied());
            }
        };
        let (mut sets, mut rises) = (Vec::new(), Vec::new());
        let any_labels = labels.iter().any(Option::is_some);
        for (flow, &penalty) in penalties.iter().enumerate().filter(|&(_, &penalty)| penalty > 0) {
            sets.clear();
            sets.extend(&holders_of_flows[flow]);
            sets.dedup();
            if any_labels {
                let label = |entry: Entry| Some((self.labelled_cost(entry), labels[entry.switch as usize]?));
                rises.extend(self.problem.entries_of(flow).filter_map(label).filter(|&(cost, _)| cost < penalty));
                rises.sort_unstable();
            }
            let mut level = 0;
            for (cost, set) in rises.drain(..) {
                add(&sets, cost - level);
                level = cost;
                if let Err(at) = sets.binary_search(&set) {
                    sets.insert(at, set);
                }
            }
            add(&sets, penalty - level);
        }
        (self.cover, self.constant) = (Cover::new(costs, merged, holders), constant);
    }

    fn cost(&self, switch: usize, price: Price) -> i64 {
        let surcharge = match self.terms[switch] {
            Terms::Surcharge(rate) => rate * price.work as f64,
            Terms::DumpOnly => 0.0,
            Terms::Closed => f64::INFINITY,
        };
        self.problem.cost(switch, price) as i64 + (surcharge as i64).min(1 << 34)
    }

    /// The cheapest place to ask for each flow alone. A switch that takes no such request is the last resort.
    fn singles(&self) -> impl Iterator<Item = (Entry, u64)> {
        self.problem.singles(|switch, price| {
            self.cost(switch, price) as u64 + (u64::from(self.terms[switch] == Terms::DumpOnly) << 33)
        })
    }

    /// What a rule adds to the request for labelled rules.
    fn labelled_cost(&self, entry: Entry) -> i64 {
        let switch = entry.switch as usize;
        let (hops, work) =
            (self.problem.nearest[switch].map_or(1, |(_, hops)| hops), self.problem.sites[switch].costs.work);
        self.cost(switch, Price { bytes: u64::from(entry.bytes) * u64::from(hops), work: work.per_entry.into() })
    }

    /// The sets of one start.
    pub(crate) fn start(&self, bit: u8) -> Vec<u32> {
        (0..).zip(&self.sets).filter(|(_, set)| set.starts & bit != 0).map(|(index, _)| index).collect()
    }

    pub(crate) fn requests(&self, sets: &[u32]) -> Vec<Request> {
        let problem = self.problem;
        let mut labelled = vec![None; problem.sites.len()];
        let chosen = sets.iter().map(|&set| &self.sets[set as usize]).map(|set| (set.switch, set.filter));
        let (labels, filtered): (Vec<_>, Vec<_>) =
            chosen.partition(|&(switch, filter)| filter == LABEL && problem.sites[switch as usize].filters.labels);
        labels.into_iter().for_each(|(switch, _)| labelled[switch as usize] = Some(Reply::default()));
        let (mut requests, mut read) = (problem.requests(filtered), vec![false; problem.wanted.len()]);
        requests.iter().flat_map(Request::flows).for_each(|&flow| read[flow as usize] = true);
        for (single, alone) in self.singles().filter(|(entry, _)| !read[entry.flow as usize]) {
            let open =
                problem.entries_of(single.flow as usize).filter(|entry| labelled[entry.switch as usize].is_some());
            match open
                .min_by_key(|&entry| self.labelled_cost(entry))
                .filter(|&entry| self.labelled_cost(entry) <= alone as i64)
            {
                Some(entry) => labelled[entry.switch as usize].iter_mut().for_each(|reply| reply.add(entry)),
                None => requests.extend(problem.single(single)),
            }
        }
        requests.extend(
            labelled.into_iter().enumerate().filter_map(|(switch, reply)| problem.request(switch, LABEL, reply?)),
        );
        requests
    }
}

/// `cookies` gathers the first few cookie filters that are met.
fn starts_of(filter: Filter, entries: &[Entry], cookies: &mut Vec<Filter>) -> u8 {
    match filter {
        Filter::Everything => start::POLL_ALL,
        Filter::OutPort(_) if entries.iter().all(|entry| entry.is_last) => start::EXITS,
        Filter::InPort(_) if entries.iter().all(|entry| entry.is_first) => start::ENTRANCES,
        Filter::Cookie { .. } => {
            if !cookies.contains(&filter) && cookies.len() < start::COOKIES.len() {
                cookies.push(filter);
            }
            cookies.iter().position(|known| *known == filter).map_or(0, |index| start::COOKIES[index])
        }
        _ => 0,
    }
}
