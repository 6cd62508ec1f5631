//! `cemon run`

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cemon_core::{Config, LinkConfig, Mode, Rebuild};
use cemon_openflow::{Dpid, PortNo};
use cemon_plan::input::{InputError, TopologyFile, read_topology};
use cemon_plan::{Policy, Scheme};

use crate::daemon::{Daemon, Target};
use crate::failure::Failure;
use crate::{files, values};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// An observer only reads; a controller also routes
    #[arg(long, default_value = "observer", value_parser = values::one_of(values::MODES.to_vec()))]
    mode: Mode,
    /// Where switches connect to [default: 127.0.0.1:6654, or 127.0.0.1:6653 as controller]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    listen: Option<SocketAddr>,
    /// Connect to a switch that listens; may be repeated
    #[arg(long, value_name = "tcp:HOST:PORT|unix:PATH")]
    connect: Vec<Target>,
    /// Links with their ports, weights and capacities, as CSV, GraphML or GML
    #[arg(long, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// The switch that CeMon is attached to, in band; may be repeated [default: out of band]
    #[arg(long, value_name = "SWITCH")]
    controller: Vec<String>,
    /// How often every flow is read
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::interval)]
    interval: Duration,
    /// How to choose the requests
    #[arg(long, default_value = "best", value_parser = values::one_of(values::schemes()))]
    scheme: Scheme,
    /// When to plan anew: adaptive, ari, ari:SHARE, or a fixed time
    #[arg(long, value_name = "WHEN", default_value = "adaptive", value_parser = values::rebuild)]
    rebuild: Rebuild,
    /// How the controller chooses paths
    #[arg(long, value_name = "POLICY", default_value = "hops", value_parser = values::one_of(values::POLICIES.to_vec()))]
    routing: Policy,
    /// How long the controller's rules outlive their last packet
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::idle_timeout)]
    idle_timeout: u16,
    /// Where to serve the API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8653", value_parser = values::address)]
    http: SocketAddr,
    /// The folder for stored data; it is created if it is missing
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

pub(crate) fn main(args: Args) -> Result<(), Failure> {
    let config = args.config()?;
    if let Some(dir) = &args.data_dir {
        std::fs::create_dir_all(dir)
            .map_err(|error| Failure::Input(format!("--data-dir {}: {error}", dir.display())))?;
    }
    let port = if args.mode == Mode::Controller { 6653 } else { 6654 };
    let daemon = Daemon::start(config, args.http)?;
    match daemon.listen(args.listen.unwrap_or((Ipv4Addr::LOCALHOST, port).into())) {
        // Nobody asked for the default address, and there are other switches to serve.
        Err(failure) if args.listen.is_none() && !args.connect.is_empty() => {
            tracing::warn!("{failure}")
        }
        result => _ = result?,
    }
    args.connect.into_iter().for_each(|target| daemon.connect(target));
    daemon.wait(None)
}

impl Args {
    fn config(&self) -> Result<Config, Failure> {
        let mut config = Config::default();
        (config.mode, config.interval, config.scheme, config.rebuild) =
            (self.mode, self.interval, self.scheme, self.rebuild);
        (config.policy, config.idle_timeout) = (self.routing, self.idle_timeout);
        let topology = self.topology.as_deref().map(|path| add_topology(&mut config, path)).transpose()?;
        for name in &self.controller {
            let labelled = || topology.as_ref().and_then(|(file, dpids)| Some(dpids[file.find(name).ok()? as usize]));
            let dpid = labelled().or_else(|| Dpid::parse(name));
            let dpid = dpid
                .ok_or_else(|| Failure::Input(format!("--controller: {name:?} is not a datapath id ({DPID_FORMS})")))?;
            if self.mode == Mode::Observer && topology.as_ref().is_some_and(|(_, dpids)| !dpids.contains(&dpid)) {
                return Err(Failure::Input(format!("--controller: there is no switch {name:?} in the topology")));
            }
            config.controllers.push(dpid);
        }
        Ok(config)
    }
}

const DPID_FORMS: &str = "16 hex digits, or hex digits after 0x";

/// Takes a topology file's links and names into the configuration, and returns it with each switch's datapath id.
fn add_topology(config: &mut Config, path: &Path) -> Result<(TopologyFile, Vec<Dpid>), Failure> {
    let file = files::read(path, read_topology)?;
    let mut dpids = Vec::new();
    for (index, id) in (0..).zip(file.topology.names()) {
        let label = file.label(index);
        let bad = || {
            files::at_line(
                path,
                &InputError::new(file.line(index), format!("{id:?} is not a datapath id ({DPID_FORMS})")),
            )
        };
        let dpid = Dpid::parse(id).or_else(|| Dpid::parse(label?)).ok_or_else(bad)?;
        if let Some(name) = label.filter(|label| Dpid::parse(label).is_none()) {
            config.switches.entry(dpid).or_default().name = Some(name.to_owned());
        }
        dpids.push(dpid);
    }
    for given in file.topology.links() {
        let mut link = LinkConfig::new(given.ends.map(|end| (dpids[end.switch as usize], end.port.map(PortNo))));
        (link.weight, link.capacity) = (given.weight, given.capacity);
        config.links.push(link);
    }
    Ok((file, dpids))
}
