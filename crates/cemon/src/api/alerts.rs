//! Alerts: from the history, and from memory until they are written.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::State;

use super::extract::Query;
use super::history::Range;
use super::paging::Paging;
use super::{Answer, Page, Problem, Services};
use crate::base::Span;
use crate::schema::records::Alert;
use crate::store::events;

/// The times in which links or tasks were beyond their thresholds, latest first
#[utoipa::path(get, path = "/alerts", params(Range, Paging), responses((status = OK, body = Page<Alert>)))]
pub(super) async fn alerts(
    State(services): State<Services>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Alert>> {
    let (before, limit) = (paging.cursor()?.unwrap_or(u64::MAX), paging.limit()?);
    let (span, mut found) = (range.span(&services)?.unwrap_or(Span::ALWAYS), services.alerts.recent());
    let stored = services.store.read(move |db| events::alerts(db, span, before, limit + 1)).await;
    found.extend(stored.map_err(Problem::internal)?);
    found.sort_by_key(|alert| Reverse(alert.id));
    found.dedup_by_key(|alert| alert.id);
    found.retain(|it| it.id < before && it.started < span.to && it.ended.is_none_or(|ended| ended >= span.from));
    Ok(Json(Page::cut(found, limit, |alert| alert.id, |alert| alert)))
}
