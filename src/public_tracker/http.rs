//! The plain HTTP port for outsiders: the tracker, and open objects' records, torrents and files.
//!
//! Whatever is not an open object gets the same 404, so the port confirms nothing about the rest.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_bittorrent::swarm::TorrentFile;
use axep_core::object::{Digest, InfoHash};
use axep_core::tasks::{Tasks, lock};
use axep_store::{AuditAction, AuditEvent, ContentFilter, Store};
use axum::extract::{ConnectInfo, Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use bytes::Bytes;
use hashlink::LruCache;
use tokio::net::TcpListener;

use crate::error::Error;
use crate::listener::accept;
use crate::transfers::{DownloadOrigin, Transfers, is_members_only};

/// The longest that a connection is kept. A web seed may send a whole object to a slow client,
/// which can reconnect.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(3600);

/// The number of cached `.torrent` files. The cache saves a hub from asking its leaf for each
/// request.
const TORRENT_CACHE_SIZE: usize = 32;

#[derive(Clone)]
struct OpenContent {
    store: Store,
    transfers: Arc<Transfers>,
    /// The cached `.torrent` files, by the signature of their record.
    torrents: Arc<Mutex<LruCache<Bytes, Bytes>>>,
}

/// The routes of open objects' `.torrent` files and of the web seed.
pub fn content_routes(store: Store, transfers: Arc<Transfers>) -> Router {
    let torrents = Arc::new(Mutex::new(LruCache::new(TORRENT_CACHE_SIZE)));
    Router::new()
        .route("/torrents/{name}", get(torrent))
        .route("/files/{hash}/{*path}", get(file))
        .with_state(OpenContent { store, transfers, torrents })
}

/// Serves `routes` until `tasks` stop.
pub async fn serve(listener: TcpListener, routes: Router, tasks: Tasks) {
    accept(listener, &tasks, |stream, from| {
        let routes = routes.clone().layer(Extension(ConnectInfo(from)));
        let stop = tasks.stopping().clone();
        async move {
            let _ = stream.set_nodelay(true);
            let _ = tokio::time::timeout(
                CONNECTION_TIMEOUT,
                axep_webcache::serve_http(stream, routes, stop),
            )
            .await;
        }
    })
    .await;
}

impl OpenContent {
    async fn open_object(&self, hash: &str) -> Result<Option<DownloadOrigin>, Error> {
        let Ok(hash) = hash.parse::<InfoHash>() else { return Ok(None) };
        Ok(self
            .store
            .records_with_content(ContentFilter::Open, Some(hash))
            .await?
            .pop()
            .and_then(DownloadOrigin::of))
    }
}

/// An outsider learns neither the cause of a failure nor why something is not there.
fn respond(outcome: Result<Option<Response>, Error>) -> Response {
    match outcome {
        Ok(found) => found.unwrap_or_else(|| StatusCode::NOT_FOUND.into_response()),
        Err(error) => {
            tracing::warn!("a request of an outsider has failed: {error}");
            StatusCode::SERVICE_UNAVAILABLE.into_response()
        }
    }
}

async fn torrent(State(served): State<OpenContent>, Path(name): Path<String>) -> Response {
    let reply =
        |bytes| ([(header::CONTENT_TYPE, "application/x-bittorrent")], bytes).into_response();
    respond(
        torrent_file(&served, name.trim_end_matches(".torrent"))
            .await
            .map(|found| found.map(reply)),
    )
}

async fn torrent_file(served: &OpenContent, hash: &str) -> Result<Option<Bytes>, Error> {
    let origin = served.open_object(hash).await?;
    let Some(((signed, content), origin)) =
        origin.as_ref().and_then(DownloadOrigin::object).zip(origin.clone())
    else {
        return Ok(None);
    };
    if let Some(cached) = lock(&served.torrents).get(&signed.sealed.signature) {
        return Ok(Some(cached.clone()));
    }
    let absent = || Error::failed(format!("no member that has {} is online", content.info_hash));
    let metainfo = served.transfers.metainfo(origin).await?.ok_or_else(absent)?;
    if is_members_only(&metainfo) || Digest::of(metainfo.info_bytes()) != content.info_digest {
        return Ok(None);
    }
    let mut file = TorrentFile::new(metainfo);
    let outside = content.outside.clone().unwrap_or_default();
    file.trackers = outside.trackers;
    file.web_seeds = outside.web_seeds;
    let bytes = Bytes::from(file.to_bytes());
    lock(&served.torrents).insert(signed.sealed.signature.clone(), bytes.clone());
    Ok(Some(bytes))
}

async fn file(
    State(served): State<OpenContent>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Path((hash, path)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    let found = async {
        let Some(origin) = served.open_object(&hash).await? else { return Ok(None) };
        let Some(file) = served.transfers.public_file(&origin.info_hash(), path).await? else {
            return Ok(None);
        };
        let event = AuditEvent::from_address(AuditAction::Fetched, from.ip(), "from the web seed");
        served.store.audit(event.in_swarm(origin.info_hash()));
        Ok(Some(file.serve(&headers).await))
    };
    respond(found.await)
}
