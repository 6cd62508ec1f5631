//! Anomalies: from the history, and from the engine until they are written.

use std::cmp::Reverse;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use cemon_core::{Engine, anomalies};

use super::extract::Query;
use super::history::Range;
use super::paging::Paging;
use super::{Answer, Page, Problem, Services, copy};
use crate::base::Span;
use crate::schema::records::Anomaly;
use crate::store::events;

/// Surges, drops, scans and floods of new flows, latest first
#[utoipa::path(get, path = "/anomalies", params(Range, Paging), responses((status = OK, body = Page<Anomaly>)))]
pub(super) async fn anomalies(
    State(services): State<Services>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Anomaly>> {
    let (before, limit) = (paging.cursor()?.unwrap_or(u64::MAX), paging.limit()?);
    let (span, clock) = (range.span(&services)?.unwrap_or(Span::ALWAYS), services.clock);
    let is_wanted = |it: &&Arc<anomalies::Anomaly>| {
        it.id < before
            && clock.unix(it.started) < span.to
            && it.ended.is_none_or(|ended| clock.unix(ended) >= span.from)
    };
    let recent = copy(&services, Engine::shared_anomalies).await?;
    let recent = recent.iter().rev().filter(is_wanted).take(limit + 1);
    let record = |it: &Arc<anomalies::Anomaly>| {
        Some(Anomaly::new(anomalies::Anomaly::clone(it), services.alerts.talkers_of(it.id)?, clock))
    };
    let mut found: Vec<_> = recent.filter_map(record).collect();
    found.extend(
        services
            .store
            .read(move |db| events::anomalies(db, span, before, limit + 1))
            .await
            .map_err(Problem::internal)?,
    );
    found.sort_by_key(|anomaly| Reverse(anomaly.id));
    found.dedup_by_key(|anomaly| anomaly.id);
    Ok(Json(Page::cut(found, limit, |anomaly| anomaly.id, |anomaly| anomaly)))
}
