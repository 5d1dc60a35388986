//! Errors as RFC 9457 problem details.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};

pub const MEDIA_TYPE: &str = "application/problem+json";

/// The limit on an error message from axum. Those are one line long.
const MAX_PLAIN_BYTES: usize = 16 << 10;

/// A failure. `detail` names its cause and the next step.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    title: String,
    status: u16,
    pub detail: String,
    pub kind: ErrorKind,
}

fn problem(status: StatusCode, kind: ErrorKind, detail: String) -> Response {
    let title = status.canonical_reason().unwrap_or_default().to_owned();
    let body = axum::Json(Problem { title, status: status.as_u16(), detail, kind });
    (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], body).into_response()
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self.kind() {
            ErrorKind::Usage => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Forbidden => StatusCode::FORBIDDEN,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        };
        problem(status, self.kind(), self.to_string())
    }
}

pub fn unauthorized(challenge: &'static str) -> Response {
    let detail = "send an operator's token, or that in the home's api.token, as `Authorization: Bearer TOKEN`";
    let mut response = problem(StatusCode::UNAUTHORIZED, ErrorKind::Forbidden, detail.to_owned());
    response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
    response
}

/// Converts axum's plain-text rejections, such as for an unknown route or a malformed body, into
/// problem details.
pub async fn from_plain(response: Response) -> Response {
    let is_problem =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == MEDIA_TYPE);
    if is_problem || !response.status().is_client_error() {
        return response;
    }
    let (parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, MAX_PLAIN_BYTES).await.unwrap_or_default();
    let detail = match String::from_utf8_lossy(&text) {
        empty if empty.is_empty() => "the API has no such route or method".to_owned(),
        text => text.into_owned(),
    };
    let kind =
        if parts.status == StatusCode::NOT_FOUND { ErrorKind::NotFound } else { ErrorKind::Usage };
    let mut response = problem(parts.status, kind, detail);
    response
        .headers_mut()
        .extend(parts.headers.get(header::ALLOW).map(|allow| (header::ALLOW, allow.clone())));
    response
}
