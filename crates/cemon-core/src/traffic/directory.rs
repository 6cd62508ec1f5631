//! Tells who sent and got a packet, and what hosts and ports are called.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{CacheReading, Headers, Host, Mac, Named, Observation, Route, TunnelKey};
use crate::base::{Endpoint, KeyedMap};
use crate::network::inventory::{Inventory, PortInfo, PortKind};

/// The most Ethernet addresses that are remembered, since hosts can make up any number. Beyond it the older half goes.
const MOST_LEARNED: usize = 20_000;
/// The senders that are remembered for one port.
const MOST_AT_PORT: usize = 16;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LogicalPort {
    pub id: Arc<str>,
    /// What OpenStack or Kubernetes calls it, or else its id.
    pub name: String,
    pub mac: Option<Mac>,
    pub address: Option<IpAddr>,
}

/// What OVN's southbound database says about hosts. Tenants may share an address, which then leads to no port.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LogicalNetwork {
    pub ports: KeyedMap<Arc<str>, LogicalPort>,
    pub by_key: KeyedMap<TunnelKey, Arc<str>>,
    pub by_mac: KeyedMap<Mac, Option<Arc<str>>>,
    pub by_address: KeyedMap<IpAddr, Option<Arc<str>>>,
    pub routers: KeyedMap<Mac, ()>,
    /// The names of machines, by the addresses of their tunnel ends.
    pub machines: KeyedMap<IpAddr, String>,
}

/// What a host is known by, but for its configured name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// Its logical port or the name of the port that it is attached to, and what OVN calls that.
    pub id: Option<Arc<str>>,
    pub name: Option<String>,
    pub mac: Option<Mac>,
    pub address: Option<IpAddr>,
}

impl Identity {
    /// This, with what it lacks taken from an older one.
    pub fn or(self, older: &Self) -> Self {
        let name = self.name.or_else(|| older.name.clone().filter(|_| self.id.is_none() || self.id == older.id));
        Self {
            id: self.id.or_else(|| older.id.clone()),
            name,
            mac: self.mac.or(older.mac),
            address: self.address.or(older.address),
        }
    }
}

/// What the other members of a cluster say about their hosts and machines.
#[derive(Debug, Default)]
pub struct Remote {
    pub hosts: KeyedMap<Mac, Identity>,
    /// Tenants may share an address, which then leads to no host.
    pub by_address: KeyedMap<IpAddr, Option<Mac>>,
    /// The names of members, by the addresses of their tunnel ends.
    pub machines: KeyedMap<IpAddr, String>,
}

/// What has been seen of one Ethernet address.
#[derive(Debug, Clone, Default, PartialEq)]
struct Station {
    address: Option<IpAddr>,
    /// The named port that it sends from.
    port: Option<Arc<str>>,
    is_router: bool,
    /// Whether another host has claimed an address that it had.
    has_lost_address: bool,
    /// Rises with each change to any station.
    serial: u64,
}

#[derive(Debug, Clone, Default)]
struct Learned {
    stations: KeyedMap<Mac, Station>,
    senders: KeyedMap<Endpoint, SmallVec<[Mac; 2]>>,
    serial: u64,
}

/// What is known about hosts and ports. A copy is cheap, and does not change with the original.
#[derive(Debug, Clone, Default)]
pub struct Directory {
    inventory: Arc<Inventory>,
    logical: Arc<LogicalNetwork>,
    remote: Arc<Remote>,
    configured: Arc<BTreeMap<Named, String>>,
    /// The host that each port's name stands for, and the port of each such host.
    attached: Arc<KeyedMap<Endpoint, Arc<str>>>,
    ports: Arc<KeyedMap<Arc<str>, Endpoint>>,
    learned: Arc<Learned>,
}

