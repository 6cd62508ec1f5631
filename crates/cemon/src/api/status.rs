//! How the daemon is set up, and how it is doing.

use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;

use super::access::Rights;
use super::{Answer, Services, ask};
use crate::base::values::{self, name_of};
use crate::cluster::ClusterStatus;
use crate::fleet::{ArchiveStatus, Fleet};
use crate::sources::SourceStatus;
use crate::store::Health;

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Status {
    version: &'static str,
    /// The daemon's clock, in seconds since 1970.
    now: f64,
    /// `observer` or `controller`.
    mode: &'static str,
    /// Where switches may connect to.
    listen: Option<String>,
    /// The seconds between two rounds, and what is read in one: `auto`, `all`, `links` or `tasks`.
    interval: f64,
    poll: &'static str,
    /// The seconds that a round takes instead, while the daemon is overloaded.
    stretched: Option<f64>,
    /// The active flows, and how many of those that are to be read cannot be.
    active_flows: u64,
    unread_flows: u64,
    history: Health,
    /// How many alerts are open, and why they cannot be delivered to an Alertmanager just now.
    open_alerts: usize,
    alert_fault: Option<String>,
    sources: SourceStatus,
    /// The other instances, if this is one of several.
    cluster: Option<ClusterStatus>,
    /// The cluster's archive, if a member keeps one.
    archive: Option<ArchiveStatus>,
    /// Whether whoever asks may create and delete tasks.
    may_change: bool,
}

/// How the daemon is set up, and how it is doing
#[utoipa::path(get, path = "/status", responses((status = OK, body = Status)))]
pub(super) async fn status(State(services): State<Services>, Extension(rights): Extension<Rights>) -> Answer<Status> {
    let ((mode, poll, interval), counts, stretched) = ask(&services, |engine| {
        (
            (engine.config().mode, engine.config().poll, engine.config().interval),
            engine.flow_counts(),
            engine.stretched(),
        )
    })
    .await?;
    let cluster = if let Some(fleet) = &services.fleet { Some(fleet.status().await) } else { None };
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        now: services.clock.unix(services.clock.now()),
        mode: name_of(mode, &values::MODES),
        listen: services.listening.get().map(ToString::to_string),
        interval: interval.as_secs_f64(),
        poll: name_of(poll, &values::POLLS),
        stretched: stretched.map(|time| time.as_millis() as f64 / 1e3),
        active_flows: counts.active,
        unread_flows: counts.unread,
        history: services.store.health(),
        open_alerts: services.alerts.open_count(),
        alert_fault: services.alerts.fault(),
        sources: services.sources.status.borrow().clone(),
        cluster,
        archive: services.fleet.as_ref().and_then(Fleet::archive_status),
        may_change: rights == Rights::Change,
    }))
}
