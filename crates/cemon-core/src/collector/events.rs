//! Which events a switch is asked to send. An observer subscribes only to those that it has a use for.

use cemon_openflow::{AsyncConfig, Message, Version};
use cemon_plan::Scheme;

use super::budget::LONGEST_PAUSE;
use super::channel::Channel;
use super::{Collector, Request};
use crate::base::{Mode, Purpose, SwitchId, Traffic};
use crate::network::Context;
use crate::scheduler::Scheduler;
use crate::tracker::Tracker;

/// The bytes that packet-ins other than probes may cost before they are turned off for a while, and the least by which
/// that allowance is refilled each round.
const OVERHEARING: (u64, u64) = (16_384, 64);
/// After so many flow-removed messages in a row that only repeat final counters, a switch need not send them.
const REPEATS: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Events {
    /// Whether the switch was last asked for packet-ins and for flow-removed messages.
    asked: Option<[bool; 2]>,
    pub(super) removals_cost_too_much: bool,
    /// Whether it has sent a flow-removed message on this connection.
    has_removals: bool,
    /// Its latest flow-removed messages that were about rules further along their flows' paths.
    pub(super) repeats: u32,
    overheard: u64,
    /// The rounds for which packet-ins stay off.
    packet_ins_off: u32,
}

impl Channel {
    pub(super) fn cancel_monitors(&mut self, cx: &mut Context, switch: SwitchId) {
        if std::mem::take(&mut self.monitored) {
            for id in super::request::MONITORS {
                cx.send(switch, Purpose::Tracking, Message::CancelMonitor(id));
            }
        }
    }
}

impl Collector {
    /// Tells the switch which events this connection wants, as it has to after a change of role or configuration.
    pub(super) fn choose_events_anew(&mut self, cx: &mut Context, switch: SwitchId) {
        self.channels[switch as usize].events.asked = None;
        self.choose_events(cx, switch);
    }

    /// Tells the switch which events this connection wants, if that has changed. OpenFlow 1.0 has only Nicira's message
    /// for that, which is sent if probes are wanted, or to turn flow-removed messages off and on.
    pub(super) fn choose_events(&mut self, cx: &mut Context, switch: SwitchId) {
        let Channel { events, monitored, .. } = &mut self.channels[switch as usize];
        let Some(version) = cx.network[switch].version else { return };
        let controller = cx.config.mode == Mode::Controller;
        let routes = controller && !cx.network[switch].is_fenced;
        let wants_packets = routes || cx.config.overhears() && events.packet_ins_off == 0;
        // The flow monitor reports the end of each rule too, though without its counters.
        let wants_removals = controller || !(events.removals_cost_too_much || *monitored && events.repeats >= REPEATS);
        let has_chosen_removals = events.has_removals && (!wants_removals || events.asked.is_some());
        if version == Version::V1_0 && !cx.config.overhears() && !has_chosen_removals {
            return;
        }
        if events.asked.replace([wants_packets, wants_removals]) == Some([wants_packets, wants_removals]) {
            return;
        }
        // Over a patch port, a probe comes back for the reason that it was a packet-out, which 1.4 tells apart.
        let (packets, removals) = match version {
            Version::V1_0 => (0b11, 0x07),
            Version::V1_3 => (0b11, 0x0f),
            _ => (0b11_1011, 0x3f),
        };
        let (packets, removals) = (if wants_packets { packets } else { 0 }, if wants_removals { removals } else { 0 });
        let events = AsyncConfig {
            packet_in: [packets, if controller { 0 } else { packets }],
            port_status: [0b111; 2],
            flow_removed: [removals; 2],
        };
        cx.send(
            switch,
            Purpose::Session,
            if version == Version::V1_0 { events.for_nicira() } else { Message::SetAsync(events) },
        );
    }

    /// Turns off the events that have just cost too much for what they tell.
    pub(super) fn charge_events(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId, traffic: &Traffic) {
        let channel = &mut self.channels[switch as usize];
        if cx.config.mode == Mode::Controller {
            return channel.charge_reports(cx, tracker, switch, traffic);
        }
        let events = &mut channel.events;
        events.has_removals |= traffic.removals > 0;
        events.overheard += traffic.on(Purpose::Routing).bytes();
        if events.overheard > OVERHEARING.0 && events.packet_ins_off == 0 {
            (events.packet_ins_off, events.overheard) = (LONGEST_PAUSE / 2, 0);
            self.choose_events(cx, switch);
        }
    }

    /// Chooses a switch's events for the round that is starting.
    pub(super) fn review_events(&mut self, cx: &mut Context, tracker: &Tracker, plan: &Scheduler, switch: SwitchId) {
        let events = &mut self.channels[switch as usize].events;
        let refill = OVERHEARING.1.max(tracker.dump_bytes(cx.network, switch) / 100);
        (events.overheard, events.packet_ins_off) =
            (events.overheard.saturating_sub(refill), events.packet_ins_off.saturating_sub(1));
        // Final counters are needed wherever a flow is read, and tasks may need them anywhere.
        let is_passed_by = || {
            cx.config.polls_flows() && !cx.config.clustered && !tracker.has_tasks() && plan.requests(switch).is_empty()
        };
        if events.repeats > 0 && !is_passed_by() {
            events.repeats = 0;
        }
        self.choose_events(cx, switch);
    }
}

impl Request {
    /// The requests for the flow monitors, unless every table is dumped every round anyway.
    ///
    /// Only adds are reported with their instructions. One command can change or delete many rules, and Open vSwitch
    /// aborts if it has to report a further rule after one that is too large for a message.
    pub(super) fn monitors(cx: &Context, switch: SwitchId) -> impl Iterator<Item = Self> + use<> {
        use cemon_openflow::FlowMonitor as Flags;
        // The controller hears of its own rules' ends anyway, and misses another's at the next poll.
        let removals = if cx.config.mode == Mode::Controller { 0 } else { Flags::REMOVED };
        // In 1.0 only the monitor shows the fields of the rules that are already there.
        let initial = if cx.network[switch].is_v10() && removals != 0 { Flags::INITIAL } else { 0 };
        let flags = [Flags::ADDED | Flags::INSTRUCTIONS, Flags::ADDED | Flags::MODIFIED | removals | initial];
        flags.map(Self::Monitor).into_iter().take(if cx.config.scheme == Scheme::PollAll { 0 } else { 2 })
    }
}
