//! The routing module of controller mode: one five-tuple rule on each hop of each flow.

mod admission;
mod adoption;
mod delivery;
mod hosts;
mod packet;
mod paths;
mod routed;
mod setup;
mod standby;
mod upkeep;

use std::collections::VecDeque;

use std::hash::BuildHasher;
use std::time::Duration;

use cemon_openflow::{Field, Match, PacketIn};

use self::packet::{Packet, SOURCES, address};
use crate::engine::Parts;
use crate::network::discovery::{Discovery, PROBATION};
use crate::network::{Place, probe};
use crate::tracker::FlowRef;
use crate::tracker::rule::State;
use crate::{Config, Fault, HashMap, KeyedMap, SwitchId, Time, cookie};

/// Low, so that the operator's own rules win unless they are meant as a last resort.
const PRIORITY: u16 = 100;
/// How long after a flow's rules are in its packets may still be on their way to the controller.
const GRACE: Duration = Duration::from_secs(2);
/// How many such packets go back through the tables. This ends the loop if one can never match its rule.
const MOST_RESUBMITS: u16 = 4_096;
/// Bytes of packets that may wait, for rules or for new ports to settle.
const MOST_HELD: usize = 32 << 20;

#[derive(Debug)]
pub(crate) struct Router {
    discovery: Discovery,
    hosts: hosts::Hosts,
    admission: admission::Admission,
    paths: paths::Paths,
    routed: routed::RoutedFlows,
    setups: setup::Setups,
    upkeep: upkeep::Upkeep,
    /// The flows of an earlier run, by their serial numbers.
    adopted: HashMap<u64, FlowRef>,
    /// Hashes of flooded frames, with where and when they came in.
    flooded: KeyedMap<u64, (Place, Time)>,
    parked: VecDeque<(Time, Packet)>,
    held_bytes: usize,
    /// In a new leader, when the links that it has taken over must have been confirmed.
    trusts_links_until: Time,
    /// The cookie of the last new flow.
    cookie: u64,
}

impl Router {
    pub(crate) fn new(config: &Config) -> Self {
        let (hosts, admission, paths, routed, setups, upkeep, adopted, flooded, parked) = Default::default();
        // A random start keeps this run's cookies apart from those that an earlier run left.
        let cookie = siphasher::sip::SipHasher13::new_with_key(&config.secret.to_le_bytes()).hash(b"serial");
        let discovery = Discovery::new(config.secret);
        Self {
            discovery,
            hosts,
            admission,
            paths,
            routed,
            setups,
            upkeep,
            adopted,
            flooded,
            parked,
            held_bytes: 0,
            trusts_links_until: Time::NEVER,
            cookie,
        }
    }

    pub(crate) fn packet_in(&mut self, parts: &mut Parts, switch: SwitchId, inner: PacketIn) {
        let from = Place { switch, port: inner.in_port };
        if parts.network.port(from).is_none() || parts.network[switch].is_fenced {
            return;
        }
        let is_probe = probe::is_lldp(&inner.data);
        // A copy that another program's rule sends would only meet that rule again.
        let is_miss = inner.reason == 0 || [cookie::PLUMBING, u64::MAX].contains(&inner.cookie);
        if !is_probe && !is_miss {
            return;
        }
        // A flood of packets must not make links look dead.
        let vital = is_probe && parts.network.links.peer(from).is_some();
        if !vital && !self.admission.admit(parts.now, &parts.config.limits, from) {
            return parts.network.fault(
                switch,
                Fault::PacketDropped,
                format_args!("too many packet-ins, the last from port {}", from.port),
            );
        }
        if is_probe {
            self.discovery.hear(parts.now, &mut parts.network, from, &inner.data);
        } else if let Some(fields) = Match::of_frame(&inner.data) {
            self.route(parts, Packet { from, fields, inner, waited: false });
        }
    }

