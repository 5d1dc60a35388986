//! One object, and its files.

use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Reply;
use crate::api::gate::Reader;
use crate::api::json::Json;
use crate::api::keyed::{file_url, previewable};
use crate::api::table::routes;
use crate::downloads::Files;
use crate::library::Details;

routes! { "objects" under "/api/v1":
    GET "/objects/{id}" show "An object with its versions, by its AXOID or the start of that";
    GET "/objects/{id}/files" list_files "The files of its newest version";
}

const FILES_PER_PAGE: u32 = 1000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Whose {
    /// The publisher, if several claim the AXOID.
    pub from: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct WhichFiles {
    /// The publisher, if several claim the AXOID.
    from: Option<String>,
    /// The most to give: 1,000 by default.
    limit: Option<u32>,
    /// How many to skip.
    #[serde(default)]
    offset: u32,
}

#[derive(Default, Serialize, JsonSchema)]
struct FileList {
    total: usize,
    files: Vec<File>,
}

#[derive(Serialize, JsonSchema)]
struct File {
    /// With `/` between its parts, of which the first is the object's file name.
    path: String,
    size: u64,
    /// If it is held here: where on this port to get it without a token, for the next 12 hours.
    url: Option<String>,
    /// Its media type, if a browser can show it and nothing in it can run.
    preview: Option<&'static str>,
}

async fn show(node: Reader, Path(id): Path<String>, Query(whose): Query<Whose>) -> Reply<Details> {
    node.show(&id, whose.from.as_deref()).await.map(Json)
}

async fn list_files(
    node: Reader,
    Path(id): Path<String>,
    Query(which): Query<WhichFiles>,
) -> Reply<FileList> {
    let Some(Files { metainfo, is_held }) =
        node.downloader().files(&id, which.from.as_deref()).await?
    else {
        return Ok(Json(FileList::default()));
    };
    let (all, hash) = (metainfo.files(), metainfo.info_hash());
    let page = all.iter().skip(which.offset as usize);
    let files = page.take(which.limit.unwrap_or(FILES_PER_PAGE) as usize).map(|file| File {
        path: Vec::from_iter(file.path.iter().map(|part| part.to_string_lossy())).join("/"),
        size: file.size,
        url: file_url(&node.api, &hash, &file.path, &node.operator.name).filter(|_| is_held),
        preview: previewable(&file.path),
    });
    Ok(Json(FileList { total: all.len(), files: files.collect() }))
}
