//! A new connection with the datapath id of one that is open. Mostly the switch has called anew, and it takes over. But
//! if it has other ports and the old one still answers, two switches have one id, and taking them in turn would mix
//! their rules.

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_openflow::{Features, Message, Port, StatsReply, StatsRequest, Version};

use super::Engine;
use crate::base::{ConnectionId, Fault, Purpose, SwitchId, Time};

/// How long the two connections have for their answers.
const PATIENCE: Duration = Duration::from_secs(1);
/// A switch that is refused calls again within this time.
const CALLS_AGAIN: Duration = Duration::from_secs(10);

/// A new connection that waits.
#[derive(Debug)]
struct Contest {
    connection: ConnectionId,
    version: Version,
    features: Features,
    /// The request that the old connection has been sent, once the new one has shown other ports.
    xid: Option<u32>,
    until: Time,
}

#[derive(Debug, Default)]
pub(super) struct Contests {
    open: BTreeMap<SwitchId, Contest>,
    /// When a switch was last refused.
    refused: Option<Time>,
}

impl Contests {
    pub(super) fn deadline(&self) -> Time {
        self.open.values().map(|contest| contest.until).min().unwrap_or(Time::NEVER)
    }

    /// Whether there is a switch that is not read, because another has its datapath id.
    pub(super) fn hides_a_switch(&self, now: Time) -> bool {
        self.refused.is_some_and(|refused| now - refused < CALLS_AGAIN)
    }

    /// Notes that a connection which leads to no switch has closed.
    pub(super) fn withdraw(&mut self, connection: ConnectionId) {
        self.open.retain(|_, contest| contest.connection != connection);
    }
}

impl Engine {
    /// Has a new connection wait until its ports are known.
    pub(super) fn contest(&mut self, switch: SwitchId, connection: ConnectionId, version: Version, features: Features) {
        let ports = features.ports.clone();
        let contest = Contest { connection, version, features, xid: None, until: self.env.now + PATIENCE };
        self.contests.open.insert(switch, contest).into_iter().for_each(|earlier| self.env.close(earlier.connection));
        match version {
            Version::V1_0 => self.compare_ports(connection, &ports),
            _ => self.env.send(connection, Message::StatsRequest(StatsRequest::PortList)),
        }
    }

    /// Takes a message from a connection that leads to no switch.
    pub(super) fn hear_contender(&mut self, connection: ConnectionId, message: &Message) {
        if let Message::StatsReply { body: StatsReply::PortList(ports), .. } = message {
            self.compare_ports(connection, ports);
        }
    }

    fn compare_ports(&mut self, connection: ConnectionId, ports: &[Port]) {
        let is_open = |contest: &Contest| contest.connection == connection && contest.xid.is_none();
        let Some((&switch, contest)) = self.contests.open.iter_mut().find(|(_, contest)| is_open(contest)) else {
            return;
        };
        let known = &self.env.network[switch].ports;
        let is_known = |port: &Port| {
            known.get(&port.number).is_some_and(|it| (it.port.address, &it.port.name) == (port.address, &port.name))
        };
        if known.is_empty() || ports.iter().filter(|port| is_known(port)).count() * 2 > ports.len() {
            contest.until = self.env.now;
            self.settle_contests();
        } else {
            contest.xid = self.env.context().send(switch, Purpose::Session, Message::FeaturesRequest);
        }
    }

    /// Refuses the connection that waits, if this reply shows that the old one is alive.
    pub(super) fn defend(&mut self, switch: SwitchId, xid: u32) {
        if let Some(contest) = self.contests.open.get(&switch).filter(|contest| contest.xid == Some(xid)) {
            self.env.close(contest.connection);
            self.contests.open.remove(&switch);
            self.contests.refused = Some(self.env.now);
            let detail = "another switch has the same datapath id, and is refused while this one answers";
            self.env.context().fault(switch, Fault::DuplicateDpid, detail);
        }
    }

    /// Takes in the new connections whose time is up, or whose old ones have closed.
    pub(super) fn settle_contests(&mut self) {
        let (now, network) = (self.env.now, &self.env.network);
        let waits =
            |(switch, contest): &(SwitchId, Contest)| now < contest.until && network[*switch].connection.is_some();
        let (waiting, won): (BTreeMap<_, _>, _) = std::mem::take(&mut self.contests.open).into_iter().partition(waits);
        self.contests.open = waiting;
        for (switch, contest) in won {
            self.take_connection(switch, contest.connection, contest.version, contest.features);
        }
    }
}
