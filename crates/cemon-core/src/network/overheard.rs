//! Learns links from the LLDP probes that another controller sends.
//!
//! As with CeMon's own probes, two ports are linked only when each hears the other and nobody else.

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_openflow::{Dpid, PortNo};
use smallvec::SmallVec;

use super::probe::elements;
use super::{Network, Place};
use crate::{SwitchId, Time};

/// How long a new pair must stand before it is a link: a flooded probe reaches its other hearers within that.
const CONFIRMATION: Duration = Duration::from_millis(500);
/// A port's senders that have not been heard for this long, while another has, are gone.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct Overheard {
    /// For each port, the ports that it hears, and when last.
    heard: BTreeMap<Place, SmallVec<[(Place, Time); 1]>>,
    linked: BTreeMap<Place, Place>,
    pub(crate) deadline: Option<Time>,
}

impl Overheard {
    pub(crate) fn hear(&mut self, now: Time, network: &Network, at: Place, frame: &[u8]) {
        let usable = |place: &Place| place.port.is_physical() && network.port(*place).is_some();
        let Some(from) = sender(network, frame).filter(|from| *from != at && usable(from) && usable(&at)) else {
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

    /// Forgets what ports that are down have heard. `network` has changed, or the deadline has come.
    pub(crate) fn review(&mut self, now: Time, network: &mut Network) {
        self.heard.retain(|&place, _| !network.is_down(place));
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
            // What the operator has declared stands.
            if !self.linked.contains_key(&a) && network.links.peer(a).or(network.links.peer(b)).is_none() {
                self.linked.insert(a, b);
                network.links.believe(a, b);
                network.changed = true;
            }
        }
    }
}

/// The port that sent a probe: by the datapath id and port that Ryu, POX, ONOS and OpenDaylight
/// write into theirs, or else by its Ethernet source.
fn sender(network: &Network, frame: &[u8]) -> Option<Place> {
    let named = || {
        let switch = elements(frame).find_map(|(_, value)| named_switch(network, value))?;
        let (_, id) = elements(frame).find(|&(kind, _)| kind == 2)?;
        let id = id.get(1..)?;
        let decimal = std::str::from_utf8(id).ok().and_then(|text| text.parse().ok());
        let binary = || (id.len() <= 4).then(|| id.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)));
        Some(Place { switch, port: PortNo(decimal.or_else(binary)?) })
    };
    named().or_else(|| {
        let ports =
            network.ids().flat_map(|switch| network[switch].ports.values().map(move |state| (switch, &state.port)));
        let mut owners = ports.filter(|(_, port)| frame.get(6..12) == Some(&port.address));
        owners.next().filter(|_| owners.next().is_none()).map(|(switch, port)| Place { switch, port: port.number })
    })
}

fn named_switch(network: &Network, value: &[u8]) -> Option<SwitchId> {
    let text = String::from_utf8_lossy(value);
    [("dpid:", 16), ("openflow:", 10), ("of:", 16)].into_iter().find_map(|(prefix, radix)| {
        let digits = text.split_once(prefix)?.1.split(|c: char| !c.is_digit(radix)).next()?;
        network.find(Dpid(u64::from_str_radix(digits, radix).ok()?))
    })
}
