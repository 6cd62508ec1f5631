//! Works out the links that a record's packets crossed.
//!
//! An exporter reports one hop, except that Open vSwitch takes a packet through all bridges that patch ports join, and
//! reports it once. Its NetFlow then has the last bridge's port number without saying which bridge, its sFlow has no
//! output, and its IPFIX has the two ends in two records. The missing end is where that host has been seen.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Headers, Mac, Outcome, PortKind, Route};
use cemon_openflow::{Dpid, PortNo};
use smallvec::{SmallVec, smallvec};

use super::layout::{Layout, only};
use super::recent::Recent;
use crate::HashMap;

const MOST_HOSTS: usize = 100_000;
/// How long a host is taken to be where it was last seen.
const LOCATED: i64 = 30 * 60_000;
/// The switches on which a host's port is remembered, and the bridges that patch ports are followed through.
const MOST_PLACES: usize = 8;
const MOST_BRIDGES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum HostAddress {
    Mac(Mac),
    Ip(IpAddr),
}

fn addresses(headers: &Headers, side: usize) -> impl Iterator<Item = HostAddress> {
    headers.mac(side).map(HostAddress::Mac).into_iter().chain(headers.address(side).map(HostAddress::Ip))
}

/// Where a record says that its packets left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Exit {
    Port(Endpoint),
    /// By the port with this number, of the exporter's bridge or of one that patch ports join to it.
    Numbered(PortNo),
    /// By one port that is not named.
    Unnamed,
    /// By no port, or by several, or it does not say.
    None,
}

/// The two ends of a hop, as far as they are known.
pub(super) type Ends = [Option<Endpoint>; 2];

/// For each bridge that patch ports may join to one bridge: the ports that lead there, unless there are several ways.
type Reach = HashMap<Dpid, Option<SmallVec<[Endpoint; 4]>>>;

#[derive(Debug)]
pub(super) struct Ways {
    /// The ports that each host is behind, one for each switch and the latest first.
    places: Recent<HostAddress, SmallVec<[Endpoint; 2]>>,
    /// The ends of links that an exporter has named, which a patch port never is.
    cables: HashSet<Endpoint, foldhash::fast::RandomState>,
    reaches: HashMap<Dpid, Arc<Reach>>,
    routes: HashMap<(Ends, Option<Outcome>), Arc<Route>>,
}

impl Ways {
    pub(super) fn new() -> Self {
        let (cables, reaches, routes) = Default::default();
        Self { places: Recent::new(MOST_HOSTS, LOCATED), cables, reaches, routes }
    }

    /// Forgets what was worked out from the last layout.
    pub(super) fn renew(&mut self, now: i64, layout: &Layout) {
        self.places.expire(now);
        self.cables.retain(|port| layout.links.contains_key(port));
        (self.reaches, self.routes) = Default::default();
    }

    /// Notes that an exporter has named a port. A link at that port is then a cable.
    pub(super) fn note_named(&mut self, layout: &Layout, port: Endpoint) {
        if let Some(&far) = layout.links.get(&port).filter(|_| !self.cables.contains(&port)) {
            self.cables.extend([port, far]);
            self.reaches.clear();
        }
    }

    /// Notes that the sender (side 0) or the receiver of some packets is behind a port.
    pub(super) fn note_host(&mut self, headers: &Headers, side: usize, port: Endpoint) {
        for address in addresses(headers, side) {
            let places = self.places.entry(address);
            if places.first() != Some(&port) {
                places.retain(|other| other.dpid != port.dpid);
                places.truncate(MOST_PLACES - 1);
                places.insert(0, port);
            }
        }
    }

    fn may_be_patch(&self, layout: &Layout, near: Endpoint, far: Endpoint) -> bool {
        if let Some(info) = layout.directory.inventory().ports.get(&near) {
            return info.kind == PortKind::Patch;
        }
        let has_speed = layout.switches.get(&near.dpid).and_then(|it| it.ports.get(&near.port)).is_some_and(|it| it.1);
        !has_speed && !self.cables.contains(&near) && layout.are_bridges_of_one([near.dpid, far.dpid])
    }

