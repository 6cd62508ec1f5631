//! The ports that lead out of the network.

use crate::base::{Endpoint, Time};
use crate::network::Network;
use crate::traffic::{Directory, PortInfo};

/// A port that leads out of the network: to a host, an uplink, a tunnel or the switch's own machine.
#[derive(Debug, Clone, PartialEq)]
#[doc(hidden)]
pub struct Edge {
    pub port: Endpoint,
    pub info: PortInfo,
    /// What it leads to, if that has a name.
    pub peer: Option<String>,
    pub is_up: bool,
    /// What the switch has sent there, and then what it has received.
    pub loads: [Load; 2],
    pub read: Option<Time>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[doc(hidden)]
pub struct Load {
    pub packets: Option<u64>,
    pub bytes: Option<u64>,
    pub bps: Option<f64>,
}

impl Edge {
    pub(crate) fn all(network: &Network, directory: &Directory) -> Vec<Self> {
        let edge = |(place, info): (_, &PortInfo)| {
            let (port, state) = (network.endpoint(place), network.port(place));
            let last = state.and_then(|state| state.last.as_ref());
            let load = |side: usize| {
                last.and_then(|(_, stats)| [stats.tx_bytes, stats.rx_bytes][side])?;
                let (packets, bytes) = network.carried(place)?[side].unsigned();
                let bps = state?.rates[side].bps().filter(|_| network[place.switch].is_readable());
                Some(Load { packets: Some(packets), bytes: Some(bytes), bps })
            };
            Self {
                port,
                info: info.clone(),
                peer: directory.peer(port),
                is_up: !network.is_down(place),
                loads: [0, 1].map(|side| load(side).unwrap_or_default()),
                read: last.map(|&(time, _)| time),
            }
        };
        network.edges().map(edge).collect()
    }
}
