//! Settles which member each host is attached to. All members come to the same result, since they go by the same profiles.

use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Identity, Mac, Remote};
use foldhash::HashMap;
use smallvec::SmallVec;

use super::cover::Member;
use crate::cluster::Resident;
use crate::live::traffic::{Claim, Homes, Verdict};

type Claimant<'a> = (&'a Member, &'a Resident);

/// How one claim to a host fares against another.
fn against(((key, own), host): Claimant, ((rival_key, rival), theirs): Claimant) -> Verdict {
    let dpid = |host: &Resident| Endpoint::from(host.port).dpid.0;
    let is_one_network = own.switches.contains_key(&dpid(theirs)) || rival.switches.contains_key(&dpid(host));
    if host.has_left || theirs.has_left || host.id.is_some() || is_one_network {
        return Verdict::Holds;
    }
    // A member that sees the other's hosts at a shared port knows that the other lies that way, and this host does not.
    let [knows, rival_knows] = [(own, rival), (rival, own)]
        .map(|(near, far)| far.hosts.iter().any(|it| it.mac != host.mac && near.beyond.contains(&it.mac)));
    match (knows, rival_knows) {
        _ if theirs.id.is_some() => Verdict::Refuted,
        (false, true) => Verdict::Refuted,
        (true, false) => Verdict::Holds,
        _ if key <= rival_key => Verdict::Holds,
        _ => Verdict::Tied,
    }
}

fn identity(Resident { mac, id, name, address, .. }: &Resident) -> Identity {
    Identity { id: id.as_deref().map(Arc::from), name: name.clone(), mac: Some(Mac(*mac)), address: *address }
}

/// Judges all claims, and adds the other members' hosts to `remote`. `members` has this one first.
pub(super) fn settle(members: &[Member], remote: &mut Remote) -> Homes {
    let mut claimants = HashMap::<u64, SmallVec<[Claimant; 1]>>::default();
    for member in members {
        member.1.hosts.iter().for_each(|host| claimants.entry(host.mac).or_default().push((member, host)));
    }
    let home = |(mac, all): (u64, SmallVec<[Claimant; 1]>)| {
        let verdict = |own: Claimant| all.iter().map(|&rival| against(own, rival)).max().unwrap_or(Verdict::Holds);
        let others = all.iter().filter(|(member, _)| !std::ptr::eq(*member, &members[0]));
        if let Some((_, host)) = others.min_by_key(|&&it| (it.1.has_left, verdict(it), it.1.id.is_none())) {
            remote.hosts.insert(Mac(mac), identity(host));
            if let Some(address) = host.address.filter(|_| !host.has_left) {
                remote.by_address.entry(address).and_modify(|it| *it = None).or_insert(Some(Mac(mac)));
            }
        }
        let claim = |&it: &Claimant| Claim { port: it.1.port.into(), during: it.0.1.lifetime(), verdict: verdict(it) };
        (Mac(mac), all.iter().map(claim).collect())
    };
    claimants.into_iter().map(home).collect()
}
