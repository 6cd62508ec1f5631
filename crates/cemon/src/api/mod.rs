//! The HTTP API. Its OpenAPI document comes from the handlers.

mod anomalies;
mod cost;
mod counters;
mod edges;
mod extract;
mod families;
mod flows;
mod gauge;
mod guard;
mod history;
mod inquiries;
mod logical;
mod metrics;
mod network;
mod page;
mod paging;
mod parameters;
mod places;
mod problem;
mod rules;
mod status;
mod summaries;
mod tasks;
mod traffic;
mod traffic_metrics;

use axum::extract::DefaultBodyLimit;
use axum::routing::get;
use axum::{Json, Router};
use utoipa::openapi::{Info, OpenApi, Paths};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub(crate) use self::cost::{Comparison, Cost};
pub(crate) use self::edges::Edge;
pub(crate) use self::metrics::MetricOptions;
pub(crate) use self::network::{Link, Switch};
pub(crate) use self::paging::{MOST_ITEMS, Page};
use self::problem::{Answer, Problem};
pub(crate) use self::traffic::{Options as TrafficOptions, Traffic, TrafficItem, dimensions};
use crate::access::Access;
use crate::daemon::Handle;

pub(crate) fn router(handle: Handle, access: tokio::sync::watch::Receiver<Access>) -> Router {
    let v1 = OpenApiRouter::new()
        .routes(routes!(network::switches))
        .routes(routes!(status::status))
        .routes(routes!(network::links))
        .routes(routes!(edges::edges))
        .routes(routes!(traffic::traffic))
        .routes(routes!(history::link_history))
        .routes(routes!(history::cost_history))
        .routes(routes!(flows::flows))
        .routes(routes!(flows::top))
        .routes(routes!(inquiries::loss))
        .routes(routes!(inquiries::query))
        .routes(routes!(summaries::matrix))
        .routes(routes!(summaries::sizes))
        .routes(routes!(anomalies::anomalies))
        .routes(routes!(tasks::tasks, tasks::create_task))
        .routes(routes!(tasks::task, tasks::delete_task))
        .routes(routes!(tasks::reports))
        .routes(routes!(tasks::stream))
        .routes(routes!(rules::rules))
        .routes(routes!(counters::ports))
        .routes(routes!(counters::groups))
        .routes(routes!(counters::meters))
        .routes(routes!(cost::plan))
        .routes(routes!(cost::cost));
    let about = OpenApi::new(Info::new("CeMon", env!("CARGO_PKG_VERSION")), Paths::new());
    let (router, document) = OpenApiRouter::with_openapi(about).nest("/api/v1", v1).split_for_parts();
    router
        .route_layer(axum::middleware::from_fn_with_state(parameters::Parameters::of(&document), parameters::check))
        .merge(page::routes())
        .route("/api/v1/openapi.json", get(async move || Json(document)))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics::metrics))
        .fallback(async || Problem::not_found("there is no such route; /api/v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || Problem::wrong_method())
        .layer(DefaultBodyLimit::max(extract::MOST_BYTES))
        .layer(axum::middleware::from_fn_with_state(access, guard::guard))
        .with_state(handle)
}

async fn health(axum::extract::State(handle): axum::extract::State<Handle>) -> Result<&'static str, Problem> {
    ask(&handle, |_| "ok\n").await
}

/// Asks the engine on behalf of a request.
async fn ask<T: Send + 'static>(
    handle: &Handle,
    question: impl FnOnce(&cemon_core::Engine) -> T + Send + 'static,
) -> Result<T, Problem> {
    handle.ask(question).await.ok_or_else(Problem::stopped)
}

async fn change<T: Send + 'static>(
    handle: &Handle,
    order: impl FnOnce(&mut cemon_core::Engine) -> T + Send + 'static,
) -> Result<T, Problem> {
    handle.change(order).await.ok_or_else(Problem::stopped)
}
