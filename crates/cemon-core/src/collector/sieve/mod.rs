//! Reads idle rules without their entries, and loses no exactness.
//!
//! Counters only rise. So if the aggregate of a group of rules equals the sum of their last
//! readings, none of them has counted since. Rules that are likely to have counted are read first,
//! each by an aggregate of its own, which is shorter than its entry. A group with packets left
//! unexplained is searched at once, so a rule that wakes is read in that round.

mod strategy;
mod tree;

use std::time::Duration;

use cemon_openflow::{Aggregate, FlowFilter, Message, StatsRequest};
use cemon_plan::{Filter, Site};

pub(crate) use self::strategy::AGGREGATE;
use self::strategy::{Price, Steps, Strategy, Tariff};
use self::tree::{Alone, Forest, Member};
use super::ask::{self, Ask};
use super::channel::{Asked, Channel};
use super::scope::Scope;
use crate::engine::Parts;
use crate::meter::Count;
use crate::scheduler::wire_costs;
use crate::tracker::RuleSlot;
use crate::tracker::rule::State;
use crate::{Purpose, SwitchId, Time};

/// On a switch with fewer rules there is nothing to save.
const FEWEST_RULES: usize = 8;
/// The share of the plain requests' bytes that the sieve must expect to stay under.
const WORTH_IT: f32 = 0.85;
/// When more than this share of a switch's rules have counted, it is not even tried.
const CROWDED: f32 = 0.75;
/// How long after a failed trial the next is sent, and how long the sieve rests when it has not paid.
const RETRIAL: Duration = Duration::from_secs(60);
const REST: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Trust {
    /// Nothing has shown that the switch answers aggregate requests.
    #[default]
    Untried,
    /// A request with this id will. It is outside the window, so a switch that ignores it holds up nothing.
    OnTrial(u32),
    Proven,
    /// It mishandles them, or the narrower filters.
    Lost,
}

#[derive(Debug, Default)]
pub(super) struct Sieve {
    trust: Trust,
    /// Until when there is no trial, or no sifting.
    resting: Time,
    rests: u32,
    /// The bytes that it has saved lately.
    credit: f32,
    /// The work that the switch may still be given in this round, in nanoseconds.
    work_left: f32,
    forest: Forest,
    strategy: Strategy,
    batch: Option<Batch>,
}

/// The reading that is under way.
#[derive(Debug)]
struct Batch {
    tariff: Tariff,
    /// The requests that it stands for, and their price. They are sent after all if the work runs out.
    plain: Vec<Ask>,
    plain_price: Price,
    /// Its probes that have explained everything, and those that have not.
    probes: [u32; 2],
}

impl Sieve {
    pub(super) fn is_proven(&self) -> bool {
        self.trust == Trust::Proven
    }

    pub(super) fn scope(&self, node: usize) -> Option<Scope> {
        self.forest.nodes.get(node).map(|node| node.scope)
    }

    pub(super) fn members(&self, node: usize) -> impl Iterator<Item = RuleSlot> + Clone {
        let range = self.forest.nodes.get(node).map_or(0..0, |node| node.members.clone());
        self.forest.members[range].iter().map(|member| member.slot)
    }

    pub(super) fn new_round(&mut self, parts: &Parts, switch: SwitchId) {
        let mut site = Site::new(wire_costs(parts, switch));
        site.limit_work(parts.tracker.size_of(switch).0, parts.config.interval);
        self.work_left = site.work_limit.unwrap_or_default().as_nanos() as f32;
    }

    /// The nanoseconds of work that the switch may still be given in this round.
    pub(super) fn work_left(&self) -> f32 {
        self.work_left
    }

