//! Learns links from the LLDP probes that another controller sends.
//!
//! As with CeMon's own probes, two ports are linked only when each hears the other and nobody else.

use std::collections::BTreeMap;
use std::time::Duration;

use smallvec::SmallVec;

use super::probe;
use super::{Network, Place};
use crate::base::{Endpoint, Time};

/// How long a new pair of ports waits before it counts as a link. A flooded probe reaches all other ports by then.
const CONFIRMATION: Duration = Duration::from_millis(500);
/// When a port hears a probe, it forgets the senders that it has not heard for this long.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct Overheard {
    /// For each port, the ports that it hears, and when last.
    heard: BTreeMap<Place, SmallVec<[(Place, Time); 1]>>,
    linked: BTreeMap<Place, Place>,
    /// For each port that hears a switch which is not attached here: the port that it last heard, and when it last heard
    /// another.
    strangers: BTreeMap<Place, (Endpoint, Option<Time>)>,
    pub(crate) deadline: Option<Time>,
}

impl Overheard {
    pub(crate) fn hear(&mut self, now: Time, network: &Network, at: Place, frame: &[u8]) {
        let usable = |place: &Place| place.port.is_physical() && network.port(*place).is_some();
        if let Some(from) = probe::named_sender(frame).next().filter(|from| !network.is_own(from.dpid) && usable(&at)) {
            let (last, other) = self.strangers.entry(at).or_insert((from, None));
            *other =
                if std::mem::replace(last, from) == from { other.filter(|&it| now - it < MEMORY) } else { Some(now) };
        }
        let Some(from) = probe::sender(network, frame).filter(|from| *from != at && usable(from) && usable(&at)) else {
            return;
        };
        let heard = self.heard.entry(at).or_default();
        let before: SmallVec<[Place; 4]> = heard.iter().map(|&(place, _)| place).collect();
        heard.retain(|&mut (place, when)| place != from && now - when < MEMORY);
        heard.truncate(3);
        heard.push((from, now));
        if heard.len() != before.len() || !before.contains(&from) {
            self.deadline.get_or_insert(now + CONFIRMATION);
        }
    }

    /// The directions from other instances' switches to the ports here that hear only those.
    pub(crate) fn borders(&self, network: &Network) -> impl Iterator<Item = [Endpoint; 2]> {
        let only = self.strangers.iter().filter(|(at, (_, other))| other.is_none() && !self.heard.contains_key(at));
        only.map(|(&at, &(from, _))| [from, network.endpoint(at)]).filter(|[from, _]| !network.is_own(from.dpid))
    }

    /// Forgets what ports that are down have heard. `network` has changed, or the deadline has come.
    pub(crate) fn review(&mut self, now: Time, network: &mut Network) {
        self.heard.retain(|&place, _| !network.is_down(place));
        self.strangers.retain(|&place, _| !network.is_down(place));
        // The network forgets a link whose port has been replaced, and that port has heard nothing.
        for (a, b) in self.linked.iter().filter(|&(&a, _)| !network.links.is_believed(a)) {
            _ = (self.heard.remove(a), self.heard.remove(b));
        }
        let confirmed = self.deadline.take_if(|deadline| *deadline <= now).is_some();
        let only = |place: Place| self.heard.get(&place).filter(|heard| heard.len() == 1).map(|heard| heard[0].0);
        self.linked.retain(|&a, &mut b| {
            let holds = only(a) == Some(b) && only(b) == Some(a);
            if !holds {
                network.links.disbelieve(a);
                network.changed = true;
            }
            holds
        });
        for (a, b) in self
            .heard
            .keys()
            .filter(|_| confirmed)
            .filter_map(|&a| Some((a, only(a).filter(|&b| a < b && only(b) == Some(a))?)))
        {
            // A link that the operator has declared is not replaced.
            if !self.linked.contains_key(&a) && network.links.peer(a).or(network.links.peer(b)).is_none() {
                self.linked.insert(a, b);
                network.links.believe(a, b);
                network.changed = true;
            }
        }
    }
}
