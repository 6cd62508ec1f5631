//! What the default scheme costs over poll-all on simulated networks of many kinds. It prints a line of JSON for each.

mod case;

use cemon_openflow::Version;
use cemon_plan::{Scheme, Topology};
use cemon_sim::topologies::{abilene, fat_tree, leaf_spine, ring};

use self::case::{Case, Router};

/// The flows that begin in a second, at most.
const ARRIVALS: f64 = 40.0;

fn report(shape: &str, case: &Case) {
    let [spent, dumps] = case.run(Scheme::Best);
    // A controller needs flow-removed messages whichever scheme it polls by.
    let scheme = (case.router == Router::CeMon).then(|| case.run(Scheme::PollAll)[0]);
    let Case { version, router, flows, life, busy, same, .. } = case;
    let line = serde_json::json!({
        "shape": shape, "version": version.to_string(), "router": format!("{router:?}"), "flows": flows, "life": life,
        "busy": busy, "same": same, "spent": spent, "dumps": dumps, "scheme": scheme,
    });
    println!("{line}");
}

fn each_case(shape: &str, topology: &Topology, version: Version) {
    let routers = [Router::Other { asks_for_finals: false }, Router::Other { asks_for_finals: true }, Router::CeMon];
    for (router, life) in routers.into_iter().flat_map(|it| [0.1, 1.0, 10.0, 60.0, 3_600.0].map(|life| (it, life))) {
        for flows in [4, 150].into_iter().filter(|&flows| flows == 4 || life >= 1.0) {
            let flows = flows.min((ARRIVALS * life) as usize);
            for (busy, same) in [(0.0, true), (0.1, true), (0.1, false), (0.5, false), (1.0, true)] {
                report(shape, &Case { topology, version, router, flows, life, busy, same });
            }
        }
    }
}

fn main() {
    let mut lone = Topology::default();
    lone.add_switch("s1");
    let shapes = [
        ("One switch", lone),
        ("Two switches", ring(2, 0)),
        ("Star of 6", leaf_spine(5, 1)),
        ("Ring of 9 with chords", ring(9, 0)),
        ("Abilene", abilene()),
        ("Fat tree of 20", fat_tree(2).0),
    ];
    std::thread::scope(|scope| {
        for version in [Version::V1_0, Version::V1_3] {
            let shapes = &shapes;
            scope.spawn(move || shapes.iter().for_each(|(shape, topology)| each_case(shape, topology, version)));
        }
    });
}
