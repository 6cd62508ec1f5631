//! The switches, their ports and connections, and the links between them.

pub(crate) mod discovery;
pub(crate) mod inventory;
pub(crate) mod links;
pub(crate) mod overheard;
mod ports;
pub(crate) mod probe;
mod review;

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;

use cemon_openflow::{Description, Dpid, GroupStats, Message, MeterStats, PortNo, Version};

pub(crate) use ports::PortState;

use crate::books::Faults;
use crate::join::effect::Groups;
use crate::meter::Refresh;
use crate::{ConnectionId, Fault, HashMap, Output, Purpose, SwitchId, Time};

/// A port of a switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// The switch.
    pub dpid: Dpid,
    /// The port.
    pub port: PortNo,
}

/// An [`Endpoint`] by the switch's index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place {
    pub(crate) switch: SwitchId,
    pub(crate) port: PortNo,
}

/// How a switch is polled in a cluster.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Share {
    pub(crate) is_mine: bool,
    /// From the instance that polls it.
    pub(crate) hops: u32,
    /// If that is another: when its readings last came, and whether that is too long ago.
    pub(crate) heard: Time,
    pub(crate) is_silent: bool,
}

#[derive(Debug)]
pub(crate) struct Switch {
    pub(crate) dpid: Dpid,
    pub(crate) connection: Option<ConnectionId>,
    /// `None` for a switch that is only named in the configuration.
    pub(crate) version: Option<Version>,
    pub(crate) description: Option<Description>,
    pub(crate) ports: BTreeMap<PortNo, PortState>,
    /// Whether `ports` is whole.
    pub(crate) ports_known: bool,
    /// Whether it has been dumped on this connection, so that any other rule is new.
    pub(crate) rules_known: bool,
    /// Whether it is connected but leaves statistics requests unanswered.
    pub(crate) stale: bool,
    /// When it last connected or disconnected.
    pub(crate) since: Time,
    /// The hops to each controller.
    pub(crate) hops: Vec<Option<u32>>,
    pub(crate) share: Option<Share>,
    /// Whether this instance of a cluster is not its master, and so sends it no rules or packets.
    pub(crate) is_fenced: bool,
    /// Whether its flow cache is read, and whether a database has ever had it.
    pub(crate) is_cached: bool,
    pub(crate) was_described: bool,
    pub(crate) narrow_counters: bool,
    /// Whether it has shown a rule that its 1.0 dumps make look wider than it is.
    pub(crate) hides_fields: bool,
    pub(crate) port_refresh: Refresh,
    pub(crate) rule_refresh: Refresh,
    pub(crate) faults: Faults,
    /// Its groups, which are asked for only if a rule uses one, and when next.
    pub(crate) groups: Groups,
    pub(crate) groups_due: Time,
    /// The counters of its groups and meters, and when they were read.
    pub(crate) group_counters: BTreeMap<u32, (Time, GroupStats)>,
    pub(crate) meter_counters: BTreeMap<u32, (Time, MeterStats)>,
}

impl Switch {
    /// Notes that a rule uses a group, which may not be known yet.
    pub(crate) fn want_groups(&mut self, now: Time, unknown: bool) {
        if unknown || self.groups_due == Time::NEVER {
            self.groups_due = self.groups_due.min(now);
        }
    }
    pub(crate) fn is_readable(&self) -> bool {
        self.connection.is_some() && !self.stale
    }

    pub(crate) fn is_v10(&self) -> bool {
        self.version == Some(Version::V1_0)
    }

    /// Whether another instance polls it, and whether that one's readings have stopped.
    pub(crate) fn is_remote(&self) -> bool {
        self.share.is_some_and(|share| !share.is_mine)
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.share.is_some_and(|share| share.is_silent)
    }

    /// The hops that the rounds' requests take.
    pub(crate) fn distance(&self) -> u32 {
        self.share.map_or_else(|| self.own_distance(), |share| share.hops)
    }

