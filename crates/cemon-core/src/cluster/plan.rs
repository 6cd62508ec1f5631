//! What the leader tells the others: the requests in force, and the links that it has discovered.

use cemon_openflow::{Dpid, PortNo};
use cemon_plan::Filter;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Member;
use crate::{Endpoint, Mode};

/// A [`Filter`] that stands for more than one flow. Its order is the format.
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
struct Plan {
    requests: Vec<(u64, Request)>,
    links: Vec<[(u64, u32); 2]>,
}

impl Member<'_> {
    /// The plan in force, for [`follow`](Self::follow). The same plan gives the same bytes.
    pub fn plan(&self) -> Vec<u8> {
        let (network, routes) = (&self.0.parts.network, self.0.parts.config.mode == Mode::Controller);
        let request = |(switch, filter)| Some((network[switch].dpid.0, Request::of(filter)?));
        let mut requests: Vec<_> = self.0.scheduler.standing().into_iter().filter_map(request).collect();
        requests.sort_unstable();
        let links = network.links.up().take_while(|_| routes);
        let links = links.map(|link| link.ends.map(|end| (network[end.switch].dpid.0, end.port.0))).collect();
        postcard::to_allocvec(&Plan { requests, links }).unwrap_or_default()
    }

    /// Takes the leader's plan, as far as its switches are known here. Returns whether it could be read.
    pub fn follow(&mut self, plan: &[u8]) -> bool {
        let Ok(Plan { requests, links }) = postcard::from_bytes(plan) else { return false };
        let engine = &mut *self.0;
        if engine.parts.config.mode == Mode::Controller {
            let network = &mut engine.parts.network;
            let place = |(dpid, port)| network.place(Endpoint { dpid: Dpid(dpid), port: PortNo(port) });
            let links: Vec<_> =
                links.into_iter().filter_map(|[a, b]| place(a).zip(place(b))).filter(|(a, b)| a != b).collect();
            network.links.disbelieve_all();
            links.into_iter().for_each(|(a, b)| network.links.believe(a, b));
            network.configure(&engine.parts.config);
            engine.settle();
        }
        let network = &engine.parts.network;
        let request = |(dpid, request): (u64, Request)| Some((network.find(Dpid(dpid))?, request.filter()));
        engine.scheduler.review_switches(&engine.parts, &engine.collector);
        engine.scheduler.adopt(requests.into_iter().filter_map(request).collect());
        true
    }
}
