//! The way through a tree of filters that is expected to cost least.

use std::ops::{Add, Mul, Range};

use cemon_plan::Costs;

use super::tree::{Alone, Forest, Member, Node};
use crate::collector::Request;
use crate::collector::scope::Scope;

/// A rule that is at least this likely to have counted is read alone, because finding it in a group costs several
/// requests.
const BUSY: f32 = 0.25;
/// About how likely it is that Open vSwitch refreshes its counters while many busy rules are being read.
const REFRESHED: f32 = 0.2;
/// The odds are never 0, or every way to continue would look free.
const LEAST_ODDS: f32 = 1e-6;
/// What an aggregate adds to an empty reply.
pub(crate) const AGGREGATE: u16 = 24;
/// A switch sends each reply in a segment of its own, with this much IP and TCP header.
const SEGMENT: f32 = 40.0;

/// Bytes, and the switch's work in nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Price {
    pub(super) bytes: f32,
    pub(super) work: f32,
}

impl Price {
    const IMPOSSIBLE: Self = Self { bytes: 1e20, work: 0.0 };
}

impl Add for Price {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, work: self.work + other.work }
    }
}

impl Mul<f32> for Price {
    type Output = Self;

    fn mul(self, odds: f32) -> Self {
        Self { bytes: self.bytes * odds, work: self.work * odds }
    }
}

/// What requests cost on one switch.
#[derive(Debug, Clone, Copy)]
pub(super) struct Prices {
    pub(super) costs: Costs,
    /// The bytes that a nanosecond of work is worth.
    pub(super) work_price: f32,
}

impl Prices {
    fn request(&self, matching: u16, walked: usize, reply: f32, work: f32) -> Price {
        let Costs { request, reply: header, work: rates, .. } = self.costs;
        let walk = walked as f32 * rates.per_rule as f32;
        Price {
            bytes: f32::from(request + matching + header) + SEGMENT + reply,
            work: rates.per_request as f32 + walk + work,
        }
    }

    fn scoped(&self, scope: &Scope, walked: usize, reply: f32, work: f32) -> Price {
        let nets = scope
            .nets
            .iter()
            .flatten()
            .map(|net| self.costs.prefix_match * if net.addr().is_ipv6() { 5 } else { 2 } / 2);
        let (port, protocol) =
            (scope.in_port.map(|_| self.costs.port_match), scope.protocol.map(|_| self.costs.prefix_match));
        let matching = nets.chain(port).chain(protocol).sum();
        self.request(matching, walked, reply, work)
    }

    pub(super) fn list(&self, scope: &Scope, walked: usize, entries: f32, bytes: f32) -> Price {
        self.scoped(scope, walked, bytes, entries * self.costs.work.per_entry as f32)
    }

    pub(super) fn probe(&self, scope: &Scope, walked: usize, entries: f32) -> Price {
        self.scoped(scope, walked, AGGREGATE.into(), entries * self.costs.work.per_rule as f32)
    }

    fn count(&self, member: &Member) -> Price {
        match member.alone {
            Alone::ByCookie => self.request(0, 0, AGGREGATE.into(), 0.0),
            Alone::ByMatch(walked) => self.request(self.costs.flow_match, walked as usize, AGGREGATE.into(), 0.0),
            Alone::No => Price::IMPOSSIBLE,
        }
    }

    fn cheapest(&self, ways: impl IntoIterator<Item = (Way, Price)>) -> (Way, Price) {
        let cost = |(_, price): &(Way, Price)| price.bytes + price.work * self.work_price;
        ways.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or_default()
    }
}

/// A way to read the wanted rules of a node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Way {
    /// An aggregate of each rule alone.
    #[default]
    Count,
    /// Their entries.
    List,
    /// One aggregate of all, after those of the busy rules. If it shows nothing else, the rest are read.
    Probe,
    /// Each child in its own way.
    Split,
}

/// What is known of a node. Its *quiet* rules are those that are not read alone in any case.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sums {
    entry_bytes: f32,
    /// The price of reading one by one the node's busy rules, its wanted ones, and its wanted quiet ones.
    busy: Price,
    wanted: Price,
    wanted_quiet: Price,
    /// The odds that one of its quiet rules has counted.
    odds: f32,
    /// The way to start with, and all that it is expected to cost.
    first: (Way, Price),
    /// The way to continue if the node's probe leaves packets unexplained, and the cost of that times the odds.
    then: (Way, Price),
    /// The way to read the node if its parent's probe leaves packets unexplained.
    within: Way,
}

fn is_busy(member: &Member) -> bool {
    member.odds >= BUSY && member.alone != Alone::No
}

/// The cheapest ways through each node of a forest.
#[derive(Debug, Default)]
pub(super) struct Strategy(Vec<Sums>);

/// Requests, and what they cost before any that they lead to.
pub(super) type Steps = Vec<(Request, Price)>;

