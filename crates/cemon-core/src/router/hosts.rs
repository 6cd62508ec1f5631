//! Where hosts are, from any packet that they send.

use std::hash::Hash;
use std::net::IpAddr;

use crate::network::Place;
use crate::{KeyedMap, Time};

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
    /// Whether a host has turned up at another port.
    pub(super) moved: bool,
}

/// Returns whether the address was somewhere else before.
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
        // What an old rule suggests does not overrule what a packet has shown.
        if let Some(ip) = ip.filter(|ip| mac.is_some() || !self.by_ip.contains_key(ip)) {
            self.moved |= note(&mut self.by_ip, ip, sighting);
        }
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
