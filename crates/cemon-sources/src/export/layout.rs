//! The network as the collector needs to know it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cemon_core::Endpoint;
use cemon_core::traffic::Directory;
use cemon_openflow::{Dpid, PortNo};

/// Where a switch or an exporter is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Machine {
    /// The one that CeMon runs on, by any of its addresses.
    Local,
    Remote(IpAddr),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct SwitchLayout {
    pub machine: Option<Machine>,
    pub is_open_vswitch: bool,
    /// Each port's name, and whether it gives a speed. A patch port gives none.
    pub ports: BTreeMap<PortNo, (String, bool)>,
}

#[derive(Debug, Clone, Default)]
pub struct Layout {
    pub switches: BTreeMap<Dpid, SwitchLayout>,
    /// The far end of each end of a link.
    pub links: BTreeMap<Endpoint, Endpoint>,
    pub directory: Directory,
    /// Whether rules hand packets to connection tracking. Open vSwitch exports those packets as dropped.
    pub has_conntrack: bool,
}

impl Layout {
    pub(super) fn has_port(&self, port: Endpoint) -> bool {
        self.switches.get(&port.dpid).is_some_and(|switch| switch.ports.contains_key(&port.port))
    }

    pub(super) fn on(&self, machine: Machine) -> impl Iterator<Item = (Dpid, &SwitchLayout)> {
        self.switches.iter().filter(move |(_, it)| it.machine == Some(machine)).map(|(&dpid, it)| (dpid, it))
    }

    /// Whether two switches are bridges of one Open vSwitch.
    pub(super) fn are_bridges_of_one(&self, pair: [Dpid; 2]) -> bool {
        let [a, b] =
            pair.map(|dpid| self.switches.get(&dpid).filter(|it| it.is_open_vswitch).and_then(|it| it.machine));
        a.is_some() && a == b
    }
}

/// The one thing that an iterator gives, if it gives just one.
pub(super) fn only<T>(mut found: impl Iterator<Item = T>) -> Option<T> {
    found.next().filter(|_| found.next().is_none())
}
