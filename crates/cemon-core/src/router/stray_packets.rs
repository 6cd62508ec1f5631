//! Packets of other flows that Open vSwitch may credit to a new flow's first rule.
//!
//! A flow's first miss makes an entry in the switch's flow cache, which can be wide enough for other flows from the same
//! port. Once the flow has its rules, the switch credits them with all packets that have hit that entry. Rules beyond a
//! cable get none of those. So if other packets miss at a port while a flow from there is being set up, its total starts
//! from the first rule beyond a cable, or from its last if no port on its path is known to be one.

use std::net::IpAddr;
use std::time::Duration;

use super::Router;
use super::cached_misses::leads_to_cable;
use super::packet::{DESTINATIONS, Packet, SOURCES, address};
use crate::base::{HashMap, KeyedMap, Time};
use crate::network::{Context, Place};
use crate::tracker::{FlowRef, Tracker};

/// How long after a flow's rules are confirmed its entry may still be as wide as it was.
const REVALIDATION: Duration = Duration::from_millis(30);
/// No set-up lasts longer than this.
const REMEMBERED: Duration = Duration::from_secs(6);

type Hosts = [Option<IpAddr>; 2];

fn hosts_of(packet: &Packet) -> Hosts {
    [SOURCES, DESTINATIONS].map(|fields| address(&packet.fields, fields))
}

/// Flows that have just begun, and when.
#[derive(Debug, Default)]
pub(super) struct NewFlows {
    /// The latest from each port. The miss that began it has put the one before in doubt.
    latest: HashMap<Place, (FlowRef, Time)>,
    /// The first of a burst between two hosts. The others most likely hit its entry, and make none of their own.
    first: KeyedMap<Hosts, (FlowRef, Time)>,
}

impl NewFlows {
    pub(super) fn expire(&mut self, now: Time) {
        self.latest.retain(|_, &mut (_, begun)| now - begun < REMEMBERED);
        self.first.retain(|_, &mut (_, begun)| now - begun < REMEMBERED);
    }
}

impl Router {
    pub(super) fn note_new_flow(&mut self, cx: &Context, tracker: &Tracker, packet: &Packet, flow: FlowRef) {
        if cx.network[packet.from.switch].is_open_vswitch() {
            self.strays.latest.insert(packet.from, (flow, cx.now));
            let first = self.strays.first.get(&hosts_of(packet)).copied();
            if !first.is_some_and(|(first, _)| self.may_get(cx, tracker, first, packet)) {
                self.strays.first.insert(hosts_of(packet), (flow, cx.now));
            }
        }
    }

    /// Whether a packet of another flow comes while a flow's entry may still be wide.
    fn may_get(&mut self, cx: &Context, tracker: &Tracker, flow: FlowRef, packet: &Packet) -> bool {
        let Some(first) = tracker.exists(flow).then(|| tracker.rule(tracker.flow(flow.slot).rules[0])) else {
            return false;
        };
        let is_new = self.setups.is_running(flow)
            || self.routed.of_flow(&first.headers, flow).is_some_and(|routed| cx.now - routed.confirmed < REVALIDATION);
        is_new && packet.flow().is_none_or(|other| other != *first.headers)
    }

    /// Takes a packet that has missed the rules, as one that may have hit the entry of a new flow from its port.
    pub(super) fn note_miss(&mut self, cx: &Context, tracker: &mut Tracker, packet: &Packet) {
        let flows = [self.strays.latest.get(&packet.from), self.strays.first.get(&hosts_of(packet))];
        let flows = flows.map(|it| it.map(|&(flow, _)| flow));
        let [latest, first] = flows.map(|flow| flow.filter(|&flow| self.may_get(cx, tracker, flow, packet)));
        if let Some(first) = first {
            tracker.expect_more_packets(tracker.flow(first.slot).rules[0]);
        }
        let rules = latest.map_or(&[][..], |flow| &tracker.flow(flow.slot).rules);
        let cable = rules.windows(2).find(|pair| leads_to_cable(cx, tracker.rule(pair[0])));
        if let Some(beyond) = cable.or(rules.windows(2).next_back()).map(|pair| pair[1]) {
            tracker.doubt_rules_before(beyond, cable.is_some());
        }
    }
}
