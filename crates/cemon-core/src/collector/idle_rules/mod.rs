//! Reads idle rules without their entries, and loses no exactness.
//!
//! Counters only rise. So if the aggregate of a group of rules equals the sum of their last
//! readings, none of them has counted since. Rules that are likely to have counted are read first,
//! each by an aggregate of its own, which is shorter than its entry. A group with packets left
//! unexplained is searched at once, so a rule that wakes is read in that round.

mod strategy;
#[cfg(test)]
mod tests;
mod tree;
mod work;

use std::time::Duration;

use cemon_openflow::{Aggregate, FlowFilter, Message, StatsRequest};
use cemon_plan::Filter;

pub(crate) use self::strategy::AGGREGATE;
use self::strategy::{Price, Prices, Steps, Strategy};
use self::tree::{Alone, Forest, Member};
use self::work::{Lookup, WorkLimit};
use super::channel::{Channel, InFlight};
use super::request::{self, Request};
use super::scope::Scope;
use crate::base::{Count, Purpose, Selection, SwitchId, Time};
use crate::network::Context;
use crate::tracker::rule::State;
use crate::tracker::{Answered, RuleSlot, Tracker};

/// On a switch with fewer rules there is nothing to save.
const FEWEST_RULES: usize = 8;
/// Aggregates are used only if they are expected to cost less than this share of the plain requests' bytes.
const WORTH_IT: f32 = 0.85;
/// When more than this share of a switch's rules have counted, probing groups of them is not even tried.
const CROWDED: f32 = 0.75;
/// A table is large if fewer walks of it than this fit into the switch's work limit.
const FEW_WALKS: f32 = 16.0;
/// How long after a failed trial the next is sent.
const RETRIAL: Duration = Duration::from_secs(60);
/// When probing has saved nothing it pauses for a round, and twice as long with each of so many further failures.
const DOUBLINGS: u32 = 8;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Trust {
    /// Nothing has shown that the switch answers aggregate requests.
    #[default]
    Untried,
    /// The reply to the request with this id will show it. That request is outside the window, so a switch that ignores
    /// it holds up nothing.
    OnTrial(u32),
    Proven,
    /// The switch mishandles aggregate requests, or the narrower filters.
    Lost,
}

#[derive(Debug, Default)]
pub(super) struct IdleRules {
    trust: Trust,
    /// No trial is sent and no group is probed before this time.
    resting: Time,
    rests: u32,
    /// The bytes that probing has saved lately.
    credit: f32,
    work: WorkLimit,
    forest: Forest,
    strategy: Strategy,
    batch: Option<Batch>,
}

/// The reading that is under way.
#[derive(Debug)]
struct Batch {
    prices: Prices,
    /// The plain requests that the batch replaces, and their price. They are sent after all if the work limit is
    /// reached.
    plain: Vec<Request>,
    plain_price: Price,
    /// Its probes that have explained everything, and those that have not.
    probes: [u32; 2],
    /// The nodes that have been probed a second time.
    repeated: Vec<usize>,
}

impl IdleRules {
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

    pub(super) fn new_round(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId) {
        self.work.new_round(cx, tracker, switch);
        // Sums cannot be compared with readings of another age.
        if tracker.has_slow_copy(switch) && self.trust != Trust::Lost {
            self.distrust();
        }
    }

    /// The nanoseconds of work that the switch may still be given in this round.
    pub(super) fn work_left(&self) -> f32 {
        self.work.left
    }

    /// Charges the work of a request that is not part of a batch, and that returns `rules` rules.
    pub(super) fn charge(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId, request: Request, rules: usize) {
        let (work, all) = (cx.network[switch].costs().work, tracker.size_of(switch).0);
        let is_indexed = matches!(request, Request::Rule(rule) if tracker.has_unique_cookie(cx.network, rule));
        let entries = if request.is_dump() {
            all
        } else if request.is_aggregate() {
            0
        } else {
            rules
        };
        let walked = if is_indexed { 0 } else { all };
        self.work.left -= work.nanos(walked as u64, entries as u64) as f32;
    }

