//! Which OpenFlow port each port of a datapath is, and the ways between bridges.
//!
//! One entry spans all bridges that patch ports join, and names only the port at which a packet leaves.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{PortInfo, PortKind};
use cemon_openflow::Dpid;
use smallvec::SmallVec;

use super::entry::Tunnel;
use crate::HashMap;
use crate::ovsdb::{Bridges, TunnelPort};

/// A datapath's place in the list, and a port's number there.
pub(super) type PortNumber = (usize, u32);

/// The patch ports that every way from one bridge to another leaves by, and whether there is only that way.
#[derive(Debug, Clone, Default)]
pub(super) struct Way {
    pub(super) ports: SmallVec<[Endpoint; 4]>,
    pub(super) is_unique: bool,
}

#[derive(Debug, Default)]
pub struct Wiring {
    pub(super) bridges: Arc<Bridges>,
    ports: HashMap<PortNumber, Endpoint>,
    /// The tunnels by their port, which all tunnels of a kind share, and by their far end, or `None` if rules choose
    /// that.
    tunnels: HashMap<(PortNumber, Option<IpAddr>), Vec<TunnelPort>>,
    /// The patch ports of each bridge that forward, with their peers.
    patches: HashMap<Dpid, Vec<[Endpoint; 2]>>,
    /// The other links between these bridges. A packet has an entry at each end of one.
    cables: HashMap<Endpoint, Endpoint>,
    ways: HashMap<[Dpid; 2], Way>,
}

impl Wiring {
    /// `ports` has the number and the name of each port of each datapath. `links` has all known links, both ways.
    pub fn new(bridges: Arc<Bridges>, ports: &[Vec<(u32, String)>], links: &[[Endpoint; 2]]) -> Self {
        let (mut wiring, all) = (Self { bridges: Arc::clone(&bridges), ..Self::default() }, &bridges.inventory.ports);
        let numbers =
            ports.iter().enumerate().flat_map(|(at, it)| it.iter().map(move |(port, name)| (&**name, (at, *port))));
        let numbers: HashMap<&str, PortNumber> = numbers.collect();
        for (&port, info) in all.iter().filter(|(_, info)| info.kind != PortKind::Tunnel) {
            wiring.ports.extend(numbers.get(&*info.name).map(|&number| (number, port)));
        }
        for (tunnel, info) in bridges.tunnels.iter().filter_map(|tunnel| Some((tunnel, all.get(&tunnel.port)?))) {
            if let Some(&number) = numbers.get(&*info.name).or(numbers.get(&*tunnel.device)) {
                wiring.tunnels.entry((number, info.remote)).or_default().push(tunnel.clone());
            }
        }
        let described = bridges.inventory.links.iter().flat_map(|&[a, b]| [[a, b], [b, a]]);
        for [near, far] in described.clone() {
            if [near, far].iter().all(|end| all.get(end).is_some_and(|it| it.kind == PortKind::Patch && !it.is_blocked))
            {
                wiring.patches.entry(near.dpid).or_default().push([near, far]);
            }
        }
        let is_cable =
            |ends: &[Endpoint; 2]| ends.iter().all(|end| all.get(end).is_some_and(|it| it.kind != PortKind::Patch));
        wiring.cables =
            described.chain(links.iter().copied()).filter(is_cable).map(|[near, far]| (near, far)).collect();
        wiring
    }

    pub(super) fn info(&self, port: Endpoint) -> Option<&PortInfo> {
        self.bridges.inventory.ports.get(&port)
    }

    /// The OpenFlow port that a packet comes in by (`way` 0), or leaves by (1).
    pub(super) fn port(&self, number: PortNumber, tunnel: Option<&Tunnel>, way: usize) -> Option<Endpoint> {
        self.ports.get(&number).copied().or_else(|| {
            let tunnel = tunnel?;
            // As in the switch, a port for one far end comes before one for any, and then one for this key.
            let keys = [Some(tunnel.id.unwrap_or(0)), None];
            let mut tries = [tunnel.remote, None].into_iter().flat_map(|remote| keys.map(|key| (remote, key)));
            tries.find_map(|(remote, key)| {
                let mut fitting = self.tunnels.get(&(number, remote))?.iter().filter(|it| it.keys[way] == key);
                fitting.next().map(|first| Some(first.port).filter(|_| fitting.next().is_none()))
            })?
        })
    }

    pub(super) fn cable(&self, port: Endpoint) -> Option<Endpoint> {
        self.cables.get(&port).copied()
    }

    pub(super) fn patches(&self, bridge: Dpid) -> &[[Endpoint; 2]] {
        self.patches.get(&bridge).map_or(&[], Vec::as_slice)
    }

    /// The ports of a shortest way that does not leave by `avoided`.
    fn search(&self, [from, to]: [Dpid; 2], avoided: Option<Endpoint>) -> Option<Vec<Endpoint>> {
        let (mut reached, mut queue) = (HashMap::from_iter([(from, None)]), VecDeque::from([from]));
        while let Some(bridge) = queue.pop_front().filter(|_| !reached.contains_key(&to)) {
            for &[near, far] in self.patches(bridge).iter().filter(|[near, _]| Some(*near) != avoided) {
                reached.entry(far.dpid).or_insert_with(|| (queue.push_back(far.dpid), Some(near)).1);
            }
        }
        let mut ports: Vec<_> = std::iter::successors(*reached.get(&to)?, |port| *reached.get(&port.dpid)?).collect();
        ports.reverse();
        Some(ports)
    }

    pub(super) fn way(&mut self, from: Dpid, to: Dpid) -> Way {
        if from == to {
            return Way { ports: SmallVec::new(), is_unique: true };
        }
        self.ways.get(&[from, to]).cloned().unwrap_or_else(|| {
            let all = self.search([from, to], None).unwrap_or_default();
            let ports: SmallVec<_> =
                all.iter().copied().filter(|&it| self.search([from, to], Some(it)).is_none()).collect();
            let way = Way { is_unique: ports.len() == all.len(), ports };
            self.ways.insert([from, to], way.clone());
            way
        })
    }
}
