//! One switch: its connection, and its answers.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};

use cemon_openflow::{
    Aggregate, Description, Dpid, ErrorMessage, Features, FlowChange, FlowFilter, FlowRemoved, FlowStats, FlowUpdate,
    Header, Message, PacketIn, Port, PortNo, PortStats, RemovedReason, StatsReply, StatsRequest, Version,
};
use mio::net::TcpStream;

use crate::rules::{ENTRY, Now, Rule, selector};

/// Entries in one part of a reply.
const PART: usize = 500;

#[derive(Default)]
pub(crate) struct Switch {
    pub(crate) dpid: u64,
    /// For each port from 1 on, the switch and port at the other end of its link.
    pub(crate) peers: Vec<Option<(usize, u32)>>,
    /// Oldest first.
    pub(crate) rules: VecDeque<Rule>,
    /// A controller's rules that carry no flow.
    pub(crate) plumbing: Vec<FlowStats>,
    pub(crate) stream: Option<TcpStream>,
    /// Whether it has been asked for its features, and for reports of its rules.
    pub(crate) attached: bool,
    monitored: bool,
    pub(crate) entries_sent: u64,
    received: Vec<u8>,
    unsent: VecDeque<u8>,
}

impl Switch {
    pub(crate) fn hang_up(&mut self) {
        (self.stream, self.attached, self.monitored, self.received, self.unsent) = Default::default();
    }

    pub(crate) fn send(&mut self, xid: u32, message: &Message) {
        let mut bytes = Vec::new();
        message.encode(Version::V1_3, xid, &mut bytes).ok();
        self.unsent.extend(bytes.iter().filter(|_| self.stream.is_some()));
    }

    pub(crate) fn flush(&mut self) -> std::io::Result<()> {
        while let Some(stream) = self.stream.as_mut().filter(|_| !self.unsent.is_empty()) {
            match stream.write(self.unsent.as_slices().0) {
                Ok(len) => _ = self.unsent.drain(..len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            }
        }
        self.unsent.shrink_to(1 << 12);
        Ok(())
    }

    /// The messages that have come in.
    pub(crate) fn receive(&mut self) -> std::io::Result<Vec<(Header, Message)>> {
        match self.stream.as_mut().map(|stream| stream.read_to_end(&mut self.received)) {
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
            Some(other) => return Err(other.err().unwrap_or(ErrorKind::UnexpectedEof.into())),
            None => {}
        }
        let (mut messages, mut rest) = (Vec::new(), &self.received[..]);
        while let Some((bytes, after)) = Header::peek(rest).and_then(|it| rest.split_at_checked(it.length.into())) {
            messages.push(Message::decode(bytes).map_err(std::io::Error::other)?);
            rest = after;
        }
        self.received.drain(..self.received.len() - rest.len());
        Ok(messages)
    }

    pub(crate) fn packet_in(&mut self, port: u32, data: Vec<u8>) {
        let packet = PacketIn { total_len: data.len() as u16, in_port: PortNo(port), data, ..PacketIn::default() };
        self.send(0, &Message::PacketIn(packet));
    }

    fn report(&mut self, now: Now, change: FlowChange, rule: &Rule) {
        if self.monitored {
            let body = StatsReply::Monitor(vec![FlowUpdate::Rule(change, rule.stats(now))]);
            self.send(0, &Message::StatsReply { body, more: false });
        }
    }

    /// Adds a rule as another controller would.
    pub(crate) fn add(&mut self, now: Now, rule: Rule) {
        self.rules.push_back(rule);
        self.report(now, FlowChange::Added, &rule);
    }

    pub(crate) fn remove_oldest(&mut self, now: Now) {
        let Some(rule) = self.rules.pop_front() else { return };
        if self.attached {
            self.send(0, &Message::FlowRemoved(FlowRemoved { reason: RemovedReason::Deleted, rule: rule.stats(now) }));
        }
        self.report(now, FlowChange::Removed, &rule);
    }

    pub(crate) fn answer(&mut self, now: Now, xid: u32, message: Message) {
        let reply = match message {
            Message::EchoRequest(data) => Message::EchoReply(data),
            Message::BarrierRequest => Message::BarrierReply,
            Message::FeaturesRequest => {
                self.attached = true;
                Message::FeaturesReply(Features { dpid: Dpid(self.dpid), tables: 254, ..Features::default() })
            }
            Message::CancelMonitor(_) => return self.monitored = false,
            Message::StatsRequest(request) => match self.statistics(now, xid, request) {
                Some(body) => Message::StatsReply { body, more: false },
                None => Message::Error(ErrorMessage { kind: 1, code: 2, data: Vec::new() }),
            },
            _ => return,
        };
        self.send(xid, &reply);
    }

    /// The last part of the answer. The others are sent.
    fn statistics(&mut self, now: Now, xid: u32, request: StatsRequest) -> Option<StatsReply> {
        let ports = (1..=self.peers.len() as u32).map(PortNo);
        Some(match request {
            StatsRequest::Description => StatsReply::Description(Description::default()),
            StatsRequest::PortList => StatsReply::PortList(
                ports.map(|number| Port { number, name: format!("p{number}"), ..Port::default() }).collect(),
            ),
            StatsRequest::Ports(wanted) => {
                let (packets, bytes) = (Some(u64::from(now.traffic)), Some(u64::from(now.traffic) * 500));
                let (rx_packets, tx_packets, rx_bytes, tx_bytes) = (packets, packets, bytes, bytes);
                let stats = |port| PortStats { port, rx_packets, tx_packets, rx_bytes, tx_bytes, ..Default::default() };
                StatsReply::Ports(ports.filter(|port| [PortNo::ANY, *port].contains(&wanted)).map(stats).collect())
            }
            StatsRequest::Monitor(_) => {
                self.monitored = true;
                StatsReply::Monitor(Vec::new())
            }
            StatsRequest::Aggregate(filter) => {
                let add = |(packets, bytes, rules), [p, b]: [u64; 2]| (packets + p, bytes + b, rules + 1);
                let selected = self.rules.iter().filter(selector(&filter));
                let (packets, bytes, rules) = selected.map(|rule| rule.counters(now)).fold((0, 0, 0), add);
                StatsReply::Aggregate(Aggregate { packets: Some(packets), bytes: Some(bytes), rules: Some(rules) })
            }
            StatsRequest::Flows(filter) => {
                self.list(now, xid, &filter);
                StatsReply::Flows(self.plumbing.iter().filter(|rule| filter.selects(rule)).cloned().collect())
            }
            _ => return None,
        })
    }

    fn list(&mut self, now: Now, xid: u32, filter: &FlowFilter) {
        let selected: Vec<_> = self.rules.iter().filter(selector(filter)).collect();
        self.entries_sent += selected.len() as u64;
        self.unsent.reserve(selected.len() * (ENTRY + 1) + 64);
        for part in selected.chunks(PART) {
            let [high, low] = ((16 + part.len() * ENTRY) as u16).to_be_bytes();
            self.unsent.extend([[4, 19, high, low], xid.to_be_bytes(), [0, 1, 0, 1], [0; 4]].as_flattened());
            part.iter().for_each(|rule| self.unsent.extend(&rule.entry(now)));
        }
    }
}
