//! What the engine gives back.

use cemon_openflow::Message;

use crate::anomalies::Anomaly;
use crate::base::{ConnectionId, Time};
use crate::scheduler::PlanJob;
use crate::tasks::{Loss, LossError, Outcome, QueryId, Report};
use crate::view;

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

impl Event {
    pub(super) fn of(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Report(report) => Self::Report(report),
            Outcome::Answer(id, flows) => Self::Answer(id, flows),
            Outcome::Loss(id, loss) => Self::Loss(id, loss),
        }
    }

    pub(super) fn into_output(self) -> Output {
        Output::Event(Box::new(self))
    }
}
