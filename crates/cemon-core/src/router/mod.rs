//! The routing module of controller mode: one five-tuple rule on each hop of each flow.

mod admission;
mod adoption;
mod cached_misses;
mod delivery;
mod discovery;
mod hosts;
mod packet;
mod paths;
mod routed;
mod setup;
mod standby;
mod stray_packets;
mod upkeep;

use std::collections::VecDeque;

use std::hash::BuildHasher;
use std::time::Duration;

use cemon_openflow::{Field, Match, PacketIn};

use self::discovery::{Discovery, PROBATION};
use self::packet::{Packet, SOURCES, address};
use crate::base::{Config, Fault, HashMap, KeyedMap, SwitchId, Time, cookie, is_lldp};
use crate::network::{Context, Place};
use crate::tracker::rule::State;
use crate::tracker::{Changes, FlowChange, FlowRef, RuleChange, Tracker};

/// The priority of routed rules. It is low, so that the operator's own rules win unless they are a last resort.
const PRIORITY: u16 = 100;
/// How long after a flow's rules are in its packets may still be on their way to the controller.
const GRACE: Duration = Duration::from_secs(2);
/// How many such packets go back through the tables.
const MOST_RESUBMITS: u16 = 4_096;
/// A frame that comes more often than this may be one that can never match its rule. From then on it waits before each
/// try, so it goes round only a few times before `GRACE` is over.
const MOST_REPEATS: u8 = 2;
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
    /// The headers of flows that hosts have tried to open to a destination that is not known.
    attempts: Vec<Match>,
    /// How often each frame has lately been sent back through the tables, by its hash.
    resubmitted: KeyedMap<u64, u8>,
    cached: cached_misses::CachedFlows,
    strays: stray_packets::NewFlows,
    has_warned_of_tags: bool,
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
            attempts: Vec::new(),
            resubmitted: KeyedMap::default(),
            cached: Default::default(),
            strays: Default::default(),
            has_warned_of_tags: false,
        }
    }

    /// Acts on the router's rules that have gone, and on rules with its cookie that the tracker does not know.
    pub(crate) fn follow(&mut self, cx: &mut Context, tracker: &mut Tracker, changes: &Changes) {
        self.cached.follow(cx.now, changes);
        for change in &changes.rules {
            match change {
                RuleChange::Untracked(switch, entry) => self.adopt_or_delete(cx, tracker, *switch, entry),
                &RuleChange::Confirmed(flow, cookie) if tracker.exists(flow) => self.route_by(tracker, flow, cookie),
                &RuleChange::FinalsWanted(flow, rule) if tracker.holds(flow, rule) => {
                    Self::ask_for_finals(cx, tracker, rule)
                }
                _ => {}
            }
        }
        for change in &changes.flows {
            if let FlowChange::Damaged(flow, headers) = change {
                self.damaged(cx, tracker, *flow, headers);
            }
        }
    }

    pub(crate) fn take_attempts(&mut self) -> Vec<Match> {
        std::mem::take(&mut self.attempts)
    }

    pub(crate) fn packet_in(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId, inner: PacketIn) {
        let from = Place { switch, port: inner.in_port };
        if cx.network.port(from).is_none() || cx.network[switch].is_fenced {
            return;
        }
        let is_probe = is_lldp(&inner.data);
        // A packet-in that another program's rule has sent is ignored: sent on, it would only hit that rule again.
        let is_miss = inner.reason == 0 || [cookie::CONTROL, u64::MAX].contains(&inner.cookie);
        if !is_probe && !is_miss {
            return;
        }
        // Probes on known links skip the rate limit, so that a flood of packets cannot make links look dead.
        let vital = is_probe && cx.network.links.peer(from).is_some();
        if !vital && !self.admission.admit(cx.now, &cx.config.limits, from) {
            return cx.fault(
                switch,
                Fault::PacketDropped,
                format_args!("too many packet-ins, the last from port {}", from.port),
            );
        }
        if is_probe {
            self.discovery.hear(cx, from, &inner.data);
        } else if let Some(fields) = Match::of_frame(&inner.data) {
            let mut packet = Packet { from, fields, inner, waited: false, is_cached_miss: false };
            packet.is_cached_miss = self.is_cached_miss(cx, tracker, &packet);
            self.note_miss(cx, tracker, &packet);
            self.route(cx, tracker, packet);
        }
    }

    fn route(&mut self, cx: &mut Context, tracker: &mut Tracker, packet: Packet) {
        let (now, from) = (cx.now, packet.from);
        if packet.is_link_local() {
            return;
        }
        if !packet.waited && (self.discovery.on_probation(now, from) || !self.paths.is_ready(from.switch)) {
            return self.park(cx, packet);
        }
        if self.is_echo(cx, &packet) {
            return cx.fault(
                from.switch,
                Fault::EchoedPacket,
                format_args!("a flooded packet came back at port {}", from.port),
            );
        }
        let at_edge = self.discovery.is_edge(now, cx.network, from);
        if at_edge && let Some(mac) = packet.unicast(Field::ETH_SRC) {
            let ip = address(&packet.fields, SOURCES);
            ip.filter(|_| packet.is_address_resolution()).into_iter().for_each(|ip| self.hosts.claim(ip, mac));
            self.hosts.learn(now, from, Some(mac), ip);
            self.discovery.host_heard(now, from);
        }
        match packet.flow() {
            Some(headers) => self.route_flow(cx, tracker, packet, headers, at_edge),
            None if at_edge => {
                if packet.is_double_tagged() && !std::mem::replace(&mut self.has_warned_of_tags, true) {
                    tracing::warn!(
                        switch = %cx.network[from.switch].dpid,
                        "packets with two VLAN tags come in at port {}; no rule can match them, so the controller \
                         carries them itself, within its rate limits, and does not measure them",
                        from.port
                    );
                }
                self.attempts.extend(packet.sought());
                self.deliver(cx, packet);
            }
            None => {}
        }
    }

    fn route_flow(&mut self, cx: &mut Context, tracker: &mut Tracker, packet: Packet, headers: Match, at_edge: bool) {
        let Some(routed) = self
            .routed
            .of_packet(&headers, packet.unicast(Field::ETH_SRC))
            .filter(|routed| tracker.exists(routed.flow))
        else {
            return if at_edge {
                self.start(cx, tracker, packet, headers)
            } else {
                self.deliver_if_located(cx, packet)
            };
        };
        let flow = routed.flow;
        if self.setups.is_running(flow) {
            return self.hold(cx, flow, packet);
        }
        let here = tracker.path(tracker.flow(flow.slot)).find(|(_, rule)| rule.entrance() == packet.from);
        let hash = self.flooded.hasher().hash_one(&packet.inner.data);
        let bounced = routed.last.0 == hash && cx.now - routed.last.1 < GRACE / 2;
        match here.map(|(slot, rule)| (slot, rule.state)) {
            Some((slot, State::Live)) if cx.now - routed.confirmed < GRACE => {
                (routed.resubmitted, routed.last) = (routed.resubmitted.saturating_add(1), (hash, cx.now));
                let repeats = self.resubmitted.entry(hash).or_default();
                *repeats = repeats.saturating_add(1);
                // A silent rule can go without a word. A rule that has been put back is not doubted again.
                let may_be_gone = tracker.is_silent(slot) && !cookie::is_relaid(tracker.rule(slot).cookie);
                if *repeats > MOST_REPEATS && may_be_gone {
                    self.repair(cx, tracker, flow, slot, packet)
                } else if packet.is_cached_miss {
                    self.bypass(cx, tracker, flow, packet)
                } else if routed.resubmitted > MOST_RESUBMITS {
                    tracker.mark_incomplete(flow.slot);
                    self.deliver_if_located(cx, packet)
                } else if *repeats > MOST_REPEATS && !packet.waited {
                    self.park(cx, packet)
                } else {
                    Self::resubmit(cx, packet)
                }
            }
            // The switch parses this packet's headers differently, so none of the router's rules will ever match it.
            Some((_, State::Live)) if bounced => {
                tracker.mark_incomplete(flow.slot);
                self.deliver_if_located(cx, packet);
            }
            // The flow's first rule has expired, or its source has moved: this is a new flow.
            _ if at_edge => {
                self.tear_down(cx, tracker, flow);
                self.start(cx, tracker, packet, headers);
            }
            Some((slot, _)) => self.repair(cx, tracker, flow, slot, packet),
            None => self.deliver_if_located(cx, packet),
        }
    }

    /// Delivers a packet from inside the network, where it is on no flow's path. It is never flooded.
    fn deliver_if_located(&mut self, cx: &mut Context, packet: Packet) {
        if self.destination(&packet).is_some() {
            self.deliver(cx, packet);
        }
    }

    /// Counts a packet that has to wait against `MOST_HELD`. Returns false if there is no room for it.
    fn make_room(&mut self, cx: &mut Context, packet: &Packet) -> bool {
        let room = self.held_bytes + packet.weight() <= MOST_HELD;
        if room {
            self.held_bytes += packet.weight();
        } else {
            cx.fault(packet.from.switch, Fault::PacketDropped, "too many packets are waiting");
        }
        room
    }

    /// Holds a packet for as long as new ports take to show whether they are links.
    fn park(&mut self, cx: &mut Context, packet: Packet) {
        if self.make_room(cx, &packet) {
            self.parked.push_back((cx.now + PROBATION * 3 / 2, Packet { waited: true, ..packet }));
        }
    }

    pub(crate) fn deadline(&self) -> Time {
        let parked = self.parked.front().map_or(Time::NEVER, |&(until, _)| until);
        parked.min(self.discovery.deadline).min(self.upkeep.deadline())
    }

    pub(crate) fn tick(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        self.discovery.tick(cx);
        while self.parked.front().is_some_and(|&(until, _)| until <= cx.now) {
            let Some((_, packet)) = self.parked.pop_front() else { break };
            self.held_bytes -= packet.weight();
            self.route(cx, tracker, packet);
        }
        self.run_upkeep(cx, tracker);
    }
}
