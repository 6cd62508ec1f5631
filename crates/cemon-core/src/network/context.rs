//! What the engine lends to its parts for one call.

use std::collections::VecDeque;
use std::fmt;

use cemon_openflow::{Message, PortStats};

use super::{Network, Notice};
use crate::base::{Config, ConnectionId, Fault, Faults, Poll, Purpose, SwitchId, Time};

#[derive(Debug)]
pub(crate) enum Outgoing {
    Send { connection: ConnectionId, xid: u32, message: Message },
    Close(ConnectionId),
}

/// What the parts have left for the engine: messages to send, faults to count, and notices for the network.
#[derive(Debug, Default)]
struct Outbox {
    messages: VecDeque<Outgoing>,
    last_xid: u32,
    faults: Faults,
    faults_by_switch: Vec<Faults>,
    notices: Vec<Notice>,
}

/// The time, the configuration and the network, which a part only reads, and an outbox.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) config: &'a Config,
    pub(crate) network: &'a Network,
    outbox: &'a mut Outbox,
}

impl Context<'_> {
    /// Queues a message and returns its transaction id, or `None` if the switch is not connected.
    pub(crate) fn send(&mut self, switch: SwitchId, purpose: Purpose, message: Message) -> Option<u32> {
        let is_barred = self.network[switch].is_fenced && matches!(purpose, Purpose::Routing | Purpose::Discovery);
        let connection = self.network[switch].connection.filter(|_| !is_barred)?;
        self.outbox.last_xid = self.outbox.last_xid.wrapping_add(1);
        let xid = purpose.xid(self.outbox.last_xid);
        self.outbox.messages.push_back(Outgoing::Send { connection, xid, message });
        Some(xid)
    }

    /// Counts a fault. It is logged the 1st, 10th, 100th... time on each switch, so a flood cannot fill the log.
    pub(crate) fn fault(&mut self, switch: SwitchId, fault: Fault, detail: impl fmt::Display) {
        self.outbox.faults.add(fault);
        self.outbox.faults_by_switch.resize_with(self.network.switches.len(), Faults::default);
        let count = self.outbox.faults_by_switch[switch as usize].add(fault);
        if 10u64.pow(count.ilog10()) == count {
            tracing::warn!(switch = %self.network[switch].dpid, fault = %fault.name(), count, "{detail}");
        }
    }

    /// Reports something about the network. The network shows it once the part has returned to the engine.
    pub(crate) fn notify(&mut self, notice: Notice) {
        self.outbox.notices.push(notice);
    }

    /// Whether the rounds leave some flows out because a cache stands for them.
    pub(crate) fn leaves_rules_to_cache(&self) -> bool {
        self.config.poll == Poll::Auto && self.network.has_cache
    }
}

/// Owns what a [`Context`] lends. Only the engine has one.
#[derive(Debug, Default)]
pub(crate) struct Environment {
    pub(crate) now: Time,
    pub(crate) config: Config,
    pub(crate) network: Network,
    outbox: Outbox,
}

impl Environment {
    pub(crate) fn new(config: Config) -> Self {
        let mut network = Network::default();
        network.configure(&config);
        Self { config, network, ..Self::default() }
    }

    pub(crate) fn context(&mut self) -> Context<'_> {
        Context { now: self.now, config: &self.config, network: &self.network, outbox: &mut self.outbox }
    }

    /// Changes the network by the notices that the parts have left, in their order.
    pub(crate) fn apply_notices(&mut self) {
        for notice in self.outbox.notices.drain(..) {
            self.network.apply(self.now, &self.config, notice);
        }
    }

    /// Takes a port's counters as they were at `read`.
    pub(crate) fn count_port(&mut self, read: Time, switch: SwitchId, stats: PortStats) {
        let port = stats.port;
        if self.network.port_counters(read, switch, stats, self.config.interval) {
            self.context().fault(
                switch,
                Fault::CounterFell,
                format_args!("a counter of port {port} fell, or cannot be true"),
            );
        }
    }

    /// Queues a message for a connection that leads to no switch yet.
    pub(crate) fn send(&mut self, connection: ConnectionId, message: Message) {
        self.outbox.messages.push_back(Outgoing::Send { connection, xid: Purpose::Session.xid(0), message });
    }

    pub(crate) fn close(&mut self, connection: ConnectionId) {
        self.outbox.messages.push_back(Outgoing::Close(connection));
    }

    /// Counts a fault that belongs to no known switch.
    pub(crate) fn count_fault(&mut self, fault: Fault) {
        self.outbox.faults.add(fault);
    }

    pub(crate) fn next_outgoing(&mut self) -> Option<Outgoing> {
        self.outbox.messages.pop_front()
    }

    /// How often each fault has happened, on all switches together.
    pub(crate) fn faults(&self) -> impl Iterator<Item = (Fault, u64)> {
        self.outbox.faults.iter()
    }

    /// The faults that one switch has shown, and how often.
    pub(crate) fn faults_of(&self, switch: SwitchId) -> impl Iterator<Item = (Fault, u64)> {
        let faults = self.outbox.faults_by_switch.get(switch as usize);
        faults.into_iter().flat_map(Faults::iter).filter(|&(_, count)| count > 0)
    }
}
