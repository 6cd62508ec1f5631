//! Finds links by sending probes out of every port, and tells the ports that lead to hosts from those that do not.
//!
//! Two ports are linked when each hears the other's fresh probes and nobody else's. So a replayed
//! probe, or one that a switch in the middle floods, makes no link.

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_openflow::{Action, Message, PacketOut, PortNo};
use siphasher::sip::SipHasher13;
use smallvec::SmallVec;

use crate::base::{Fault, Purpose, SwitchId, Time};
use crate::network::{Context, Network, Notice, Place, probe};

/// How long a port that has just come up may still turn out to be a link.
pub(super) const PROBATION: Duration = Duration::from_millis(300);
const LINK_PERIOD: Duration = Duration::from_secs(3);
const EDGE_PERIOD: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(500);
/// How long a probe counts as heard: a period and five retries.
const MEMORY: Duration = Duration::from_millis(5_750);
/// How long after a packet from a host its port is taken to lead to hosts.
const HOST_MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug)]
struct Probed {
    /// The port's epoch and the time it came up. When either changes, the port is probed as a new one.
    identity: (u32, Time),
    settled: Time,
    /// When the last two probes were sent, newest first. Their nonces follow from that.
    sent: [Option<Time>; 2],
    due: Time,
    answered: bool,
    heard: SmallVec<[(Place, Time); 1]>,
    /// Whether probes have shown a switch behind it since it came up.
    trunk: bool,
    linked: bool,
    host_heard: Option<Time>,
}

#[derive(Debug)]
pub(super) struct Discovery {
    key: SipHasher13,
    ports: BTreeMap<Place, Probed>,
    pub(super) deadline: Time,
    /// When the last port leaves probation.
    pub(super) settled: Time,
}

impl Discovery {
    pub(super) fn new(secret: u128) -> Self {
        let key = SipHasher13::new_with_key(&secret.to_le_bytes());
        Self { key, ports: BTreeMap::new(), deadline: Time::NEVER, settled: Time::ZERO }
    }

    fn nonce(key: &SipHasher13, place: Place, sent: Time) -> u64 {
        let nanos = (sent - Time::ZERO).as_nanos() as u64;
        key.hash(&(u128::from(nanos) << 64 | u128::from(place.switch) << 32 | u128::from(place.port.0)).to_le_bytes())
    }

    /// Whether hosts, and no switch, are behind the port.
    pub(super) fn is_edge(&self, now: Time, network: &Network, place: Place) -> bool {
        let probed = self.ports.get(&place).is_some_and(|port| !port.trunk && now >= port.settled);
        probed && network.links.peer(place).is_none()
    }

    pub(super) fn on_probation(&self, now: Time, place: Place) -> bool {
        self.ports.get(&place).is_none_or(|port| !port.trunk && now < port.settled)
    }

    pub(super) fn edges(&self, now: Time, network: &Network) -> Vec<Place> {
        self.ports.keys().copied().filter(|&place| self.is_edge(now, network, place)).collect()
    }

    /// Whether the port leads to a switch, but over no link that works.
    pub(super) fn is_cut(&self, network: &Network, place: Place) -> bool {
        let was_link = self.ports.get(&place).map_or_else(|| network.links.at(place).is_some(), |port| port.trunk);
        was_link && network.links.peer(place).is_none()
    }

    pub(super) fn is_linked(&self, place: Place) -> bool {
        self.ports.get(&place).is_some_and(|port| port.linked)
    }

    pub(super) fn host_heard(&mut self, now: Time, place: Place) {
        if let Some(port) = self.ports.get_mut(&place) {
            port.host_heard = Some(now);
        }
    }

    /// Starts probing the ports that are new or newly up on switches that are `ready`, and drops those that are down.
    pub(super) fn review(&mut self, now: Time, network: &Network, ready: impl Fn(SwitchId) -> bool) {
        self.ports.retain(|&place, _| !network.is_down(place));
        for switch in network.ids().filter(|&switch| ready(switch)) {
            for (&port, state) in network[switch].ports.iter().filter(|(_, state)| state.port.is_up()) {
                let (place, identity) = (Place { switch, port }, (state.epoch, state.up_since));
                match self.ports.get_mut(&place).filter(|probed| probed.identity == identity) {
                    Some(probed) if probed.sent[0] < Some(network[switch].since) => probed.due = probed.due.min(now),
                    Some(_) => {}
                    None => {
                        self.settled = now + PROBATION;
                        let (sent, heard, host_heard) = Default::default();
                        let (settled, due) = (self.settled, now);
                        let probed = Probed {
                            identity,
                            settled,
                            sent,
                            due,
                            answered: true,
                            heard,
                            trunk: false,
                            linked: false,
                            host_heard,
                        };
                        self.ports.insert(place, probed);
                    }
                }
            }
        }
        self.deadline = now;
    }

