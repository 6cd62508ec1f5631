//! Emulated OpenFlow switches and traffic.
//!
//! A [`Network`] is switches, links and hosts that speak OpenFlow as bytes, and has no clock of its
//! own. A [`Simulation`] joins one to CeMon's engine in virtual time, so that a program which uses the
//! engine can be tested without a network.
//!
//! Items that this documentation does not show join CeMon's own crates, and are not promised to other programs.

// Blank lines separate the layers. A module imports only from the layers before its own.

mod demand;
mod packet;
pub mod topologies;

mod switch;
#[doc(hidden)]
pub mod trace;
mod traffic;
mod truth;

mod network;

mod attachment;

mod cluster;
mod simulation;

#[doc(hidden)]
pub mod trial;

pub use network::Network;
pub use packet::{FiveTuple, Packet};
pub use simulation::Simulation;
pub use traffic::{Generator, TrafficModel};
#[doc(hidden)]
pub use {
    attachment::Hook,
    cluster::Cluster,
    demand::Demand,
    switch::{Switch, WrongReply},
};

/// Hash tables with a fixed seed, so that a simulation repeats exactly.
type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