    /// Stops using aggregates on this connection.
    pub(super) fn distrust(&mut self) {
        (self.trust, self.batch) = (Trust::Lost, None);
    }

    /// Stops using aggregates until a new trial has passed.
    pub(super) fn suspend(&mut self, now: Time) {
        if self.trust == Trust::Proven {
            (self.trust, self.resting, self.batch) = (Trust::Untried, now + RETRIAL, None);
        }
    }

    /// Finds out whether the switch answers aggregate requests, if that is open and worth knowing.
    pub(super) fn try_out(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId) {
        let open = matches!(self.trust, Trust::Untried | Trust::OnTrial(_)) && cx.now >= self.resting;
        if open
            && cx.config.scheme.searches()
            && tracker.size_of(switch).0 >= FEWEST_RULES
            && tracker.rules_on(switch).any(|rule| tracker.rule(rule).counter.count().packets > 0)
        {
            let request = Message::StatsRequest(StatsRequest::Aggregate(FlowFilter::default()));
            self.trust = cx.send(switch, Purpose::Polling, request).map_or(Trust::Untried, Trust::OnTrial);
            self.resting = cx.now + RETRIAL;
        }
    }

    pub(super) fn judge_trial(&mut self, xid: u32, sum: &Aggregate) {
        if self.trust == Trust::OnTrial(xid)
            && Count::of(sum).is_some_and(|(count, rules)| count.packets > 0 && rules > 0)
        {
            (self.trust, self.resting) = (Trust::Proven, Time::ZERO);
        }
    }

    fn spend(&mut self, steps: Steps) -> impl Iterator<Item = (Request, bool)> {
        steps.into_iter().map(|(request, price)| {
            (self.credit, self.work.left) = (self.credit - price.bytes, self.work.left - price.work);
            (request, false)
        })
    }
}

impl Channel {
    /// Queues requests that read the `wanted` rules which `requests` return: by aggregates where that pays, or else as
    /// they are. Returns those that aggregates stand in for.
    pub(super) fn queue_reads(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        requests: Vec<Request>,
        wanted: impl Fn(RuleSlot, &Filter) -> bool,
        effort: &mut usize,
    ) -> Vec<Request> {
        let usable = self.idle_rules.is_proven() && cx.config.scheme.searches() && !self.only_dumps;
        let (singles, mut groups): (Vec<_>, Vec<_>) =
            requests.into_iter().partition(|request| matches!(request, Request::Rule(_)));
        let (mut replaced, lookup) = (Vec::new(), Lookup::new(cx, tracker, switch, false));
        for request in singles {
            self.idle_rules.charge(cx, tracker, switch, request, 1);
            let Request::Rule(rule) = request else { continue };
            match if usable { lookup.alone(rule) } else { Alone::No } {
                Alone::No => self.queue.push_back((request, false)),
                alone => {
                    self.queue.push_back((alone.request(rule), false));
                    replaced.push(request);
                }
            }
        }
        let under_way = self.awaits(|request| matches!(request, Request::Probe(_) | Request::Part(_)));
        match (usable && !under_way).then(|| self.start_batch(cx, tracker, switch, &groups, wanted, effort)).flatten() {
            Some(steps) => {
                self.queue.extend(self.idle_rules.spend(steps));
                replaced.append(&mut groups);
            }
            None => groups.into_iter().for_each(|request| {
                self.idle_rules.charge(cx, tracker, switch, request, request.expected());
                self.queue.push_back((request, false));
            }),
        }
        replaced
    }

