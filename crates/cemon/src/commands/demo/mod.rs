//! `cemon demo`: the real daemon, and emulated switches that connect to it over loopback.

mod emulation;
mod hosts;
mod past;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use cemon_core::traffic::Named;
use cemon_core::{Config, LinkConfig, Mode};
use cemon_plan::Scheme;
use cemon_sim::{TrafficModel, topologies};

use self::emulation::{emulate, emulated};
use self::hosts::HOST_PORTS;
use crate::alerts::{Level, Subject, Threshold};
use crate::api::access::AccessKeys;
use crate::base::failure::{Doing, Failure};
use crate::base::output::print;
use crate::base::values;
use crate::client::Client;
use crate::commands::top;
use crate::daemon::{Daemon, Outlets, Reloadable};
use crate::store::Retention;

const CAPACITY: f64 = 40e6;
/// The share of a link's capacity above which an alert opens, and after how long.
const FULL: (f64, Duration) = (0.8, Duration::from_secs(5));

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
    let (token, hosts) = (access.token().cloned(), hosts::of(&topology, &model));
    config.names = Arc::new(hosts.iter().map(|host| (Named::Address(host.address), host.name.clone())).collect());
    let full = Threshold {
        name: "full link".to_owned(),
        subject: Subject::EveryLink,
        is_above: true,
        level: Level::Share(FULL.0),
        lasting: FULL.1,
    };
    let outlets = Outlets {
        collect: None,
        http: args.http,
        data_dir: args.data_dir,
        ipfix: None,
        cluster: None,
        alertmanagers: Vec::new(),
        page_url: None,
    };
    let mut daemon = Daemon::start(
        config,
        &outlets,
        Reloadable {
            access,
            metrics: Default::default(),
            retention: Retention::ON_DISK,
            thresholds: [full.clone()].into(),
        },
    )?;
    daemon.add_past(|clock| past::readings(clock, &topology, &hosts, &model, &full));
    let host_count = hosts.len();
    let address = daemon.listen((Ipv4Addr::LOCALHOST, 0).into())?;
    std::thread::spawn(move || {
        emulate(address, &topology, hosts, model)
            .inspect_err(|error| tracing::debug!("the emulated network has stopped: {error}"))
    });
    let http = daemon.address();
    print(&format!(
        "CeMon is routing and measuring generated traffic on an emulated network:\n\
         {} switches that speak OpenFlow 1.3 over loopback, and {} hosts.\n\
         Its history starts with 15 made-up minutes, in which one link was full. The page tells who filled it.\n\n  \
         In a browser:         {http}/\n  In another terminal:  cemon top --http {http} --watch\n\n{}\n",
        network.switches.len(),
        host_count,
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
