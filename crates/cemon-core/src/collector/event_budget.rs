//! Keeps an observer from costing more than dumping every table would.
//!
//! Events are worth their bytes only while they save more in polling. Each switch has an overdraft: what its events
//! have cost beyond that saving. When it grows too large, the flow monitor is cancelled and the switch is dumped every
//! round. If flow-removed messages alone cost too much, they are turned off too.

use cemon_openflow::{AsyncConfig, Message, Version};
use cemon_plan::Scheme;

use super::{Collector, Request};
use crate::base::{Mode, Purpose, SwitchId, Traffic};
use crate::network::Context;
use crate::tracker::Tracker;

/// The rounds for which a switch is dumped at first. It doubles each time that churn is still too high.
const PAUSE: u32 = 32;
const LONGEST_PAUSE: u32 = 512;
/// The bytes that packet-ins other than probes may cost before they are turned off for a while, and the least by which
/// that allowance is refilled each round.
const OVERHEARING: (u64, u64) = (16_384, 64);

#[derive(Debug, Default)]
pub(super) struct EventBudget {
    /// This round: a dump's bytes at its start, the bytes spent, and those of events among them.
    dump: u64,
    spent: u64,
    events: u64,
    overdraft: u64,
    /// Rounds left of dumping, and the length of the last such pause.
    paused: u32,
    last_pause: u32,
    calm_rounds: u32,
    removals_off: bool,
    overheard: u64,
    packet_ins_off: u32,
}

impl EventBudget {
    pub(super) fn is_dumping(&self) -> bool {
        self.paused > 0
    }

    fn balance(&self, dump: u64) -> u64 {
        let dump = dump.max(self.dump);
        (self.overdraft + self.spent.min(dump + self.events)).saturating_sub(dump + dump / 100)
    }
}

fn dump_bytes(tracker: &Tracker, switch: SwitchId) -> u64 {
    72 + tracker.size_of(switch).1
}

impl Collector {
    /// Tells the switch which events this connection wants. OpenFlow 1.0 has only Nicira's message for that, which is
    /// sent if probes are wanted.
    pub(super) fn choose_events(&self, cx: &mut Context, switch: SwitchId) {
        let budget = &self.channels[switch as usize].event_budget;
        let Some(version) =
            cx.network[switch].version.filter(|&version| version != Version::V1_0 || cx.config.overhears())
        else {
            return;
        };
        let controller = cx.config.mode == Mode::Controller;
        // Over a patch port, a probe comes back for the reason that it was a packet-out, which 1.4 tells apart.
        let (packets, removals) = match version {
            Version::V1_0 => (0b11, 0x07),
            Version::V1_3 => (0b11, 0x0f),
            _ => (0b11_1011, 0x3f),
        };
        let routes = controller && !cx.network[switch].is_fenced;
        let packets = if routes || cx.config.overhears() && budget.packet_ins_off == 0 { packets } else { 0 };
        let removals = if budget.removals_off { 0 } else { removals };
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

    /// Charges an observer's control traffic to a switch's budget, and turns off the events that cost too much.
    pub(crate) fn charge_traffic(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId, traffic: &Traffic) {
        let channel = &mut self.channels[switch as usize];
        let (budget, dump) = (&mut channel.event_budget, dump_bytes(tracker, switch));
        budget.spent += traffic.on(Purpose::Polling).bytes() + traffic.on(Purpose::Tracking).bytes();
        budget.events += traffic.events;
        budget.overheard += traffic.on(Purpose::Routing).bytes();
        let before = (budget.removals_off, budget.packet_ins_off > 0);
        if budget.overheard > OVERHEARING.0 && budget.packet_ins_off == 0 {
            (budget.packet_ins_off, budget.overheard) = (LONGEST_PAUSE / 2, 0);
        }
        if budget.balance(dump) > dump.max(budget.dump) / 3 + 256 {
            // The round counts as having cost a dump already, so all further events in it add to the overdraft.
            (budget.overdraft, budget.spent, budget.events) = (0, dump.max(budget.dump), 0);
            budget.removals_off = budget.is_dumping() || !channel.monitored;
            if !budget.is_dumping() {
                budget.last_pause = if budget.calm_rounds > PAUSE {
                    PAUSE
                } else {
                    (budget.last_pause * 2).clamp(PAUSE, LONGEST_PAUSE)
                };
                (budget.paused, budget.calm_rounds) = (budget.last_pause, 0);
                tracing::info!(switch = %cx.network[switch].dpid, "following its rules costs more than dumping them, so it is dumped for {} rounds", budget.paused);
            }
            if std::mem::take(&mut channel.monitored) {
                for id in super::request::MONITORS {
                    cx.send(switch, Purpose::Tracking, Message::CancelMonitor(id));
                }
            }
        }
        if before != (budget.removals_off, budget.packet_ins_off > 0) {
            self.choose_events(cx, switch);
        }
    }

    /// Carries a switch's overdraft into the next round, and turns events back on if their pause is over.
    pub(super) fn roll_over_budget(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let (budget, dump) = (&mut channel.event_budget, dump_bytes(tracker, switch));
        (budget.overdraft, budget.dump, budget.spent, budget.events) = (budget.balance(dump), dump, 0, 0);
        budget.overheard = budget.overheard.saturating_sub(OVERHEARING.1.max(dump / 100));
        let (resumes, hears) = (budget.paused == 1, budget.packet_ins_off == 1);
        (budget.paused, budget.packet_ins_off) =
            (budget.paused.saturating_sub(1), budget.packet_ins_off.saturating_sub(1));
        budget.calm_rounds += u32::from(!budget.is_dumping());
        if resumes {
            budget.removals_off = false;
            channel.sweep.bring_forward(cx.now);
            Request::monitors(cx, switch).for_each(|request| channel.push(cx.now, request));
        }
        if resumes || hears {
            self.choose_events(cx, switch);
        }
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