    /// The hops to this instance's nearest controller.
    pub(crate) fn own_distance(&self) -> u32 {
        self.hops.iter().flatten().copied().min().unwrap_or(1)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Network {
    pub(crate) switches: Vec<Switch>,
    pub(crate) links: links::Links,
    pub(crate) inventory: Arc<inventory::Inventory>,
    /// Whether the flow cache of any switch is read.
    pub(crate) has_cache: bool,
    by_dpid: HashMap<Dpid, SwitchId>,
    pub(crate) by_connection: HashMap<ConnectionId, SwitchId>,
    pub(crate) outputs: VecDeque<Output>,
    pub(crate) faults: Faults,
    /// Set when a switch, port or link has come or gone; the engine then tells the other parts.
    pub(crate) changed: bool,
    /// Counts changes to any switch's groups, or to what its dumps hide.
    pub(crate) groups_version: u64,
    last_xid: u32,
    last_port_epoch: u32,
}

impl Network {
    /// Notes whether a switch fails to answer requests for rules. If that is news, the network has changed.
    pub(crate) fn set_stale(&mut self, switch: SwitchId, stale: bool) {
        self.changed |= std::mem::replace(&mut self[switch].stale, stale) != stale;
    }

    pub(crate) fn find(&self, dpid: Dpid) -> Option<SwitchId> {
        self.by_dpid.get(&dpid).copied()
    }

    /// The switch with this datapath id, which is added if it is new.
    pub(crate) fn register(&mut self, dpid: Dpid) -> SwitchId {
        *self.by_dpid.entry(dpid).or_insert_with(|| {
            self.switches.push(Switch {
                dpid,
                connection: None,
                version: None,
                description: None,
                ports: BTreeMap::new(),
                ports_known: false,
                rules_known: false,
                stale: false,
                since: Time::ZERO,
                hops: vec![Some(1)],
                share: None,
                is_fenced: false,
                is_cached: false,
                was_described: false,
                narrow_counters: false,
                hides_fields: false,
                port_refresh: Refresh::default(),
                rule_refresh: Refresh::default(),
                faults: Faults::default(),
                groups: Groups::new(),
                groups_due: Time::NEVER,
                group_counters: BTreeMap::new(),
                meter_counters: BTreeMap::new(),
            });
            self.switches.len() as SwitchId - 1
        })
    }

    pub(crate) fn ids(&self) -> std::ops::Range<SwitchId> {
        0..self.switches.len() as SwitchId
    }

    pub(crate) fn port(&self, place: Place) -> Option<&PortState> {
        self[place.switch].ports.get(&place.port)
    }

    pub(crate) fn place(&self, endpoint: Endpoint) -> Option<Place> {
        Some(Place { switch: self.find(endpoint.dpid)?, port: endpoint.port })
    }

    pub(crate) fn endpoint(&self, place: Place) -> Endpoint {
        Endpoint { dpid: self[place.switch].dpid, port: place.port }
    }

    /// Queues a message and returns its transaction id, or `None` if the switch is not connected.
    pub(crate) fn send(&mut self, switch: SwitchId, purpose: Purpose, message: Message) -> Option<u32> {
        let is_barred = self[switch].is_fenced && matches!(purpose, Purpose::Routing | Purpose::Discovery);
        let connection = self[switch].connection.filter(|_| !is_barred)?;
        self.last_xid = self.last_xid.wrapping_add(1);
        let xid = purpose.xid(self.last_xid);
        self.outputs.push_back(Output::Send { connection, xid, message });
        Some(xid)
    }

    /// Counts a fault. It is logged the 1st, 10th, 100th... time on each switch, so a flood cannot fill the log.
    pub(crate) fn fault(&mut self, switch: SwitchId, fault: Fault, detail: impl fmt::Display) {
        self.faults.add(fault);
        let count = self[switch].faults.add(fault);
        if 10u64.pow(count.ilog10()) == count {
            tracing::warn!(switch = %self[switch].dpid, fault = %fault.name(), count, "{detail}");
        }
    }
}

impl std::ops::Index<SwitchId> for Network {
    type Output = Switch;

    fn index(&self, switch: SwitchId) -> &Switch {
        &self.switches[switch as usize]
    }
}

impl std::ops::IndexMut<SwitchId> for Network {
    fn index_mut(&mut self, switch: SwitchId) -> &mut Switch {
        &mut self.switches[switch as usize]
    }
}
