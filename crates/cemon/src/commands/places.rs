//! What tables call switches and ports. The filters of `cemon traffic` take the same names.

use std::collections::{HashMap, HashSet};

use cemon_openflow::PortNo;
use serde::Deserialize;
use serde_json::Value;

use crate::api::{Edge, Link, Switch};
use crate::client::{Client, Fetched};

#[derive(Debug, Default)]
pub(super) struct Places {
    pub(super) switches: Vec<Switch>,
    pub(super) links: Vec<Link>,
    /// Without the tunnels that are among the links.
    pub(super) edges: Vec<Edge>,
    /// The switches' names, by their datapath ids.
    names: HashMap<String, String>,
}

/// A switch, with the member of a cluster that has it if several have answered.
#[derive(Deserialize)]
struct Listed {
    #[serde(flatten)]
    switch: Switch,
    instance: Option<String>,
}

/// The switches' names. One that several members have gets its member's before it.
fn names(switches: &[Listed]) -> HashMap<String, String> {
    let mut uses = HashMap::<_, usize>::new();
    switches.iter().for_each(|it| *uses.entry(&it.switch.name).or_default() += 1);
    let name = |Listed { switch, instance }: &Listed| {
        let (name, instance) = (switch.name.as_ref()?, instance.as_ref().filter(|_| uses[&switch.name] > 1));
        Some((switch.dpid.clone(), instance.map_or_else(|| name.clone(), |instance| format!("{instance}/{name}"))))
    };
    switches.iter().filter_map(name).collect()
}

/// One direction of a link or of another port.
#[derive(Debug)]
pub(super) struct Direction {
    pub(super) title: String,
    /// The dimension and the value that select its traffic.
    pub(super) filter: (&'static str, String),
    pub(super) bps: Option<f64>,
    pub(super) used: Option<f64>,
    pub(super) bytes: Option<u64>,
}

impl Places {
    /// `range` has the time that the loads are of, or is null for now.
    pub(super) fn fetch(client: &Client, range: &Value) -> Fetched<Self> {
        let switches: Vec<Listed> = client.all("switches", &Value::Null)?;
        let (links, mut edges): (Vec<Link>, Vec<Edge>) = (client.all("links", range)?, client.all("edges", range)?);
        let linked = HashSet::<_>::from_iter(links.iter().map(|link| (link.src.dpid.clone(), link.src.port)));
        edges.retain(|edge| !linked.contains(&(edge.dpid.clone(), edge.port)));
        Ok(Self { names: names(&switches), switches: switches.into_iter().map(|it| it.switch).collect(), links, edges })
    }

    /// The links between switches, and those directions of the other ports that have carried something.
    pub(super) fn directions(&self) -> impl Iterator<Item = Direction> {
        let links = self.links.iter().map(|link| {
            let [src, dst] = [&link.src, &link.dst].map(|end| self.port(&end.dpid, end.port));
            let filter = ("link", format!("{}:{}", link.src.dpid, link.src.port));
            Direction {
                title: format!("{src} > {dst}"),
                filter,
                bps: link.bps,
                used: link.utilization,
                bytes: link.bytes,
            }
        });
        let edges = self.edges.iter().flat_map(|edge| {
            let near = self.port(&edge.dpid, edge.port);
            let far = format!("{} ({})", edge.peer.as_ref().unwrap_or(&edge.name), edge.kind);
            [(&edge.sent, "link", format!("{near} > {far}")), (&edge.received, "ingress", format!("{far} > {near}"))]
                .map(|(load, dimension, title)| Direction {
                    title,
                    filter: (dimension, format!("{}:{}", edge.dpid, edge.port)),
                    bps: load.bps,
                    used: None,
                    bytes: load.bytes,
                })
        });
        links.chain(edges.filter(|direction| direction.bytes > Some(0)))
    }

    pub(super) fn switch(&self, dpid: &str) -> String {
        self.names.get(dpid).cloned().unwrap_or_else(|| format!("0x{:0>1}", dpid.trim_start_matches('0')))
    }

    pub(super) fn port(&self, dpid: &str, port: u32) -> String {
        let number = if port == PortNo::LOCAL.0 { "LOCAL".to_owned() } else { port.to_string() };
        format!("{}:{number}", self.switch(dpid))
    }

    /// A port, as the API spells it, with what it leads to.
    pub(super) fn port_and_peer(&self, text: &str) -> Option<String> {
        let (dpid, port) = text.rsplit_once(':')?;
        let port = port.parse().ok()?;
        let link = self.links.iter().find(|it| it.src.dpid == dpid && it.src.port == port);
        let edge = self.edges.iter().find(|it| it.dpid == dpid && it.port == port);
        let peer =
            link.map(|it| self.switch(&it.dst.dpid)).or(edge.map(|it| it.peer.as_ref().unwrap_or(&it.name).clone()));
        Some(self.port(dpid, port) + &peer.map(|peer| format!(" ({peer})")).unwrap_or_default())
    }
}