    fn reach(&mut self, layout: &Layout, from: Dpid) -> Arc<Reach> {
        if let Some(known) = self.reaches.get(&from) {
            return Arc::clone(known);
        }
        let (mut reach, mut open) = (Reach::from_iter([(from, Some(SmallVec::new()))]), vec![(from, None)]);
        let mut has_loop = false;
        while let Some((dpid, entrance)) = open.pop().filter(|_| reach.len() < MOST_BRIDGES) {
            let ports = Endpoint { dpid, port: PortNo(0) }..=Endpoint { dpid, port: PortNo(u32::MAX) };
            for (&near, &far) in layout.links.range(ports).filter(|(near, _)| Some(**near) != entrance) {
                if !self.may_be_patch(layout, near, far) {
                    continue;
                }
                has_loop |= reach.contains_key(&far.dpid);
                let way = reach.get(&dpid).cloned().flatten().map(|way| way.into_iter().chain([near]).collect());
                reach.entry(far.dpid).or_insert_with(|| (open.push((far.dpid, Some(far))), way).1);
            }
        }
        reach.iter_mut().filter(|(dpid, _)| has_loop && **dpid != from).for_each(|(_, way)| *way = None);
        Arc::clone(self.reaches.entry(from).or_insert(Arc::new(reach)))
    }

    /// Where the host on one side of some headers is: on `bridge`, or on one that patch ports may join to it.
    fn locate(&mut self, layout: &Layout, headers: &Headers, side: usize, bridge: Dpid) -> Option<Endpoint> {
        let reach = self.reach(layout, bridge);
        let has_links = layout.links.keys().any(|port| port.dpid == bridge);
        let is_near =
            |it: &&Endpoint| reach.contains_key(&it.dpid) || !has_links && layout.are_bridges_of_one([bridge, it.dpid]);
        addresses(headers, side).find_map(|address| {
            let mut places = self.places.get(&address)?.iter().filter(is_near);
            // Over a link that is not known, the host is seen on both bridges.
            places.clone().find(|it| !has_links && it.dpid == bridge).or(places.next()).copied()
        })
    }

    /// Completes the ends of a record's hop.
    pub(super) fn ends(&mut self, layout: &Layout, headers: &Headers, input: Option<Endpoint>, exit: Exit) -> Ends {
        let output = match (input, exit) {
            (_, Exit::Port(port)) => Some(port),
            (Some(input), Exit::Numbered(number)) => self.numbered(layout, headers, input, number),
            (Some(input), Exit::Unnamed) if !headers.mac(1).is_some_and(Mac::is_multicast) => {
                // The exporter would have named a port of its own bridge.
                self.locate(layout, headers, 1, input.dpid).filter(|port| port.dpid != input.dpid)
            }
            _ => None,
        };
        let beyond =
            |output: Endpoint| self.locate(layout, headers, 0, output.dpid).filter(|it| it.dpid != output.dpid);
        [input.or_else(|| output.and_then(beyond)), output]
    }

    fn numbered(&mut self, layout: &Layout, headers: &Headers, input: Endpoint, port: PortNo) -> Option<Endpoint> {
        let (own, reach) = (Endpoint { dpid: input.dpid, port }, self.reach(layout, input.dpid));
        let located = self.locate(layout, headers, 1, input.dpid).filter(|it| it.port == port && *it != input);
        if located.is_some() || reach.len() == 1 {
            return located
                .or(Some(own).filter(|&own| layout.has_port(own) || !layout.switches.contains_key(&own.dpid)));
        }
        let inventory = layout.directory.inventory();
        let may_be_it = |it: &Endpoint| {
            layout.has_port(*it) && *it != input && inventory.ports.get(it).is_none_or(|it| it.kind != PortKind::Patch)
        };
        // Of the ends of links with that number, the bridge's own is taken. The others are behind links that may be cables.
        let link = Some(own).filter(|own| may_be_it(own) && layout.links.contains_key(own));
        link.or_else(|| only(reach.keys().map(|&dpid| Endpoint { dpid, port }).filter(may_be_it)))
    }

    pub(super) fn route(&mut self, layout: &Layout, ends: Ends, outcome: Option<Outcome>) -> Arc<Route> {
        if let Some(known) = self.routes.get(&(ends, outcome)) {
            return Arc::clone(known);
        }
        let [ingress, exit] = ends.map(|end| end.filter(|port| !layout.links.contains_key(port)));
        let between = ends[0].zip(ends[1]).and_then(|(a, b)| self.reach(layout, a.dpid).get(&b.dpid).cloned()?);
        let links: SmallVec<_> = between.into_iter().flatten().chain(ends[1]).collect();
        let mut switches: SmallVec<[Dpid; 4]> = smallvec![];
        switches.extend(ends[0].iter().chain(&links).map(|port| port.dpid));
        switches.dedup();
        let route = Arc::new(Route { ingress, links, switches, exit, outcome });
        Arc::clone(self.routes.entry((ends, outcome)).or_insert(route))
    }
}