    fn route(&mut self, parts: &mut Parts, packet: Packet) {
        let (now, from) = (parts.now, packet.from);
        if packet.is_link_local() {
            return;
        }
        if !packet.waited && (self.discovery.on_probation(now, from) || !self.paths.is_ready(from.switch)) {
            return self.park(parts, packet);
        }
        if self.is_echo(parts, &packet) {
            return parts.network.fault(
                from.switch,
                Fault::EchoedPacket,
                format_args!("a flooded packet came back at port {}", from.port),
            );
        }
        let at_edge = self.discovery.is_edge(now, &parts.network, from);
        if at_edge && let Some(mac) = packet.unicast(Field::ETH_SRC) {
            self.hosts.learn(now, from, Some(mac), address(&packet.fields, SOURCES));
            self.discovery.host_heard(now, from);
        }
        match packet.flow() {
            Some(headers) => self.route_flow(parts, packet, headers, at_edge),
            None if at_edge => {
                parts.tracker.notices.attempts.extend(packet.sought().map(Into::into));
                self.deliver(parts, packet);
            }
            None => {}
        }
    }

    fn route_flow(&mut self, parts: &mut Parts, packet: Packet, headers: Match, at_edge: bool) {
        let Some(routed) = self
            .routed
            .of_packet(&headers, packet.unicast(Field::ETH_SRC))
            .filter(|routed| parts.tracker.exists(routed.flow))
        else {
            return if at_edge { self.start(parts, packet, headers) } else { self.deliver_stray(parts, packet) };
        };
        let flow = routed.flow;
        if self.setups.is_running(flow) {
            return self.hold(parts, flow, packet);
        }
        let here = parts.tracker.path(parts.tracker.flow(flow.slot)).find(|(_, rule)| rule.entrance() == packet.from);
        let hash = self.flooded.hasher().hash_one(&packet.inner.data);
        let bounced = routed.last.0 == hash && parts.now - routed.last.1 < GRACE / 2;
        match here.map(|(slot, rule)| (slot, rule.state)) {
            Some((_, State::Live)) if parts.now - routed.confirmed < GRACE => {
                (routed.resubmitted, routed.last) = (routed.resubmitted.saturating_add(1), (hash, parts.now));
                if routed.resubmitted <= MOST_RESUBMITS {
                    Self::resubmit(parts, packet)
                } else {
                    self.deliver_stray(parts, packet)
                }
            }
            // The switch reads this packet's headers otherwise, so no rule of ours will ever take it.
            Some((_, State::Live)) if bounced => self.deliver_stray(parts, packet),
            // The flow's first rule has expired, or its source has moved: this is a new flow.
            _ if at_edge => {
                self.tear_down(parts, flow);
                self.start(parts, packet, headers);
            }
            Some((slot, _)) => self.repair(parts, flow, slot, packet),
            None => self.deliver_stray(parts, packet),
        }
    }

    /// Delivers a packet from inside the network, where it is on no flow's path. It is never flooded.
    fn deliver_stray(&mut self, parts: &mut Parts, packet: Packet) {
        if self.destination(&packet).is_some() {
            self.deliver(parts, packet);
        }
    }

    /// Books a packet that has to wait, unless too many do.
    fn make_room(&mut self, parts: &mut Parts, packet: &Packet) -> bool {
        let room = self.held_bytes + packet.weight() <= MOST_HELD;
        if room {
            self.held_bytes += packet.weight();
        } else {
            parts.network.fault(packet.from.switch, Fault::PacketDropped, "too many packets are waiting");
        }
        room
    }

    /// Holds a packet until the ports that are new have shown whether they are links.
    fn park(&mut self, parts: &mut Parts, packet: Packet) {
        if self.make_room(parts, &packet) {
            self.parked.push_back((parts.now + PROBATION * 3 / 2, Packet { waited: true, ..packet }));
        }
    }

    pub(crate) fn deadline(&self) -> Time {
        let parked = self.parked.front().map_or(Time::NEVER, |&(until, _)| until);
        parked.min(self.discovery.deadline).min(self.upkeep.deadline())
    }

    pub(crate) fn tick(&mut self, parts: &mut Parts) {
        self.discovery.tick(parts.now, &mut parts.network);
        while self.parked.front().is_some_and(|&(until, _)| until <= parts.now) {
            let Some((_, packet)) = self.parked.pop_front() else { break };
            self.held_bytes -= packet.weight();
            self.route(parts, packet);
        }
        self.keep_up(parts);
    }
}
