//! Lists of flows. Those that have ended come from the history, and from the engine until they are written.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::State;
use cemon_core::view::{FlowState, Listing, Rank};
use cemon_core::{Engine, Selection, view};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::counters::refresh_rules;
use super::extract::{Query, Selected};
use super::history::Range;
use super::paging::Paging;
use super::{Answer, Page, Problem, ask};
use crate::daemon::Handle;
use crate::records::Flow;
use crate::store::Span;
use crate::store::flows::Search;
use crate::task_spec::Select;

/// How far down the largest flows can be paged through.
const DEEPEST: usize = 100_001;

#[derive(Debug, Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum States {
    Active,
    Ended,
    All,
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Stage {
    /// Which flows. Unless given, the active ones in a list of flows without a time range, and else all.
    #[param(inline)]
    state: Option<States>,
}

impl Stage {
    pub(super) fn or(&self, usual: FlowState) -> FlowState {
        self.state.map_or(usual, |state| match state {
            States::Active => FlowState::Active,
            States::Ended => FlowState::Ended,
            States::All => FlowState::All,
        })
    }
}

/// Asks the engine and then the history, so that a flow which ends meanwhile is in at least one. Each comes once, by its id.
async fn gather(
    handle: &Handle,
    (stage, select, range): (Stage, Selection, Range),
    live: impl FnOnce(&Engine, &Listing) -> Vec<view::Flow> + Send + 'static,
    stored: impl FnOnce(&Search, &rusqlite::Connection) -> rusqlite::Result<Vec<Flow>> + Send + 'static,
) -> Result<Vec<Flow>, Problem> {
    let (span, clock) = (range.span(handle)?, handle.clock);
    let mut listing = Listing::from(stage.or(if span.is_some() { FlowState::All } else { FlowState::Active }));
    (listing.select, listing.during) = (select.clone(), span.map(|span| clock.time(span.from)..clock.time(span.to)));
    let search = (listing.state != FlowState::Active).then(|| Search { select, span: span.unwrap_or(Span::ALWAYS) });
    if listing.state != FlowState::Ended {
        refresh_rules(handle).await?;
    }
    let recent = ask(handle, move |engine| live(engine, &listing)).await?;
    let mut flows = match search {
        Some(search) => handle.store.read(move |db| stored(&search, db)).await.map_err(Problem::internal)?,
        None => Vec::new(),
    };
    flows.extend(recent.into_iter().map(|flow| Flow::new(flow, clock)));
    flows.sort_by_key(|flow| flow.id);
    flows.dedup_by_key(|flow| flow.id);
    Ok(flows)
}

/// Flows, in the order in which they were first seen
#[utoipa::path(get, path = "/flows", params(Stage, Select, Range, Paging), responses((status = OK, body = Page<Flow>)))]
pub(super) async fn flows(
    State(handle): State<Handle>,
    Query(stage): Query<Stage>,
    Selected(select): Selected,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Flow>> {
    let (after, limit) = (paging.cursor()?.unwrap_or(0), paging.limit()?);
    let found = gather(
        &handle,
        (stage, select, range),
        move |engine, listing| engine.flows(listing, after, limit + 1),
        move |search, db| search.list(db, after, limit + 1),
    );
    Ok(Json(Page::cut(found.await?, limit, |flow| flow.id, |flow| flow)))
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum By {
    #[default]
    Bps,
    Bytes,
}

impl By {
    pub(super) fn size(self, bytes: u64, bps: Option<f64>) -> Option<u64> {
        if self == Self::Bytes { Some(bytes) } else { bps.map(|bps| bps as u64) }
    }
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Ranking {
    /// What makes a flow large; its rate unless given.
    #[serde(default)]
    #[param(inline)]
    by: By,
    /// Only flows that are at least this large.
    min: Option<f64>,
}

/// The heavy hitters: flows, largest first
#[utoipa::path(get, path = "/top", params(Ranking, Stage, Select, Range, Paging), responses((status = OK, body = Page<Flow>)))]
pub(super) async fn top(
    State(handle): State<Handle>,
    Query(Ranking { by, min }): Query<Ranking>,
    Query(stage): Query<Stage>,
    Selected(select): Selected,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Flow>> {
    let (rank, needed) = (if by == By::Bps { Rank::Bps } else { Rank::Bytes }, paging.needed()?.min(DEEPEST));
    let found = gather(
        &handle,
        (stage, select, range),
        move |engine, listing| engine.top_flows(listing, rank, needed),
        move |search, db| search.largest(db, needed),
    );
    let mut found = found.await?;
    found.retain(|flow| min <= by.size(flow.bytes, flow.bps).map(|size| size as f64));
    found.sort_by_key(|flow| Reverse((by.size(flow.bytes, flow.bps), flow.bytes)));
    found.truncate(needed.min(DEEPEST - 1));
    paging.by_position(found, |flow| flow).map(Json)
}
