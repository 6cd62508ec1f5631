//! The switch's side of the connection.

use std::time::Duration;

use cemon_core::Time;
use cemon_openflow::{
    Action, Aggregate, AsyncConfig, Description, ErrorMessage, Features, FlowFilter, FlowStats, Header, Hello, Message,
    PortNo, StatsReply, StatsRequest, Version,
};

use cemon_plan::Work;

use super::Switch;
use crate::packet::Frame;

/// The entries' bytes in one part of a reply.
const PART: usize = 65_000;
/// The ports in one part.
const PORTS: usize = 500;

#[derive(Debug, Default)]
pub(super) struct Connection {
    received: Vec<u8>,
    unsent: Vec<u8>,
    /// The flags of its flow monitor.
    pub(super) monitor: u16,
    /// The events that it has asked for; without asking it gets all.
    events: Option<AsyncConfig>,
}

impl Switch {
    /// Opens a connection, in place of any other.
    pub fn connect(&mut self) {
        self.connection = Some(Connection::default());
        let hello = if self.version == Version::V1_0 { Hello::default() } else { Hello::offering(&[self.version]) };
        self.send(0, &Message::Hello(hello));
    }

    /// Closes the connection. The rules stay.
    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Takes the bytes that it has sent to its controller.
    pub fn take_unsent(&mut self) -> Vec<u8> {
        self.connection.as_mut().map(|connection| std::mem::take(&mut connection.unsent)).unwrap_or_default()
    }

    pub(super) fn send(&mut self, xid: u32, message: &Message) {
        let wanted = |events: AsyncConfig| match message {
            Message::PacketIn(_) => events.packet_in[0] != 0,
            Message::FlowRemoved(_) => events.flow_removed[0] != 0,
            _ => true,
        };
        if let Some(connection) = self.connection.as_mut().filter(|connection| connection.events.is_none_or(wanted)) {
            // A rule that the version cannot express goes unreported.
            message.encode(self.version, xid, &mut connection.unsent).ok();
        }
    }

    pub(crate) fn receive(&mut self, now: Time, bytes: &[u8]) {
        let Some(connection) = &mut self.connection else { return };
        let mut stream = std::mem::take(&mut connection.received);
        stream.extend_from_slice(bytes);
        let mut rest = &stream[..];
        while let Some((bytes, after)) =
            Header::peek(rest).and_then(|header| rest.split_at_checked(usize::from(header.length).max(Header::LEN)))
        {
            if let Ok((header, message)) = Message::decode(bytes) {
                self.handle(now, header.xid, message);
            }
            rest = after;
        }
        if let Some(connection) = &mut self.connection {
            connection.received = rest.to_vec();
        }
    }

    fn handle(&mut self, now: Time, xid: u32, message: Message) {
        let reply = match message {
            Message::EchoRequest(data) => Message::EchoReply(data),
            Message::BarrierRequest => Message::BarrierReply,
            Message::GetConfigRequest => Message::GetConfigReply { flags: 0, miss_send_len: u16::MAX },
            Message::FeaturesRequest => {
                let ports = self.ports.values().map(|(port, _)| port.clone()).collect();
                Message::FeaturesReply(Features { dpid: self.dpid, tables: 254, ports, ..Features::default() })
            }
            Message::CancelMonitor(_) => {
                return self.connection.iter_mut().for_each(|connection| connection.monitor = 0);
            }
            Message::SetAsync(events) => {
                return self.connection.iter_mut().for_each(|connection| connection.events = Some(events));
            }
            Message::StatsRequest(request) => return self.answer(now, xid, request),
            Message::FlowMod(change) => match self.apply(now, change, Some(xid)) {
                true => return,
                false => Message::Error(ErrorMessage::table_full(self.version)),
            },
            Message::PacketOut(out) => {
                let Some(mut frame) = Frame::parse(&out.data) else { return };
                return match out.actions[..] {
                    [Action::Output { port: PortNo::TABLE, .. }] => self.run_tables(now, out.in_port, frame),
                    _ => self.act(out.in_port, &out.actions, &mut frame),
                };
            }
            _ => return,
        };
        self.send(xid, &reply);
    }

