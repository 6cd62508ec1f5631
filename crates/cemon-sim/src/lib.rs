//! Emulated OpenFlow switches and traffic.
//!
//! A [`Network`] is switches, links and hosts that speak OpenFlow as bytes, and has no clock of its
//! own. A [`Simulation`] joins one to CeMon's engine in virtual time, and a [`trial`] judges that
//! against the true traffic, which is generated or comes from a [`trace`].

mod demand;
mod meter;
mod network;
mod packet;
mod simulation;
mod switch;
pub mod topologies;
pub mod trace;
mod traffic;
pub mod trial;

pub use demand::Demand;
pub use network::Network;
pub use packet::{FiveTuple, Packet};
pub use simulation::Simulation;
pub use switch::Switch;
pub use traffic::{Generator, TrafficModel};

/// Hash tables with a fixed seed, so that a simulation repeats exactly.
type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
