//! The flows in saved rules, found just as they would be on a live network.

use cemon_openflow::{Dpid, FlowStats, PortNo, Version};
use cemon_plan::{Flow, Topology};

use crate::engine::Parts;
use crate::join::Joiner;
use crate::scheduler::describe::{bystanders, describe};
use crate::{Config, LinkConfig, Time};

/// Joins rules into flows. `rules` holds the rules of each switch of the topology, and `version`
/// gives the sizes of their entries. Each flow comes with the switch and the index of its first rule.
#[doc(hidden)]
pub fn survey(topology: &Topology, rules: &[Vec<FlowStats>], version: Version) -> Vec<(Flow, u32, usize)> {
    let mut parts = Parts::new(Config::default());
    let Parts { config, network, .. } = &mut parts;
    let ends = |link: &cemon_plan::Link| link.ends.map(|end| (Dpid(end.switch.into()), end.port.map(PortNo)));
    config.links = topology.links().iter().map(|link| LinkConfig::new(ends(link))).collect();
    for index in 0..topology.names().len().max(rules.len()) {
        let switch = network.register(Dpid(index as u64));
        network[switch].version = Some(version);
    }
    network.configure(config);
    network.review_links(config);
    let (mut joiner, mut origins) = (Joiner::default(), crate::HashMap::default());
    for (switch, entries) in (0..).zip(rules) {
        for (index, entry) in entries.iter().enumerate() {
            origins.extend(
                parts
                    .tracker
                    .entry(parts.now, &parts.config, &mut parts.network, switch, 1, entry)
                    .map(|slot| (slot, index)),
            );
        }
    }
    joiner.note(&mut parts);
    while joiner.deadline(&parts) < Time::ZERO + std::time::Duration::from_secs(60) {
        parts.now = parts.now.max(joiner.deadline(&parts));
        joiner.step(&mut parts);
    }
    let mut flows = Vec::new();
    for (slot, tracked) in &parts.tracker.flows {
        let mut flow = Flow::new(Vec::new());
        let described = describe(&parts, slot as u32, &mut flow);
        flow.wanted = true;
        let found = [(tracked.rules[0], flow)].into_iter().chain(bystanders(&parts, slot as u32, &described));
        flows.extend(
            found.map(|(rule, flow)| (flow, parts.tracker.rule(rule).switch, origins.get(&rule).copied().unwrap_or(0))),
        );
    }
    flows.sort_by_key(|&(_, switch, index)| (switch, index));
    flows
}
