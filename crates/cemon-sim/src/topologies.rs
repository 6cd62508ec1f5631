//! Networks to try things on.

use cemon_plan::{End, Link, Topology};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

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

fn numbered(switches: u32) -> Topology {
    let mut topology = Topology::default();
    (1..=switches).for_each(|number| _ = topology.add_switch(&format!("s{number}")));
    topology
}

/// Joins each pair of switches by chance, and then each piece that this leaves to a random switch of the first.
fn random_graph(switches: u32, random: &mut ChaCha8Rng, chance: impl Fn(usize, usize) -> f64) -> Topology {
    let mut topology = numbered(switches);
    for (a, b) in (0..switches).flat_map(|a| (0..a).map(move |b| (b, a))) {
        if random.random::<f64>() < chance(a as usize, b as usize) {
            join(&mut topology, a, b);
        }
    }
    loop {
        let hops = topology.hops_to_controller(0);
        let (reached, apart): (Vec<u32>, Vec<u32>) = (0..switches).partition(|&switch| hops[switch as usize].is_some());
        let Some(&lonely) = apart.first() else { return topology };
        join(&mut topology, reached[random.random_range(0..reached.len())], lonely);
    }
}

/// An Erdős–Rényi graph that joins a pair of its n switches with probability 2·ln(n)/n.
pub fn erdos_renyi(switches: u32, seed: u64) -> Topology {
    let chance = 2.0 * f64::from(switches).ln() / f64::from(switches);
    random_graph(switches, &mut ChaCha8Rng::seed_from_u64(seed), |_, _| chance)
}

/// A Waxman graph in the unit square that joins a pair at distance d with probability 0.4·exp(−d/0.2).
pub fn waxman(switches: u32, seed: u64) -> Topology {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let places: Vec<(f64, f64)> = (0..switches).map(|_| random.random()).collect();
    random_graph(switches, &mut random, |a, b| {
        0.4 * (-(places[a].0 - places[b].0).hypot(places[a].1 - places[b].1) / 0.2).exp()
    })
}

/// A ring of n switches with n/3 random chords.
pub fn ring(switches: u32, seed: u64) -> Topology {
    let (mut topology, mut random) = (numbered(switches), ChaCha8Rng::seed_from_u64(seed));
    (1..switches).for_each(|next| join(&mut topology, next - 1, next));
    if switches > 2 {
        join(&mut topology, switches - 1, 0);
    }
    let mut chords = if switches > 3 { switches / 3 } else { 0 };
    while chords > 0 {
        let (a, b) = (random.random_range(0..switches), random.random_range(0..switches));
        if a != b && topology.walk(&[a, b]).is_err() {
            join(&mut topology, a, b);
            chords -= 1;
        }
    }
    topology
}

/// A fat tree of switches with `2 * half` ports, and how many edge switches it has. They come first.
pub fn fat_tree(half: u32) -> (Topology, u32) {
    let edges = 2 * half * half;
    let mut topology = numbered(2 * edges + half * half);
    for (switch, up) in (0..edges).flat_map(|switch| (0..half).map(move |up| (switch, up))) {
        join(&mut topology, switch, edges + switch / half * half + up);
        join(&mut topology, edges + switch, 2 * edges + switch % half * half + up);
    }
    (topology, edges)
}

/// Leaves, which come first, each joined to every spine.
pub fn leaf_spine(leaves: u32, spines: u32) -> Topology {
    let mut topology = numbered(leaves + spines);
    (0..leaves).for_each(|leaf| (0..spines).for_each(|spine| join(&mut topology, leaf, leaves + spine)));
    topology
}
