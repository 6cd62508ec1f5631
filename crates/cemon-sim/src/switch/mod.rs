//! An emulated switch. It follows the OpenFlow specification, and Open vSwitch where that leaves a choice.

mod connections;
mod control;
mod pipeline;
mod table;
mod wrong_replies;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cemon_core::Time;
use cemon_openflow::{
    Action, Dpid, FlowChange, FlowCommand, FlowFilter, FlowMod, FlowRemoved, FlowStats, Message, Port, PortChange,
    PortNo, PortStats, PortStatus, RemovedReason, Version,
};

use self::table::{Rule, Tables};
pub use self::wrong_replies::WrongReply;
use crate::packet::Frame;

/// A switch with its connections to controllers.
#[derive(Debug)]
pub struct Switch {
    dpid: Dpid,
    version: Version,
    /// The most rules that it holds.
    pub capacity: usize,
    /// Whether it has a flow monitor.
    pub has_monitor: bool,
    /// The share of IP packets that it loses, after counting them.
    pub loss: f64,
    /// How often the counters that it reports for its rules are brought up to date; zero for at once.
    pub lag: Duration,
    /// The buckets of its groups. Each bucket gets a copy of the packet.
    pub groups: BTreeMap<u32, Vec<Vec<Action>>>,
    /// What it sends to its controllers is held back until this time.
    pub stalled_until: Time,
    /// What is wrong with its next replies about rules.
    pub wrong_replies: VecDeque<WrongReply>,
    tables: Tables,
    /// The processor time that Open vSwitch would have taken for its requests for rules.
    work: Duration,
    ports: BTreeMap<PortNo, (Port, PortStats)>,
    connections: BTreeMap<usize, connections::Connection>,
    /// The controller whose message is being handled.
    serving: usize,
    /// The highest generation that a role request has named.
    generation: Option<u64>,
    /// Frames that it has sent out of its ports, for the network to carry.
    pub(crate) emitted: Vec<(PortNo, Frame)>,
}

impl Switch {
    pub(crate) fn new(dpid: Dpid, version: Version) -> Self {
        let (tables, ports, emitted) = Default::default();
        Self {
            dpid,
            version,
            capacity: usize::MAX,
            has_monitor: true,
            loss: 0.0,
            lag: Duration::ZERO,
            work: Duration::ZERO,
            groups: BTreeMap::new(),
            tables,
            ports,
            connections: BTreeMap::new(),
            serving: 0,
            generation: None,
            stalled_until: Time::ZERO,
            wrong_replies: VecDeque::new(),
            emitted,
        }
    }

    /// Its datapath id.
    pub fn dpid(&self) -> Dpid {
        self.dpid
    }

    /// The processor time that Open vSwitch would have taken so far for the same requests for rules.
    pub fn work(&self) -> Duration {
        self.work
    }

    /// Its rules with their counters.
    pub fn rules(&self) -> impl Iterator<Item = &FlowStats> {
        self.tables.rules.iter().map(|(_, rule)| &rule.entry)
    }

    pub(crate) fn add_port(&mut self, number: PortNo) {
        let [.., a, b] = self.dpid.0.to_be_bytes();
        let [.., c, d] = number.0.to_be_bytes();
        let port = Port { number, address: [6, 0, a, b, c, d], name: format!("eth{number}"), ..Port::default() };
        let zero = Some(0);
        let counters = PortStats {
            port: number,
            rx_packets: zero,
            tx_packets: zero,
            rx_bytes: zero,
            tx_bytes: zero,
            ..PortStats::default()
        };
        self.ports.insert(number, (port, counters));
    }

    pub(crate) fn set_port(&mut self, number: PortNo, up: bool) {
        if let Some((port, _)) = self.ports.get_mut(&number) {
            port.state = u32::from(!up);
            let status = PortStatus { change: PortChange::Modified, port: port.clone() };
            self.announce(&Message::PortStatus(status));
        }
    }