    /// Books the work of a request that is not the sieve's own, and that returns so many rules.
    pub(super) fn charge(&mut self, parts: &Parts, switch: SwitchId, ask: Ask, rules: usize) {
        let (work, all) = (wire_costs(parts, switch).work, parts.tracker.size_of(switch).0);
        let is_indexed = matches!(ask, Ask::Rule(rule) | Ask::Count(rule) if ask::has_unique_cookie(parts, rule));
        let entries = if ask.is_dump() {
            all
        } else if ask.is_aggregate() {
            0
        } else {
            rules
        };
        let walked = if is_indexed { 0 } else { all };
        self.work_left -= work.nanos(walked as u64, entries as u64) as f32;
    }

    /// Stops using aggregates on this connection.
    pub(super) fn distrust(&mut self) {
        (self.trust, self.batch) = (Trust::Lost, None);
    }

    /// Stops using them until a new trial has passed.
    pub(super) fn doubt(&mut self, now: Time) {
        if self.trust == Trust::Proven {
            (self.trust, self.resting, self.batch) = (Trust::Untried, now + RETRIAL, None);
        }
    }

    /// Finds out whether the switch answers aggregate requests, if that is open and worth knowing.
    pub(super) fn try_out(&mut self, parts: &mut Parts, switch: SwitchId) {
        let open = matches!(self.trust, Trust::Untried | Trust::OnTrial(_)) && parts.now >= self.resting;
        let tracker = &parts.tracker;
        if open
            && parts.config.scheme.searches()
            && tracker.size_of(switch).0 >= FEWEST_RULES
            && tracker.rules_on(switch).any(|rule| tracker.rule(rule).odometer.count().packets > 0)
        {
            let request = Message::StatsRequest(StatsRequest::Aggregate(FlowFilter::default()));
            self.trust = parts.network.send(switch, Purpose::Polling, request).map_or(Trust::Untried, Trust::OnTrial);
            self.resting = parts.now + RETRIAL;
        }
    }

    pub(super) fn judge_trial(&mut self, xid: u32, sum: &Aggregate) {
        if self.trust == Trust::OnTrial(xid)
            && Count::of(sum).is_some_and(|(count, rules)| count.packets > 0 && rules > 0)
        {
            (self.trust, self.resting) = (Trust::Proven, Time::ZERO);
        }
    }

    fn spend(&mut self, steps: Steps) -> impl Iterator<Item = (Ask, bool)> {
        steps.into_iter().map(|(ask, price)| {
            (self.credit, self.work_left) = (self.credit - price.bytes, self.work_left - price.work);
            (ask, false)
        })
    }
}

fn alone(parts: &Parts, slot: RuleSlot) -> Alone {
    match ask::has_unique_cookie(parts, slot) {
        true => Alone::ByCookie,
        false if parts.tracker.rule(slot).joint.covered == 0 => Alone::ByMatch,
        false => Alone::No,
    }
}

impl Channel {
    /// Queues requests that read the `wanted` rules which `asks` return: by aggregates where that pays, or else as
    /// they are. Returns those that aggregates stand in for.
    pub(super) fn sift(
        &mut self,
        parts: &Parts,
        switch: SwitchId,
        asks: Vec<Ask>,
        wanted: impl Fn(RuleSlot, &Filter) -> bool,
        effort: &mut usize,
    ) -> Vec<Ask> {
        let usable = self.sieve.is_proven() && parts.config.scheme.searches() && !self.only_dumps;
        let (singles, mut groups): (Vec<_>, Vec<_>) = asks.into_iter().partition(|ask| matches!(ask, Ask::Rule(_)));
        let mut replaced = Vec::new();
        for ask in singles {
            self.sieve.charge(parts, switch, ask, 1);
            match ask {
                Ask::Rule(rule) if usable && alone(parts, rule) != Alone::No => {
                    self.queue.push_back((Ask::Count(rule), false));
                    replaced.push(ask);
                }
                _ => self.queue.push_back((ask, false)),
            }
        }
        let under_way = self.awaits(|ask| matches!(ask, Ask::Probe(_) | Ask::Part(_)));
        match (usable && !under_way).then(|| self.start_batch(parts, switch, &groups, wanted, effort)).flatten() {
            Some(steps) => {
                self.queue.extend(self.sieve.spend(steps));
                replaced.append(&mut groups);
            }
            None => groups.into_iter().for_each(|ask| {
                self.sieve.charge(parts, switch, ask, ask.expected());
                self.queue.push_back((ask, false));
            }),
        }
        replaced
    }

