//! Anomalies.

use axum::Json;
use axum::extract::State;
use cemon_core::anomalies::{self, Kind};
use serde::Serialize;
use utoipa::ToSchema;

use super::paging::Paging;
use super::problem::Query;
use super::{Answer, Flow, Page, ask};
use crate::daemon::{Clock, Handle};

/// A measure that stood out, when it first did.
#[derive(Debug, Serialize, ToSchema)]
struct Evidence {
    /// `link DPID:PORT`, `switch DPID`, `subnet PREFIX`, `host ADDRESS` or `network`.
    at: String,
    /// `bps`, `targets` or `flows/s`.
    unit: &'static str,
    observed: f64,
    usual: f64,
    /// The value beyond which it stands out.
    threshold: f64,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Anomaly {
    id: u64,
    /// `surge`, `drop`, `scan` or `flood`.
    kind: &'static str,
    /// When it was found, in seconds since 1970.
    started: f64,
    /// When it was over; null until then.
    ended: Option<f64>,
    /// Each place at which it shows.
    evidence: Vec<Evidence>,
    /// Up to ten flows behind it, as they were when it was found.
    flows: Vec<Flow>,
}

impl Anomaly {
    pub(crate) fn new(anomaly: anomalies::Anomaly, clock: Clock) -> Self {
        let unit = match anomaly.kind {
            Kind::Scan => "targets",
            Kind::Flood => "flows/s",
            _ => "bps",
        };
        let evidence = |it: &anomalies::Evidence| {
            let [observed, usual, threshold] = [it.observed, it.usual, it.threshold].map(f64::round);
            Evidence { at: it.subject.to_string(), unit, observed, usual, threshold }
        };
        Self {
            id: anomaly.id,
            kind: anomaly.kind.name(),
            started: clock.unix(anomaly.started),
            ended: anomaly.ended.map(|time| clock.unix(time)),
            evidence: anomaly.evidence.iter().map(evidence).collect(),
            flows: anomaly.flows.into_iter().map(|flow| Flow::new(flow, clock)).collect(),
        }
    }
}

/// Surges, drops, scans and floods of new flows, latest first
#[utoipa::path(get, path = "/anomalies", params(Paging), responses((status = OK, body = Page<Anomaly>)))]
pub(super) async fn anomalies(State(handle): State<Handle>, Query(paging): Query<Paging>) -> Answer<Page<Anomaly>> {
    let (before, limit) = (paging.cursor()?.unwrap_or(u64::MAX), paging.limit()?);
    let found = move |engine: &cemon_core::Engine| {
        engine.anomalies().rev().filter(|it| it.id < before).take(limit + 1).cloned().collect()
    };
    let found: Vec<_> = ask(&handle, found).await?;
    Ok(Json(Page::cut(found, limit, |anomaly| anomaly.id, |anomaly| Anomaly::new(anomaly, handle.clock))))
}
