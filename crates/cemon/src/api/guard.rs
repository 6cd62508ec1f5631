//! Lets a request through only if its sender may make it, and no other site's page has made it in a visitor's name.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;

use super::Problem;
use super::access::{Access, Rights};

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-cache"),
];

fn host_of(authority: &str) -> Option<String> {
    Some(
        authority.parse::<Authority>().ok()?.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase(),
    )
}

fn judge(access: &Access, request: &Request) -> Result<Rights, Problem> {
    let header = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_listed = |authority: &str| {
        host_of(authority).is_some_and(|host| access.hosts.iter().any(|listed| host_of(listed).as_ref() == Some(&host)))
    };
    let forbidden = |why: &str| Err(Problem::new(StatusCode::FORBIDDEN, why));
    let (host, path) = (header(HOST.as_str()), request.uri().path());
    let has_data = path.starts_with("/api/") || path == "/metrics";

    // Against DNS rebinding: another site can make its own name point here, but it cannot do that with an address, and
    // it knows no token.
    let is_plain = |host: &str| host_of(host).is_some_and(|host| host == "localhost" || host.parse::<IpAddr>().is_ok());
    if path != "/healthz" && access.token().is_none() && host.is_some_and(|host| !is_plain(host) && !is_listed(host)) {
        return forbidden(
            "without a token, this daemon answers only to its address, to localhost and to names that --http-host gives",
        );
    }
    let origin = header(ORIGIN.as_str()).map(|origin| origin.split_once("://").map_or("", |(_, authority)| authority));
    let is_foreign = origin.is_some_and(|origin| Some(origin) != host && !is_listed(origin))
        || matches!(header("sec-fetch-site"), Some("cross-site" | "same-site"))
            && header("sec-fetch-dest") != Some("document");
    if has_data && is_foreign {
        return forbidden(
            "another site's page may not use this API; if this is a proxy's name, give it with --http-host",
        );
    }

    let shown = header(AUTHORIZATION.as_str())
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let is_change = ![Method::GET, Method::HEAD].contains(request.method()) && path != "/api/v1/query";
    match access.rights(shown.map(|(_, token)| token.trim())) {
        Rights::None if has_data => Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "this needs the daemon's token, as `Authorization: Bearer TOKEN`",
        )),
        Rights::Read if has_data && is_change => forbidden(match access.read_only {
            true => "this daemon is read-only, so its tasks cannot be changed",
            false => "changing tasks needs the admin token",
        }),
        rights => Ok(rights),
    }
}

pub(super) async fn guard(State(access): State<watch::Receiver<Access>>, mut request: Request, next: Next) -> Response {
    let verdict = judge(&access.borrow(), &request);
    let mut response = match verdict {
        Ok(rights) => {
            request.extensions_mut().insert(rights);
            next.run(request).await
        }
        Err(problem) => problem.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    HEADERS
        .into_iter()
        .for_each(|(name, value)| _ = response.headers_mut().insert(name, HeaderValue::from_static(value)));
    response
}
