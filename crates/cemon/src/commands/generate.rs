//! `cemon generate`

use std::path::{Path, PathBuf};

use cemon_plan::{Policy, Topology};
use cemon_sim::{Demand, topologies};
use clap::value_parser;

use crate::base::failure::{Doing, Failure};
use crate::base::output::print;
use crate::base::{files, values};

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Model {
    /// Joins a pair of n switches with probability 2·ln(n)/n
    ErdosRenyi,
    /// Joins a pair at distance d in the unit square with probability 0.4·exp(−d/0.2)
    Waxman,
    /// A ring with n/3 random chords
    Ring,
    /// The largest fat tree within the number of switches
    FatTree,
    /// A fifth of the switches are spines
    LeafSpine,
    /// The Abilene backbone, with 11 switches
    Abilene,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The kind of network
    #[arg(long, default_value = "erdos-renyi")]
    model: Model,
    /// Take the network from a file instead, and number its ports anew
    #[arg(long, value_name = "FILE", conflicts_with_all = ["model", "switches"])]
    topology: Option<PathBuf>,
    /// How many switches
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(2..=10_000))]
    switches: u32,
    /// Hosts on each edge switch
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
    host_ports: u32,
    /// How many flows, between hosts that are chosen uniformly
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u32).range(..=10_000_000))]
    flows: u32,
    /// How to route them
    #[arg(long, value_name = "POLICY", default_value = "hops", value_parser = values::one_of(values::POLICIES.to_vec()))]
    routing: Policy,
    /// Seeds every random choice
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The folder for links.csv and flows.csv, which must not be there yet
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Args {
    /// The network, and how many of its first switches have hosts.
    fn network(&self) -> Result<(Topology, u32), Failure> {
        let (count, spines) = (self.switches, (self.switches / 5).clamp(1, 64));
        Ok(match (&self.topology, self.model) {
            (Some(path), _) => (files::topology(path)?.topology, u32::MAX),
            (None, Model::ErdosRenyi) => (topologies::erdos_renyi(count, self.seed), count),
            (None, Model::Waxman) => (topologies::waxman(count, self.seed), count),
            (None, Model::Ring) => (topologies::ring(count, self.seed), count),
            (None, Model::FatTree) => topologies::fat_tree((count / 5).isqrt().max(1)),
            (None, Model::LeafSpine) => (topologies::leaf_spine(count - spines, spines), count - spines),
            (None, Model::Abilene) => (topologies::abilene(), u32::MAX),
        })
    }
}

pub(crate) fn main(args: &Args) -> Result<(), Failure> {
    let (topology, edges) = args.network()?;
    let mut demand = Demand::new(&topology, edges, args.host_ports, args.routing, args.seed);
    let [links_path, flows_path] = ["links.csv", "flows.csv"].map(|name| args.out.join(name));
    if let Some(existing) = [&links_path, &flows_path].into_iter().find(|path| path.exists()) {
        return Err(Failure::Input(format!("{} is already there; choose another --out", existing.display())));
    }
    // A path is names with spaces between them.
    let names: Vec<String> = topology.names().iter().map(|name| name.replace(char::is_whitespace, "_")).collect();
    let port = |port: Option<u32>| port.map(|port| port.to_string()).unwrap_or_default();
    let links: Vec<_> = (demand.topology().links().iter().map(|link| link.ends))
        .map(|[a, b]| [names[a.switch as usize].clone(), port(a.port), names[b.switch as usize].clone(), port(b.port)])
        .collect();
    let mut flows = (1..=args.flows).zip(&mut demand).peekable();
    if args.flows > 0 && flows.peek().is_none() {
        return Err(Failure::Input("the network has no two hosts that can reach each other".to_owned()));
    }
    let flows = flows.map(|(number, flow)| {
        let path: Vec<&str> = flow.hops.iter().map(|hop| &*names[hop.switch as usize]).collect();
        [format!("f{number}"), path.join(" "), port(flow.hops[0].in_port), port(flow.hops[path.len() - 1].out_port)]
    });
    std::fs::create_dir_all(&args.out).doing(format_args!("create {}", args.out.display()))?;
    write(&links_path, ["a", "a_port", "b", "b_port"], links.into_iter())?;
    write(&flows_path, ["id", "path", "in_port", "out_port"], flows)?;
    print(&format!("cemon plan --topology {} --flows {}\n", links_path.display(), flows_path.display()))
}

fn write(path: &Path, header: [&str; 4], mut rows: impl Iterator<Item = [String; 4]>) -> Result<(), Failure> {
    let written = csv::Writer::from_path(path).and_then(|mut file| {
        file.write_record(header)?;
        rows.try_for_each(|row| file.write_record(row))?;
        Ok(file.flush()?)
    });
    written.doing(format_args!("write {}", path.display()))
}
