//! Tasks and their reports.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use cemon_core::tasks::{self, TaskId};
use serde::Serialize;
use serde_json::Value;
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use super::flows::match_json;
use super::paging::Paging;
use super::problem::{Body, Id, Query};
use super::{Answer, Page, Problem, change};
use crate::daemon::{Clock, Handle, Posted};
use crate::task_spec::{Checked, TaskSpec};

const MOST_STREAMS: usize = 100;
static STREAMS: Semaphore = Semaphore::const_new(MOST_STREAMS);

/// What a group, or one flow of it, carried in an interval.
#[derive(Debug, Serialize, ToSchema)]
struct Row {
    /// The fields that the group agrees in, and its `ingress` and `egress` switch, as far as it is grouped by them.
    #[schema(value_type = Object)]
    group: Value,
    /// The flow's id, if the row is about one.
    flow: Option<u64>,
    /// That flow's headers.
    #[serde(rename = "match")]
    #[schema(value_type = Option<Object>)]
    matching: Option<Value>,
    packets: u64,
    bytes: u64,
    bps: f64,
    /// `bps` over the configured capacity of the task's link.
    utilization: Option<f64>,
}

/// A task's answer for one interval.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Report {
    /// Counts the task's reports from 1.
    number: u64,
    /// In seconds since 1970.
    start: f64,
    end: f64,
    /// `flows`, `port`, `aggregate` or `rule`. Null if the interval could not be measured; there are no rows then.
    source: Option<&'static str>,
    /// How many flows are selected, if they are read one by one.
    flows: Option<usize>,
    /// How many of those could not be read.
    unread: usize,
    /// The largest first, and at most 10,000.
    rows: Vec<Row>,
}

impl Report {
    fn new(report: &tasks::Report, clock: Clock) -> Self {
        let row = |row: &tasks::Row| {
            let mut group = match_json(&row.group.matching);
            for (end, dpid) in [("ingress", row.group.ingress), ("egress", row.group.egress)] {
                dpid.into_iter().for_each(|dpid| group[end] = dpid.to_string().into());
            }
            let (flow, matching) = row.flow.as_ref().map(|(id, matching)| (*id, match_json(matching))).unzip();
            let bps = report.bps(row).round();
            Row {
                group,
                flow,
                matching,
                packets: row.packets,
                bytes: row.bytes,
                bps,
                utilization: report.capacity.map(|capacity| bps / capacity),
            }
        };
        Self {
            number: report.number,
            start: clock.unix(report.start),
            end: clock.unix(report.end),
            source: report.source.map(tasks::Source::name),
            flows: report.flows,
            unread: report.unread,
            rows: report.rows.iter().map(row).collect(),
        }
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Task {
    id: u64,
    /// Whether it comes from the configuration file.
    configured: bool,
    #[serde(flatten)]
    spec: TaskSpec,
    /// Its last report. In a list, this has only the ten largest rows.
    latest: Option<Report>,
}

impl Task {
    fn new(Posted { id, spec, configured, reports }: Posted, clock: Clock, most_rows: usize) -> Self {
        let mut latest = reports.borrow().back().cloned().map(Arc::unwrap_or_clone);
        latest.iter_mut().for_each(|report| report.rows.truncate(most_rows));
        Self { id: id.0, configured, spec, latest: latest.map(|report| Report::new(&report, clock)) }
    }
}

fn missing(id: u64) -> Problem {
    Problem::not_found(format!("there is no task {id}"))
}

fn find(handle: &Handle, id: u64) -> Result<Posted, Problem> {
    handle.board.task(TaskId(id)).ok_or_else(|| missing(id))
}

/// The measurement tasks
#[utoipa::path(get, path = "/tasks", params(Paging), responses((status = OK, body = Page<Task>)))]
pub(super) async fn tasks(State(handle): State<Handle>, Query(paging): Query<Paging>) -> Answer<Page<Task>> {
    paging.by_key(handle.board.tasks(), |posted| posted.id.0, |posted| Task::new(posted, handle.clock, 10)).map(Json)
}

/// Start a task
#[utoipa::path(post, path = "/tasks", request_body = TaskSpec, responses((status = CREATED, body = Task)))]
pub(super) async fn create_task(
    State(handle): State<Handle>,
    Body(task): Body<Checked>,
) -> Result<impl IntoResponse, Problem> {
    let (board, clock) = (handle.board.clone(), handle.clock);
    let posted = change(&handle, move |engine| board.add(engine, clock.now(), task, false)).await??;
    Ok((StatusCode::CREATED, [(LOCATION, format!("/api/v1/tasks/{}", posted.id.0))], Json(Task::new(posted, clock, 0))))
}

/// One task, with its last report
#[utoipa::path(get, path = "/tasks/{id}", params(("id" = u64, Path)), responses((status = OK, body = Task)))]
pub(super) async fn task(State(handle): State<Handle>, Id(id): Id) -> Answer<Task> {
    Ok(Json(Task::new(find(&handle, id)?, handle.clock, usize::MAX)))
}

/// End a task
#[utoipa::path(delete, path = "/tasks/{id}", params(("id" = u64, Path)), responses((status = NO_CONTENT)))]
pub(super) async fn delete_task(State(handle): State<Handle>, Id(id): Id) -> Result<StatusCode, Problem> {
    let board = handle.board.clone();
    change(&handle, move |engine| board.remove(engine, TaskId(id)))
        .await?
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(|| missing(id))
}

/// A task's latest reports, oldest first. A report's number serves as a cursor
#[utoipa::path(get, path = "/tasks/{id}/reports", params(("id" = u64, Path), Paging), responses((status = OK, body = Page<Report>)))]
pub(super) async fn reports(
    State(handle): State<Handle>,
    Id(id): Id,
    Query(paging): Query<Paging>,
) -> Answer<Page<Report>> {
    let reports = find(&handle, id)?.reports.borrow().clone();
    paging.by_key(reports, |report| report.number, |report| Report::new(&report, handle.clock)).map(Json)
}

/// A task's reports as server-sent events, from the next one on or from after `Last-Event-ID`
#[utoipa::path(get, path = "/tasks/{id}/stream", params(("id" = u64, Path)), responses((status = OK, body = Report, content_type = "text/event-stream")))]
pub(super) async fn stream(
    State(handle): State<Handle>,
    Id(id): Id,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let reports = find(&handle, id)?.reports;
    let permit = STREAMS
        .try_acquire()
        .map_err(|_| Problem::too_many(format!("the limit of {MOST_STREAMS} streams is reached")))?;
    let resumed = headers.get("last-event-id").and_then(|value| value.to_str().ok()?.parse().ok());
    let latest = reports.borrow().back().map_or(0, |report| report.number);
    let (clock, state) = (handle.clock, (reports, resumed.map_or(latest, |resumed: u64| resumed.min(latest)), permit));
    let events = futures_util::stream::unfold(state, move |(mut reports, after, permit)| async move {
        let is_next = |report: &&Arc<tasks::Report>| report.number > after;
        let next =
            reports.wait_for(|reports| reports.back().iter().any(is_next)).await.ok()?.iter().find(is_next).cloned()?;
        let event = Event::default().id(next.number.to_string()).json_data(Report::new(&next, clock)).ok()?;
        Some((Ok::<_, Infallible>(event), (reports, next.number, permit)))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()))
}
