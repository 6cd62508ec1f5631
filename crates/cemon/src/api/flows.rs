//! Flows.

use axum::Json;
use axum::extract::State;
use cemon_core::view::{self, FlowState, Rank};
use cemon_openflow::{FieldMatch, Match};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::paging::Paging;
use super::problem::{Query, Selected};
use super::{Answer, Page, ask};
use crate::daemon::{Clock, Handle};
use crate::task_spec::Select;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Flow {
    id: u64,
    state: Lifetime,
    /// OpenFlow's field names, with addresses and masked values as text and the rest as numbers.
    #[serde(rename = "match")]
    #[schema(value_type = Object)]
    pub(crate) matching: Value,
    /// Datapath ids.
    pub(crate) path: Vec<String>,
    /// Whether CeMon routed it.
    routed: bool,
    join: Join,
    /// The table of its first rule.
    table: u8,
    /// The priority of its first rule.
    priority: u16,
    /// The cookie of its first rule, in hex.
    cookie: String,
    /// The packets counted so far; see `age`.
    packets: u64,
    /// The bytes counted so far; see `age`.
    pub(crate) bytes: u64,
    pub(crate) bps: Option<f64>,
    /// Seconds since its counters were read; null before the first time.
    age: Option<f64>,
    /// The switch at which the plan reads it.
    read_at: Option<String>,
    /// When it was first seen, in seconds since 1970.
    started: f64,
    /// When it ended, in seconds since 1970.
    ended: Option<f64>,
    /// Whether it ended without final counters, so that its totals lack what it carried after the last reading.
    tail_unmeasured: bool,
}

/// Which rules were shown to count the same packets, and why no further one was.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct Join {
    rules: usize,
    /// Whether the proof assumes that the flow's source enters the network at one port.
    assumed: bool,
    /// Why its last rule is joined to no next one, as a word.
    reason: String,
    /// All of this as a sentence.
    why: String,
}

impl Join {
    fn new(flow: &view::Flow) -> Self {
        let (reason, meaning) = flow.apart.reason();
        let given = if flow.assumed { ", given that its source enters at one port" } else { "" };
        let why = match flow.rules {
            _ if flow.routed => "CeMon routed it.".to_owned(),
            1 => format!("Its rule is joined to no next one: {meaning}."),
            rules => format!(
                "Its {rules} rules count the same packets{given}. The last is joined to no next one: {meaning}."
            ),
        };
        Self { rules: flow.rules, assumed: flow.assumed, reason: reason.to_owned(), why }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Lifetime {
    Active,
    Ended,
}

pub(crate) fn match_json(matching: &Match) -> Value {
    let value = |entry: FieldMatch| entry.number().map_or_else(|| entry.to_string().into(), Value::from);
    Value::Object(matching.fields().map(|entry| (entry.field.to_string(), value(entry))).collect())
}

impl Flow {
    pub(super) fn new(flow: view::Flow, clock: Clock) -> Self {
        Self {
            id: flow.id,
            state: if flow.ended.is_some() { Lifetime::Ended } else { Lifetime::Active },
            matching: match_json(&flow.matching),
            path: flow.path.iter().map(ToString::to_string).collect(),
            routed: flow.routed,
            join: Join::new(&flow),
            table: flow.table,
            priority: flow.priority,
            cookie: format!("{:#x}", flow.cookie),
            packets: flow.packets,
            bytes: flow.bytes,
            bps: flow.bps,
            age: flow.read.map(|time| clock.age(time)),
            read_at: flow.read_at.map(|dpid| dpid.to_string()),
            started: clock.unix(flow.started),
            ended: flow.ended.map(|time| clock.unix(time)),
            tail_unmeasured: flow.tail_unmeasured,
        }
    }
}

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
    /// Which flows. Unless given, the active ones in a list of flows, and else all.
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

/// Flows, in the order in which they were first seen
#[utoipa::path(get, path = "/flows", params(Stage, Select, Paging), responses((status = OK, body = Page<Flow>)))]
pub(super) async fn flows(
    State(handle): State<Handle>,
    Query(stage): Query<Stage>,
    Selected(selection): Selected,
    Query(paging): Query<Paging>,
) -> Answer<Page<Flow>> {
    let (after, limit) = (paging.cursor()?.unwrap_or(0), paging.limit()?);
    let found =
        ask(&handle, move |engine| engine.flows(&selection, stage.or(FlowState::Active), after, limit + 1)).await?;
    paging.by_key(found, |flow| flow.id, |flow| Flow::new(flow, handle.clock)).map(Json)
}

#[derive(Debug, Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum By {
    #[default]
    Bps,
    Bytes,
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
#[utoipa::path(get, path = "/top", params(Ranking, Stage, Select, Paging), responses((status = OK, body = Page<Flow>)))]
pub(super) async fn top(
    State(handle): State<Handle>,
    Query(ranking): Query<Ranking>,
    Query(stage): Query<Stage>,
    Selected(selection): Selected,
    Query(paging): Query<Paging>,
) -> Answer<Page<Flow>> {
    let (rank, needed) = (if matches!(ranking.by, By::Bps) { Rank::Bps } else { Rank::Bytes }, paging.needed()?);
    let mut found =
        ask(&handle, move |engine| engine.top_flows(&selection, stage.or(FlowState::Active), rank, needed)).await?;
    found.retain(|flow| ranking.min <= if rank == Rank::Bps { flow.bps } else { Some(flow.bytes as f64) });
    paging.by_position(found, |flow| Flow::new(flow, handle.clock)).map(Json)
}
