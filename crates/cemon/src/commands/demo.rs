//! `cemon demo`: the real daemon, and emulated switches that connect to it over loopback.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use cemon_core::{Config, LinkConfig, Mode, Time};
use cemon_openflow::Version;
use cemon_plan::Scheme;
use cemon_sim::{Generator, Network, TrafficModel, topologies};

use crate::commands::top;
use crate::daemon::Daemon;
use crate::failure::{Doing, Failure};
use crate::output::print;
use crate::values;

const CAPACITY: f64 = 20e6;
const STEP: Duration = Duration::from_millis(5);
/// When hosts announce themselves, after the links have been found, and when they start sending.
const HOSTS_AT: Duration = Duration::from_millis(500);
const TRAFFIC_AT: Duration = Duration::from_millis(600);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where to serve the API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8653", value_parser = values::address)]
    http: SocketAddr,
    /// Stop after this time and print a summary [default: run until interrupted]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    duration: Option<Duration>,
    /// How to choose the requests
    #[arg(long, default_value = "best", value_parser = values::one_of(values::schemes()))]
    scheme: Scheme,
}

pub(crate) fn main(args: Args) -> Result<(), Failure> {
    let topology = topologies::abilene();
    let network = emulated();
    let mut config = Config::default();
    (config.mode, config.scheme) = (Mode::Controller, args.scheme);
    for (switch, name) in network.switches.iter().zip(topology.names()) {
        config.switches.entry(switch.dpid()).or_default().name = Some(name.clone());
    }
    // Without their ports, so that the links are left for discovery to find.
    config.links.extend(network.links().map(|ends| LinkConfig::new(ends.map(|(dpid, _)| (dpid, None)))));
    config.links.iter_mut().for_each(|link| link.capacity = Some(CAPACITY));

    let mut daemon = Daemon::start(config, args.http)?;
    let address = daemon.listen((Ipv4Addr::LOCALHOST, 0).into())?;
    std::thread::spawn(move || {
        emulate(address).inspect_err(|error| tracing::debug!("the emulated network has stopped: {error}"))
    });
    let http = daemon.http_address();
    print(&format!(
        "CeMon is routing and measuring generated traffic on an emulated Abilene network:\n\
         {} switches that speak OpenFlow 1.3 over loopback, and {} hosts.\n\n  \
         In a browser:         http://{http}/\n  In another terminal:  cemon top --http {http} --watch\n\n{}\n",
        network.switches.len(),
        TrafficModel::default().hosts,
        args.duration.map_or("Press Ctrl-C to stop.".to_owned(), |time| format!(
            "It stops in {}.",
            humantime::format_duration(time)
        )),
    ))?;
    daemon.wait(args.duration)?;
    print(&format!(
        "\n{}",
        top::Snapshot::fetch(&format!("http://{http}"), "bytes", 5).doing("ask the daemon")?.tables()
    ))
}

fn emulated() -> Network {
    Network::new(&topologies::abilene(), Version::V1_3, 4)
}

/// Runs the network in real time, until the daemon closes a connection.
fn emulate(daemon: SocketAddr) -> std::io::Result<()> {
    let (mut network, start) = (emulated(), Instant::now());
    let mut connections = Vec::new();
    for switch in &mut network.switches {
        let stream = TcpStream::connect(daemon)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        switch.connect();
        connections.push((stream, Vec::new()));
    }
    let generator = Generator::new(TrafficModel::default(), Time::ZERO + TRAFFIC_AT);
    let (mut hosts, mut packets) = (generator.hosts(), generator.peekable());
    let mut buffer = vec![0; 1 << 16];
    loop {
        let now = Time::ZERO + start.elapsed();
        network.tick(now);
        if start.elapsed() >= HOSTS_AT {
            hosts.by_ref().for_each(|host| _ = network.meet_host(now, host));
        }
        while let Some(packet) = packets.next_if(|packet| packet.time <= now) {
            network.send(now, &packet.flow, packet.len);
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
