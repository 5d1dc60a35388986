//! The routes that upload and download `.torrent` files, and their access control.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axep_core::object::Digest;
use axep_core::tasks::blocking;
use axum::body::{Body, to_bytes};
use axum::extract::{ConnectInfo, Path, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::StreamExt;
use tokio::sync::Semaphore;
use tokio_util::io::ReaderStream;

use super::data_dir::named_hash;
use super::store::{StoredTorrent, TorrentStore, UploadRejection};
use crate::tracker::ListedTorrent;
use crate::tracker::announce::TrackerRefusal;

/// The largest info dictionary that the engine reads, and 1 MiB for the rest of the file.
const MAX_TORRENT_BYTES: usize = 17 << 20;

/// Uploads that are read into memory at once. Further ones wait.
const MAX_CONCURRENT_UPLOADS: usize = 4;

/// A file goes out in parts of this size, so a slow reader holds little memory.
const CHUNK_BYTES: usize = 64 << 10;

/// A browser or a proxy on this machine adds one of these when it acts for somebody elsewhere.
const FORWARDING_HEADERS: [&str; 3] = ["origin", "forwarded", "x-forwarded-for"];

struct UploadState {
    store: Arc<TorrentStore>,
    token: Option<Digest>,
    reading: Semaphore,
    /// Has one permit.
    storing: Arc<Semaphore>,
}

/// A refusal, which goes out as `{"error": …}`.
#[derive(Debug)]
struct ErrorResponse(StatusCode, String);

impl ErrorResponse {
    fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self(status, reason.to_string())
    }
}

impl IntoResponse for ErrorResponse {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))]);
        (self.0, challenge, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

impl From<UploadRejection> for ErrorResponse {
    fn from(rejection: UploadRejection) -> Self {
        let status = match &rejection {
            UploadRejection::Unreadable(_) => StatusCode::BAD_REQUEST,
            UploadRejection::NoAxoid | UploadRejection::PrivateObject | UploadRejection::Banned => {
                StatusCode::FORBIDDEN
            }
            UploadRejection::Full => StatusCode::INSUFFICIENT_STORAGE,
            UploadRejection::Storage(cause) => {
                tracing::error!("{cause}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Self::new(status, rejection)
    }
}

/// `POST /torrents` and `GET /torrents/INFOHASH.torrent`.
pub fn router(store: Arc<TorrentStore>, token: Option<Digest>) -> Router {
    let reading = Semaphore::new(MAX_CONCURRENT_UPLOADS);
    let storing = Arc::new(Semaphore::new(1));
    Router::new()
        .route("/torrents", post(upload))
        .route("/torrents/{name}", get(download))
        .with_state(Arc::new(UploadState { store, token, reading, storing }))
}

impl UploadState {
    fn admit(&self, ip: IpAddr) -> Result<(), ErrorResponse> {
        if self.store.tracker.bans().has_address(ip) {
            Err(ErrorResponse::new(StatusCode::FORBIDDEN, TrackerRefusal::Banned))
        } else {
            Ok(())
        }
    }
}

fn may_upload(token: Option<Digest>, ip: IpAddr, headers: &HeaderMap) -> Result<(), ErrorResponse> {
    let Some(token) = token else {
        let local = ip.to_canonical().is_loopback()
            && !FORWARDING_HEADERS.iter().any(|name| headers.contains_key(*name));
        let reason =
            "this tracker takes uploads from its own machine only: run it with --token-file";
        return if local { Ok(()) } else { Err(ErrorResponse::new(StatusCode::FORBIDDEN, reason)) };
    };
    let given = headers.get(header::AUTHORIZATION).and_then(|v| v.to_str().ok()?.split_once(' '));
    let right = given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer") && Digest::of(given.trim().as_bytes()) == token
    });
    let reason = "an upload needs this tracker's token: send it as `Authorization: Bearer TOKEN`";
    if right { Ok(()) } else { Err(ErrorResponse::new(StatusCode::UNAUTHORIZED, reason)) }
}

async fn upload(
    State(state): State<Arc<UploadState>>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<ListedTorrent>), ErrorResponse> {
    let ip = from.ip().to_canonical();
    if let Err(problem) = state.admit(ip).and_then(|()| may_upload(state.token, ip, &headers)) {
        discard(body).await;
        return Err(problem);
    }
    let _permit = state.reading.acquire().await;
    let bytes = to_bytes(body, MAX_TORRENT_BYTES).await.map_err(|_| {
        let most = MAX_TORRENT_BYTES >> 20;
        let reason = format!("a torrent may have {most} MiB at most: make it with larger pieces");
        ErrorResponse::new(StatusCode::PAYLOAD_TOO_LARGE, reason)
    })?;
    let store = state.store.clone();
    let permit = state.storing.clone().acquire_owned().await;
    let listing = blocking(move || {
        // The permit is held here, because the work continues if the client disconnects.
        let _permit = permit;
        store.add(&bytes)
    });
    let listing = listing.await?;
    let ListedTorrent { info_hash, name, .. } = &listing;
    tracing::info!(peer = %from, %info_hash, ?name, "torrent uploaded");
    Ok((StatusCode::CREATED, Json(listing)))
}

/// Closing on a body that is unread resets the connection, and the client would miss the reason.
async fn discard(body: Body) {
    let mut chunks = body.into_data_stream();
    let mut read = 0;
    while read <= MAX_TORRENT_BYTES
        && let Some(Ok(chunk)) = chunks.next().await
    {
        read += chunk.len();
    }
}

async fn download(
    State(state): State<Arc<UploadState>>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Path(name): Path<String>,
) -> Result<Response, ErrorResponse> {
    state.admit(from.ip())?;
    let missing = || ErrorResponse::new(StatusCode::NOT_FOUND, TrackerRefusal::NotTracked);
    let kind = [(header::CONTENT_TYPE, "application/x-bittorrent")];
    match named_hash(&name).and_then(|hash| state.store.find(&hash)).ok_or_else(missing)? {
        StoredTorrent::Memory(bytes) => Ok((kind, bytes).into_response()),
        StoredTorrent::File(path) => match stream_file(&path).await {
            Ok((size, body)) => Ok((kind, [(header::CONTENT_LENGTH, size)], body).into_response()),
            Err(error) => {
                tracing::debug!("cannot read {}: {error}", path.display());
                Err(missing())
            }
        },
    }
}

async fn stream_file(path: &std::path::Path) -> io::Result<(u64, Body)> {
    let file = tokio::fs::File::open(path).await?;
    let size = file.metadata().await?.len();
    Ok((size, Body::from_stream(ReaderStream::with_capacity(file, CHUNK_BYTES))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_token_only_this_machine_may_upload() {
        let allowed =
            |ip: &str, headers: &HeaderMap| may_upload(None, ip.parse().unwrap(), headers).is_ok();
        for ip in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
            assert!(allowed(ip, &HeaderMap::new()), "{ip}");
        }
        for ip in ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1"] {
            assert!(!allowed(ip, &HeaderMap::new()), "{ip}");
        }
        for name in FORWARDING_HEADERS {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), "x".parse().unwrap())]);
            assert!(!allowed("127.0.0.1", &headers), "{name}");
        }
    }
}
