//! What the engine gives back.

use cemon_openflow::Message;

use crate::anomalies::Anomaly;
use crate::tasks::{Loss, LossError, QueryId, Report};
use crate::{PlanJob, Time, view};

/// The caller's name for a connection. It must not be used for another one later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// What the engine wants done.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// Hand a message to a connection's [`Session`](crate::Session).
    #[non_exhaustive]
    Send {
        /// The connection.
        connection: ConnectionId,
        /// The transaction id.
        xid: u32,
        /// The message.
        message: Message,
    },
    /// Close a connection.
    Close(ConnectionId),
    /// Run the planner, and hand its result to [`Engine::adopt`](crate::Engine::adopt).
    Plan(Box<PlanJob>),
    /// Nothing, unless the caller wants to know.
    Event(Box<Event>),
    /// Hand these readings to the other instances of a cluster.
    #[doc(hidden)]
    Share(Vec<u8>),
}

/// Something that the engine has found out.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// A task's interval is over.
    Report(Report),
    /// The flows of an [`Engine::query`](crate::Engine::query), lowest id first. One that could not be read has an older `read`.
    Answer(QueryId, Vec<view::Flow>),
    /// The result of [`Engine::measure_loss`](crate::Engine::measure_loss).
    Loss(QueryId, Result<Loss, LossError>),
    /// An anomaly has started or ended.
    Anomaly(Anomaly),
    /// The readings of the round that began then are in. It comes at most about once a second.
    Round(Time),
    /// A flow has ended.
    FlowEnded(view::Flow),
}
