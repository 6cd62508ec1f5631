//! CeMon's engine. It is handed messages and the time, and gives back messages and its next deadline.
//!
//! A [`Session`] turns one connection's bytes into [`Input`]s. The [`Engine`] takes the inputs of
//! all connections, and is polled for [`Output`]s. Neither touches a socket, file or clock, so a
//! daemon and a simulator drive the same code.
//!
//! Items that this documentation does not show join CeMon's own crates, and are not promised to other programs.

// Blank lines separate the layers. A module imports only from the layers before its own.

mod base;

mod network;
mod session;

mod tracker;

mod join;
mod router;
mod scheduler;
mod selection;

mod collector;
#[doc(hidden)]
pub mod traffic;

pub mod view;

pub mod anomalies;
#[doc(hidden)]
pub mod cluster;
pub mod tasks;

mod engine;

pub use base::{
    Config, ConnectionId, Endpoint, Fault, Limits, LinkConfig, Mode, Poll, Purpose, Rebuild, Spent, SwitchConfig, Time,
    Traffic,
};
pub use engine::{Engine, Event, Output, survey};
pub use scheduler::{PlanJob, PlanResult};
pub use selection::Selection;
pub use session::{Input, Session, SessionError};
pub use tracker::Apart;
#[doc(hidden)]
pub use {
    base::SavedCounter,
    engine::{Absence, Member, PortSample, Update},
    tracker::{Checkpoint, Progress, SavedFlow, SavedRule, Violation},
};
