use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::random::Random;
use crate::{HashMap, Hop, Link, Topology};

/// How a path is chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Policy {
    /// The fewest links, along one tree for each destination.
    #[default]
    Hops,
    /// The least total [`Link::weight`], along one tree for each destination.
    Weights,
    /// The least total weight, with flows spread over equal paths by their hash.
    Ecmp,
}

/// For each switch, its distance to one destination and its neighbour on the way there.
type Tree = Vec<(f64, u32)>;

/// Paths through a topology. The tree of each destination is worked out when it is first needed.
#[derive(Debug, Clone, Default)]
pub struct Routes {
    topology: Topology,
    policy: Policy,
    trees: HashMap<u32, Tree>,
}

impl Routes {
    /// Routes over this topology.
    pub fn new(topology: Topology, policy: Policy) -> Self {
        Self { topology, policy, trees: HashMap::default() }
    }

    /// The topology that is routed over.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The hops from one switch to another with the ports between them, or `None` if there is no way.
    pub fn path(&mut self, from: u32, to: u32, hash: u64) -> Option<Vec<Hop>> {
        let (topology, policy) = (&self.topology, self.policy);
        topology.names().get(from.max(to) as usize)?;
        let tree = self.trees.entry(to).or_insert_with(|| tree(topology, policy, to));
        let mut random = Random::new(hash);
        let mut hops = vec![Hop::at(from)];
        let mut at = from;
        while at != to {
            let (distance, parent) = tree[at as usize];
            let mut shortest = topology.neighbours(at).filter(|&(neighbour, link)| {
                let rest = tree[neighbour as usize].0;
                let equal = (rest + length(link, policy) - distance).abs() <= distance * 1e-9;
                equal && (neighbour == parent || policy == Policy::Ecmp && rest < distance)
            });
            let (next, link) = if policy == Policy::Ecmp { random.pick(shortest)? } else { shortest.next()? };
            let [near, far] = link.seen_from(at);
            hops.last_mut()?.out_port = near.port;
            hops.push(Hop { in_port: far.port, ..Hop::at(next) });
            at = next;
        }
        Some(hops)
    }
}

fn length(link: &Link, policy: Policy) -> f64 {
    if policy != Policy::Hops && link.weight > 0.0 { link.weight } else { 1.0 }
}

/// Dijkstra's algorithm. Equal distances leave the heap in the order in which they entered it,
/// so with equal lengths this is a breadth-first tree.
fn tree(topology: &Topology, policy: Policy, root: u32) -> Tree {
    let mut tree = vec![(f64::INFINITY, root); topology.names().len()];
    tree[root as usize].0 = 0.0;
    // The bits of floats that are not negative sort as the floats do.
    let mut heap = BinaryHeap::from([Reverse((0u64, 0usize, root))]);
    let mut entered = 0;
    while let Some(Reverse((bits, _, at))) = heap.pop() {
        if f64::from_bits(bits) > tree[at as usize].0 {
            continue;
        }
        for (neighbour, link) in topology.neighbours(at) {
            let distance = f64::from_bits(bits) + length(link, policy);
            if distance < tree[neighbour as usize].0 {
                tree[neighbour as usize] = (distance, at);
                entered += 1;
                heap.push(Reverse((distance.to_bits(), entered, neighbour)));
            }
        }
    }
    tree
}
