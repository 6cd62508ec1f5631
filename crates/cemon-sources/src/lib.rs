//! Decodes what Open vSwitch and OVN tell beside OpenFlow: their databases, the datapath's flow cache, and
//! flow export. It touches no socket or clock.
//!
//! This crate joins CeMon's own crates. Nothing in it is promised to other programs.

// Blank lines separate the layers. A module imports only from the layers before its own.

#[doc(hidden)]
pub mod export;
#[doc(hidden)]
pub mod netlink;
#[doc(hidden)]
pub mod rpc;

#[doc(hidden)]
pub mod ovsdb;

#[doc(hidden)]
pub mod datapath;

/// Hash tables with a random seed, since hosts choose the keys.
type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;
