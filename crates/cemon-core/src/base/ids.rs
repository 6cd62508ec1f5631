//! The names of switches, ports and connections.

use cemon_openflow::{Dpid, PortNo};

/// A switch's index in the network's list.
pub(crate) type SwitchId = u32;

/// A port of a switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// The switch.
    pub dpid: Dpid,
    /// The port.
    pub port: PortNo,
}

/// The caller's name for a connection. It must not be used for another one later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);
