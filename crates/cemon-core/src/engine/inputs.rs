//! Hands what comes from a connection to the part that it is for.

use cemon_openflow::{Features, Message, StatsReply, Version};

use super::Engine;
use crate::base::{ConnectionId, Fault, Mode, Purpose, SwitchId, Time, Traffic, is_lldp};
use crate::cluster::Roles;
use crate::network::Place;
use crate::session::Input;

impl Engine {
    /// Takes an input that arrived at `now`.
    pub fn handle(&mut self, now: Time, connection: ConnectionId, input: Input) {
        self.advance(now);
        match (input, self.env.network.switch_on(connection)) {
            (Input::Spent(traffic), switch) => self.spent(switch, &traffic),
            (Input::Attached(version, features), None) => self.attach(connection, version, features),
            (Input::Message(xid, message), Some(switch)) => self.message(switch, xid, message),
            (Input::Entries(xid, entries), Some(switch)) => {
                self.collector.entries(&mut self.env.context(), &mut self.tracker, switch, xid, &entries);
                self.join_while_starting();
            }
            (Input::Undecodable(xid, error), Some(switch)) => {
                self.collector.garbled(&mut self.env.context(), switch, xid, error)
            }
            (Input::Shed(count), Some(switch)) => {
                let detail = "packet-ins come faster than they are handled";
                (0..count).for_each(|_| self.env.context().fault(switch, Fault::PacketDropped, detail));
            }
            (Input::Detached, Some(switch)) => {
                tracing::info!(switch = %self.env.network[switch].dpid, "disconnected");
                self.connect(switch, None);
                self.settle_contests();
            }
            (Input::Message(_, message), None) => self.hear_contender(connection, &message),
            (Input::Detached, None) => self.contests.withdraw(connection),
            _ => {}
        }
        self.deliver();
    }

    fn spent(&mut self, switch: Option<SwitchId>, traffic: &Traffic) {
        let hops = switch.map_or(1, |switch| u64::from(self.env.network[switch].own_distance()));
        self.scheduler.wire.polling += traffic.on(Purpose::Polling).bytes() * hops;
        self.scheduler.wire.tracking += traffic.on(Purpose::Tracking).bytes() * hops;
        self.control_traffic += traffic;
        if let Some(switch) = switch {
            self.collector.charge_traffic(&mut self.env.context(), &self.tracker, switch, traffic);
        }
    }

    fn attach(&mut self, connection: ConnectionId, version: Version, features: Features) {
        let (config, network) = (&self.env.config, &mut self.env.network);
        if features.auxiliary != 0 {
            return self.env.close(connection);
        }
        if network.find(features.dpid).is_none() && network.switches.len() >= config.limits.switches {
            tracing::warn!(switch = %features.dpid, "refused: the limit of {} switches is reached", config.limits.switches);
            self.env.count_fault(Fault::Limit);
            return self.env.close(connection);
        }
        let switch = network.register(features.dpid);
        match network[switch].connection {
            Some(_) => self.contest(switch, connection, version, features),
            None => self.take_connection(switch, connection, version, features),
        }
    }

    pub(super) fn take_connection(
        &mut self,
        switch: SwitchId,
        connection: ConnectionId,
        version: Version,
        features: Features,
    ) {
        let (config, network) = (&self.env.config, &mut self.env.network);
        network.set_version(switch, version);
        tracing::info!(switch = %features.dpid, "connected with OpenFlow {version}");
        if config.mode == Mode::Observer && version == Version::V1_0 {
            tracing::warn!(
                switch = %features.dpid,
                "OpenFlow 1.0 hides some match fields and final counters, and on Open vSwitch any 1.0 connection \
                 sends table misses to the controller instead of dropping them; enable 1.3 on this switch if you can"
            );
        }
        network[switch].connection.into_iter().for_each(|old| self.env.close(old));
        self.connect(switch, Some(connection));
        if version == Version::V1_0 {
            features.ports.into_iter().for_each(|port| self.env.network.list_port(self.env.now, switch, port));
            self.env.network.port_list_done(switch, self.env.now);
        }
    }

    fn connect(&mut self, switch: SwitchId, connection: Option<ConnectionId>) {
        let is_clustered = self.env.config.clustered;
        self.env.network.connect(self.env.now, switch, connection, is_clustered && self.router.is_some());
        self.collector.reset(&mut self.env.context(), &self.tracker, switch);
        self.request_role(switch);
        if is_clustered && self.env.network[switch].share.is_none() {
            self.assign_shares();
        }
        if let Some(router) = &mut self.router {
            router.reset(switch);
        }
    }

    fn message(&mut self, switch: SwitchId, xid: u32, message: Message) {
        let (now, network) = (self.env.now, &mut self.env.network);
        match message {
            Message::RoleReply(change) => return self.role_reply(switch, change),
            Message::Error(error) if self.env.config.clustered && Roles::is_about_roles(&error) => {
                return self.role_refused(switch, &error);
            }
            Message::PortStatus(status) => return network.port_status(now, switch, status),
            Message::FeaturesReply(ref features) => {
                features.ports.iter().for_each(|port| network.list_port(now, switch, port.clone()));
                self.defend(switch, xid);
            }
            Message::StatsReply { ref body, .. } => self.take_network_stats(switch, body),
            _ => {}
        }
        let (cx, tracker) = (&mut self.env.context(), &mut self.tracker);
        match (message, &mut self.router) {
            (Message::StatsReply { body, more }, _) => self.collector.reply(cx, tracker, switch, xid, body, more),
            (Message::FlowRemoved(removed), _) => self.collector.removed(cx, tracker, switch, &removed),
            (Message::FeaturesReply(_), _) => self.collector.answered(cx, tracker, switch, xid),
            (Message::PacketIn(packet), None) if is_lldp(&packet.data) && cx.config.overhears() => {
                self.overheard.hear(now, cx.network, Place { switch, port: packet.in_port }, &packet.data);
            }
            (Message::PacketIn(packet), Some(router)) => router.packet_in(cx, tracker, switch, packet),
            (Message::BarrierReply, Some(router)) => router.barrier_reply(cx, tracker, switch, xid),
            (Message::GetConfigReply { flags, .. }, Some(_)) => {
                // The flags apply to the whole switch, so they are sent back unchanged.
                cx.send(switch, Purpose::Session, Message::SetConfig { flags, miss_send_len: u16::MAX });
                self.collector.answered(cx, tracker, switch, xid);
            }
            (Message::Error(error), Some(router)) if Purpose::of_xid(xid) == Purpose::Routing => {
                router.refused(cx, tracker, switch, xid, &error)
            }
            (Message::Error(error), _) => self.collector.refused(cx, tracker, switch, xid, &error),
            _ => {}
        }
    }

    /// Takes what a reply says about ports, groups, meters or the switch itself.
    fn take_network_stats(&mut self, switch: SwitchId, body: &StatsReply) {
        let (now, network) = (self.env.now, &mut self.env.network);
        match body {
            StatsReply::Ports(ports) => {
                network.note_uptime(now, switch, ports);
                for port in ports {
                    self.shared.share_port(&self.env.context(), switch, port);
                    self.env.count_port(now, switch, port.clone());
                }
            }
            StatsReply::PortList(ports) => ports.iter().for_each(|port| network.list_port(now, switch, port.clone())),
            StatsReply::Groups(groups) => network.count_groups(now, switch, groups),
            StatsReply::Meters(meters) => network.count_meters(now, switch, meters),
            StatsReply::Description(description) => {
                self.tracker.set_refreshes_often(switch, network.set_description(switch, description.clone()));
            }
            _ => {}
        }
    }
}
