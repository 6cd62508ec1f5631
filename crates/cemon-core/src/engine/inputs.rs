//! Hands what comes from a connection to the part that it is for.

use std::time::Duration;

use cemon_openflow::{Features, Message, Version};

use crate::network::{Place, probe};
use crate::{Fault, Input, Mode, Purpose, SwitchId, Time};

use super::{ConnectionId, Engine, Output, Parts};

impl Engine {
    /// Takes an input that arrived at `now`.
    pub fn handle(&mut self, now: Time, connection: ConnectionId, input: Input) {
        self.advance(now);
        match (input, self.parts.network.by_connection.get(&connection).copied()) {
            (Input::Spent(traffic), switch) => {
                let hops = switch.map_or(1, |switch| u64::from(self.parts.network[switch].own_distance()));
                self.scheduler.wire.polling += traffic.on(Purpose::Polling).bytes() * hops;
                self.scheduler.wire.tracking += traffic.on(Purpose::Tracking).bytes() * hops;
                self.control_traffic += &traffic;
                if let (Some(switch), None) = (switch, &self.router) {
                    self.collector.spent(&mut self.parts, switch, &traffic);
                }
            }
            (Input::Attached(version, features), None) => self.attach(connection, version, features),
            (Input::Message(xid, message), Some(switch)) => self.message(switch, xid, message),
            (Input::Undecodable(xid, error), Some(switch)) => {
                self.collector.garbled(&mut self.parts, switch, xid, error)
            }
            (Input::Shed(count), Some(switch)) => {
                (0..count).for_each(|_| {
                    self.parts.network.fault(
                        switch,
                        Fault::PacketDropped,
                        "packet-ins come faster than they are handled",
                    )
                });
            }
            (Input::Detached, Some(switch)) => {
                tracing::info!(switch = %self.parts.network[switch].dpid, "disconnected");
                self.connect(switch, None);
            }
            _ => {}
        }
        self.settle();
    }

    fn attach(&mut self, connection: ConnectionId, version: Version, features: Features) {
        let Parts { now, config, network, .. } = &mut self.parts;
        let now = *now;
        if features.auxiliary != 0 {
            return network.outputs.push_back(Output::Close(connection));
        }
        if network.find(features.dpid).is_none() && network.switches.len() >= config.limits.switches {
            tracing::warn!(switch = %features.dpid, "refused: the limit of {} switches is reached", config.limits.switches);
            network.faults.add(Fault::Limit);
            return network.outputs.push_back(Output::Close(connection));
        }
        let switch = network.register(features.dpid);
        network.outputs.extend(network[switch].connection.map(Output::Close));
        network[switch].version = Some(version);
        if version != Version::V1_0 && std::mem::take(&mut network[switch].hides_fields) {
            network.groups_version += 1;
        }
        tracing::info!(switch = %features.dpid, "connected with OpenFlow {version}");
        if config.mode == Mode::Observer && version == Version::V1_0 {
            tracing::warn!(
                switch = %features.dpid,
                "OpenFlow 1.0 hides some match fields and final counters, and on Open vSwitch any 1.0 connection \
                 sends table misses to the controller instead of dropping them; enable 1.3 on this switch if you can"
            );
        }
        self.connect(switch, Some(connection));
        if version == Version::V1_0 {
            features.ports.into_iter().for_each(|port| self.parts.network.list_port(now, switch, port));
            self.parts.network.port_list_done(switch, now);
        }
    }

    fn connect(&mut self, switch: SwitchId, connection: Option<ConnectionId>) {
        let network = &mut self.parts.network;
        if let Some(old) = std::mem::replace(&mut network[switch].connection, connection) {
            network.by_connection.remove(&old);
        }
        network.by_connection.extend(connection.map(|connection| (connection, switch)));
        (network[switch].since, network[switch].stale, network.changed) = (self.parts.now, false, true);
        network[switch].ports_known &= connection.is_none();
        network[switch].rules_known = false;
        network[switch].is_fenced = self.parts.config.clustered && self.router.is_some();
        self.collector.reset(&mut self.parts, switch);
        self.claim(switch);
        if self.parts.config.clustered && self.parts.network[switch].share.is_none() {
            self.assign();
        }
        if let Some(router) = &mut self.router {
            router.reset(switch);
        }
    }

    fn message(&mut self, switch: SwitchId, xid: u32, message: Message) {
        match &message {
            Message::RoleReply(change) => return self.role_reply(switch, *change),
            Message::Error(error) if self.role_refused(switch, error) => return,
            _ => {}
        }
        let parts = &mut self.parts;
        match (message, &mut self.router) {
            (Message::StatsReply { body, more }, _) => self.collector.reply(parts, switch, xid, body, more),
            (Message::FlowRemoved(removed), _) => {
                let channel = self.collector.channel_mut(switch);
                if parts.tracker.removed(
                    parts.now,
                    &parts.config,
                    &mut parts.network,
                    switch,
                    &removed,
                    channel.monitored,
                ) {
                    channel.sweep.hasten(parts.now, Duration::ZERO);
                }
            }
            (Message::FeaturesReply(features), _) => {
                features.ports.into_iter().for_each(|port| parts.network.list_port(parts.now, switch, port));
                self.collector.answered(parts, switch, xid);
            }
            (Message::PacketIn(packet), None) if probe::is_lldp(&packet.data) && parts.config.overhears() => {
                self.overheard.hear(parts.now, &parts.network, Place { switch, port: packet.in_port }, &packet.data);
            }
            (Message::PortStatus(status), _) => parts.network.port_status(parts.now, switch, status),
            (Message::PacketIn(packet), Some(router)) => router.packet_in(parts, switch, packet),
            (Message::BarrierReply, Some(router)) => router.barrier_reply(parts, switch, xid),
            (Message::GetConfigReply { flags, .. }, Some(_)) => {
                // The flags are the whole switch's, so they are given back as they are.
                parts.network.send(switch, Purpose::Session, Message::SetConfig { flags, miss_send_len: u16::MAX });
                self.collector.answered(parts, switch, xid);
            }
            (Message::Error(error), Some(router)) if Purpose::of_xid(xid) == Purpose::Routing => {
                router.refused(parts, switch, xid, &error)
            }
            (Message::Error(error), _) => self.collector.refused(parts, switch, xid, &error),
            _ => {}
        }
    }
}
