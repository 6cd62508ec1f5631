//! The plan, and what it costs.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use cemon_core::{Engine, Purpose, view};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::extract::Query;
use super::paging::Paging;
use super::{Answer, Page, Services, ask, copy};
use crate::live::Built;
use crate::schema::filter_json::filter_json;

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Plan {
    scheme: &'static str,
    /// How often it has been worked out anew.
    rebuilds: u64,
    /// Seconds since then.
    age: Option<f64>,
    /// The requests of each round.
    #[serde(flatten)]
    requests: Page<Request>,
}

#[derive(Debug, Serialize, ToSchema)]
struct Request {
    switch: String,
    /// The switch that the nearest controller is attached to; null out of band.
    controller: Option<String>,
    /// Empty for everything; otherwise as in `cemon plan`.
    #[schema(value_type = Object)]
    filter: Value,
    /// How many flows are read by it.
    flow_count: u32,
}

/// The requests that are sent each round
#[utoipa::path(get, path = "/plan", params(Paging), responses((status = OK, body = Plan)))]
pub(super) async fn plan(State(services): State<Services>, Query(paging): Query<Paging>) -> Answer<Plan> {
    let copied = copy(&services, Engine::plan);
    let build =
        async { copied.await.map(|plan| Built { size: plan.requests.len(), work: plan.requests.len(), list: plan }) };
    let plan = paging.list(&services, "plan", build).await?;
    let request = |request: &view::PlannedRequest| Request {
        switch: request.switch.to_string(),
        controller: request.controller.map(|dpid| dpid.to_string()),
        filter: filter_json(request.filter, |_| request.flow.into()),
        flow_count: request.flow_count,
    };
    let (scheme, age) = (plan.scheme.name(), plan.rebuilt.map(|time| services.clock.age(time)));
    let (rebuilds, requests) = (plan.rebuilds, paging.by_position(&plan.requests, request)?);
    let requests = Page { next: plan.keep_after(requests.next), ..requests };
    Ok(Json(Plan { scheme, rebuilds, age, requests }))
}

/// OpenFlow messages and their bytes, counted at the socket.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct Spent {
    /// Both directions together.
    bytes: u64,
    sent_bytes: u64,
    received_bytes: u64,
    sent_messages: u64,
    received_messages: u64,
}

impl From<cemon_core::Spent> for Spent {
    fn from(spent: cemon_core::Spent) -> Self {
        let cemon_core::Spent { sent_bytes, received_bytes, sent_messages, received_messages, .. } = spent;
        Self { bytes: spent.bytes(), sent_bytes, received_bytes, sent_messages, received_messages }
    }
}

/// Bytes times hops: what was spent, and what polling the same flows otherwise would have cost.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Comparison {
    pub(crate) polling: u64,
    /// Learning which rules exist. Poll-all could do without it; the other schemes need it.
    pub(crate) tracking: u64,
    pub(crate) per_flow: u64,
    pub(crate) poll_all: u64,
    floor: u64,
}

impl From<view::Comparison> for Comparison {
    fn from(view::Comparison { polling, tracking, per_flow, poll_all, floor, .. }: view::Comparison) -> Self {
        Self { polling, tracking, per_flow, poll_all, floor }
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Cost {
    /// Everything on all connections.
    #[serde(flatten)]
    total: Spent,
    /// The same, by purpose: polling, tracking, ports, routing, discovery and session.
    purposes: BTreeMap<String, Spent>,
    pub(crate) rounds: u64,
    /// In real message sizes.
    pub(crate) wire: Comparison,
    /// In the paper's sizes, which leave tracking out.
    paper: Comparison,
}

/// What monitoring has cost since the start
#[utoipa::path(get, path = "/cost", responses((status = OK, body = Cost)))]
pub(super) async fn cost(State(services): State<Services>) -> Answer<Cost> {
    let cost = ask(&services, Engine::cost).await?;
    let purposes =
        Purpose::ALL.iter().map(|&purpose| (purpose.name().to_owned(), cost.traffic.on(purpose).into())).collect();
    Ok(Json(Cost {
        total: cost.traffic.total().into(),
        purposes,
        rounds: cost.rounds,
        wire: cost.wire.into(),
        paper: cost.paper.into(),
    }))
}
