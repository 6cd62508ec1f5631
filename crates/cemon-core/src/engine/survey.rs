//! The flows in saved rules, found just as they would be on a live network.

use cemon_openflow::{Dpid, FlowStats, PortNo, Version};
use cemon_plan::{Flow, Topology};

use crate::base::{Config, HashMap, LinkConfig, Time};
use crate::join::Joiner;
use crate::network::Environment;
use crate::scheduler::describe::{describe, other_rules};
use crate::tracker::{Answered, Tracker};

/// Joins rules into flows. `rules` holds the rules of each switch of the topology, and `version`
/// gives the sizes of their entries. Each flow comes with the switch and the index of its first rule.
#[doc(hidden)]
pub fn survey(topology: &Topology, rules: &[Vec<FlowStats>], version: Version) -> Vec<(Flow, u32, usize)> {
    let ends = |link: &cemon_plan::Link| link.ends.map(|end| (Dpid(end.switch.into()), end.port.map(PortNo)));
    let (mut env, mut joiner, mut origins) = (Environment::default(), Joiner::default(), HashMap::default());
    let links = topology.links().iter().map(|link| LinkConfig::new(ends(link))).collect();
    env.config = Config { links, ..Config::default() };
    for index in 0..topology.names().len().max(rules.len()) {
        let switch = env.network.register(Dpid(index as u64));
        env.network.set_version(switch, version);
    }
    env.network.configure(&env.config);
    env.network.review_links(&env.config);
    let (cx, tracker) = (&mut env.context(), &mut Tracker::default());
    for (switch, entries) in (0..).zip(rules) {
        for (index, entry) in entries.iter().enumerate() {
            let slot = tracker.read_entry(cx, switch, Answered::unasked(1, Time::ZERO), entry, None);
            origins.extend(slot.map(|slot| (slot, index)));
        }
    }
    loop {
        tracker.take_changes().iter().for_each(|changes| joiner.follow(cx, tracker, changes));
        if joiner.deadline() >= Time::ZERO + std::time::Duration::from_secs(60) {
            break;
        }
        cx.now = cx.now.max(joiner.deadline());
        joiner.step(cx, tracker);
    }
    let mut flows = Vec::new();
    for (slot, tracked) in tracker.flows() {
        let mut flow = Flow::new(Vec::new());
        let described = describe(cx, tracker, slot, &mut flow);
        let found = [(tracked.rules[0], flow)].into_iter().chain(other_rules(cx, tracker, slot, &described));
        flows.extend(
            found.map(|(rule, flow)| (flow, tracker.rule(rule).switch, origins.get(&rule).copied().unwrap_or(0))),
        );
    }
    flows.sort_by_key(|&(_, switch, index)| (switch, index));
    flows
}