impl Directory {
    pub(crate) fn describe(&mut self, inventory: Arc<Inventory>, configured: Arc<BTreeMap<Named, String>>) {
        let old = std::mem::replace(&mut self.inventory, Arc::clone(&inventory));
        self.configured = configured;
        let listed =
            self.configured.keys().filter_map(|key| if let Named::Port(port) = key { Some(port) } else { None });
        let host = |&port: &Endpoint| {
            let info = inventory.ports.get(&port);
            let may_be_named = info.is_none_or(|it| matches!(it.kind, PortKind::Host | PortKind::Internal));
            let name = self.configured_port(port).filter(|_| may_be_named).map(Arc::from);
            Some((port, name.or_else(|| info?.iface_id.clone())?))
        };
        let attached: KeyedMap<_, _> = inventory.ports.keys().chain(listed).filter_map(host).collect();
        self.ports = Arc::new(attached.iter().map(|(&port, id)| (Arc::clone(id), port)).collect());
        self.attached = Arc::new(attached);

        let learned = Arc::make_mut(&mut self.learned);
        let name = |inventory: &Inventory, port| inventory.ports.get(&port).map(|it| it.name.clone());
        learned.senders.retain(|&port, _| name(&old, port) == name(&inventory, port));
        for station in learned.stations.values_mut() {
            station.port.take_if(|id| !self.ports.contains_key(id));
        }
        for (port, info) in &inventory.ports {
            if let Some((mac, id)) = info.attached_mac.zip(self.attached.get(port).cloned()) {
                self.note(Mac(mac), |station| station.port = Some(id));
            }
        }
    }

    pub(crate) fn set_logical(&mut self, logical: Arc<LogicalNetwork>) {
        self.logical = logical;
    }

    pub(crate) fn set_remote(&mut self, remote: Arc<Remote>) {
        self.remote = remote;
    }

    /// Changes a station. The shared table is copied only if the station really changes.
    fn note(&mut self, mac: Mac, change: impl FnOnce(&mut Station)) {
        let old = self.learned.stations.get(&mac).cloned().unwrap_or_default();
        let mut new = old.clone();
        change(&mut new);
        if new != old {
            let Learned { stations, serial, .. } = Arc::make_mut(&mut self.learned);
            *serial += 1;
            stations.insert(mac, Station { serial: *serial, ..new });
            if stations.len() > MOST_LEARNED {
                stations.retain(|_, station| *serial - station.serial < MOST_LEARNED as u64 / 2);
            }
        }
    }

    /// Notes that a host uses an address. A host with several addresses keeps the one that has a configured name, until
    /// another host claims that.
    fn claim(&mut self, mac: Mac, address: IpAddr) {
        let is_named = |address| self.configured.contains_key(&Named::Address(address));
        let (stations, has_name) = (&self.learned.stations, is_named(address));
        let old = stations.get(&mac).and_then(|station| station.address);
        if old == Some(address) || old.is_some_and(is_named) && !has_name {
            return;
        }
        let owner = has_name.then(|| stations.iter().find(|(_, it)| it.address == Some(address))).flatten();
        if let Some((&owner, _)) = owner {
            self.note(owner, |station| (station.address, station.has_lost_address) = (None, true));
        }
        self.note(mac, |station| station.address = Some(address));
    }

    /// Takes the addresses that hosts have claimed, and those that are likely theirs unless they claim another.
    pub(crate) fn learn_addresses(&mut self, claimed: &[(Mac, IpAddr)], likely: &[(Mac, IpAddr)]) {
        for &(mac, address) in claimed {
            self.claim(mac, address);
        }
        for &(mac, address) in likely {
            self.note(mac, |station| _ = station.address.get_or_insert(address));
        }
    }

    pub(crate) fn learn(&mut self, reading: &CacheReading) {
        self.learn_addresses(&reading.addresses, &reading.answers);
        for &mac in &reading.routers {
            self.note(mac, |station| station.is_router = true);
        }
        for &(port, mac) in &reading.senders {
            if let Some(id) = self.attached.get(&port).cloned() {
                self.note(mac, |station| _ = station.port.get_or_insert(id));
            }
            let known = self.senders(port);
            if known.len() < MOST_AT_PORT && !known.contains(&mac) {
                Arc::make_mut(&mut self.learned).senders.entry(port).or_default().push(mac);
            }
        }
    }

    /// Some of the Ethernet sources that have come in at a port.
    pub(crate) fn senders(&self, port: Endpoint) -> &[Mac] {
        self.learned.senders.get(&port).map_or(&[], |senders| senders)
    }

    pub fn inventory(&self) -> &Inventory {
        &self.inventory
    }

    /// Whether several hosts send from a port that is no logical port. Its name is then none of theirs.
    fn is_shared(&self, port: Endpoint) -> bool {
        self.senders(port).len() > 1 && self.inventory.ports.get(&port).is_some_and(|it| it.iface_id.is_none())
    }

    /// The host that a port's own name stands for.
    pub(crate) fn attached(&self, port: Option<Endpoint>) -> Option<Host> {
        self.attached.get(&port.filter(|&port| !self.is_shared(port))?).cloned().map(Host::Port)
    }

