//! How the switch answers a controller's messages.

use std::time::Duration;

use cemon_core::Time;
use cemon_openflow::{
    Action, Aggregate, AsyncConfig, Description, ErrorMessage, Features, FlowFilter, FlowStats, GroupStats, Message,
    PortNo, StatsReply, StatsRequest,
};

use cemon_plan::Work;

use super::Switch;
use super::connections::refusal;
use super::pipeline::Counted;
use crate::packet::Frame;

/// The entries' bytes in one part of a reply.
const PART: usize = 65_000;
/// The ports in one part.
const PORTS: usize = 500;

impl Switch {
    /// Takes a message from the connection that is being served.
    pub(super) fn handle(&mut self, now: Time, xid: u32, message: Message) {
        let reply = match AsyncConfig::of_nicira(&message).map_or(message, Message::SetAsync) {
            Message::RoleRequest(change) => self.change_role(change),
            Message::FlowMod(_) | Message::PacketOut(_) if self.is_slave() => Message::Error(refusal(1, 10)),
            Message::EchoRequest(data) => Message::EchoReply(data),
            Message::BarrierRequest => Message::BarrierReply,
            Message::GetConfigRequest => Message::GetConfigReply { flags: 0, miss_send_len: u16::MAX },
            Message::FeaturesRequest => {
                let ports = self.ports.values().map(|(port, _)| port.clone()).collect();
                Message::FeaturesReply(Features { dpid: self.dpid, tables: 254, ports, ..Features::default() })
            }
            Message::CancelMonitor(id) => {
                return self.served().for_each(|connection| connection.monitors.retain(|monitor| monitor.id != id));
            }
            Message::SetAsync(events) => {
                return self.served().for_each(|connection| connection.events = Some(events));
            }
            Message::StatsRequest(request) => return self.answer(now, xid, request),
            Message::FlowMod(change) => match self.apply(now, change, Some(xid)) {
                true => return,
                false => Message::Error(ErrorMessage::table_full(self.version)),
            },
            Message::PacketOut(out) => {
                let Some(mut frame) = Frame::parse(&out.data) else { return };
                return match out.actions[..] {
                    [Action::Output { port: PortNo::TABLE, .. }] => {
                        self.run_tables(now, out.in_port, frame, Counted::AtOnce)
                    }
                    _ => self.act(out.in_port, &out.actions, &mut frame),
                };
            }
            _ => return,
        };
        self.reply(xid, &reply);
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
        let walked = self.tables.walked(filter) as u64;
        let entries = self.tables.select(filter).count() as u64;
        self.work += Duration::from_nanos(
            u64::from(per_request) + walked * u64::from(per_rule) + entries * u64::from(per_entry),
        );
    }

    /// Sends all but the last part of a reply about ports.
    fn last_part<T>(&mut self, xid: u32, mut ports: Vec<T>, reply: fn(Vec<T>) -> StatsReply) -> StatsReply {
        while ports.len() > PORTS {
            self.reply(xid, &Message::StatsReply { body: reply(ports.drain(..PORTS).collect()), more: true });
        }
        reply(ports)
    }

    fn answer(&mut self, now: Time, xid: u32, request: StatsRequest) {
        let request =
            request.as_nicira_aggregate().filter(|_| self.has_monitor).map_or(request, |(cookie, cookie_mask)| {
                StatsRequest::Aggregate(FlowFilter { cookie, cookie_mask, ..FlowFilter::default() })
            });
        self.book_work(&request);
        let body = match request {
            StatsRequest::Description => StatsReply::Description(Description {
                manufacturer: "CeMon".to_owned(),
                hardware: "Emulated switch".to_owned(),
                ..Description::default()
            }),
            StatsRequest::Groups => {
                let counters = |(&group, buckets): (&u32, &Vec<_>)| GroupStats {
                    group,
                    buckets: vec![(None, None); buckets.len()],
                    ..GroupStats::default()
                };
                StatsReply::Groups(self.groups.iter().map(counters).collect())
            }
            StatsRequest::GroupList | StatsRequest::Group(_) => {
                let is_wanted =
                    |&(&group, _): &(&u32, _)| [StatsRequest::GroupList, StatsRequest::Group(group)].contains(&request);
                let group = |(&group, buckets): (&u32, &Vec<_>)| cemon_openflow::Group {
                    group,
                    kind: 0,
                    buckets: buckets.clone(),
                };
                StatsReply::GroupList(self.groups.iter().filter(is_wanted).map(group).collect())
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
                        self.reply(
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
                self.served().for_each(|connection| connection.monitors.push(monitor));
                StatsReply::Monitor(Vec::new())
            }
            _ => {
                return self.reply(xid, &Message::Error(refusal(1, 2)));
            }
        };
        let is_for_rules = matches!(body, StatsReply::Flows(_) | StatsReply::Aggregate(_));
        match is_for_rules.then(|| self.wrong_replies.pop_front()).flatten() {
            Some(wrong) => wrong.messages(body).iter().for_each(|message| self.reply(xid, message)),
            None => self.reply(xid, &Message::StatsReply { body, more: false }),
        }
    }
}
