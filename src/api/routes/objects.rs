//! One object, and its files.

use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Reply;
use crate::api::auth::Reader;
use crate::api::json::Json;
use crate::api::route_table::routes;
use crate::api::secret_urls::{file_url, previewable};
use crate::downloads::Files;
use crate::library::Details;

routes! { "objects" under "/api/v1":
    GET "/objects/{id}" show "An object with its versions, by its AXOID or a prefix of it";
    GET "/objects/{id}/files" list_files "The files of its newest version";
}

const FILES_PER_PAGE: u32 = 1000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PublisherQuery {
    /// The publisher, if several claim the AXOID.
    pub from: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct FilesQuery {
    /// The publisher, if several claim the AXOID.
    from: Option<String>,
    /// The most files to return: 1,000 by default.
    limit: Option<u32>,
    /// How many files to skip.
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
    /// Its path, separated by `/`. The first component is the object's file name.
    path: String,
    size: u64,
    /// If this node holds the file: a URL on this port that needs no token and is valid for 12
    /// hours.
    url: Option<String>,
    /// Its media type, if a browser can show it and nothing in it can run.
    preview: Option<&'static str>,
}

async fn show(
    node: Reader,
    Path(id): Path<String>,
    Query(query): Query<PublisherQuery>,
) -> Reply<Details> {
    node.show(&id, query.from.as_deref()).await.map(Json)
}

async fn list_files(
    node: Reader,
    Path(id): Path<String>,
    Query(query): Query<FilesQuery>,
) -> Reply<FileList> {
    let Some(Files { metainfo, is_held }) =
        node.downloader().files(&id, query.from.as_deref()).await?
    else {
        return Ok(Json(FileList::default()));
    };
    let all = metainfo.files();
    let hash = metainfo.info_hash();
    let page = all.iter().skip(query.offset as usize);
    let files = page.take(query.limit.unwrap_or(FILES_PER_PAGE) as usize).map(|file| File {
        path: Vec::from_iter(file.path.iter().map(|part| part.to_string_lossy())).join("/"),
        size: file.size,
        url: if is_held {
            file_url(&node.api, &hash, &file.path, &node.operator.name)
        } else {
            None
        },
        preview: previewable(&file.path),
    });
    Ok(Json(FileList { total: all.len(), files: files.collect() }))
}