    /// The host on one side of some headers. A router's Ethernet address stands for no host, so the IP address is used
    /// then.
    fn by_headers(&self, headers: &Headers, side: usize) -> Host {
        let is_router = |mac: &Mac| {
            self.logical.routers.contains_key(mac) || self.learned.stations.get(mac).is_some_and(|it| it.is_router)
        };
        let mac = headers.mac(side).filter(|mac| !is_router(mac));
        mac.map(Host::Mac).or_else(|| headers.address(side).map(Host::Address)).unwrap_or_default()
    }

    /// Who sent some packets, and who got them.
    pub(crate) fn hosts(&self, seen: &Observation) -> [Host; 2] {
        let Route { ingress, exit, outcome, .. } = seen.route;
        let host = |side: usize, port, headers| {
            let by_key = || self.logical.by_key.get(&seen.keys[side]?).cloned().map(Host::Port);
            self.attached(port).or_else(by_key).unwrap_or_else(|| self.by_headers(headers, side))
        };
        let is_multicast = seen.delivered.mac(1).is_some_and(Mac::is_multicast);
        let receiver = match host(1, exit.filter(|_| !is_multicast), &seen.delivered) {
            // An address that belongs to no known host may have been translated, so the receiver is unknown.
            Host::Address(address) if outcome.is_none() && !self.logical.by_address.contains_key(&address) => {
                Host::Unknown
            }
            known => known,
        };
        [host(0, ingress, &seen.entered), receiver]
    }

    /// Who sent and got the packets of a flow record or a sample.
    pub fn hosts_of_export(&self, headers: &Headers, route: &Route) -> [Host; 2] {
        let exit = route.exit.filter(|_| !headers.mac(1).is_some_and(Mac::is_multicast));
        [(0, route.ingress), (1, exit)]
            .map(|(side, port)| self.attached(port).unwrap_or_else(|| self.by_headers(headers, side)))
    }

