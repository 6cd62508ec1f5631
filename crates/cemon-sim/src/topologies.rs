//! Networks to try things on.

use cemon_plan::{End, Link, Topology};

fn join(topology: &mut Topology, a: u32, b: u32) {
    topology.add_link(Link::new(End { switch: a, port: None }, End { switch: b, port: None }));
}

/// The Abilene backbone of 2005: 11 cities and 14 links.
pub fn abilene() -> Topology {
    let chains: [&[&str]; 4] = [
        &[
            "Seattle",
            "Sunnyvale",
            "Los Angeles",
            "Houston",
            "Atlanta",
            "Washington",
            "New York",
            "Chicago",
            "Indianapolis",
            "Kansas City",
            "Denver",
            "Seattle",
        ],
        &["Sunnyvale", "Denver"],
        &["Houston", "Kansas City"],
        &["Atlanta", "Indianapolis"],
    ];
    let mut topology = Topology::default();
    for pair in chains.iter().flat_map(|chain| chain.windows(2)) {
        let (a, b) = (topology.add_switch(pair[0]), topology.add_switch(pair[1]));
        join(&mut topology, a, b);
    }
    topology
}