    fn start_batch(
        &mut self,
        parts: &Parts,
        switch: SwitchId,
        plain: &[Ask],
        wanted: impl Fn(RuleSlot, &Filter) -> bool,
        effort: &mut usize,
    ) -> Option<Steps> {
        let (sieve, tracker) = (&mut self.sieve, &parts.tracker);
        if sieve.batch.take().is_some() && sieve.credit < 0.0 {
            (sieve.resting, sieve.rests) = (parts.now + REST * (1 << sieve.rests), (sieve.rests + 1).min(5));
        }
        let mut tariff = Tariff { costs: wire_costs(parts, switch), rules: tracker.size_of(switch).0, work_price: 0.0 };
        let requests = || {
            plain.iter().filter_map(|ask| {
                if let Ask::Rules(filter, _) | Ask::Due(filter, _) = ask {
                    Some((filter, ask.expected()))
                } else {
                    None
                }
            })
        };
        let least_work = |(&filter, flows)| {
            tariff.list(&Scope::from(filter), flows as f32, 0.0).work + tariff.probe(&Scope::from(filter), 0.0).work
        };
        // Building the trees takes about as long as ten more passes over the rules.
        let visits = tariff.rules * (requests().count() + 10);
        if visits > *effort
            || plain.is_empty()
            || parts.now < sieve.resting
            || tracker.busy_share(switch) > CROWDED
            || requests().map(least_work).sum::<f32>() > sieve.work_left
        {
            (sieve.forest, sieve.strategy) = Default::default();
            return None;
        }
        *effort -= visits;

        sieve.forest.members.clear();
        sieve.forest.nodes.clear();
        let (mut trees, mut plain_price) = (Vec::new(), Price::default());
        for (filter, _) in requests() {
            let (scope, first) = (Scope::from(*filter), sieve.forest.members.len());
            let rules = tracker.rules_on(switch).map(|slot| (slot, tracker.rule(slot)));
            for (slot, rule) in rules.filter(|(_, rule)| rule.state == State::Live && scope.holds(rule)) {
                let (wanted, odds) = (wanted(slot, filter), tracker.odds.of(rule.pulse));
                sieve.forest.members.push(Member::new(slot, rule, wanted, odds, alone(parts, slot)));
            }
            let members = &mut sieve.forest.members[first..];
            members.sort_unstable_by_key(|member| member.slot);
            let bytes = members.iter().map(|member| f32::from(member.entry_bytes)).sum();
            plain_price = plain_price + tariff.list(&scope, members.len() as f32, bytes);
            trees.push(sieve.forest.grow(scope, first, self.filters));
        }

        // Work gets dearer until the requests fit the switch's budget, with room for the plain ones as a last resort.
        let walk = tariff.probe(&Scope::default(), 0.0).work.max(1.0);
        let expected = [0.0, 60.0, 240.0, 1e3, 4e3, 16e3].into_iter().find_map(|bytes_a_walk| {
            tariff.work_price = bytes_a_walk / walk;
            let prices = trees.iter().map(|tree| sieve.strategy.choose(&sieve.forest, tree.clone(), &tariff));
            let expected = prices.fold(Price::default(), |sum, price| sum + price);
            (expected.work * 1.2 + plain_price.work <= sieve.work_left).then_some(expected)
        })?;
        if expected.bytes > plain_price.bytes * WORTH_IT {
            return None;
        }
        let mut steps = Steps::new();
        trees.iter().for_each(|tree| sieve.strategy.start(&sieve.forest, tree.start, &tariff, &mut steps));
        sieve.rests *= u32::from(sieve.credit < plain_price.bytes * 2.0);
        sieve.credit = sieve.credit.clamp(plain_price.bytes * 0.1, plain_price.bytes * 2.0) + plain_price.bytes;
        sieve.batch = Some(Batch { tariff, plain: plain.to_vec(), plain_price, probes: [0; 2] });
        Some(steps)
    }

