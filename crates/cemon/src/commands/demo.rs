//! `cemon demo`: the real daemon, and emulated switches that connect to it over loopback.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use cemon_core::{Config, LinkConfig, Mode, Time};
use cemon_openflow::Version;
use cemon_plan::{Scheme, Topology};
use cemon_sim::{Generator, Network, TrafficModel, topologies};

use crate::api::access::AccessKeys;
use crate::base::failure::{Doing, Failure};
use crate::base::output::print;
use crate::base::values;
use crate::client::Client;
use crate::commands::top;
use crate::daemon::{Daemon, Outlets, Reloadable};
use crate::store::Retention;

const CAPACITY: f64 = 40e6;
const HOST_PORTS: u32 = 4;
const STEP: Duration = Duration::from_millis(5);
const MOST_LATE: Duration = Duration::from_millis(100);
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
    /// A random network of so many switches, in place of Abilene
    #[arg(long, value_parser = clap::value_parser!(u32).range(2..=500))]
    switches: Option<u32>,
    /// New flows a second
    #[arg(long, value_name = "RATE", default_value_t = TrafficModel::default().arrivals, value_parser = |text: &str| values::number(text, 0.1..=10_000.0))]
    arrivals: f64,
    /// How long rules outlive their last packet
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::idle_timeout)]
    idle_timeout: u16,
    /// The folder for the history [default: a short history in memory]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<std::path::PathBuf>,
    #[command(flatten)]
    access: AccessKeys,
}

pub(crate) fn main(args: Args) -> Result<(), Failure> {
    let topology = args.switches.map_or_else(topologies::abilene, |switches| topologies::ring(switches, 0));
    let (network, mut model) = (emulated(&topology), TrafficModel::default());
    (model.arrivals, model.hosts) =
        (args.arrivals, args.switches.map_or(model.hosts, |switches| switches * HOST_PORTS));
    let mut config = Config::default();
    (config.mode, config.scheme, config.idle_timeout) = (Mode::Controller, args.scheme, args.idle_timeout);
    for (switch, name) in network.switches.iter().zip(topology.names()) {
        config.switches.entry(switch.dpid()).or_default().name = Some(name.clone());
    }
    // The links are given without their ports, so that discovery has to find them.
    config.links.extend(network.links().map(|ends| LinkConfig::new(ends.map(|(dpid, _)| (dpid, None)))));
    config.links.iter_mut().for_each(|link| link.capacity = Some(CAPACITY));

    let access = args.access.load(args.http)?;
    let (token, hosts) = (access.token().cloned(), model.hosts);
    let outlets = Outlets { http: args.http, data_dir: args.data_dir, ipfix: None, cluster: None };
    let mut daemon = Daemon::start(
        config,
        &outlets,
        Reloadable { access, metrics: Default::default(), retention: Retention::ON_DISK },
    )?;
    let address = daemon.listen((Ipv4Addr::LOCALHOST, 0).into())?;
    std::thread::spawn(move || {
        emulate(address, &topology, model)
            .inspect_err(|error| tracing::debug!("the emulated network has stopped: {error}"))
    });
    let http = daemon.address();
    print(&format!(
        "CeMon is routing and measuring generated traffic on an emulated network:\n\
         {} switches that speak OpenFlow 1.3 over loopback, and {} hosts.\n\n  \
         In a browser:         {http}/\n  In another terminal:  cemon top --http {http} --watch\n\n{}\n",
        network.switches.len(),
        hosts,
        args.duration.map_or("Press Ctrl-C to stop.".to_owned(), |time| format!(
            "It stops in {}.",
            humantime::format_duration(time)
        )),
    ))?;
    daemon.wait(args.duration)?;
    // Over HTTPS no summary is printed, since the client would need the authority of the daemon's certificate.
    let Ok(client) = Client::new(http, token, None) else { return Ok(()) };
    print(&format!("\n{}", top::Snapshot::fetch(&client, "bytes", 5, true).doing("ask the daemon")?.tables()))
}

fn emulated(topology: &Topology) -> Network {
    Network::new(topology, Version::V1_3, HOST_PORTS)
}

/// Runs the network in real time, until the daemon closes a connection.
fn emulate(daemon: SocketAddr, topology: &Topology, model: TrafficModel) -> std::io::Result<()> {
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
    let (mut hosts, mut packets) = (generator.hosts(), generator.peekable());
    let mut buffer = vec![0; 1 << 16];
    loop {
        let now = Time::ZERO + start.elapsed();
        network.tick(now);
        if start.elapsed() >= HOSTS_AT {
            hosts.by_ref().for_each(|host| _ = network.meet_host(now, host));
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
