//! Works out from all profiles where this member's part of the network meets the others.

use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Inventory, Remote};
use cemon_openflow::Dpid;
use foldhash::{HashMap, HashSet};

use super::cover::Member;
use super::homes;
use crate::cluster::Profile;
use crate::live::traffic::{Borders, Homes};

#[derive(Debug, Default)]
pub(super) struct Survey {
    pub(super) borders: Arc<Borders>,
    pub(super) homes: Arc<Homes>,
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

impl Survey {
    /// Also returns what the engine is to know: the others' hosts and machines, and the links between members. `members` has
    /// this one first.
    pub(super) fn of(members: &[Member], inventory: &Inventory) -> (Self, Remote, Vec<[Endpoint; 2]>) {
        let (mut borders, mut remote, machines, links) =
            (Borders::default(), Remote::default(), machines(members), links(members));
        let is_own = |dpid: u64| members.first().is_some_and(|(_, own)| own.switches.contains_key(&dpid));
        let homes = homes::settle(members, &mut remote).into();
        borders
            .switches
            .extend(members.first().into_iter().flat_map(|(_, own)| own.switches.keys().map(|&it| Dpid(it))));
        for (&port, info) in &inventory.ports {
            borders.logical_ports.extend(info.iface_id.as_ref().map(|_| port));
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
        (Self { borders: borders.into(), homes, machines }, remote, links)
    }
}