    /// Takes the answer to an aggregate request for one rule or for a group.
    pub(super) fn sifted(&mut self, parts: &mut Parts, switch: SwitchId, asked: &Asked) {
        let sum = asked.sum.as_ref().and_then(Count::of);
        let is_live = |slot: &RuleSlot| {
            parts
                .tracker
                .rules
                .get(*slot as usize)
                .is_some_and(|rule| rule.switch == switch && rule.state == State::Live)
        };
        let (rules, node): (Vec<_>, _) = match asked.ask {
            Ask::Probe(node) => (self.sieve.members(node).filter(is_live).collect(), Some(node)),
            // The slot may have gone to another rule meanwhile.
            Ask::Count(slot) if ask::filter_of_rule(parts, switch, slot).as_ref() == Some(&asked.filter) => {
                (vec![slot], None)
            }
            _ => return,
        };
        let known = |slot: RuleSlot| parts.tracker.rule(slot).odometer.count();
        let expected = rules.iter().fold(Count::ZERO, |sum, &slot| sum.plus(known(slot)));
        let is_single = node.is_none_or(|node| self.sieve.members(node).count() == 1);
        let whole = sum.filter(|&(_, count)| count as usize == rules.len()).map(|(sum, _)| sum);
        let readings: Option<Vec<_>> = match (whole, &rules[..]) {
            (Some(sum), &[slot]) if is_single && sum.max(expected) == sum => Some(vec![(slot, sum)]),
            (Some(sum), _) if sum == expected => Some(rules.iter().map(|&slot| (slot, known(slot))).collect()),
            _ => None,
        };
        if let Some(batch) = self.sieve.batch.as_mut().filter(|_| !is_single) {
            batch.probes[usize::from(readings.is_none())] += 1;
        }
        match (readings, node) {
            (Some(readings), _) => readings.into_iter().for_each(|(slot, count)| {
                parts.tracker.counted(parts.now, &parts.config, &mut parts.network, slot, asked.xid, count);
                parts.share_rule(slot);
            }),
            // Only its entry can tell whether it was reset, is gone or has a twin.
            (None, None) => self.queue.extend(rules.into_iter().map(|slot| (Ask::Rule(slot), false))),
            (None, Some(node)) => self.search(node, is_single),
        }
    }

    /// Looks for the rules that have counted in a group.
    fn search(&mut self, node: usize, is_single: bool) {
        let sieve = &mut self.sieve;
        let Some(batch) = &sieve.batch else { return };
        // When nearly every probe finds something, many rules have woken at once.
        let give_up = is_single || batch.probes[1] > 4 + batch.probes[0] * 3;
        let mut steps = Steps::new();
        sieve.strategy.go_on(&sieve.forest, node, give_up, &batch.tariff, &mut steps);
        let work: f32 = steps.iter().map(|(_, price)| price.work).sum();
        if work + batch.plain_price.work <= sieve.work_left {
            self.queue.extend(sieve.spend(steps));
        } else if let Some(Batch { plain, plain_price, .. }) = sieve.batch.take() {
            self.queue.retain(|(ask, _)| !matches!(ask, Ask::Probe(_) | Ask::Part(_)));
            self.queue.extend(plain.into_iter().map(|ask| (ask, false)));
            (sieve.credit, sieve.work_left) = (sieve.credit - plain_price.bytes, sieve.work_left - plain_price.work);
        }
    }
}
