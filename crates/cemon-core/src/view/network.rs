//! Switches, their ports, and the links between them.

use cemon_openflow::{Description, Dpid, GroupStats, MeterStats, PortStats, Version};

use crate::base::{Endpoint, Fault, Time};
use crate::collector::Collector;
use crate::network::{Environment, Network, is_open_vswitch};
use crate::tracker::Tracker;

/// A switch that is or was attached.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Switch {
    /// Its datapath id.
    pub dpid: Dpid,
    /// The operator's name for it, or else that of its local port.
    pub name: Option<String>,
    /// Whether it is attached now.
    pub connected: bool,
    /// Whether it is attached but leaves statistics requests unanswered.
    pub stale: bool,
    /// When it last connected or disconnected.
    pub since: Time,
    /// The version of its last connection.
    pub version: Version,
    /// What it says it is.
    pub description: Option<Description>,
    /// The hops to its nearest controller; 1 out of band.
    pub hops: u32,
    /// The rules that it is known to hold.
    pub rules: usize,
    /// The number of rules in each table that has any.
    pub tables: Vec<(u8, u32)>,
    /// The counters of its groups as of the last [`Engine::read_counters`](crate::Engine::read_counters), and when that was.
    pub groups: Vec<(Time, GroupStats)>,
    /// The counters of its meters as of the last [`Engine::read_counters`](crate::Engine::read_counters), and when that was.
    pub meters: Vec<(Time, MeterStats)>,
    /// Whether it reports changes to its rules, so that it need not be dumped to find them.
    pub flow_monitor: bool,
    /// When it last answered a request for rules.
    pub answered: Option<Time>,
    /// Its ports.
    pub ports: Vec<Port>,
    /// The faults that it has shown, and how often.
    pub faults: Vec<(Fault, u64)>,
}

/// A port of a switch.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Port {
    /// What the switch says about it.
    pub port: cemon_openflow::Port,
    /// Its counters as the switch last gave them, and when.
    pub counters: Option<(Time, PortStats)>,
}

/// One direction of a link between two switches.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Where packets enter it.
    pub src: Endpoint,
    /// Where they leave it.
    pub dst: Endpoint,
    /// The packets so far.
    pub packets: Option<u64>,
    /// The bytes so far.
    pub bytes: Option<u64>,
    /// Bits per second.
    pub bps: Option<f64>,
    /// Its configured capacity in bits per second.
    pub capacity: Option<f64>,
    /// When its counters were last read.
    pub read: Option<Time>,
}

impl Switch {
    #[doc(hidden)]
    pub fn is_open_vswitch(&self) -> bool {
        is_open_vswitch(self.description.as_ref())
    }

    pub(crate) fn all(env: &Environment, tracker: &Tracker, collector: &Collector) -> Vec<Self> {
        let view = |id| {
            let (switch, channel) = (&env.network[id], collector.channel(id)?);
            Some(Self {
                dpid: switch.dpid,
                name: env.config.switches.get(&switch.dpid).and_then(|known| known.name.clone()).or_else(|| {
                    // Open vSwitch names the local port after the bridge.
                    Some(switch.ports.get(&cemon_openflow::PortNo::LOCAL)?.port.name.clone())
                }),
                connected: switch.connection.is_some(),
                stale: switch.stale,
                since: switch.since,
                version: switch.version?,
                description: switch.description.clone(),
                hops: switch.distance(),
                rules: tracker.size_of(id).0,
                tables: tracker.occupancy(id).collect(),
                groups: switch.group_counters.values().cloned().collect(),
                meters: switch.meter_counters.values().cloned().collect(),
                flow_monitor: channel.monitored,
                answered: channel.answered,
                ports: switch
                    .ports
                    .values()
                    .map(|state| Port { port: state.port.clone(), counters: state.last.clone() })
                    .collect(),
                faults: env.faults_of(id).collect(),
            })
        };
        let mut switches: Vec<_> = env.network.ids().filter_map(view).collect();
        switches.sort_by_key(|switch| switch.dpid);
        switches
    }
}

impl Link {
    /// Its rate as a share of its capacity, from 0 to about 1.
    pub fn utilization(&self) -> Option<f64> {
        Some(self.bps? / self.capacity?)
    }

    pub(crate) fn all(network: &Network) -> Vec<Self> {
        let directions = network.links.up().flat_map(|link| [(link, 0), (link, 1)]);
        let mut links: Vec<_> = directions
            .map(|(link, from)| {
                let load = &link.loads[from];
                let readable = link.ends.iter().any(|end| network[end.switch].is_readable())
                    && !network[network.links.read_end(link.ends[0]).0.switch].is_silent();
                Self {
                    src: network.endpoint(link.ends[from]),
                    dst: network.endpoint(link.ends[1 - from]),
                    packets: load.read.map(|_| load.total.packets as u64),
                    bytes: load.read.map(|_| load.total.bytes as u64),
                    bps: load.rate.bps().filter(|_| readable),
                    capacity: link.capacity,
                    read: load.read,
                }
            })
            .collect();
        links.sort_by_key(|link| link.src);
        links
    }
}
