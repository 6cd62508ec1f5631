//! What a switch's database says about its ports and links.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use cemon_openflow::Dpid;

use super::{Network, Place};
use crate::base::{Count, Endpoint, SwitchId};

/// What a port leads to, unless it is a link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[doc(hidden)]
pub enum PortKind {
    #[default]
    Host,
    /// A network card, or a member of a bond.
    Uplink,
    Tunnel,
    /// The switch's own machine.
    Internal,
    Patch,
}

#[doc(hidden)]
impl PortKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Host => "host",
            Self::Uplink => "uplink",
            Self::Tunnel => "tunnel",
            Self::Internal => "internal",
            Self::Patch => "patch",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct PortInfo {
    /// Its interface's whole name. OpenFlow has only 15 bytes of it.
    pub name: String,
    pub kind: PortKind,
    /// The number by which sFlow and IPFIX name its interface.
    pub ifindex: Option<u32>,
    /// The `iface-id` and `attached-mac` of the host behind it.
    pub iface_id: Option<Arc<str>>,
    pub attached_mac: Option<u64>,
    pub bond: Option<String>,
    /// The VLAN of the untagged packets that it takes in.
    pub tag: Option<u16>,
    /// A tunnel's far end, and OVN's name for that machine.
    pub remote: Option<IpAddr>,
    pub chassis: Option<String>,
    /// Whether a spanning tree keeps it from forwarding.
    pub is_blocked: bool,
    /// A tunnel of the user-space datapath counts each packet that it sends twice: as it is, and with so many bytes of headers.
    pub counts_again_with: Option<u32>,
}

/// Which flow export is set up on a bridge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct Exports {
    pub has_sflow: bool,
    /// NetFlow's engine type and engine id, as far as they are set.
    pub netflow: Option<[Option<u8>; 2]>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct Inventory {
    /// The bridges, with their names.
    pub switches: BTreeMap<Dpid, String>,
    pub ports: BTreeMap<Endpoint, PortInfo>,
    /// Pairs of patch ports, and of the ends of a veth.
    pub links: Vec<[Endpoint; 2]>,
    pub exports: BTreeMap<Dpid, Exports>,
    /// The bridge that OVN programs.
    pub integration_bridge: Option<Dpid>,
    /// The addresses that it is told to end tunnels at.
    pub tunnel_addresses: Vec<IpAddr>,
}

impl Network {
    /// Takes what the database says now. Returns the switches that have new ports in it.
    pub(crate) fn describe(&mut self, inventory: Arc<Inventory>) -> Vec<SwitchId> {
        let old = std::mem::replace(&mut self.inventory, Arc::clone(&inventory));
        for [end, _] in old.links.iter().filter(|link| !inventory.links.contains(link)) {
            self.place(*end).into_iter().for_each(|place| self.links.disbelieve(place));
        }
        for &dpid in inventory.switches.keys() {
            let switch = self.register(dpid);
            self[switch].was_described = true;
        }
        self.changed = true;
        let new = inventory.ports.keys().filter(|port| !old.ports.contains_key(port));
        let mut switches: Vec<_> = new.filter_map(|port| self.find(port.dpid)).collect();
        switches.dedup();
        switches
    }

    /// Adds the database's links, except those at a port where the configuration has another link.
    pub(super) fn believe_inventory(&mut self, declared: &[[Place; 2]]) {
        let taken: std::collections::BTreeSet<_> = declared.iter().flatten().collect();
        for ends in Arc::clone(&self.inventory).links.iter() {
            let places = self.place(ends[0]).zip(self.place(ends[1]));
            if let Some((a, b)) = places.filter(|(a, b)| !taken.contains(a) && !taken.contains(b)) {
                self.links.believe(a, b);
            }
        }
    }

    /// Takes the switches whose flow cache is read now, and returns those for which that has changed.
    pub(crate) fn set_cached(&mut self, cached: &[Dpid]) -> Vec<SwitchId> {
        let changed: Vec<_> = self.ids().filter(|&id| self[id].is_cached != cached.contains(&self[id].dpid)).collect();
        changed.iter().for_each(|&switch| self[switch].is_cached ^= true);
        self.has_cache = self.switches.iter().any(|switch| switch.is_cached);
        self.cache_version += u64::from(!changed.is_empty());
        changed
    }

    pub(crate) fn is_described(&self, switch: SwitchId) -> bool {
        self.inventory.switches.contains_key(&self[switch].dpid)
    }

    /// Whether the counters of all its ports are read, and not only those of its links.
    pub(crate) fn reads_every_port(&self, switch: SwitchId) -> bool {
        self.is_described(switch) || self.has_collector && self[switch].version.is_some()
    }

    /// Whether a database has had the switch, and has lost it.
    pub(crate) fn is_deleted(&self, switch: SwitchId) -> bool {
        self[switch].was_described && !self.is_described(switch)
    }

    /// The ports of the database that lead out of the network.
    pub(crate) fn edges(&self) -> impl Iterator<Item = (Place, &PortInfo)> {
        let ports = self.inventory.ports.iter().filter_map(|(&port, info)| Some((self.place(port)?, info)));
        ports.filter(|&(place, info)| info.kind != PortKind::Patch && !self.links.is_believed(place))
    }

    /// See [`PortInfo::counts_again_with`].
    pub(crate) fn counts_again_with(&self, place: Place) -> Option<u32> {
        self.inventory.ports.get(&self.endpoint(place))?.counts_again_with
    }

    /// A port's totals sent and received, each as [`counted_once`] gives it.
    pub(crate) fn carried(&self, place: Place) -> Option<[Count; 2]> {
        let (totals, headers) = (self.port(place)?.totals, self.counts_again_with(place));
        Some([0, 1].map(|side| counted_once(headers, side, totals[side])))
    }
}

/// A port's count of what it has sent (side 0) or received, with each packet once and without tunnel headers.
pub(crate) fn counted_once(counts_again_with: Option<u32>, side: usize, total: Count) -> Count {
    match counts_again_with {
        Some(headers) if side == 0 => {
            let packets = total.packets / 2;
            Count { packets, bytes: total.grown(-i64::from(headers), packets).bytes.max(0) / 2 }
        }
        _ => total,
    }
}
