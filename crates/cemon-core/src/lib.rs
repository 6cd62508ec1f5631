//! CeMon's engine. It is handed messages and the time, and gives back messages and its next deadline.
//!
//! A [`Session`] turns one connection's bytes into [`Input`]s. The [`Engine`] takes the inputs of
//! all connections, and is polled for [`Output`]s. Neither touches a socket, file or clock, so a
//! daemon and a simulator drive the same code.
//!
//! Items that this documentation does not show join CeMon's own crates, and are not promised to other programs.

pub mod anomalies;
mod books;
#[doc(hidden)]
pub mod cluster;
mod collector;
mod config;
mod cookie;
mod engine;
mod join;
mod meter;
mod network;
mod pool;
mod prefix;
mod router;
mod scheduler;
mod selection;
mod session;
mod survey;
pub mod tasks;
mod time;
mod tracker;
#[doc(hidden)]
pub mod traffic;
pub mod view;

pub use books::{Fault, Purpose, Spent, Traffic};
pub use config::{Config, Limits, LinkConfig, Mode, Poll, Rebuild, SwitchConfig};
pub use engine::{ConnectionId, Engine, Event, Output};
#[doc(hidden)]
pub use engine::{PortSample, Update};
pub use join::Apart;
pub use network::Endpoint;
pub use scheduler::{PlanJob, PlanResult};
pub use selection::Selection;
pub use session::{Input, Session, SessionError};
pub use survey::survey;
pub use time::Time;

/// Hash tables with a fixed seed, for those that are iterated: a simulation must repeat exactly.
type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
/// Hash tables with a random seed, for keys that hosts choose. Their order must not matter.
type KeyedMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// Gives back the room that a burst has left in a queue.
fn trim<T>(queue: &mut std::collections::VecDeque<T>) {
    if queue.capacity() > 4 * queue.len() + 64 {
        queue.shrink_to(2 * queue.len());
    }
}

/// A switch's place in the network's list.
type SwitchId = u32;