impl Strategy {
    /// Works out the ways through one tree, and returns what it is expected to cost.
    pub(super) fn choose(&mut self, forest: &Forest, tree: Range<usize>, prices: &Prices) -> Price {
        self.0.resize(forest.nodes.len(), Sums::default());
        for index in tree.clone().rev() {
            let node = &forest.nodes[index];
            let mut sums = self.add_up(forest, node, prices);
            let list = Self::list(node, &sums, prices);
            let (mut apart, mut searched) = (Price::default(), Price::default());
            for child in node.children.clone() {
                let (below, own) = (&forest.nodes[child], self.0[child]);
                let ways = [
                    (Way::Count, own.wanted_quiet * sums.odds),
                    (Way::List, Self::list(below, &own, prices) * sums.odds),
                    (Way::Probe, Self::probe(below, prices) * sums.odds + own.then.1),
                ];
                let (way, price) = prices.cheapest(ways);
                (self.0[child].within, searched, apart) = (way, searched + price, apart + own.first.1);
            }
            let split = |price| (!node.children.is_empty()).then_some((Way::Split, price));
            let direct = [(Way::Count, sums.wanted_quiet * sums.odds), (Way::List, list * sums.odds)];
            // The probe of a single rule is its reading.
            if node.members.len() > 1 {
                sums.then = prices.cheapest(direct.into_iter().chain(split(searched)));
            }
            let probed = sums.busy + Self::probe(node, prices) + sums.then.1;
            let ways = [(Way::Count, sums.wanted), (Way::List, list), (Way::Probe, probed)];
            sums.first = prices.cheapest(ways.into_iter().chain(split(apart)));
            self.0[index] = sums;
        }
        self.0[tree.start].first.1
    }

    fn add_up(&self, forest: &Forest, node: &Node, prices: &Prices) -> Sums {
        let of_member = |member: &Member| {
            let count = |wanted: bool| if wanted { prices.count(member) } else { Price::default() };
            Sums {
                entry_bytes: member.entry_bytes.into(),
                busy: count(is_busy(member)),
                wanted: count(member.wanted),
                wanted_quiet: count(member.wanted && !is_busy(member)),
                odds: if is_busy(member) { LEAST_ODDS } else { member.odds.max(LEAST_ODDS) },
                ..Sums::default()
            }
        };
        let add = |a: Sums, b: Sums| Sums {
            entry_bytes: a.entry_bytes + b.entry_bytes,
            busy: a.busy + b.busy,
            wanted: a.wanted + b.wanted,
            wanted_quiet: a.wanted_quiet + b.wanted_quiet,
            odds: a.odds + b.odds - a.odds * b.odds,
            ..a
        };
        match node.children.is_empty() {
            true => forest.members[node.members.clone()].iter().map(of_member).fold(Sums::default(), add),
            false => self.0[node.children.clone()].iter().copied().fold(Sums::default(), add),
        }
    }

    fn list(node: &Node, sums: &Sums, prices: &Prices) -> Price {
        prices.list(&node.scope, node.walked, node.members.len() as f32, sums.entry_bytes)
    }

    fn probe(node: &Node, prices: &Prices) -> Price {
        prices.probe(&node.scope, node.walked, node.members.len() as f32)
    }

    /// The requests to start a node with.
    pub(super) fn start(&self, forest: &Forest, index: usize, prices: &Prices, steps: &mut Steps) {
        let node = &forest.nodes[index];
        match self.0[index].first.0 {
            Way::Count => Self::count(forest, node, |member| member.wanted, prices, steps),
            Way::Split => node.children.clone().for_each(|child| self.start(forest, child, prices, steps)),
            way => {
                Self::count(
                    forest,
                    node,
                    |member| way == Way::Probe && node.members.len() > 1 && is_busy(member),
                    prices,
                    steps,
                );
                self.step(forest, index, way, prices, steps);
            }
        }
    }

    /// The requests that read a node's busy rules and probe it once more, if that is the likelier cure for a probe that has
    /// left packets unexplained. A switch may have refreshed its counters between those requests.
    pub(super) fn again(&self, forest: &Forest, index: usize, prices: &Prices) -> Option<Steps> {
        let (node, sums, mut steps) = (&forest.nodes[index], &self.0[index], Steps::new());
        let is_cheap = (sums.busy + Self::probe(node, prices)).bytes < Self::list(node, sums, prices).bytes * REFRESHED;
        (sums.first.0 == Way::Probe && sums.busy.bytes > 0.0 && sums.odds < REFRESHED && is_cheap).then(|| {
            self.start(forest, index, prices, &mut steps);
            steps
        })
    }

    /// The requests that follow a probe which has left packets unexplained. With `give_up` there is no more searching.
    pub(super) fn go_on(&self, forest: &Forest, index: usize, give_up: bool, prices: &Prices, steps: &mut Steps) {
        match if give_up { Way::List } else { self.0[index].then.0 } {
            Way::Split => {
                let children = forest.nodes[index].children.clone();
                children.for_each(|child| self.step(forest, child, self.0[child].within, prices, steps));
            }
            way => self.step(forest, index, way, prices, steps),
        }
    }

    fn step(&self, forest: &Forest, index: usize, way: Way, prices: &Prices, steps: &mut Steps) {
        let node = &forest.nodes[index];
        match way {
            Way::Count => Self::count(forest, node, |member| member.wanted && !is_busy(member), prices, steps),
            Way::Probe => steps.push((Request::Probe(index), Self::probe(node, prices))),
            Way::List | Way::Split => steps.push((Request::Part(index), Self::list(node, &self.0[index], prices))),
        }
    }

    fn count(forest: &Forest, node: &Node, which: impl Fn(&Member) -> bool, prices: &Prices, steps: &mut Steps) {
        let members = forest.members[node.members.clone()].iter().filter(|member| which(member));
        steps.extend(members.map(|member| (member.alone.request(member.slot), prices.count(member))));
    }
}
