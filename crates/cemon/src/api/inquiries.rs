//! Questions for which switches are asked at once.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use cemon_core::tasks::{LossError, QueryId, TaskError};
use cemon_core::{Engine, Event, Time};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Id, Query};
use super::paging::Paging;
use super::{Answer, Page, Problem, change};
use crate::daemon::Handle;
use crate::records::Flow;
use crate::task_spec::Select;
use crate::values;

async fn inquire(
    handle: &Handle,
    question: impl FnOnce(&mut Engine, Time) -> Result<QueryId, TaskError> + Send + 'static,
) -> Result<Event, Problem> {
    let (board, clock) = (handle.board.clone(), handle.clock);
    let answer = change(handle, move |engine| question(engine, clock.now()).map(|id| board.expect(id))).await??;
    answer.await.map_err(|_| Problem::stopped())
}

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Question {
    select: Select,
}

/// Read a set of flows now, by the cheapest plan
#[utoipa::path(post, path = "/query", params(Paging), request_body = Question, responses((status = OK, body = Page<Flow>)))]
pub(super) async fn query(
    State(handle): State<Handle>,
    Query(paging): Query<Paging>,
    Body(question): Body<Question>,
) -> Answer<Page<Flow>> {
    let selection = question.select.selection().map_err(Problem::bad_request)?;
    paging.needed()?;
    match inquire(&handle, move |engine, now| engine.query(now, &selection)).await? {
        Event::Answer(_, flows) => paging.by_key(flows, |flow| flow.id, |flow| Flow::new(flow, handle.clock)).map(Json),
        _ => Err(Problem::internal("the engine answered another question")),
    }
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Window {
    /// The time between the two readings of each end, from 100ms to 1m; 1s unless given.
    window: Option<String>,
}

/// The packets of a flow at the two ends of its path.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Loss {
    /// The first switch.
    src: String,
    /// The last.
    dst: String,
    /// When counting began, in seconds since 1970; null if the counts cover the flow's whole life.
    since: Option<f64>,
    sent: u64,
    received: u64,
    lost: u64,
    /// `lost` over `sent`.
    ratio: Option<f64>,
    /// By how many packets `lost` can be off, because counters lag. 0 for a flow at rest.
    margin: u64,
}

/// Measure the loss along a flow's path, from its two ends
#[utoipa::path(get, path = "/flows/{id}/loss", params(("id" = u64, Path), Window), responses((status = OK, body = Loss)))]
pub(super) async fn loss(
    State(handle): State<Handle>,
    Id(id): Id,
    Query(Window { window }): Query<Window>,
) -> Answer<Loss> {
    let window = window.map_or(Ok(Duration::from_secs(1)), |text| values::duration(&text));
    let window = window.map_err(|cause| Problem::bad_request(format!("window: {cause}")))?;
    let loss = match inquire(&handle, move |engine, now| engine.measure_loss(now, id, window)).await? {
        Event::Loss(_, Ok(loss)) => loss,
        Event::Loss(_, Err(error @ LossError::NoFlow)) => return Err(Problem::not_found(error.to_string())),
        Event::Loss(_, Err(error)) => return Err(Problem::conflict(error)),
        _ => return Err(Problem::internal("the engine answered another question")),
    };
    let ([src, dst], lost) = (loss.ends.map(|dpid| dpid.to_string()), loss.lost());
    let (since, ratio) =
        (loss.since.map(|time| handle.clock.unix(time)), (loss.sent > 0).then(|| lost as f64 / loss.sent as f64));
    Ok(Json(Loss { src, dst, since, sent: loss.sent, received: loss.received, lost, ratio, margin: loss.margin }))
}
