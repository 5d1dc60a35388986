//! Downloads, uploads and the tracker's swarms.

use std::time::Duration;

use axep_bittorrent::discovery::is_torrent_path;
use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{List, Reply};
use crate::api::auth::{Publisher, Reader};
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::downloads::{Downloads, Get, GetMany};
use crate::public_tracker::Swarm;
use crate::transfers::{Adjustment, Transfer};

routes! { "transfers" under "/api/v1":
    GET "/transfers" list_transfers "The downloads of this run, then all else that is seeded";
    POST "/transfers" download "Start a download";
    POST "/downloads" download_many "Start the downloads of several objects, of a collection or of a query's hits";
    GET "/transfers/{id}" transfer "A transfer with its pieces, its peers and its log";
    POST "/transfers/{id}" adjust "Pause, resume or limit a transfer";
    DELETE "/transfers/{id}" cancel "Stop a download, or the seeding of one";
    GET "/swarms" list_swarms "The objects that this node tracks, with their download counts";
}

const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DeleteQuery {
    /// Also remove its files.
    pub delete: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct WaitQuery {
    /// How long to wait for its end, up to a minute.
    wait_ms: u64,
}

impl WaitQuery {
    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.wait_ms).min(MAX_WAIT)
    }
}

async fn list_transfers(node: Reader, page: Paging) -> List<Transfer> {
    Ok(page.of(node.transfers().await?))
}

pub(in crate::api) async fn download(node: Publisher, Json(get): Json<Get>) -> Reply<Transfer> {
    if is_torrent_path(&get.id) {
        node.check_path(get.id.as_ref()).await?;
    }
    if let Some(out) = &get.out {
        node.check_path(out).await?;
    }
    node.get(get).await.map(Json)
}

async fn download_many(node: Publisher, Json(get): Json<GetMany>) -> Reply<Downloads> {
    let torrents = get.ids.iter().filter(|id| is_torrent_path(id)).map(std::path::Path::new);
    for path in Vec::from_iter(torrents.chain(get.each.out.as_deref())) {
        node.check_path(path).await?;
    }
    node.get_many(get).await.map(Json)
}

async fn transfer(
    node: Reader,
    Path(id): Path<String>,
    Query(wait): Query<WaitQuery>,
) -> Reply<Transfer> {
    node.transfer(&id, wait.timeout()).await.map(Json)
}

async fn adjust(
    node: Publisher,
    Path(id): Path<String>,
    Json(change): Json<Adjustment>,
) -> Reply<Transfer> {
    node.adjust(&id, change).await.map(Json)
}

async fn cancel(
    node: Publisher,
    Path(id): Path<String>,
    Query(how): Query<DeleteQuery>,
) -> Reply<Transfer> {
    node.cancel(&id, how.delete).await.map(Json)
}

async fn list_swarms(node: Reader, page: Paging) -> List<Swarm> {
    Ok(page.of(node.swarms().await?))
}
