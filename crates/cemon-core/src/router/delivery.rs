//! Packets that the controller carries itself. It sends them straight to host ports and never
//! over a link, so loops in the network cannot make a storm.

use std::hash::BuildHasher;
use std::time::Duration;

use cemon_openflow::{Action, Field, Message, PacketOut, PortNo};

use super::Router;
use super::packet::{DESTINATIONS, Packet, address};
use crate::base::{Fault, Purpose};
use crate::network::{Context, Place};

/// How long a flooded frame is recognised if it comes back.
pub(super) const ECHO_MEMORY: Duration = Duration::from_secs(1);
/// Outputs in one packet-out, to keep it well below the longest message.
const PORTS_AT_ONCE: usize = 1_000;

impl Router {
    /// Sends a packet through the tables of the switch that it came from, so that its rules count it.
    pub(super) fn resubmit(cx: &mut Context, packet: Packet) {
        let buffer = packet.inner.buffer;
        let data = if buffer.is_some() { Vec::new() } else { packet.inner.data };
        let out = PacketOut { buffer, in_port: packet.from.port, actions: vec![Action::output(PortNo::TABLE)], data };
        cx.send(packet.from.switch, Purpose::Routing, Message::PacketOut(out));
    }

    pub(super) fn destination(&self, packet: &Packet) -> Option<Place> {
        self.hosts.locate(Some(packet.unicast(Field::ETH_DST)?), address(&packet.fields, DESTINATIONS))
    }

    /// Hands a packet to its destination's port, or to every host port if that is not known.
    pub(super) fn deliver(&mut self, cx: &mut Context, packet: Packet) {
        if packet.inner.data.len() < usize::from(packet.inner.total_len) {
            return cx.fault(packet.from.switch, Fault::PacketDropped, "the switch sent only the start of a packet");
        }
        match self.destination(&packet) {
            Some(place) => Self::send_to(cx, &packet, &[place]),
            None if !packet.waited && cx.now < self.discovery.settled => self.park(cx, packet),
            None if self.admission.admit_flood(cx.now, &cx.config.limits, cx.network.connected_count()) => {
                self.flooded.insert(self.flooded.hasher().hash_one(&packet.inner.data), (packet.from, cx.now));
                let edges = self.discovery.edges(cx.now, cx.network);
                Self::send_to(cx, &packet, &edges);
            }
            None => cx.fault(packet.from.switch, Fault::PacketDropped, "too many packets have to be flooded"),
        }
    }

    /// Whether this is a frame that was just flooded, come back over a link that no probe has shown.
    pub(super) fn is_echo(&self, cx: &Context, packet: &Packet) -> bool {
        let flooded =
            (!self.flooded.is_empty()).then(|| self.flooded.get(&self.flooded.hasher().hash_one(&packet.inner.data)));
        flooded.flatten().is_some_and(|&(from, when)| from != packet.from && cx.now - when < ECHO_MEMORY)
    }

    /// Sends a packet out of these ports. `places` must be sorted by switch.
    pub(super) fn send_to(cx: &mut Context, packet: &Packet, places: &[Place]) {
        for places in places.chunk_by(|a, b| a.switch == b.switch).flat_map(|places| places.chunks(PORTS_AT_ONCE)) {
            let actions: Vec<_> =
                places.iter().filter(|&&place| place != packet.from).map(|place| Action::output(place.port)).collect();
            if !actions.is_empty() {
                let out =
                    PacketOut { buffer: None, in_port: PortNo::CONTROLLER, actions, data: packet.inner.data.clone() };
                cx.send(places[0].switch, Purpose::Routing, Message::PacketOut(out));
            }
        }
    }
}
