//! The demo's hosts, with their names and places.

use std::net::IpAddr;

use cemon_core::Time;
use cemon_openflow::PortNo;
use cemon_plan::Topology;
use cemon_sim::{Generator, TrafficModel};

/// The ports that each switch has for hosts.
pub(super) const HOST_PORTS: u32 = 4;
const ROLES: [&str; 4] = ["web", "app", "db", "backup"];

#[derive(Debug, Clone)]
pub(super) struct Host {
    pub(super) name: String,
    pub(super) address: IpAddr,
    /// The index of its switch.
    pub(super) switch: u32,
    pub(super) port: PortNo,
}

/// The hosts take the roles in turn, and the switches too.
pub(super) fn of(topology: &Topology, model: &TrafficModel) -> Vec<Host> {
    let (switches, roles) = (topology.names().len() as u32, ROLES.len() as u32);
    let host = |(index, address): (u32, IpAddr)| Host {
        name: format!("{}-{}", ROLES[(index % roles) as usize], index / roles + 1),
        address,
        switch: index % switches,
        port: PortNo(index / switches % HOST_PORTS + 1),
    };
    (0..).zip(Generator::new(model.clone(), Time::ZERO).hosts()).map(host).collect()
}