    fn select<'a>(&'a self, now: Time, filter: &'a FlowFilter) -> impl Iterator<Item = FlowStats> {
        self.tables.select(filter).map(move |rule| rule.stats(now, self.refreshed(now)))
    }

    fn book_work(&mut self, request: &StatsRequest) {
        let Work { per_request, per_rule, per_entry, .. } = Work::OPEN_VSWITCH;
        let (filter, per_entry) = match request {
            StatsRequest::Flows(filter) => (filter, per_entry),
            StatsRequest::Aggregate(filter) => (filter, per_rule),
            _ => return,
        };
        let walked = if filter.cookie_mask == u64::MAX { 0 } else { self.tables.rules.len() as u64 };
        let entries = self.tables.select(filter).count() as u64;
        self.work += Duration::from_nanos(
            u64::from(per_request) + walked * u64::from(per_rule) + entries * u64::from(per_entry),
        );
    }

    /// Sends all but the last part of a reply about ports.
    fn last_part<T>(&mut self, xid: u32, mut ports: Vec<T>, reply: fn(Vec<T>) -> StatsReply) -> StatsReply {
        while ports.len() > PORTS {
            self.send(xid, &Message::StatsReply { body: reply(ports.drain(..PORTS).collect()), more: true });
        }
        reply(ports)
    }

    fn answer(&mut self, now: Time, xid: u32, request: StatsRequest) {
        self.book_work(&request);
        let body = match request {
            StatsRequest::Description => StatsReply::Description(Description {
                manufacturer: "CeMon".to_owned(),
                hardware: "Emulated switch".to_owned(),
                ..Description::default()
            }),
            StatsRequest::GroupList => {
                let group = |(&group, buckets): (&u32, &Vec<_>)| cemon_openflow::Group {
                    group,
                    kind: 0,
                    buckets: buckets.clone(),
                };
                StatsReply::GroupList(self.groups.iter().map(group).collect())
            }
            StatsRequest::PortList => {
                self.last_part(xid, self.ports.values().map(|(port, _)| port.clone()).collect(), StatsReply::PortList)
            }
            StatsRequest::Ports(wanted) => {
                let ports = self.ports.iter().filter(|(number, _)| wanted == PortNo::ANY || wanted == **number);
                self.last_part(xid, ports.map(|(_, (_, counters))| counters.clone()).collect(), StatsReply::Ports)
            }
            StatsRequest::Aggregate(filter) => {
                let add =
                    |(p, b, n), rule: FlowStats| (p + rule.packets.unwrap_or(0), b + rule.bytes.unwrap_or(0), n + 1);
                let (packets, bytes, rules) = self.select(now, &filter).fold((0, 0, 0), add);
                StatsReply::Aggregate(Aggregate { packets: Some(packets), bytes: Some(bytes), rules: Some(rules) })
            }
            StatsRequest::Flows(filter) => {
                let (mut part, mut len) = (Vec::new(), 0);
                for rule in self.select(now, &filter).collect::<Vec<_>>() {
                    let Some(more) = rule.encoded_len(self.version) else { continue };
                    if len + more > PART {
                        self.send(
                            xid,
                            &Message::StatsReply { body: StatsReply::Flows(std::mem::take(&mut part)), more: true },
                        );
                        len = 0;
                    }
                    len += more;
                    part.push(rule);
                }
                StatsReply::Flows(part)
            }
            StatsRequest::Monitor(monitor) if self.has_monitor => {
                self.connection.iter_mut().for_each(|connection| connection.monitor = monitor.flags);
                StatsReply::Monitor(Vec::new())
            }
            _ => {
                return self.send(xid, &Message::Error(ErrorMessage { kind: 1, code: 2, data: Vec::new() }));
            }
        };
        self.send(xid, &Message::StatsReply { body, more: false });
    }
}