    fn start_batch(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        switch: SwitchId,
        plain: &[Request],
        wanted: impl Fn(RuleSlot, &Filter) -> bool,
        effort: &mut usize,
    ) -> Option<Steps> {
        let idle_rules = &mut self.idle_rules;
        if idle_rules.batch.take().is_some() && idle_rules.credit < 0.0 {
            (idle_rules.resting, idle_rules.rests) =
                (cx.now + cx.config.interval * (1 << idle_rules.rests), (idle_rules.rests + 1).min(DOUBLINGS));
        }
        let (mut prices, size) =
            (Prices { costs: cx.network[switch].costs(), work_price: 0.0 }, tracker.size_of(switch).0);
        let requests = || {
            plain.iter().filter_map(|request| {
                if let Request::Rules(filter, _) | Request::Due(filter, _) = request {
                    Some((filter, request.expected()))
                } else {
                    None
                }
            })
        };
        let (least_work, plain_work) = requests().fold((0.0, 0.0), |(least, plain), (&filter, flows)| {
            let scope = Scope::from(filter);
            let walked = tracker.rules_in(switch, scope.table);
            (
                least + prices.probe(&scope, walked, 0.0).work,
                plain + prices.list(&scope, walked, flows as f32, 0.0).work,
            )
        });
        let walk = prices.probe(&Scope::default(), size, 0.0).work.max(1.0);
        // Where only a few walks fit into a round, no search gets deep. Building the trees takes about as long as so many
        // more passes over the rules.
        let is_large = tracker.occupancy(switch).any(|(_, rules)| {
            prices.probe(&Scope::default(), rules as usize, 0.0).work * FEW_WALKS > idle_rules.work.limit
        });
        let (leaf, passes) = if is_large { (size / 8, 3) } else { (1, 10) };
        let visits = size * (requests().count() + passes);
        if visits > *effort
            || plain.is_empty()
            || cx.now < idle_rules.resting
            || tracker.busy_share(switch) > CROWDED
            || least_work > idle_rules.work.for_search(plain_work)
        {
            (idle_rules.forest, idle_rules.strategy) = Default::default();
            return None;
        }
        *effort -= visits;

        let lookup = Lookup::new(cx, tracker, switch, self.filters.cookie_mask != 0);
        idle_rules.forest.members.clear();
        idle_rules.forest.nodes.clear();
        let (mut trees, mut plain_price) = (Vec::new(), Price::default());
        for (filter, _) in requests() {
            let (scope, first) = (Scope::from(*filter), idle_rules.forest.members.len());
            let rules = tracker.rules_on(switch).map(|slot| (slot, tracker.rule(slot)));
            for (slot, rule) in rules.filter(|(_, rule)| rule.state == State::Live && scope.holds(rule)) {
                let (wanted, odds) = (wanted(slot, filter), tracker.odds(rule));
                idle_rules.forest.members.push(Member::new(slot, rule, wanted, odds, lookup.alone(slot)));
            }
            let members = &mut idle_rules.forest.members[first..];
            members.sort_unstable_by_key(|member| member.slot);
            let bytes = members.iter().map(|member| f32::from(member.entry_bytes)).sum();
            plain_price = plain_price + prices.list(&scope, lookup.walked(&scope), members.len() as f32, bytes);
            trees.push(idle_rules.forest.grow(scope, first, self.filters, leaf, |scope| lookup.walked(scope)));
        }

        // Work gets dearer until the requests fit the switch's budget, with room for the plain ones as a last resort.
        let expected = [0.0, 60.0, 240.0, 1e3, 4e3, 16e3].into_iter().find_map(|bytes_a_walk| {
            prices.work_price = bytes_a_walk / walk;
            let prices = trees.iter().map(|tree| idle_rules.strategy.choose(&idle_rules.forest, tree.clone(), &prices));
            let expected = prices.fold(Price::default(), |sum, price| sum + price);
            (expected.work * 1.2 <= idle_rules.work.for_search(plain_price.work)).then_some(expected)
        })?;
        if expected.bytes > plain_price.bytes * WORTH_IT {
            return None;
        }
        let mut steps = Steps::new();
        trees.iter().for_each(|tree| idle_rules.strategy.start(&idle_rules.forest, tree.start, &prices, &mut steps));
        idle_rules.rests *= u32::from(idle_rules.credit < plain_price.bytes * 2.0);
        idle_rules.credit =
            idle_rules.credit.clamp(plain_price.bytes * 0.1, plain_price.bytes * 2.0) + plain_price.bytes;
        idle_rules.batch =
            Some(Batch { prices, plain: plain.to_vec(), plain_price, probes: [0; 2], repeated: Vec::new() });
        Some(steps)
    }

