use cemon_plan::{Flow, Policy, Routes, Topology};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// An endless supply of flows between hosts that are chosen uniformly, on shortest paths.
#[derive(Debug)]
pub struct Demand {
    routes: Routes,
    /// The switches with hosts that can reach each other.
    edges: Vec<u32>,
    host_ports: u32,
    random: ChaCha8Rng,
}

impl Demand {
    /// The first `edge_switches` switches have hosts, on ports 1 to `host_ports`; links get the
    /// ports after those. Of a topology in several pieces only the largest carries flows.
    pub fn new(topology: &Topology, edge_switches: u32, host_ports: u32, policy: Policy, seed: u64) -> Self {
        let (mut numbered, mut last_port) = (Topology::default(), vec![host_ports; topology.names().len()]);
        topology.names().iter().for_each(|name| _ = numbered.add_switch(name));
        for mut link in topology.links().iter().copied() {
            for end in &mut link.ends {
                last_port[end.switch as usize] += 1;
                end.port = Some(last_port[end.switch as usize]);
            }
            numbered.add_link(link);
        }
        let (mut edges, mut left): (Vec<u32>, Vec<u32>) =
            (Vec::new(), (0..edge_switches.min(last_port.len() as u32)).collect());
        while left.len() > edges.len() {
            let hops = topology.hops_to_controller(left[0]);
            let piece: Vec<u32>;
            (piece, left) = left.iter().partition(|&&switch| hops[switch as usize].is_some());
            edges = std::cmp::max_by_key(piece, edges, Vec::len);
        }
        Self {
            routes: Routes::new(numbered, policy),
            edges,
            host_ports,
            random: ChaCha8Rng::seed_from_u64(seed ^ 0x666c_6f77),
        }
    }

    /// The topology with its port numbers.
    pub fn topology(&self) -> &Topology {
        self.routes.topology()
    }
}

impl Iterator for Demand {
    type Item = Flow;

    /// `None` only if there are not two hosts.
    fn next(&mut self) -> Option<Flow> {
        let (ports, hosts) = (u64::from(self.host_ports), self.edges.len() as u64 * u64::from(self.host_ports));
        let src = (hosts > 1).then(|| self.random.random_range(0..hosts))?;
        let dst = (src + self.random.random_range(1..hosts)) % hosts;
        let [(from, in_port), (to, out_port)] =
            [src, dst].map(|host| (self.edges[(host / ports) as usize], (host % ports) as u32 + 1));
        let mut hops = self.routes.path(from, to, self.random.random())?;
        hops.first_mut()?.in_port = Some(in_port);
        hops.last_mut()?.out_port = Some(out_port);
        Some(Flow::new(hops))
    }
}
