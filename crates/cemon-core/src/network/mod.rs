//! The switches, their ports and connections, and the links between them.
//!
//! Only the engine changes these. The other parts read them through a [`Context`], and report what they find out
//! as a [`Notice`].

mod borders;
mod connections;
mod context;
pub(crate) mod inventory;
pub(crate) mod links;
mod load;
mod notices;
pub(crate) mod overheard;
mod ports;
pub(crate) mod probe;
mod review;
mod shares;

use std::collections::BTreeMap;
use std::sync::Arc;

use cemon_openflow::{Action, Description, Dpid, GroupStats, MeterStats, PortNo, Version};
use cemon_plan::Costs;

pub(crate) use self::context::{Context, Environment, Outgoing};
pub(crate) use self::notices::Notice;
use self::ports::PortState;
use self::shares::Share;
use crate::base::{ConnectionId, Endpoint, HashMap, Refresh, SwitchId, Time};

/// Each group's buckets.
pub(crate) type Groups = BTreeMap<u32, Vec<Vec<Action>>>;

/// An [`Endpoint`] by the switch's index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place {
    pub(crate) switch: SwitchId,
    pub(crate) port: PortNo,
}

#[derive(Debug)]
pub(crate) struct Switch {
    pub(crate) dpid: Dpid,
    pub(crate) connection: Option<ConnectionId>,
    /// `None` for a switch that is only named in the configuration.
    pub(crate) version: Option<Version>,
    pub(crate) description: Option<Description>,
    pub(crate) ports: BTreeMap<PortNo, PortState>,
    /// Whether `ports` is complete.
    pub(crate) ports_known: bool,
    /// Whether it is connected but leaves statistics requests unanswered.
    pub(crate) stale: bool,
    /// When it last connected or disconnected.
    pub(crate) since: Time,
    /// Whether it has been away for so long that its flows have ended, or its database has lost it.
    pub(crate) is_gone: bool,
    /// Whether an earlier run has left rules of it.
    is_remembered: bool,
    /// When it started, by the age of its ports. That may be before the start of the clock.
    pub(crate) started: Option<Time>,
    /// When the last whole dump on this connection was asked for.
    pub(crate) dumped: Option<Time>,
    /// The hops to each controller.
    pub(crate) hops: Vec<Option<u32>>,
    pub(crate) share: Option<Share>,
    /// Whether this instance of a cluster is not the switch's master, and so sends it no rules or packets.
    pub(crate) is_fenced: bool,
    /// Whether its flow cache is read, and whether a database has ever had it.
    pub(crate) is_cached: bool,
    pub(crate) was_described: bool,
    pub(crate) narrow_counters: bool,
    /// Whether it has shown a rule that its 1.0 dumps make look wider than it is.
    pub(crate) hides_fields: bool,
    pub(crate) port_refresh: Refresh,
    /// The switch's groups, which are asked for only if a rule uses one, and when they are next asked for.
    pub(crate) groups: Groups,
    pub(crate) groups_due: Time,
    /// The counters of its groups and meters, and when they were read.
    pub(crate) group_counters: BTreeMap<u32, (Time, GroupStats)>,
    pub(crate) meter_counters: BTreeMap<u32, (Time, MeterStats)>,
}

pub(crate) fn is_open_vswitch(description: Option<&Description>) -> bool {
    description.is_some_and(|description| description.hardware == "Open vSwitch")
}

impl Switch {
    pub(crate) fn is_readable(&self) -> bool {
        self.connection.is_some() && !self.stale
    }

    /// Whether it has been dumped on this connection, so that any other rule is new.
    pub(crate) fn rules_known(&self) -> bool {
        self.dumped.is_some()
    }

    pub(crate) fn is_open_vswitch(&self) -> bool {
        is_open_vswitch(self.description.as_ref())
    }

    pub(crate) fn is_v10(&self) -> bool {
        self.version == Some(Version::V1_0)
    }

    /// The sizes of its messages, and the work that requests give it.
    pub(crate) fn costs(&self) -> Costs {
        if self.is_v10() { Costs::OPENFLOW_1_0 } else { Costs::OPENFLOW_1_3 }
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
    /// The links that are believed only because other members of a cluster know them, each from its end here.
    borders: std::collections::BTreeSet<[Endpoint; 2]>,
    /// Whether the flow cache of any switch is read.
    pub(crate) has_cache: bool,
    /// Whether flow export is collected. Its samples are scaled to the counters of the ports.
    pub(crate) has_collector: bool,
    by_dpid: HashMap<Dpid, SwitchId>,
    by_connection: HashMap<ConnectionId, SwitchId>,
    /// Set when a switch, port or link has come or gone; the engine then tells the other parts.
    pub(crate) changed: bool,
    /// Counts changes to any switch's groups, or to what its dumps hide.
    pub(crate) groups_version: u64,
    /// Counts changes to which switches have their cache read.
    cache_version: u64,
    last_port_epoch: u32,
}

impl Network {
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
                stale: false,
                since: Time::ZERO,
                is_gone: false,
                is_remembered: false,
                started: None,
                dumped: None,
                hops: vec![Some(1)],
                share: None,
                is_fenced: false,
                is_cached: false,
                was_described: false,
                narrow_counters: false,
                hides_fields: false,
                port_refresh: Refresh::default(),
                groups: Groups::new(),
                groups_due: Time::NEVER,
                group_counters: BTreeMap::new(),
                meter_counters: BTreeMap::new(),
            });
            self.switches.len() as SwitchId - 1
        })
    }

    /// Changes whenever a port becomes or stops being the end of a link, or a switch's cache starts or stops being read.
    pub(crate) fn layout_version(&self) -> u64 {
        self.links.ends_version + self.cache_version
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