    /// Takes the answer to an aggregate request for one rule or for a group, and returns the rules that it has read.
    pub(super) fn take_aggregate(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        switch: SwitchId,
        pending: &InFlight,
    ) -> Vec<RuleSlot> {
        let sum = pending.sum.as_ref().and_then(Count::of);
        let is_live = |slot: &RuleSlot| {
            tracker.get_rule(*slot).is_some_and(|rule| rule.switch == switch && rule.state == State::Live)
        };
        let (rules, node): (Vec<_>, _) = match pending.request {
            Request::Probe(node) => (self.idle_rules.members(node).filter(is_live).collect(), Some(node)),
            // The slot may have gone to another rule meanwhile.
            Request::Count { rule, by_cookie }
                if request::filter_of_rule(cx, tracker, switch, rule, by_cookie).as_ref() == Some(&pending.filter) =>
            {
                (vec![rule], None)
            }
            _ => return Vec::new(),
        };
        let known = |slot: RuleSlot| tracker.least_count(slot);
        let expected = rules.iter().fold(Count::ZERO, |sum, &slot| sum.plus(known(slot)));
        let is_single = node.is_none_or(|node| self.idle_rules.members(node).count() == 1);
        let whole = sum.filter(|&(_, count)| count as usize == rules.len()).map(|(sum, _)| sum);
        let readings: Option<Vec<_>> = match (whole, &rules[..]) {
            (Some(sum), &[slot]) if is_single && sum.max(expected) == sum => Some(vec![(slot, sum)]),
            (Some(sum), _) if sum == expected => Some(rules.iter().map(|&slot| (slot, known(slot))).collect()),
            _ => None,
        };
        if let Some(batch) = self.idle_rules.batch.as_mut().filter(|_| !is_single) {
            batch.probes[usize::from(readings.is_none())] += 1;
        }
        match (readings, node) {
            (Some(readings), _) => {
                let selection = Some(if readings.len() > 1 { Selection::Several } else { Selection::Sum });
                let request = Answered { xid: pending.xid, sent: Some(pending.sent), selection };
                readings.into_iter().for_each(|(slot, count)| tracker.read_count(cx, slot, request, count));
                return rules;
            }
            // Only the rule's entry can tell whether it was reset, is gone or has a twin.
            (None, None) => self.queue.extend(rules.into_iter().map(|slot| (Request::Rule(slot), false))),
            (None, Some(node)) => self.search(node, is_single),
        }
        Vec::new()
    }

    /// Looks for the rules that have counted in a group.
    fn search(&mut self, node: usize, is_single: bool) {
        let idle_rules = &mut self.idle_rules;
        let Some(batch) = &mut idle_rules.batch else { return };
        // When nearly every probe finds something, many rules have woken at once.
        let give_up = is_single || batch.probes[1] > 4 + batch.probes[0] * 3;
        let again = idle_rules.strategy.again(&idle_rules.forest, node, &batch.prices);
        let mut steps = again.filter(|_| !give_up && !batch.repeated.contains(&node)).unwrap_or_default();
        match steps.is_empty() {
            true => idle_rules.strategy.go_on(&idle_rules.forest, node, give_up, &batch.prices, &mut steps),
            false => batch.repeated.push(node),
        }
        let work: f32 = steps.iter().map(|(_, price)| price.work).sum();
        if work <= idle_rules.work.for_search(batch.plain_price.work) {
            self.queue.extend(idle_rules.spend(steps));
        } else if let Some(Batch { plain, plain_price, .. }) = idle_rules.batch.take() {
            self.queue.retain(|(request, _)| !matches!(request, Request::Probe(_) | Request::Part(_)));
            self.queue.extend(plain.into_iter().map(|request| (request, false)));
            (idle_rules.credit, idle_rules.work.left) =
                (idle_rules.credit - plain_price.bytes, idle_rules.work.left - plain_price.work);
        }
    }
}
