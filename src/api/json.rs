//! The JSON extractor and response. A request body has to be an object. Serde would also accept its
//! values as a list, in an order that no release promises to keep.

use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, Request};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Error;

pub struct Json<T>(pub T);

/// Buffers the request's body, and rejects it if it is a JSON list.
async fn without_list(request: Request) -> Result<Request, Response> {
    let (parts, body) = request.into_parts();
    let bytes = Bytes::from_request(Request::from_parts(parts.clone(), body), &()).await;
    let bytes = bytes.map_err(IntoResponse::into_response)?;
    if bytes.trim_ascii_start().starts_with(b"[") {
        return Err(Error::usage("send a JSON object, and not a list").into_response());
    }
    Ok(Request::from_parts(parts, Body::from(bytes)))
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Json<T> {
    type Rejection = Response;

    async fn from_request(request: Request, _: &S) -> Result<Self, Response> {
        let read = axum::Json::from_request(without_list(request).await?, &()).await;
        read.map(|axum::Json(value)| Self(value)).map_err(IntoResponse::into_response)
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}
