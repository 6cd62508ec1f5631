//! Packets of other flows that Open vSwitch may credit to a new flow's first rule.
//!
//! A flow's first miss makes an entry in the switch's flow cache, which can be wide enough for other flows from the same
//! port. Once the flow has its rules, the switch credits them with all packets that have hit that entry. Rules beyond a
//! cable get none of those. So if other packets miss at a port while a flow from there is being set up, its total starts
//! from the first rule beyond a cable.

use std::time::Duration;

use super::Router;
use super::cached_misses::leads_to_cable;
use super::packet::Packet;
use crate::base::{HashMap, Time};
use crate::network::{Context, Place};
use crate::tracker::{FlowRef, Tracker};

/// How long after a flow's rules are confirmed its entry may still be as wide as it was.
const REVALIDATION: Duration = Duration::from_millis(30);
/// No set-up lasts longer than this.
const REMEMBERED: Duration = Duration::from_secs(6);

/// The latest flow from each port, and when it began. An earlier one needs no place here, since the miss that began the
/// next has put it in doubt.
#[derive(Debug, Default)]
pub(super) struct NewFlows(HashMap<Place, (FlowRef, Time)>);

impl NewFlows {
    pub(super) fn begun(&mut self, cx: &Context, from: Place, flow: FlowRef) {
        if cx.network[from.switch].is_open_vswitch() {
            self.0.insert(from, (flow, cx.now));
        }
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.0.retain(|_, &mut (_, begun)| now - begun < REMEMBERED);
    }
}

impl Router {
    /// Takes a packet that has missed the rules, as one that may have hit the entry of the latest flow from its port.
    pub(super) fn note_miss(&mut self, cx: &Context, tracker: &mut Tracker, packet: &Packet) {
        let Some(&(flow, _)) = self.strays.0.get(&packet.from).filter(|(flow, _)| tracker.exists(*flow)) else {
            return;
        };
        let rules = &tracker.flow(flow.slot).rules;
        let headers = &tracker.rule(rules[0]).headers;
        let is_new = self.setups.is_running(flow)
            || self.routed.of_flow(headers, flow).is_some_and(|routed| cx.now - routed.confirmed < REVALIDATION);
        let beyond = rules.windows(2).find(|pair| leads_to_cable(cx, tracker.rule(pair[0]))).map(|pair| pair[1]);
        if let Some(beyond) = beyond.filter(|_| is_new && packet.flow().is_some_and(|other| other != **headers)) {
            tracker.doubt_rules_before(beyond);
        }
    }
}
