//! What the daemon keeps of the engine's results: the lists that the API serves, the traffic, and the reports of tasks.
//! It also feeds the history.

mod links;
mod list_cache;
pub(crate) mod places;
mod read_model;
mod recorder;
mod task_registry;
pub(crate) mod traffic;

pub(crate) use self::list_cache::{Built, Kept, ListCache};
pub(crate) use self::read_model::ReadModel;
pub(crate) use self::recorder::{Receivers, Recorder};
pub(crate) use self::task_registry::{RegisteredTask, TaskRegistry};
pub(crate) use self::traffic::TrafficHistory;
