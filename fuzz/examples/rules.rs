//! Lines of `ovs-ofctl dump-flows`, which go to two linked switches in turn and are then joined.
#![no_main]

use cemon_openflow::{FlowStats, Version};
use cemon_plan::input::read_topology;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut rules = [Vec::new(), Vec::new()];
    for (index, rule) in text.lines().filter_map(|line| FlowStats::from_ofctl(line).ok()).enumerate() {
        std::hint::black_box(format!("{rule:?}"));
        rules[index % 2].push(rule);
    }
    let Ok(file) = read_topology(b"a,a_port,b,b_port\ns1,2,s2,2") else { unreachable!() };
    for (flow, switch, index) in cemon_core::survey(&file.topology, &rules, Version::V1_3) {
        assert!(!flow.hops.is_empty() && index < rules[switch as usize].len());
    }
});
