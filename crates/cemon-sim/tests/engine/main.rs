//! The engine against emulated switches, in virtual time.
#![cfg(test)]

mod applications;
mod chaos;
mod clustering;
mod finals;
mod joining;
mod observing;
mod reconfiguring;
mod replica;
mod restarting;
mod routing;
mod skipping;
mod tasks;
mod totals;
mod tracking;

use std::net::IpAddr;
use std::time::Duration;

use cemon_core::view::{Flow, FlowState};
use cemon_core::{Config, Engine, Fault, Mode};
use cemon_openflow::{PortNo, Version};
use cemon_plan::Scheme;
use cemon_sim::{FiveTuple, Network, Packet, Simulation, topologies};

const SECOND: Duration = Duration::from_secs(1);

/// For [`Simulation::set_hook`].
fn check_invariants(engine: &mut Engine) {
    engine.check_invariants().unwrap();
}

fn controller(scheme: Scheme) -> Config {
    let mut config = Config::default();
    (config.mode, config.scheme, config.secret) = (Mode::Controller, scheme, 7);
    config
}

fn host(switch: usize) -> IpAddr {
    IpAddr::from([10, 0, switch as u8, 1])
}

/// Abilene with a host on port 1 of each switch, after discovery.
fn abilene(config: Config, version: Version) -> Simulation {
    let mut sim = Simulation::new(config, Network::new(&topologies::abilene(), version, 2));
    sim.run_for(SECOND);
    (0..11).for_each(|switch| sim.network.place_host(sim.now(), host(switch), switch, PortNo(1)));
    sim.run_for(SECOND / 2);
    sim
}

fn udp(from: usize, to: usize, port: u16) -> FiveTuple {
    FiveTuple { src: host(from), dst: host(to), proto: 17, src_port: port, dst_port: 9 }
}

/// Sends packets of 100 bytes at once.
fn send(sim: &mut Simulation, flow: FiveTuple, packets: u32) {
    (0..packets).for_each(|_| sim.send(&Packet { time: sim.now(), flow, len: 100 }));
}

fn flows(sim: &Simulation, state: FlowState) -> Vec<Flow> {
    sim.engine.flows(&state.into(), 0, usize::MAX)
}

fn polling_bytes(sim: &Simulation) -> u64 {
    sim.engine.cost().traffic.on(cemon_core::Purpose::Polling).bytes()
}

fn path(flow: &Flow) -> Vec<u64> {
    flow.path.iter().map(|dpid| dpid.0 - 1).collect()
}

fn faults(sim: &Simulation) -> Vec<(Fault, u64)> {
    sim.engine.faults().into_iter().filter(|&(_, count)| count > 0).collect()
}