    pub(super) fn tick(&mut self, cx: &mut Context) {
        let now = cx.now;
        if now < self.deadline {
            return;
        }
        let mut silent = Vec::new();
        self.deadline = Time::NEVER;
        for (&place, port) in self.ports.iter_mut().filter(|(place, _)| place.port.is_physical()) {
            let before = port.heard.len();
            port.heard.retain(|(_, when)| now - *when < MEMORY);
            if port.heard.len() < before {
                silent.push(place);
            }
            if port.due <= now {
                // A link's probe is repeated until one is answered, and a new port's once.
                let unsure = port.linked || port.sent[0].is_none();
                port.due = now
                    + if unsure {
                        RETRY
                    } else if port.trunk {
                        LINK_PERIOD
                    } else {
                        EDGE_PERIOD
                    };
                Self::probe(&self.key, cx, place, port);
            }
            let forgetting = port.heard.iter().map(|&(_, when)| when + MEMORY);
            self.deadline = forgetting.fold(self.deadline.min(port.due), Time::min);
        }
        // Deadlines are gathered, so that a large network's ports are not walked for each one.
        self.deadline = self.deadline.max(now + Duration::from_millis(100));
        silent.into_iter().for_each(|place| self.judge(cx, place));
    }

    fn probe(key: &SipHasher13, cx: &mut Context, place: Place, port: &mut Probed) {
        let (now, network) = (cx.now, cx.network);
        let Some(state) = network.port(place) else { return };
        let data = probe::write(network.endpoint(place), state.port.address, Self::nonce(key, place, now));
        let packet =
            PacketOut { buffer: None, in_port: PortNo::CONTROLLER, actions: vec![Action::output(place.port)], data };
        if cx.send(place.switch, Purpose::Discovery, Message::PacketOut(packet)).is_some() {
            (port.sent, port.answered) = ([Some(now), port.sent[0]], false);
        }
    }

    /// Takes an LLDP frame that came in at `at`.
    pub(super) fn hear(&mut self, cx: &mut Context, at: Place, frame: &[u8]) {
        let (now, network) = (cx.now, cx.network);
        let Some((sender, nonce)) = probe::read(frame) else { return };
        let Some(from) = network.find(sender.dpid).map(|switch| Place { switch, port: sender.port }) else {
            return;
        };
        let fresh = |sent: &Time| now - *sent < MEMORY && Self::nonce(&self.key, from, *sent) == nonce;
        let Some(sender) = self.ports.get_mut(&from).filter(|port| from != at && port.sent.iter().flatten().any(fresh))
        else {
            return cx.fault(
                at.switch,
                Fault::EchoedPacket,
                format_args!("an old or forged probe came in at port {}", at.port),
            );
        };
        if !std::mem::replace(&mut sender.answered, true) {
            sender.due = now + LINK_PERIOD;
        }
        let Some(port) = self.ports.get_mut(&at).filter(|_| at.port.is_physical()) else { return };
        let known = port.heard.iter().position(|&(other, _)| other == from);
        match known {
            Some(index) => port.heard[index].1 = now,
            None if port.heard.len() < 4 => {
                port.heard.push((from, now));
                // A probe is sent in the opposite direction at once.
                Self::probe(&self.key, cx, at, port);
            }
            None => {}
        }
        self.judge(cx, at);
    }

    /// Makes or breaks the link at a port, by what it and its peers hear.
    fn judge(&mut self, cx: &mut Context, at: Place) {
        let (now, network) = (cx.now, cx.network);
        let Some(port) = self.ports.get(&at) else { return };
        let has_hosts = |port: &Probed| port.host_heard.is_some_and(|when| now - when < HOST_MEMORY);
        let mutual = |peer: &Place| {
            let hears_us = |other: &&Probed| other.heard.iter().any(|&(place, _)| place == at);
            // Two hosts that relay each other's probes look like a link. Only the hosts' own packets give them away.
            self.ports.get(peer).filter(hears_us).is_some_and(|other| !(has_hosts(port) && has_hosts(other)))
        };
        let peers: SmallVec<[Place; 4]> = port.heard.iter().map(|&(place, _)| place).filter(mutual).collect();
        let only = |place: &Place| self.ports.get(place).is_some_and(|port| port.heard.len() == 1);
        let link = peers.first().copied().filter(|peer| only(&at) && only(peer));
        let former = network.links.peer(at).filter(|_| port.linked);
        if link == former && (link.is_some() || peers.is_empty()) {
            return;
        }
        cx.notify(Notice::Changed);
        for end in former.into_iter().flat_map(|peer| [at, peer]) {
            cx.notify(Notice::LinkLost(end));
            self.ports.entry(end).and_modify(|port| port.linked = false);
        }
        for end in peers.iter().flat_map(|&peer| [at, peer]) {
            self.ports.entry(end).and_modify(|port| (port.trunk, port.linked) = (true, link.is_some()));
        }
        if let Some(peer) = link {
            cx.notify(Notice::LinkFound(at, peer));
        }
    }
}
