//! Secret URLs for clients that cannot send a token: feed readers, and a browser that requests a
//! file.

use std::path::Path as FilePath;

use axep_core::object::{InfoHash, unix_time};
use axep_store::{AuditAction, AuditEvent};
use axum::extract::{Path, Query, State};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::Api;
use super::listener::AuthSignal;
use crate::error::Error;
use crate::subscriptions::feed::{Feed, FeedRequest, PageParams};

/// A file's URL is valid for at least this many hours, and at most one more.
const FILE_URL_HOURS: i64 = 12;

/// Gives a member's file an opaque origin and no scripts, whatever type the browser assumes.
pub const SANDBOX: HeaderValue =
    HeaderValue::from_static("sandbox; default-src 'none'; frame-ancestors 'none'");

pub fn router() -> Router<Api> {
    FeedRequest::routes(get(channel))
        .route("/content/{hash}/{*path}", get(file))
        .merge(super::preview_urls::router())
}

/// When a file's URL that is made now ends. It is the same for an hour, so that browsers can cache.
pub fn link_expiry() -> i64 {
    (unix_time() / 3600 + FILE_URL_HOURS + 1) * 3600
}

pub fn stale_link() -> Error {
    Error::forbidden("this link is wrong or too old: open the object's page again")
}

/// The response to a wrong key. `command` is the one that prints the right URL.
pub fn wrong_key(command: &str) -> Response {
    let why = format!("this URL's key is wrong: `axep {command}` gives the right one");
    (StatusCode::FORBIDDEN, why).into_response()
}

/// Where a feed reader gets the channel with this path.
pub fn reader_url(api: &Api, path: &str) -> Option<String> {
    let Feed::Channel(channel) = Feed::from_target(path)? else { return None };
    let page = PageParams { key: Some(api.keys.key(path)), ..PageParams::default() };
    Some(api.keys.origin() + &channel.path(&page))
}

async fn channel(State(api): State<Api>, request: FeedRequest) -> Response {
    let channel = request.channel.path(&PageParams::default());
    if !api.keys.is_valid(&channel, request.params.key.as_deref()) {
        return wrong_key("follow");
    }
    api.node.subscriptions().serve_reader(&request).await.into_response()
}

#[derive(Deserialize)]
struct FileGrant {
    operator: String,
    until: i64,
    key: String,
}

/// The text from which a file's key is derived. It changes when the operator is removed or gets a
/// new secret.
fn file_resource(api: &Api, hash: &InfoHash, operator: &str, until: i64) -> Option<String> {
    Some(format!("content\0{hash}\0{}\0{until}", api.operators.fingerprint_of(operator)?))
}

/// The path and query at which an operator's browser gets a file that this node holds.
pub fn file_url(api: &Api, hash: &InfoHash, path: &FilePath, operator: &str) -> Option<String> {
    let until = link_expiry();
    let key = api.keys.key(&file_resource(api, hash, operator, until)?);
    let escaped = |part: &std::ffi::OsStr| format!("/{}", escape(&part.to_string_lossy()));
    let path = String::from_iter(path.iter().map(escaped));
    Some(format!("/content/{hash}{path}?operator={operator}&until={until}&key={key}"))
}

pub fn escape(text: &str) -> String {
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The media type of a file, if a browser can show it without running any code in it.
pub fn previewable(path: &FilePath) -> Option<&'static str> {
    let kind = mime_guess::from_path(path).first_raw()?;
    let is_safe = match kind.split_once('/')? {
        ("image", format) => ["png", "jpeg", "gif", "webp", "avif", "bmp"].contains(&format),
        // A playlist could make the browser fetch other URLs.
        ("audio" | "video", format) => !["xml", "url", "pls"].iter().any(|it| format.contains(it)),
        _ => false,
    };
    is_safe.then_some(kind)
}

async fn file(
    State(api): State<Api>,
    Extension(auth_signal): Extension<AuthSignal>,
    Path((hash, path)): Path<(InfoHash, String)>,
    Query(FileGrant { operator, until, key }): Query<FileGrant>,
    headers: HeaderMap,
) -> Result<Response, Error> {
    let resource = file_resource(&api, &hash, &operator, until);
    if until < unix_time() || !resource.is_some_and(|it| api.keys.is_valid(&it, Some(&key))) {
        return Err(stale_link());
    }
    auth_signal.grant();
    let file = api.node.downloader().held_file(&hash, path.clone()).await?;
    if api.node.is_confidential(&hash) {
        let event = AuditEvent::new(
            AuditAction::Opened,
            api.node.home().identity.member().name.as_str(),
            &path,
        );
        api.node.store().audit(event.in_swarm(hash).by_operator(Some(operator)));
    }
    let mut response = file.serve(&headers).await;
    let location = std::path::Path::new(&path);
    let kind = previewable(location);
    let name = location.file_name().unwrap_or_default();
    let how = if kind.is_some() { "inline" } else { "attachment" };
    let disposition = format!("{how}; filename*=UTF-8''{}", escape(&name.to_string_lossy()));
    let headers = response.headers_mut();
    headers.extend(kind.map(|kind| (CONTENT_TYPE, HeaderValue::from_static(kind))));
    headers.insert(CONTENT_DISPOSITION, disposition.try_into().map_err(Error::failed)?);
    headers.insert(CONTENT_SECURITY_POLICY, SANDBOX);
    Ok(response)
}