    /// A host's logical port or attached name, its Ethernet address and its IP address, as far as they are known.
    fn facts<'a>(&'a self, host: &'a Host) -> (Option<&'a Arc<str>>, Option<Mac>, Option<IpAddr>) {
        let (logical, stations) = (&self.logical, &self.learned.stations);
        let at_port = |mac| {
            let id = stations.get(mac)?.port.as_ref();
            id.filter(|&id| !self.ports.get(id).is_some_and(|&port| self.is_shared(port)))
        };
        let id = match host {
            Host::Unknown => None,
            Host::Port(id) => Some(id),
            Host::Mac(mac) => logical.by_mac.get(mac).map_or_else(|| at_port(mac), Option::as_ref),
            Host::Address(address) => logical.by_address.get(address).and_then(Option::as_ref),
        };
        let port = id.and_then(|id| logical.ports.get(id));
        let only_sender = || {
            let port = *self.ports.get(id?)?;
            let attached = self.inventory.ports.get(&port).and_then(|info| info.attached_mac).map(Mac);
            attached.or(if let [mac] = self.senders(port) { Some(*mac) } else { None })
        };
        let mac = if let Host::Mac(mac) = host { Some(*mac) } else { port.and_then(|it| it.mac).or_else(only_sender) };
        let address = match host {
            Host::Address(address) => Some(*address),
            _ => port.and_then(|it| it.address).or_else(|| stations.get(&mac?)?.address),
        };
        (id, mac, address)
    }

    /// A host's own IP address.
    pub(crate) fn address(&self, host: &Host) -> Option<IpAddr> {
        let (id, mac, address) = self.facts(host);
        address.or_else(|| self.elsewhere(id, mac, None)?.address)
    }

    /// What another member knows of a host, unless that is another logical port with the same address.
    fn elsewhere(&self, id: Option<&Arc<str>>, mac: Option<Mac>, address: Option<IpAddr>) -> Option<&Identity> {
        let known = self.remote.hosts.get(&mac.or_else(|| *self.remote.by_address.get(&address?)?)?)?;
        (id.is_none() || id == known.id.as_ref()).then_some(known)
    }

    pub fn identity(&self, host: &Host) -> Identity {
        let (id, mac, address) = self.facts(host);
        let name = id.and_then(|id| self.logical.ports.get(id)).map(|port| port.name.clone());
        let own = Identity { id: id.cloned(), name, mac, address };
        match self.elsewhere(id, mac, address) {
            Some(known) => own.or(known),
            None => own,
        }
    }

    /// The hosts that have a port of their own here, each with that port and with what this instance alone knows of it.
    /// A configured name stands in the place of OVN's.
    pub fn residents(&self) -> Vec<(Endpoint, Identity)> {
        let own = Self { remote: Arc::default(), ..self.clone() };
        let resident = |(&port, info): (&Endpoint, &PortInfo)| {
            let only_sender = || if let [mac] = self.senders(port) { Some(Host::Mac(*mac)) } else { None };
            let is_edge = matches!(info.kind, PortKind::Host | PortKind::Internal);
            let identity = own.identity(&is_edge.then(|| own.attached(Some(port)).or_else(only_sender))??);
            let name = own.configured_name(&identity).or(identity.name.clone());
            Some((port, Identity { name, ..identity }))
        };
        self.inventory.ports.iter().filter_map(resident).collect()
    }

    /// The senders at the ports that seem to lead to a host, and have several.
    pub fn sharing_senders(&self) -> impl Iterator<Item = Mac> {
        let shared =
            self.inventory.ports.iter().filter(|&(&port, it)| it.kind == PortKind::Host && self.is_shared(port));
        shared.flat_map(|(&port, _)| self.senders(port)).copied()
    }

    pub fn configured_name(&self, Identity { id, mac, address, .. }: &Identity) -> Option<String> {
        let keys =
            [id.as_ref().map(|id| Named::Id(id.to_lowercase())), mac.map(Named::Mac), address.map(Named::Address)];
        keys.iter().flatten().find_map(|key| self.configured.get(key)).cloned()
    }

    /// A host's identity, with what is not known now taken from an earlier one. An address that it has lost stays lost.
    pub fn identity_or(&self, host: &Host, earlier: &Identity) -> Identity {
        let now = self.identity(host);
        let has_lost = now.mac.and_then(|mac| self.learned.stations.get(&mac)).is_some_and(|it| it.has_lost_address);
        let address = now.address.or(earlier.address.filter(|_| !has_lost));
        Identity { address, ..now.or(earlier) }
    }

    /// Everything that a host can be called, the best first: its configured name, its logical port, its IP address, its MAC.
    pub fn names(&self, identity: Identity) -> impl Iterator<Item = String> + use<> {
        let (configured, Identity { id, name, mac, address }) = (self.configured_name(&identity), identity);
        let plain = [id.map(|it| it.to_string()), address.map(|it| it.to_string()), mac.map(|it| it.to_string())];
        [configured, name].into_iter().chain(plain).flatten()
    }

    /// The hosts that are known without any traffic, each with the port that it is attached to if that is here.
    pub fn hosts_at_ports(&self) -> impl Iterator<Item = (Host, Option<Endpoint>)> {
        let attached = self.ports.values().filter_map(|&port| Some((self.attached(Some(port))?, Some(port))));
        let remote = self.logical.ports.values().filter(|it| it.mac.is_some() && !self.ports.contains_key(&it.id));
        let remote = remote.filter(|it| it.mac.is_none_or(|mac| !self.logical.routers.contains_key(&mac)));
        attached.chain(remote.map(|port| (Host::Port(Arc::clone(&port.id)), None)))
    }

    fn configured_port(&self, port: Endpoint) -> Option<&str> {
        let by_interface = || self.configured.get(&Named::Id(self.inventory.ports.get(&port)?.name.to_lowercase()));
        self.configured.get(&Named::Port(port)).or_else(by_interface).map(String::as_str)
    }

    /// What a port leads to: a configured name, the machine at a tunnel's far end, or the one host behind it.
    pub fn peer(&self, port: Endpoint) -> Option<String> {
        let info = self.inventory.ports.get(&port)?;
        let far_end = || {
            let remote = info.remote?;
            let name = self.configured.get(&Named::Address(remote)).or(self.logical.machines.get(&remote));
            let name = name.or(self.remote.machines.get(&remote));
            Some(name.or(info.chassis.as_ref()).cloned().unwrap_or_else(|| remote.to_string()))
        };
        let only_sender = || match self.senders(port) {
            [mac] if info.kind == PortKind::Host => Some(Host::Mac(*mac)),
            _ => None,
        };
        let host = || self.names(self.identity(&self.attached(Some(port)).or_else(only_sender)?)).next();
        self.configured_port(port).map(str::to_owned).or_else(far_end).or_else(host)
    }
}
