//! GML and the other formats of topologies, and after a zero byte a list of flows, which is then planned.
#![no_main]

use cemon_plan::input::{read_flows, read_topology};
use cemon_plan::{Costs, Options, Policy, Problem, Site};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (links, flows) = bytes.split_at(bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len()));
    let file = match read_topology(bytes).or_else(|_| read_topology(links)) {
        Ok(file) => file,
        Err(error) => return assert!((1..=links.len() + 1).contains(&error.line), "{error}"),
    };
    let mut problem = Problem::new(vec![Site::new(Costs::PAPER); file.topology.names().len()]);
    let flows = read_flows(flows.get(1..).unwrap_or_default(), &file, Policy::Ecmp).unwrap_or_default();
    if flows.iter().all(|named| problem.add(&named.flow).is_ok()) {
        let mut options = Options::default();
        options.effort = 0.001;
        let plan = problem.plan(&options);
        assert!(plan.lower_bound <= plan.bytes);
    }
});
