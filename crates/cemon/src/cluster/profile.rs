//! What a member tells the others about itself. It is stored as JSON, so that a later release can add to it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::ops::Range;

use cemon_core::Endpoint;
use cemon_openflow::{Dpid, PortNo};
use serde::{Deserialize, Serialize};

/// For how many milliseconds after its profile was last written a member is expected to be there.
const EXPECTED: i64 = 86_400_000;
/// For so many milliseconds two members may seem to have a switch that is moving from one to the other.
const HANDOVER: i64 = 2_000;
/// The most switches, hosts and addresses that are remembered from earlier profiles.
const MOST_FORMER: usize = 1_000;

/// A datapath id and a port number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Port(u64, u32);

impl From<Endpoint> for Port {
    fn from(port: Endpoint) -> Self {
        Self(port.dpid.0, port.port.0)
    }
}

impl From<Port> for Endpoint {
    fn from(Port(dpid, port): Port) -> Self {
        Self { dpid: Dpid(dpid), port: PortNo(port) }
    }
}

/// When a switch first attached, and when it went if it is not attached now. Times are milliseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attachment {
    pub(crate) since: i64,
    pub(crate) until: Option<i64>,
}

/// A host that is attached to a port of its own.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Resident {
    pub(crate) mac: u64,
    pub(crate) port: Port,
    /// Its logical port or its port's name, and a better name if it has one.
    pub(crate) id: Option<String>,
    pub(crate) name: Option<String>,
    pub(crate) address: Option<IpAddr>,
    /// Whether its port has gone. Past traffic still needs its name.
    pub(crate) has_left: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Profile {
    /// The id of the member's present run, by which it is called.
    pub(crate) id: String,
    pub(crate) name: String,
    /// When it first joined, when this run began, and when this was written, in milliseconds since 1970.
    pub(crate) since: i64,
    pub(crate) started: i64,
    pub(crate) written: i64,
    /// Whether it takes flow export, and whether it keeps the archive.
    pub(crate) collects: bool,
    pub(crate) archives: bool,
    pub(crate) switches: BTreeMap<u64, Attachment>,
    /// Directions of links that have an end at a switch of another member. A link counts once both its directions are known.
    pub(crate) links: Vec<[Port; 2]>,
    /// The addresses at which tunnels can end on its machine.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) hosts: Vec<Resident>,
    /// Some Ethernet addresses that send from ports which have several, and are not known to be uplinks.
    pub(crate) beyond: BTreeSet<u64>,
}

impl Attachment {
    /// Whether two members have had a switch at the same time, and so have counted the same packets.
    pub(crate) fn overlaps(self, other: Self) -> bool {
        let end = self.until.unwrap_or(i64::MAX).min(other.until.unwrap_or(i64::MAX));
        end.saturating_sub(self.since.max(other.since)) > HANDOVER
    }
}

impl Profile {
    /// The time of which the member is expected to have the traffic.
    pub(crate) fn lifetime(&self) -> Range<i64> {
        self.since..self.written.saturating_add(EXPECTED)
    }

    pub(crate) fn measures(&self) -> bool {
        self.collects || !self.switches.is_empty()
    }

    /// The switches that are attached now.
    pub(crate) fn attached(&self) -> impl Iterator<Item = u64> {
        self.switches.iter().filter(|(_, it)| it.until.is_none()).map(|(&dpid, _)| dpid)
    }

    pub(crate) fn has_attached(&self, dpid: u64) -> bool {
        self.switches.get(&dpid).is_some_and(|it| it.until.is_none())
    }

    /// Adds what an earlier profile knows of the past. A host that is not listed stays while its port `is_there`,
    /// since after a restart it is not seen until it sends.
    pub(super) fn continue_from(&mut self, earlier: &Self, now: i64, is_there: impl Fn(Port) -> bool) {
        self.since = self.since.min(earlier.since);
        let mut gone = Vec::new();
        for (&dpid, old) in &earlier.switches {
            match self.switches.get_mut(&dpid) {
                Some(new) => new.since = new.since.min(old.since),
                None => gone.push((dpid, Attachment { until: old.until.or(Some(now)), ..*old })),
            }
        }
        gone.sort_by_key(|(_, it)| std::cmp::Reverse(it.until));
        // All that have just gone are kept, since a restart takes every switch away for a moment.
        let is_kept =
            |&(rank, (_, it)): &(usize, (u64, Attachment))| rank < MOST_FORMER || it.until > Some(now - EXPECTED);
        self.switches.extend(gone.into_iter().enumerate().filter(is_kept).map(|(_, switch)| switch));

        let (listed, ports): (HashSet<_>, HashSet<_>) = self.hosts.iter().map(|it| (it.mac, it.port)).unzip();
        let room = MOST_FORMER.saturating_sub(self.beyond.len());
        self.beyond.extend(earlier.beyond.iter().filter(|mac| !listed.contains(mac)).take(room));
        // One that is now among several at a port has only seemed to be alone there.
        let is_kept = |it: &&Resident| !listed.contains(&it.mac) && (it.id.is_some() || !self.beyond.contains(&it.mac));
        let kept = |it: &Resident| Resident { has_left: ports.contains(&it.port) || !is_there(it.port), ..it.clone() };
        let kept = Vec::from_iter(earlier.hosts.iter().filter(is_kept).map(kept).take(MOST_FORMER));
        self.hosts.extend(kept);
    }
}

#[test]
fn a_profile_remembers_switches_and_hosts_that_have_gone_but_not_a_host_that_was_never_alone() {
    let host = |mac, port| Resident { mac, port: Port(1, port), id: None, name: None, address: None, has_left: false };
    let attached = |dpids: &[u64], since| dpids.iter().map(|&dpid| (dpid, Attachment { since, until: None })).collect();
    let hosts = vec![host(1, 1), host(2, 2), host(3, 3), host(4, 4)];
    let earlier = Profile { since: 10, switches: attached(&[1, 2], 10), hosts, ..Profile::default() };
    let mut new = Profile { since: 50, switches: attached(&[1], 50), hosts: vec![host(1, 1)], ..Profile::default() };
    new.beyond.insert(3);
    new.continue_from(&earlier, 50, |Port(_, port)| port != 2);
    assert_eq!((new.since, Vec::from_iter(new.attached())), (10, vec![1]));
    assert_eq!(Vec::from_iter(new.switches.values().map(|it| (it.since, it.until))), [(10, None), (10, Some(50))]);
    assert_eq!(new.hosts, [host(1, 1), Resident { has_left: true, ..host(2, 2) }, host(4, 4)]);
}
