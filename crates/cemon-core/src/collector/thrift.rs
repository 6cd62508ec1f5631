//! Keeps an observer from costing more than dumping every table would.
//!
//! Events are worth their bytes only while they save more in polling. Each switch has an account
//! of what its events have cost beyond that. When it is overdrawn the flow monitor is cancelled and
//! the switch is dumped every round; if flow-removed messages alone overdraw it, they are turned off too.

use cemon_openflow::{AsyncConfig, Message, Version};
use cemon_plan::Scheme;

use super::{Ask, Collector};
use crate::engine::Parts;
use crate::{Mode, Purpose, SwitchId, Traffic};

/// The rounds for which a switch is dumped at first. It doubles each time that churn is still too high.
const PAUSE: u32 = 32;
const LONGEST_PAUSE: u32 = 512;
/// Packet-ins that are no probes may cost this much before they are turned off for a while, and this much each round.
const OVERHEARING: (u64, u64) = (16_384, 64);

#[derive(Debug, Default)]
pub(super) struct Thrift {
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
    deaf: u32,
}

impl Thrift {
    pub(super) fn is_dumping(&self) -> bool {
        self.paused > 0
    }

    fn balance(&self, dump: u64) -> u64 {
        let dump = dump.max(self.dump);
        (self.overdraft + self.spent.min(dump + self.events)).saturating_sub(dump + dump / 100)
    }
}

fn dump_bytes(parts: &Parts, switch: SwitchId) -> u64 {
    72 + parts.tracker.size_of(switch).1
}

impl Collector {
    /// Tells the switch which events this connection wants. 1.0 has no way to.
    pub(super) fn choose_events(&self, parts: &mut Parts, switch: SwitchId) {
        let thrift = &self.channels[switch as usize].thrift;
        let Some(version) = parts.network[switch].version.filter(|&version| version != Version::V1_0) else { return };
        let controller = parts.config.mode == Mode::Controller;
        let (packets, removals) = if version == Version::V1_3 { (0b11, 0x0f) } else { (0b11011, 0x3f) };
        let routes = controller && !parts.network[switch].is_fenced;
        let packets = if routes || parts.config.overhears() && thrift.deaf == 0 { packets } else { 0 };
        let removals = if thrift.removals_off { 0 } else { removals };
        let events = AsyncConfig {
            packet_in: [packets, if controller { 0 } else { packets }],
            port_status: [0b111; 2],
            flow_removed: [removals; 2],
        };
        parts.network.send(switch, Purpose::Session, Message::SetAsync(events));
    }

    /// Books an observer's traffic with a switch.
    pub(crate) fn spent(&mut self, parts: &mut Parts, switch: SwitchId, traffic: &Traffic) {
        let channel = &mut self.channels[switch as usize];
        let (thrift, dump) = (&mut channel.thrift, dump_bytes(parts, switch));
        thrift.spent += traffic.on(Purpose::Polling).bytes() + traffic.on(Purpose::Tracking).bytes();
        thrift.events += traffic.events;
        thrift.overheard += traffic.on(Purpose::Routing).bytes();
        let before = (thrift.removals_off, thrift.deaf > 0);
        if thrift.overheard > OVERHEARING.0 && thrift.deaf == 0 {
            (thrift.deaf, thrift.overheard) = (LONGEST_PAUSE / 2, 0);
        }
        if thrift.balance(dump) > dump.max(thrift.dump) / 3 + 256 {
            // What comes in the rest of this round is all beyond a dump.
            (thrift.overdraft, thrift.spent, thrift.events) = (0, dump.max(thrift.dump), 0);
            thrift.removals_off = thrift.is_dumping() || !channel.monitored;
            if !thrift.is_dumping() {
                thrift.last_pause = if thrift.calm_rounds > PAUSE {
                    PAUSE
                } else {
                    (thrift.last_pause * 2).clamp(PAUSE, LONGEST_PAUSE)
                };
                (thrift.paused, thrift.calm_rounds) = (thrift.last_pause, 0);
                tracing::info!(switch = %parts.network[switch].dpid, "following its rules costs more than dumping them, so it is dumped for {} rounds", thrift.paused);
            }
            if std::mem::take(&mut channel.monitored) {
                parts.network.send(switch, Purpose::Tracking, Message::CancelMonitor(super::ask::MONITOR));
            }
        }
        if before != (thrift.removals_off, thrift.deaf > 0) {
            self.choose_events(parts, switch);
        }
    }

    /// Closes a switch's account for the round.
    pub(super) fn settle_account(&mut self, parts: &mut Parts, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let (thrift, dump) = (&mut channel.thrift, dump_bytes(parts, switch));
        (thrift.overdraft, thrift.dump, thrift.spent, thrift.events) = (thrift.balance(dump), dump, 0, 0);
        thrift.overheard = thrift.overheard.saturating_sub(OVERHEARING.1.max(dump / 100));
        let (resumes, hears) = (thrift.paused == 1, thrift.deaf == 1);
        (thrift.paused, thrift.deaf) = (thrift.paused.saturating_sub(1), thrift.deaf.saturating_sub(1));
        thrift.calm_rounds += u32::from(!thrift.is_dumping());
        if resumes {
            thrift.removals_off = false;
            channel.sweep.bring_forward(parts.now);
            Ask::monitor(parts, switch).into_iter().for_each(|ask| channel.push(parts.now, ask));
        }
        if resumes || hears {
            self.choose_events(parts, switch);
        }
    }
}

impl Ask {
    /// The request for the flow monitor, unless every table is dumped every round anyway.
    pub(super) fn monitor(parts: &Parts, switch: SwitchId) -> Option<Self> {
        use cemon_openflow::FlowMonitor as Flags;
        // The controller hears of its own rules' ends anyway, and misses another's at the next poll.
        let removals = if parts.config.mode == Mode::Controller { 0 } else { Flags::REMOVED };
        // In 1.0 only the monitor shows the fields of the rules that are already there.
        let initial = if parts.network[switch].is_v10() && removals != 0 { Flags::INITIAL } else { 0 };
        (parts.config.scheme != Scheme::PollAll)
            .then_some(Self::Monitor(Flags::ADDED | Flags::MODIFIED | Flags::INSTRUCTIONS | removals | initial))
    }
}
