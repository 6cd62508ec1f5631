//! The emulated network in real time.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use cemon_core::Time;
use cemon_openflow::Version;
use cemon_plan::Topology;
use cemon_sim::{Generator, Network, TrafficModel};

use super::hosts::{HOST_PORTS, Host};

const STEP: Duration = Duration::from_millis(5);
const MOST_LATE: Duration = Duration::from_millis(100);
/// When hosts announce themselves, after the links have been found, and when they start sending.
const HOSTS_AT: Duration = Duration::from_millis(500);
const TRAFFIC_AT: Duration = Duration::from_millis(600);

pub(super) fn emulated(topology: &Topology) -> Network {
    Network::new(topology, Version::V1_3, HOST_PORTS)
}

/// Runs the network in real time, until the daemon closes a connection.
pub(super) fn emulate(
    daemon: SocketAddr,
    topology: &Topology,
    hosts: Vec<Host>,
    model: TrafficModel,
) -> std::io::Result<()> {
    let (mut network, start) = (emulated(topology), Instant::now());
    let mut connections = Vec::new();
    for switch in &mut network.switches {
        let stream = TcpStream::connect(daemon)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        switch.connect();
        connections.push((stream, Vec::new()));
    }
    let generator = Generator::new(model, Time::ZERO + TRAFFIC_AT);
    let (mut hosts, mut packets) = (hosts.into_iter(), generator.peekable());
    let mut buffer = vec![0; 1 << 16];
    loop {
        let now = Time::ZERO + start.elapsed();
        network.tick(now);
        if start.elapsed() >= HOSTS_AT {
            hosts.by_ref().for_each(|host| network.place_host(now, host.address, host.switch as usize, host.port));
        }
        // Traffic that the emulation has no time for is left out, so that the switches still answer.
        while let Some(packet) = packets.next_if(|packet| packet.time <= now) {
            if Time::ZERO + start.elapsed() < packet.time + MOST_LATE {
                network.send(now, &packet.flow, packet.len);
            }
        }
        for (switch, (stream, unsent)) in connections.iter_mut().enumerate() {
            while let Some(len) = unless_blocked(stream.read(&mut buffer))? {
                network.control(now, switch, &buffer[..len]);
            }
            unsent.extend(network.switches[switch].take_unsent());
            if !unsent.is_empty() {
                let len = unless_blocked(stream.write(unsent))?.unwrap_or(0);
                unsent.drain(..len);
            }
        }
        std::thread::sleep(STEP);
    }
}

fn unless_blocked(result: std::io::Result<usize>) -> std::io::Result<Option<usize>> {
    match result {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        other => other.map(Some),
    }
}
