//! What the leader tells the others: the requests in force, and the links that it has discovered.

use cemon_openflow::{Dpid, PortNo};
use cemon_plan::Filter;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::{Endpoint, SwitchId};
use crate::network::{Network, Place};

/// A [`Filter`] that stands for more than one flow. The order of the variants is part of the wire format.
#[derive(Debug, Serialize, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
enum Request {
    Everything,
    Cookie(u64, u64),
    Table(u8),
    OutPort(u32),
    InPort(u32),
    Ports(u32, u32),
    Source(IpNet),
    Destination(IpNet),
}

impl Request {
    fn of(filter: Filter) -> Option<Self> {
        Some(match filter {
            Filter::Everything => Self::Everything,
            Filter::Cookie { mask, value } => Self::Cookie(mask, value),
            Filter::Table(table) => Self::Table(table),
            Filter::OutPort(port) => Self::OutPort(port),
            Filter::InPort(port) => Self::InPort(port),
            Filter::Ports(from, to) => Self::Ports(from, to),
            Filter::Source(net) => Self::Source(net),
            Filter::Destination(net) => Self::Destination(net),
            _ => return None,
        })
    }

    fn filter(self) -> Filter {
        match self {
            Self::Everything => Filter::Everything,
            Self::Cookie(mask, value) => Filter::Cookie { mask, value },
            Self::Table(table) => Filter::Table(table),
            Self::OutPort(port) => Filter::OutPort(port),
            Self::InPort(port) => Filter::InPort(port),
            Self::Ports(from, to) => Filter::Ports(from, to),
            Self::Source(net) => Filter::Source(net),
            Self::Destination(net) => Filter::Destination(net),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Plan {
    requests: Vec<(u64, Request)>,
    links: Vec<[(u64, u32); 2]>,
}

impl Plan {
    /// Encodes a plan. The same plan gives the same bytes. Only a controller includes its links.
    pub(crate) fn encode(network: &Network, requests: Vec<(SwitchId, Filter)>, with_links: bool) -> Vec<u8> {
        let request = |(switch, filter)| Some((network[switch].dpid.0, Request::of(filter)?));
        let mut requests: Vec<_> = requests.into_iter().filter_map(request).collect();
        requests.sort_unstable();
        let links = network.links.up().take_while(|_| with_links);
        let links = links.map(|link| link.ends.map(|end| (network[end.switch].dpid.0, end.port.0))).collect();
        postcard::to_allocvec(&Self { requests, links }).unwrap_or_default()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }

    /// Its links, as far as their switches are known here.
    pub(crate) fn links(&self, network: &Network) -> Vec<[Place; 2]> {
        let place = |(dpid, port)| network.place(Endpoint { dpid: Dpid(dpid), port: PortNo(port) });
        self.links.iter().filter_map(|&[a, b]| Some([place(a)?, place(b)?])).filter(|[a, b]| a != b).collect()
    }

    /// The plan's requests, as far as their switches are known here.
    pub(crate) fn into_requests(self, network: &Network) -> Vec<(SwitchId, Filter)> {
        let request = |(dpid, request): (u64, Request)| Some((network.find(Dpid(dpid))?, request.filter()));
        self.requests.into_iter().filter_map(request).collect()
    }
}
