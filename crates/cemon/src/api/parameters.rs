//! Refuses a query parameter that its route does not have, since a misspelt filter would pass for a list of everything.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use utoipa::openapi::OpenApi;
use utoipa::openapi::path::ParameterIn;

use super::Problem;
use super::extract::Query;
use crate::live::traffic::Dimension;

/// A client that pages through lists may send these to any route.
const PAGING: [&str; 2] = ["limit", "cursor"];

/// The parameters of each route.
#[derive(Debug, Clone)]
pub(super) struct Parameters(Arc<HashMap<String, Vec<String>>>);

impl Parameters {
    pub(super) fn of(document: &OpenApi) -> Self {
        let routes = document.paths.paths.iter().map(|(path, item)| {
            let all = [&item.get, &item.post].into_iter().flatten().flat_map(|it| it.parameters.iter().flatten());
            (path.clone(), all.filter(|it| it.parameter_in == ParameterIn::Query).map(|it| it.name.clone()).collect())
        });
        Self(Arc::new(routes.collect()))
    }
}

pub(super) async fn check(
    State(Parameters(routes)): State<Parameters>,
    route: MatchedPath,
    Query(given): Query<Vec<(String, String)>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let known = routes.get(route.as_str()).map_or(&[][..], Vec::as_slice);
    // Each dimension of traffic is also a filter, those with the length of a prefix too.
    let is_prefix =
        |name: &str| route.as_str().ends_with("/traffic") && name.contains('/') && name.parse::<Dimension>().is_ok();
    match given.iter().find(|(name, _)| !known.contains(name) && !PAGING.contains(&name.as_str()) && !is_prefix(name)) {
        Some((name, _)) if known.is_empty() => Err(Problem::bad_request(format!("this route takes no {name:?}"))),
        Some((name, _)) => {
            Err(Problem::bad_request(format!("this route takes no {name:?}, only {}", known.join(", "))))
        }
        None => Ok(next.run(request).await),
    }
}
