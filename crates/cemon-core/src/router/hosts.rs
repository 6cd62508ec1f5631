//! Where hosts are, from any packet that they send.

use std::hash::Hash;
use std::net::IpAddr;

use crate::base::{KeyedMap, Time};
use crate::network::Place;

/// Addresses of each kind that are remembered. When there are more, the older half is forgotten.
const MOST: usize = 1_000_000;

#[derive(Debug, Clone, Copy)]
struct Sighting {
    place: Place,
    mac: Option<u64>,
    when: Time,
}

#[derive(Debug, Default)]
pub(super) struct Hosts {
    by_mac: KeyedMap<u64, Sighting>,
    by_ip: KeyedMap<IpAddr, Sighting>,
    /// IP addresses with the Ethernet addresses that they had before a host claimed them for another.
    given_up: KeyedMap<(IpAddr, u64), ()>,
    /// Whether a host has turned up at another port.
    pub(super) moved: bool,
}

/// Records where an address was seen, and returns whether it was somewhere else before.
fn note<K: Eq + Hash>(map: &mut KeyedMap<K, Sighting>, key: K, sighting: Sighting) -> bool {
    if map.len() >= MOST {
        let mut times: Vec<Time> = map.values().map(|old| old.when).collect();
        let median = *times.select_nth_unstable(MOST / 2).1;
        map.retain(|_, old| old.when > median);
    }
    map.insert(key, sighting).is_some_and(|old| old.place != sighting.place)
}

impl Hosts {
    pub(super) fn learn(&mut self, now: Time, place: Place, mac: Option<u64>, ip: Option<IpAddr>) {
        let sighting = Sighting { place, mac, when: now };
        if let Some(mac) = mac {
            self.moved |= note(&mut self.by_mac, mac, sighting);
        }
        let ip = ip.filter(|ip| !ip.is_unspecified() && !ip.is_multicast());
        // A location that is inferred from an old rule does not replace one that a packet has shown.
        if let Some(ip) = ip.filter(|ip| mac.is_some() || !self.by_ip.contains_key(ip)) {
            self.moved |= note(&mut self.by_ip, ip, sighting);
        }
    }

    /// Takes a host's word that it has an IP address. Call it before [`learn`](Self::learn).
    pub(super) fn claim(&mut self, ip: IpAddr, mac: u64) {
        if self.given_up.len() >= MOST {
            self.given_up.clear();
        }
        self.given_up.remove(&(ip, mac));
        let former = self.by_ip.get(&ip).and_then(|seen| seen.mac).filter(|&former| former != mac);
        self.given_up.extend(former.map(|former| ((ip, former), ())));
    }

    /// Where a flow goes now that began with packets for these addresses. Its rules do not match on the Ethernet
    /// address, so the controller does not see the sender turn to a new one.
    pub(super) fn follow(&self, mac: Option<u64>, ip: Option<IpAddr>) -> Option<Place> {
        let claimed =
            ip.zip(mac).filter(|pair| self.given_up.contains_key(pair)).and_then(|(ip, _)| self.by_ip.get(&ip));
        claimed.map(|seen| seen.place).or_else(|| self.locate(mac, ip))
    }

    /// Where a packet for these addresses goes. The Ethernet address decides, so that gateways work,
    /// unless it is unknown or the IP address was seen with it.
    pub(super) fn locate(&self, mac: Option<u64>, ip: Option<IpAddr>) -> Option<Place> {
        let by_ip = ip.and_then(|ip| self.by_ip.get(&ip));
        let by_mac = mac.and_then(|mac| self.by_mac.get(&mac));
        by_ip.filter(|seen| seen.mac == mac).or(by_mac).or(by_ip).map(|seen| seen.place)
    }

    pub(super) fn forget_unless(&mut self, keep: impl Fn(Place) -> bool) {
        self.by_mac.retain(|_, seen| keep(seen.place));
        self.by_ip.retain(|_, seen| keep(seen.place));
    }
}
