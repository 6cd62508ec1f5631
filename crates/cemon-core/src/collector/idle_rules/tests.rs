//! Trees of filters and the ways through them, on one switch with 64 rules.

use std::collections::BTreeSet;

use cemon_openflow::{Field, FlowStats};
use cemon_plan::{Costs, Filters};

use super::*;
use crate::tracker::fixture::{Fixture, entry, ip};

const RULES: u32 = 64;
const PRICES: Prices = Prices { costs: Costs::OPENFLOW_1_3, work_price: 0.0 };

/// The tree of all rules, each of which has counted with the given odds.
fn forest(filters: Filters, odds: impl Fn(RuleSlot) -> f32) -> (Tracker, Forest, Strategy) {
    let (mut fixture, mut forest, mut strategy) = (Fixture::line(1), Forest::default(), Strategy::default());
    for n in 0..RULES {
        let matching =
            ip(&[(Field::IPV4_SRC, &format!("10.0.{}.1", n % 5)), (Field::IPV4_DST, &format!("10.1.0.{n}"))]);
        let slot = fixture.read(0, FlowStats { table: (n % 2) as u8, ..entry(matching, &[1 + n % 3]) });
        forest.members.push(Member::new(slot, fixture.tracker.rule(slot), true, odds(slot), Alone::ByMatch(RULES)));
    }
    let tree = forest.grow(Scope::default(), 0, filters, 1, |_| RULES as usize);
    strategy.choose(&forest, tree, &PRICES);
    (fixture.tracker, forest, strategy)
}

fn slots(forest: &Forest, node: usize) -> BTreeSet<RuleSlot> {
    forest.members[forest.nodes[node].members.clone()].iter().map(|member| member.slot).collect()
}

/// Plays one round in which these rules have counted. Returns the rules that are read one by one, and all requests.
fn play(forest: &Forest, strategy: &Strategy, counted: &[RuleSlot]) -> (BTreeSet<RuleSlot>, Steps) {
    let (mut steps, mut read) = (Steps::new(), BTreeSet::new());
    strategy.start(forest, 0, &PRICES, &mut steps);
    let mut next = 0;
    while let Some(&(request, _)) = steps.get(next) {
        match request {
            Request::Count { rule, .. } => _ = read.insert(rule),
            Request::Part(node) => read.extend(slots(forest, node)),
            Request::Probe(node) if slots(forest, node).len() == 1 => read.extend(slots(forest, node)),
            Request::Probe(node) => {
                if counted.iter().any(|slot| slots(forest, node).contains(slot) && !read.contains(slot)) {
                    strategy.go_on(forest, node, false, &PRICES, &mut steps);
                }
            }
            other => panic!("{other:?} is no request of a tree"),
        }
        next += 1;
    }
    (read, steps)
}

#[test]
fn each_filter_returns_just_the_rules_of_its_node() {
    for filters in [Filters::MATCH, Filters::NONE] {
        let (tracker, forest, _) = forest(filters, |_| 0.0);
        for (index, node) in forest.nodes.iter().enumerate() {
            let returned = BTreeSet::from_iter((0..RULES).filter(|&slot| node.scope.holds(tracker.rule(slot))));
            assert_eq!(returned, slots(&forest, index), "{:?}", node.scope);
        }
        let leaves = forest.nodes.iter().filter(|node| node.children.is_empty()).count();
        assert_eq!(leaves, if filters == Filters::NONE { 1 } else { RULES as usize });
    }
}

#[test]
fn idle_rules_take_one_request_and_each_busy_rule_one_more() {
    let (_, forest, strategy) = forest(Filters::MATCH, |slot| if slot == 9 { 0.9 } else { 0.001 });
    let requests = Vec::from_iter(play(&forest, &strategy, &[9]).1.into_iter().map(|(request, _)| request));
    assert_eq!(requests, [Request::Count { rule: 9, by_cookie: false }, Request::Probe(0)]);
}

#[test]
fn any_rule_that_wakes_is_read_in_that_round_for_less_than_a_listing() {
    let (_, forest, strategy) = forest(Filters::MATCH, |_| 0.001);
    let listing: f32 = forest.members.iter().map(|member| f32::from(member.entry_bytes)).sum();
    for slot in 0..RULES {
        let (read, steps) = play(&forest, &strategy, &[slot]);
        assert!(read.contains(&slot), "rule {slot}");
        assert!(steps.iter().map(|(_, price)| price.bytes).sum::<f32>() < listing / 2.0, "{steps:?}");
    }
}

#[test]
fn rules_that_are_all_busy_are_listed() {
    let (_, forest, strategy) = forest(Filters::MATCH, |_| 0.9);
    let requests = Vec::from_iter(play(&forest, &strategy, &[]).1.into_iter().map(|(request, _)| request));
    assert_eq!(requests, [Request::Part(0)]);
}
