//! The switch's connections to controllers: their bytes, their roles, and the events that each gets.

use cemon_core::Time;
use cemon_openflow::{
    AsyncConfig, ErrorMessage, FlowChange, FlowMonitor, FlowStats, FlowUpdate, Header, Hello, Message, Role,
    RoleChange, StatsReply, Version,
};

use super::Switch;

#[derive(Debug)]
pub(super) struct Connection {
    received: Vec<u8>,
    unsent: Vec<u8>,
    role: Role,
    pub(super) monitors: Vec<FlowMonitor>,
    /// The events that it has asked for. Without asking it gets all, unless it is a slave.
    pub(super) events: Option<AsyncConfig>,
}

impl Connection {
    fn send(&mut self, version: Version, xid: u32, message: &Message) {
        // A rule that the version cannot express goes unreported.
        message.encode(version, xid, &mut self.unsent).ok();
    }

    fn wants(&self, event: &Message) -> bool {
        let is_slave = self.role == Role::Slave;
        let wants = |masks: fn(AsyncConfig) -> [u32; 2]| {
            self.events.map_or(!is_slave, |it| masks(it)[usize::from(is_slave)] != 0)
        };
        match event {
            Message::PacketIn(_) => wants(|events| events.packet_in),
            Message::FlowRemoved(_) => wants(|events| events.flow_removed),
            _ => true,
        }
    }
}

pub(super) fn refusal(kind: u16, code: u16) -> ErrorMessage {
    ErrorMessage { kind, code, data: Vec::new() }
}

/// Each controller has a number. The public methods are for controller 0.
impl Switch {
    /// Opens a connection, in place of any other.
    pub fn connect(&mut self) {
        self.connect_to(0);
    }

    /// Takes the bytes that it has sent to its controller.
    pub fn take_unsent(&mut self) -> Vec<u8> {
        self.take_unsent_to(0)
    }

    pub(crate) fn connect_to(&mut self, controller: usize) {
        let (received, unsent) = Default::default();
        let mut connection = Connection { received, unsent, role: Role::Equal, monitors: Vec::new(), events: None };
        let hello = if self.version == Version::V1_0 { Hello::default() } else { Hello::offering(&[self.version]) };
        connection.send(self.version, 0, &Message::Hello(hello));
        self.connections.insert(controller, connection);
    }

    /// Closes a connection. The rules stay.
    pub(crate) fn disconnect_from(&mut self, controller: usize) {
        self.connections.remove(&controller);
    }

    pub(crate) fn take_unsent_to(&mut self, controller: usize) -> Vec<u8> {
        self.connections
            .get_mut(&controller)
            .map(|connection| std::mem::take(&mut connection.unsent))
            .unwrap_or_default()
    }

    pub(crate) fn receive(&mut self, now: Time, controller: usize, bytes: &[u8]) {
        let Some(connection) = self.connections.get_mut(&controller) else { return };
        let mut stream = std::mem::take(&mut connection.received);
        stream.extend_from_slice(bytes);
        let mut rest = &stream[..];
        self.serving = controller;
        while let Some((bytes, after)) =
            Header::peek(rest).and_then(|header| rest.split_at_checked(usize::from(header.length).max(Header::LEN)))
        {
            if let Ok((header, message)) = Message::decode(bytes) {
                self.handle(now, header.xid, message);
            }
            rest = after;
        }
        self.served().for_each(|connection| connection.received = rest.to_vec());
    }

    /// The connection whose message is being handled.
    pub(super) fn served(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.connections.get_mut(&self.serving).into_iter()
    }

    pub(super) fn is_slave(&self) -> bool {
        self.connections.get(&self.serving).is_some_and(|connection| connection.role == Role::Slave)
    }

    pub(super) fn reply(&mut self, xid: u32, message: &Message) {
        let version = self.version;
        self.served().for_each(|connection| connection.send(version, xid, message));
    }

    /// Sends an event to each controller that wants it.
    pub(super) fn announce(&mut self, event: &Message) {
        let listeners = self.connections.values_mut().filter(|connection| connection.wants(event));
        listeners.for_each(|connection| connection.send(self.version, 0, event));
    }

    /// Tells the flow monitors of a change. `xid` is that of the flow-mod, if the connection being served has sent it.
    pub(super) fn report(&mut self, change: FlowChange, rule: &FlowStats, xid: Option<u32>) {
        let flag = match change {
            FlowChange::Added => FlowMonitor::ADDED,
            FlowChange::Removed => FlowMonitor::REMOVED,
            _ => FlowMonitor::MODIFIED,
        };
        for (&controller, connection) in &mut self.connections {
            let flags =
                connection.monitors.iter().map(|it| it.flags).filter(|flags| flags & flag != 0).reduce(|a, b| a | b);
            let Some(flags) = flags else { continue };
            let instructions =
                if flags & FlowMonitor::INSTRUCTIONS != 0 { rule.instructions.clone() } else { [].into() };
            let own = xid.filter(|_| controller == self.serving);
            let update = own
                .map_or_else(|| FlowUpdate::Rule(change, FlowStats { instructions, ..rule.clone() }), FlowUpdate::Own);
            connection.send(
                self.version,
                0,
                &Message::StatsReply { body: StatsReply::Monitor(vec![update]), more: false },
            );
        }
    }

    /// Returns the answer to a role request.
    pub(super) fn change_role(&mut self, RoleChange { role, generation }: RoleChange) -> Message {
        if matches!(role, Role::Master | Role::Slave) {
            if self.generation > Some(generation) {
                return Message::Error(refusal(11, 0));
            }
            self.generation = Some(generation);
        }
        for (&controller, connection) in self.connections.iter_mut().filter(|_| role != Role::Unchanged) {
            if controller == self.serving {
                connection.role = role;
            } else if (role, connection.role) == (Role::Master, Role::Master) {
                connection.role = Role::Slave;
            }
        }
        let role = self.served().next().map_or(role, |connection| connection.role);
        Message::RoleReply(RoleChange { role, generation: self.generation.unwrap_or(u64::MAX) })
    }
}
