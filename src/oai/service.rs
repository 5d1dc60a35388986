//! The provider over HTTP: to members on a hub's members' port, and open records to anybody.

use std::sync::Arc;

use axep_webcache::Caller;
use axum::extract::{FromRequest, Request};
use axum::http::uri::Authority;
use axum::http::{HeaderName, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};

use super::Provider;
use crate::overlay::Overlay;

pub const PATH: &str = "/oai";

/// The header in which a forwarding node tells the hub the URL that the harvester used.
pub(super) const BASE_URL_HEADER: HeaderName = HeaderName::from_static("axep-base-url");

/// The limit for a POST's body. The header limit restricts a GET to the same size.
const MAX_FORM_BYTES: usize = 16 << 10;
const FORM_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// A harvester's request, by GET or by POST.
pub struct HarvestRequest {
    pub(super) host_and_path: String,
    pub(super) relayed_from: Option<String>,
    pub(super) arguments: Vec<(String, String)>,
}

impl<S: Sync> FromRequest<S> for HarvestRequest {
    type Rejection = StatusCode;

    async fn from_request(request: Request, _: &S) -> Result<Self, StatusCode> {
        let (parts, body) = request.into_parts();
        let read = |name| parts.headers.get(name)?.to_str().ok();
        let host = read(header::HOST).and_then(|host| host.parse::<Authority>().ok());
        let host_and_path =
            format!("{}{}", host.as_ref().map_or("localhost", |it| it.as_str()), parts.uri.path());
        let mut form = parts.uri.query().unwrap_or_default().as_bytes().to_vec();
        if parts.method == Method::POST {
            let body =
                tokio::time::timeout(FORM_TIMEOUT, axum::body::to_bytes(body, MAX_FORM_BYTES));
            let body = body.await.map_err(|_| StatusCode::REQUEST_TIMEOUT)?;
            form.push(b'&');
            form.extend(body.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?);
        }
        let arguments = url::form_urlencoded::parse(&form).into_owned().collect();
        Ok(Self {
            host_and_path,
            relayed_from: read(BASE_URL_HEADER).map(str::to_owned),
            arguments,
        })
    }
}

pub(super) fn xml(body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "text/xml; charset=utf-8"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // What a hub has written is served beside this node's own pages.
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

/// The protocol's way to ask a harvester to wait.
pub(super) fn retry_after(seconds: u32, why: impl ToString) -> Response {
    let retry = [(header::RETRY_AFTER, seconds.to_string())];
    (StatusCode::SERVICE_UNAVAILABLE, retry, why.to_string()).into_response()
}

impl Provider {
    /// For the members' port. Each request has to carry its [`Caller`].
    pub fn for_members(self: Arc<Self>, overlay: Arc<Overlay>) -> Router {
        let serve = async move |Extension(caller): Extension<Caller>, call: HarvestRequest| {
            if let Err(refusal) = overlay.charge(&caller.member.name) {
                return retry_after(1, refusal.message);
            }
            let base =
                call.relayed_from.unwrap_or_else(|| format!("https://{}", call.host_and_path));
            self.serve(Some(&caller.member.name), base, call.arguments).await
        };
        Router::new().route(PATH, get(serve.clone()).post(serve))
    }

    /// For the public port, which serves open records only.
    pub fn for_outsiders(self: Arc<Self>) -> Router {
        let serve = async move |call: HarvestRequest| {
            self.serve(None, format!("http://{}", call.host_and_path), call.arguments).await
        };
        Router::new().route(PATH, get(serve.clone()).post(serve))
    }

    async fn serve(
        &self,
        reader: Option<&str>,
        base: String,
        arguments: Vec<(String, String)>,
    ) -> Response {
        self.respond(reader, base, arguments).await.map(xml).unwrap_or_else(|error| {
            tracing::warn!(member = reader, %error, "cannot answer an OAI-PMH request");
            retry_after(60, "the repository cannot be read now")
        })
    }
}
