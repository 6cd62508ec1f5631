//! What tables call switches and ports. The filters of `cemon traffic` take the same names.

use cemon_openflow::PortNo;

use crate::api::{Edge, Link, Switch};
use crate::client::{Client, Fetched};

#[derive(Debug, Default)]
pub(super) struct Places {
    pub(super) switches: Vec<Switch>,
    pub(super) links: Vec<Link>,
    pub(super) edges: Vec<Edge>,
}

impl Places {
    pub(super) fn fetch(client: &Client) -> Fetched<Self> {
        Ok(Self { switches: client.all("switches")?, links: client.all("links")?, edges: client.all("edges")? })
    }

    pub(super) fn switch(&self, dpid: &str) -> String {
        let named = self.switches.iter().find(|switch| switch.dpid == dpid).and_then(|switch| switch.name.clone());
        named.unwrap_or_else(|| format!("0x{:0>1}", dpid.trim_start_matches('0')))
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