    /// Changes its rules as another program would. Returns `false` if there is no room.
    pub fn change(&mut self, now: Time, change: FlowMod) -> bool {
        self.apply(now, change, None)
    }

    /// `xid` is that of the flow-mod, if it came over the connection.
    fn apply(&mut self, now: Time, change: FlowMod, xid: Option<u32>) -> bool {
        let same = self.tables.find(change.table, change.priority, &change.matching);
        if change.command == FlowCommand::Add {
            if same.is_none() && self.tables.rules.len() >= self.capacity {
                return false;
            }
            let old = same.map(|slot| self.tables.remove(slot).entry);
            let kept = old.filter(|_| self.version != Version::V1_0 && change.flags & FlowMod::RESET_COUNTS == 0);
            let (packets, bytes) = kept.map_or((Some(0), Some(0)), |old| (old.packets, old.bytes));
            let FlowMod { table, priority, matching, cookie, idle_timeout, hard_timeout, flags, instructions, .. } =
                change;
            let entry = FlowStats {
                table,
                priority,
                matching,
                cookie,
                idle_timeout,
                hard_timeout,
                flags,
                duration: None,
                packets,
                bytes,
                instructions: instructions.into(),
            };
            self.report(FlowChange::Added, &entry, xid);
            self.tables.insert(Rule { entry, added: now, used: now, unpublished: (0, 0) });
            return true;
        }
        let table = Some(change.table).filter(|&table| table != u8::MAX);
        let filter = FlowFilter {
            table,
            out_port: None,
            cookie: change.cookie,
            cookie_mask: change.cookie_mask,
            matching: change.matching,
        };
        let mut slots: Vec<usize> = match change.command {
            FlowCommand::ModifyStrict | FlowCommand::DeleteStrict => same.into_iter().collect(),
            _ => self.tables.rules.iter().map(|(slot, _)| slot).collect(),
        };
        slots.retain(|&slot| filter.selects(&self.tables.rules[slot].entry));
        for slot in slots {
            if matches!(change.command, FlowCommand::Delete | FlowCommand::DeleteStrict) {
                self.remove(now, slot, RemovedReason::Deleted, xid);
            } else {
                self.tables.rules[slot].entry.instructions = change.instructions[..].into();
                self.report(FlowChange::Modified, &self.tables.rules[slot].entry.clone(), xid);
            }
        }
        true
    }

    /// When the counters of its rules were last brought up to date. Switches do not do that in step.
    fn refreshed(&self, now: Time) -> Time {
        let (lag, time) = (self.lag.as_nanos() as u64, (now - Time::ZERO).as_nanos() as u64);
        let phase = lag / 16 * (self.dpid.0 * 7 % 16);
        (time + phase)
            .checked_rem(lag)
            .map_or(Time::NEVER, |age| Time::ZERO + Duration::from_nanos(time.saturating_sub(age)))
    }

    fn remove(&mut self, now: Time, slot: usize, reason: RemovedReason, xid: Option<u32>) {
        let rule = self.tables.remove(slot).stats(now, Time::NEVER);
        self.report(FlowChange::Removed, &rule, xid);
        if rule.flags & FlowMod::SEND_FLOW_REMOVED != 0 {
            self.announce(&Message::FlowRemoved(FlowRemoved { reason, rule }));
        }
    }

    pub(crate) fn expire(&mut self, now: Time) {
        let passed = |since: Time, timeout: u16| timeout > 0 && now - since >= Duration::from_secs(timeout.into());
        let reason = |rule: &Rule| match passed(rule.added, rule.entry.hard_timeout) {
            true => Some(RemovedReason::HardTimeout),
            false => passed(rule.used, rule.entry.idle_timeout).then_some(RemovedReason::IdleTimeout),
        };
        let expired: Vec<_> = self.tables.rules.iter().filter_map(|(slot, rule)| Some((slot, reason(rule)?))).collect();
        expired.into_iter().for_each(|(slot, reason)| self.remove(now, slot, reason, None));
    }
}
