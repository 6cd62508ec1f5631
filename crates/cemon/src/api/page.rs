//! The live page, from the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use super::Services;
use crate::base::plotly_js::PLOTLY_JS;

macro_rules! files {
    ($($name:literal),*) => { [$((concat!("/", $name), include_str!(concat!("../../web/", $name)))),*] };
}

pub(super) fn routes() -> Router<Services> {
    let files = files![
        "style.css",
        "main.js",
        "api.js",
        "breakdown.js",
        "charts.js",
        "conversations.js",
        "csv.js",
        "dimensions.js",
        "dom.js",
        "edges.js",
        "flow-table.js",
        "format.js",
        "layout.js",
        "machines.js",
        "place.js",
        "views/cost.js",
        "views/details.js",
        "views/events.js",
        "views/explore.js",
        "views/flows.js",
        "views/host.js",
        "views/map.js",
        "views/matrix.js",
        "views/search.js",
        "views/sizes.js",
        "views/switches.js",
        "views/tasks.js"
    ];
    let kind = |path: &str| match path.rsplit_once('.') {
        Some((_, "js")) => "text/javascript; charset=utf-8",
        Some((_, "css")) => "text/css; charset=utf-8",
        _ => "text/html; charset=utf-8",
    };
    let plotly =
        Router::new().route("/plotly.js", get(async move || ([(CONTENT_TYPE, kind(".js"))], PLOTLY_JS.as_str())));
    let all = files.into_iter().chain([("/", include_str!("../../web/index.html"))]);
    all.fold(plotly, |router, (path, text)| router.route(path, get(async move || ([(CONTENT_TYPE, kind(path))], text))))
}
