//! Works out from all profiles where this member's part of the network meets the others.

use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Identity, Inventory, Mac, PortKind, Remote};
use foldhash::{HashMap, HashSet};

use super::cover::Member;
use crate::cluster::{Profile, Resident};
use crate::live::traffic::Borders;

#[derive(Debug, Default)]
pub(super) struct Survey {
    pub(super) borders: Arc<Borders>,
    /// The members by the addresses at which their tunnels end.
    pub(super) machines: HashMap<IpAddr, Arc<Profile>>,
}

/// The members by their addresses. One that several machines have, such as that of a local bridge, stands for none.
fn machines(members: &[Member]) -> HashMap<IpAddr, Arc<Profile>> {
    let (mut machines, mut ambiguous) = (HashMap::<IpAddr, Arc<Profile>>::default(), HashSet::default());
    for (_, member) in members {
        for &address in &member.addresses {
            let known = machines.entry(address).or_insert_with(|| Arc::clone(member));
            let is_same_machine =
                known.id == member.id || member.switches.keys().any(|it| known.switches.contains_key(it));
            ambiguous.extend((!is_same_machine).then_some(address));
        }
    }
    machines.retain(|address, _| !ambiguous.contains(address));
    machines
}

/// The directions of the links of which both directions are known.
fn links(members: &[Member]) -> Vec<[Endpoint; 2]> {
    let known = HashSet::from_iter(members.iter().flat_map(|(_, it)| it.links.iter().copied()));
    known.iter().filter(|&&[a, b]| known.contains(&[b, a])).map(|ends| ends.map(Endpoint::from)).collect()
}

fn identity(Resident { mac, id, name, address, .. }: &Resident) -> Identity {
    Identity { id: id.as_deref().map(Arc::from), name: name.clone(), mac: Some(Mac(*mac)), address: *address }
}

/// Finds the homes and the names of all hosts. `members` has this one first.
fn hosts(members: &[Member], borders: &mut Borders, remote: &mut Remote) {
    let Some(((own_key, own), others)) = members.split_first() else { return };
    // The best claim to a host is that of a member that has it now, and then that of one that knows its logical port.
    let rank = |host: &Resident| (host.has_left, host.id.is_none());
    let (own_hosts, mut best) = (HashMap::from_iter(own.hosts.iter().map(|it| (it.mac, it))), HashMap::default());
    for host in &own.hosts {
        borders.homes.entry(Mac(host.mac)).or_default().here.push(host.port.into());
    }
    for (key, member) in others {
        for host in member.hosts.iter().filter(|it| !own.switches.contains_key(&Endpoint::from(it.port).dpid.0)) {
            let (home, lifetime) = (borders.homes.entry(Mac(host.mac)).or_default(), member.lifetime());
            let known = home.elsewhere.get_or_insert(lifetime.clone());
            *known = known.start.min(lifetime.start)..known.end.max(lifetime.end);
            home.is_disputed |=
                own_hosts.get(&host.mac).is_some_and(|own| !own.has_left && (rank(host), key) < (rank(own), own_key));
            let known = best.entry(host.mac).or_insert(host);
            *known = std::cmp::min_by_key(*known, host, |it| rank(it));
        }
    }
    for (mac, host) in best {
        remote.hosts.insert(Mac(mac), identity(host));
        if let Some(address) = host.address.filter(|_| !host.has_left) {
            remote.by_address.entry(address).and_modify(|it| *it = None).or_insert(Some(Mac(mac)));
        }
    }
}

impl Survey {
    /// Also returns what the engine is to know: the others' hosts and machines, and the links between members. `members` has
    /// this one first.
    pub(super) fn of(members: &[Member], inventory: &Inventory) -> (Self, Remote, Vec<[Endpoint; 2]>) {
        let (mut borders, mut remote, machines, links) =
            (Borders::default(), Remote::default(), machines(members), links(members));
        let is_own = |dpid: u64| members.first().is_some_and(|(_, own)| own.switches.contains_key(&dpid));
        hosts(members, &mut borders, &mut remote);
        for (&port, info) in &inventory.ports {
            borders.transit.extend(matches!(info.kind, PortKind::Uplink | PortKind::Tunnel).then_some(port));
            borders.logical.extend(info.iface_id.as_ref().map(|_| port));
            let far = info.remote.and_then(|address| machines.get_key_value(&address));
            if let Some((&address, member)) = far.filter(|(_, it)| !it.switches.keys().any(|&dpid| is_own(dpid))) {
                borders.ports.insert(port, member.lifetime());
                remote.machines.insert(address, member.name.clone());
            }
        }
        for &[near, far] in links.iter().filter(|[near, far]| is_own(near.dpid.0) && !is_own(far.dpid.0)) {
            let holders = members.iter().filter(|(_, it)| it.switches.contains_key(&far.dpid.0));
            if let Some(lifetime) =
                holders.map(|(_, it)| it.lifetime()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
            {
                borders.ports.insert(near, lifetime);
                borders.neighbours.insert(far.dpid);
            }
        }
        (Self { borders: borders.into(), machines }, remote, links)
    }
}
