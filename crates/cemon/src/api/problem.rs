//! Errors as JSON.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use cemon_core::tasks::TaskError;

use crate::live::traffic::Unanswered;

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

impl From<Unanswered> for Problem {
    fn from(why: Unanswered) -> Self {
        if matches!(why, Unanswered::TooFine(_)) { Self::bad_request(why.to_string()) } else { Self::internal(why) }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}
