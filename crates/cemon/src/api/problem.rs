//! Errors as JSON, and the parts of a request, read so that their errors are such.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use cemon_core::Selection;
use cemon_core::tasks::TaskError;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use crate::task_spec::Select;

/// The most that a request's body may have, and the time for it.
pub(super) const MOST_BYTES: usize = 64 << 10;
const BODY_TIME: std::time::Duration = std::time::Duration::from_secs(10);

pub(super) type Answer<T> = Result<Json<T>, Problem>;

#[derive(Debug)]
pub(crate) struct Problem(StatusCode, String);

impl Problem {
    pub(super) fn new(status: StatusCode, why: &str) -> Self {
        Self(status, why.to_owned())
    }

    pub(super) fn bad_request(why: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, why.into())
    }

    pub(super) fn not_found(why: impl Into<String>) -> Self {
        Self(StatusCode::NOT_FOUND, why.into())
    }

    pub(super) fn wrong_method() -> Self {
        Self(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route takes another method; /api/v1/openapi.json says which".to_owned(),
        )
    }

    pub(super) fn conflict(why: impl ToString) -> Self {
        Self(StatusCode::CONFLICT, why.to_string())
    }

    pub(super) fn too_many(why: impl ToString) -> Self {
        Self(StatusCode::TOO_MANY_REQUESTS, why.to_string())
    }

    pub(super) fn internal(why: impl ToString) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, why.to_string())
    }

    pub(super) fn stopped() -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, "the engine has stopped".to_owned())
    }
}

impl From<TaskError> for Problem {
    fn from(error: TaskError) -> Self {
        if matches!(error, TaskError::TooMany(_)) {
            Self::too_many(error)
        } else {
            Self::bad_request(error.to_string())
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

/// A query string whose errors are [`Problem`]s.
pub(super) struct Query<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}

/// The flows that a query string selects.
pub(super) struct Selected(pub(super) Selection);

impl<S: Sync> FromRequestParts<S> for Selected {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let Query(mut keys) = Query::<serde_json::Map<_, _>>::from_request_parts(parts, state).await?;
        let known = Select::into_params(|| None);
        keys.retain(|key, _| known.iter().any(|known| known.name == *key));
        let select: Select = serde_json::from_value(keys.into()).map_err(Problem::internal)?;
        select.selection().map(Self).map_err(Problem::bad_request)
    }
}

/// The number in a route's path.
pub(super) struct Id(pub(super) u64);

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let id = Path::from_request_parts(parts, state).await;
        id.map(|Path(id)| Self(id)).map_err(|_| Problem::not_found("an id is a whole number"))
    }
}

/// A JSON object as a request's body. An empty body is an empty object.
pub(super) struct Body<T>(pub(super) T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let bytes = tokio::time::timeout(BODY_TIME, Bytes::from_request(request, state)).await;
        let bytes = bytes.map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not come in time"))?;
        let bytes = bytes.map_err(|error| {
            Problem(error.status(), format!("{}; a body has at most {MOST_BYTES} bytes", error.body_text()))
        })?;
        let json = match bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).trim_ascii() {
            [] => b"{}",
            json @ [b'{', ..] => json,
            _ => return Err(Problem::bad_request("the body must be a JSON object")),
        };
        serde_json::from_slice(json).map(Self).map_err(|error| Problem::bad_request(error.to_string()))
    }
}
