//! Secret URLs for thumbnails and previews, which a browser requests without a token.

use axep_bittorrent::discovery::serve_file;
use axep_core::object::{Digest, ObjectKey, unix_time};
use axum::extract::{Path, Query, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use axum::routing::get;
use axum::{Extension, Router};
use serde::Deserialize;

use super::Api;
use super::auth::Reader;
use super::listener::AuthSignal;
use super::secret_urls::{SANDBOX, escape, link_expiry, stale_link};
use crate::error::Error;
use crate::search::Hit;

pub fn router() -> Router<Api> {
    Router::new().route("/previews/{member}/{axoid}/{digest}", get(preview))
}

/// What the record said when the URL was made, and for whom that was.
#[derive(Deserialize)]
struct PreviewGrant {
    #[serde(rename = "type")]
    media_type: String,
    size: u64,
    operator: String,
    until: i64,
    key: Option<String>,
}

impl PreviewGrant {
    /// The text from which the key is derived.
    fn resource(
        &self,
        api: &Api,
        ObjectKey { member, axoid }: &ObjectKey,
        digest: &Digest,
    ) -> Option<String> {
        let Self { media_type, size, operator, until, .. } = self;
        let operator = api.operators.fingerprint_of(operator)?;
        Some(format!(
            "preview\0{member}\0{axoid}\0{digest}\0{media_type}\0{size}\0{operator}\0{until}"
        ))
    }
}

/// Gives a hit's thumbnail and preview their URLs.
pub fn add_urls(call: &Reader, hit: &mut Hit) {
    let object = hit.key();
    let operator = &call.operator.name;
    for file in hit.thumbnail.iter_mut().chain(&mut hit.preview) {
        let (size, digest, until) = (file.size, file.sha256, link_expiry());
        let grant = PreviewGrant {
            media_type: file.media_type.clone(),
            size,
            operator: operator.clone(),
            until,
            key: None,
        };
        file.url = grant.resource(&call.api, &object, &digest).map(|resource| {
            format!(
                "/previews/{}/{}/{digest}?type={}&size={size}&operator={operator}&until={until}&key={}",
                escape(&object.member),
                object.axoid.uuid(),
                escape(&file.media_type),
                call.api.keys.key(&resource)
            )
        });
    }
}

async fn preview(
    State(api): State<Api>,
    Extension(auth_signal): Extension<AuthSignal>,
    Path((member, axoid, digest)): Path<(String, String, Digest)>,
    Query(grant): Query<PreviewGrant>,
    headers: HeaderMap,
) -> Result<Response, Error> {
    let object = ObjectKey { member, axoid: axoid.parse()? };
    let resource = grant.resource(&api, &object, &digest);
    if grant.until < unix_time()
        || !resource.is_some_and(|it| api.keys.is_valid(&it, grant.key.as_deref()))
    {
        return Err(stale_link());
    }
    auth_signal.grant();
    let path = api.node.search_service().overlay.fetch_preview(&object, digest, grant.size).await?;
    let mut response = serve_file(&path, grant.size, &headers).await;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, grant.media_type.try_into().map_err(Error::failed)?);
    headers.insert(CONTENT_SECURITY_POLICY, SANDBOX);
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("private, max-age=3600, immutable"));
    Ok(response)
}
