//! The secret URLs, for callers who cannot send a token: feed readers, harvesters, and a browser's
//! own requests for a file.

use std::path::Path as FilePath;

use axep_bittorrent::discovery::serve_file;
use axep_core::object::{InfoHash, unix_time};
use axum::extract::{Path, Query, State};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::Api;
use super::port::Pass;
use crate::error::Error;
#[cfg(feature = "full")]
use crate::oai::Call;
use crate::oai::PATH;
use crate::subscriptions::feed::{Feed, Params, Request};

/// A file's URL lasts from this many hours to one more.
const FILE_HOURS: i64 = 12;

pub fn router() -> Router<Api> {
    let routes = Request::routes(get(channel)).route("/content/{hash}/{*path}", get(file));
    #[cfg(feature = "full")]
    let routes = routes.route(&format!("{PATH}/{{hub}}/{{key}}"), get(harvest).post(harvest));
    routes
}

fn wrong_key(command: &str) -> Response {
    let why = format!("this URL's key is wrong: `axep {command}` gives the right one");
    (StatusCode::FORBIDDEN, why).into_response()
}

/// Where a feed reader gets the channel with this path.
pub fn reader_url(api: &Api, path: &str) -> Option<String> {
    let Feed::Channel(channel) = Feed::from_target(path)? else { return None };
    let page = Params { key: Some(api.keys.key(path)), ..Params::default() };
    Some(api.keys.origin() + &channel.path(&page))
}

async fn channel(State(api): State<Api>, request: Request) -> Response {
    let channel = request.channel.path(&Params::default());
    if !api.keys.opens(&channel, request.params.key.as_deref()) {
        return wrong_key("follow");
    }
    api.node.subscriptions().serve_reader(&request).await.into_response()
}

#[cfg(feature = "full")]
/// Where a harvester reaches a hub. The key is in the path, since a harvester writes the whole query.
pub fn harvester_url(api: &Api, hub: &str) -> String {
    let door = format!("{PATH}/{hub}");
    format!("{}{door}/{}", api.keys.origin(), api.keys.key(&door))
}

#[cfg(feature = "full")]
async fn harvest(
    State(api): State<Api>,
    Path((hub, key)): Path<(String, String)>,
    call: Call,
) -> Response {
    if !api.keys.opens(&format!("{PATH}/{hub}"), Some(&key)) {
        return wrong_key("oai");
    }
    api.node.oai_gateway().serve_harvester(&hub, call).await
}

#[derive(Deserialize)]
struct Ticket {
    operator: String,
    until: i64,
    key: String,
}

/// What a file's key stands for. It changes when the operator is removed or gets a new token.
fn file_door(api: &Api, hash: &InfoHash, operator: &str, until: i64) -> Option<String> {
    Some(format!("content\0{hash}\0{}\0{until}", api.operators.seal_of(operator)?))
}

/// The path and query at which an operator's browser gets a file that is held.
pub fn file_url(api: &Api, hash: &InfoHash, path: &FilePath, operator: &str) -> Option<String> {
    let until = (unix_time() / 3600 + FILE_HOURS + 1) * 3600;
    let key = api.keys.key(&file_door(api, hash, operator, until)?);
    let escaped = |part: &std::ffi::OsStr| format!("/{}", escape(&part.to_string_lossy()));
    let path = String::from_iter(path.iter().map(escaped));
    Some(format!("/content/{hash}{path}?operator={operator}&until={until}&key={key}"))
}

fn escape(text: &str) -> String {
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The media type of a file that a browser shows without running anything in it.
pub fn previewable(path: &FilePath) -> Option<&'static str> {
    let kind = mime_guess::from_path(path).first_raw()?;
    let is_safe = match kind.split_once('/')? {
        ("image", format) => ["png", "jpeg", "gif", "webp", "avif", "bmp"].contains(&format),
        // A playlist would lead elsewhere.
        ("audio" | "video", format) => !["xml", "url", "pls"].iter().any(|it| format.contains(it)),
        _ => false,
    };
    is_safe.then_some(kind)
}

async fn file(
    State(api): State<Api>,
    Extension(pass): Extension<Pass>,
    Path((hash, path)): Path<(InfoHash, String)>,
    Query(Ticket { operator, until, key }): Query<Ticket>,
    headers: HeaderMap,
) -> Result<Response, Error> {
    let door = file_door(&api, &hash, &operator, until);
    if until < unix_time() || !door.is_some_and(|it| api.keys.opens(&it, Some(&key))) {
        return Err(Error::forbidden(
            "this link is wrong or too old: open the object's page again",
        ));
    }
    pass.grant();
    let (place, size) = api.node.downloader().held_file(&hash, path.into()).await?;
    let mut response = serve_file(&place, size, &headers).await;
    let (kind, name) = (previewable(&place), place.file_name().unwrap_or_default());
    let how = if kind.is_some() { "inline" } else { "attachment" };
    let disposition = format!("{how}; filename*=UTF-8''{}", escape(&name.to_string_lossy()));
    let headers = response.headers_mut();
    headers.extend(kind.map(|kind| (CONTENT_TYPE, HeaderValue::from_static(kind))));
    headers.insert(CONTENT_DISPOSITION, disposition.try_into().map_err(Error::failed)?);
    // Whatever a browser takes the file for, it has no origin and runs no script.
    let policy = "sandbox; default-src 'none'; frame-ancestors 'none'";
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    Ok(response)
}
