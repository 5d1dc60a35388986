//! One object, and its files.

use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::auth::{Publisher, Reader};
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::preview_urls::add_urls;
use crate::api::route_table::routes;
use crate::api::secret_urls::{file_url, previewable};
use crate::downloads::{Diff, ListedFile, NewManifest, SavedPreviews, WrittenManifest};
use crate::library::Details;
use crate::search::Hit;
use crate::transfers::Pin;

routes! { "objects" under "/api/v1":
    GET "/objects/{id}" show "An object with its versions, by its AXOID or a prefix of it";
    GET "/objects/{id}/files" list_files "The files of one of its versions";
    GET "/objects/{id}/diff" diff_versions "What has changed between two of its versions";
    GET "/objects/{id}/parts" list_parts "The parts of a collection, in their order";
    POST "/previews" save_previews "Save an object's thumbnail and preview in a folder";
    POST "/manifests" write_manifest "The checksums of held files, for sha256sum, ASC MHL or BagIt";
    GET "/pins" list_pins "The objects that are spared from eviction";
    POST "/pins" pin "Spare an object from eviction";
    DELETE "/pins/{id}" unpin "Let an object be evicted again";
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
    /// A version other than the newest.
    version: Option<u32>,
    /// The most files to return: 1,000 by default.
    limit: Option<u32>,
    /// How many files to skip.
    #[serde(default)]
    offset: u32,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct DiffQuery {
    /// The publisher, if several claim the AXOID.
    from: Option<String>,
    /// The first version: by default the one before the second.
    from_version: Option<u32>,
    /// The second version: by default the newest.
    version: Option<u32>,
}

#[derive(Default, Serialize, JsonSchema)]
struct FileList {
    total: usize,
    files: Vec<File>,
}

#[derive(Serialize, JsonSchema)]
struct File {
    #[serde(flatten)]
    listed: ListedFile,
    /// If this node holds the file or is downloading it: a URL on this port that needs no token and is
    /// valid for 12 hours.
    url: Option<String>,
    /// Its media type, if a browser can show it and nothing in it can run.
    preview: Option<&'static str>,
}

async fn show(
    node: Reader,
    Path(id): Path<String>,
    Query(query): Query<PublisherQuery>,
) -> Reply<Details> {
    let mut details = node.show(&id, query.from.as_deref()).await?;
    add_urls(&node, &mut details.hit);
    Ok(Json(details))
}

async fn list_parts(
    node: Reader,
    Path(id): Path<String>,
    Query(query): Query<PublisherQuery>,
) -> Reply<Vec<Hit>> {
    let mut parts = node.parts(&id, query.from.as_deref()).await?;
    parts.iter_mut().for_each(|hit| add_urls(&node, hit));
    Ok(Json(parts))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PreviewsToSave {
    /// An AXOID or a prefix of one.
    id: String,
    /// The publisher, if several claim the AXOID.
    from: Option<String>,
    /// The folder, by its absolute path.
    out: std::path::PathBuf,
}

async fn save_previews(
    node: Publisher,
    Json(PreviewsToSave { id, from, out }): Json<PreviewsToSave>,
) -> Reply<SavedPreviews> {
    node.check_path(&out).await?;
    node.preview(&id, from.as_deref(), &out).await.map(Json)
}

async fn list_files(
    node: Reader,
    Path(id): Path<String>,
    Query(query): Query<FilesQuery>,
) -> Reply<FileList> {
    let Some(found) = node.downloader().files(&id, query.from.as_deref(), query.version).await?
    else {
        return Ok(Json(FileList::default()));
    };
    let all = found.metainfo.files();
    let hash = found.metainfo.info_hash();
    let page = all.iter().zip(found.listed()).skip(query.offset as usize);
    let files =
        page.take(query.limit.unwrap_or(FILES_PER_PAGE) as usize).map(|(file, listed)| File {
            listed,
            url: if found.is_held {
                file_url(&node.api, &hash, &file.path, &node.operator.name)
            } else {
                None
            },
            preview: previewable(&file.path),
        });
    Ok(Json(FileList { total: all.len(), files: files.collect() }))
}

async fn diff_versions(
    node: Reader,
    Path(id): Path<String>,
    Query(DiffQuery { from, from_version, version }): Query<DiffQuery>,
) -> Reply<Diff> {
    node.diff(&id, from.as_deref(), from_version, version).await.map(Json)
}

async fn write_manifest(node: Publisher, Json(new): Json<NewManifest>) -> Reply<WrittenManifest> {
    if let Some(out) = &new.out {
        node.check_path(out).await?;
    }
    node.manifest(new).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewPin {
    /// An AXOID or a prefix of one.
    id: String,
    /// The publisher, if several claim the AXOID.
    from: Option<String>,
}

async fn list_pins(node: Reader, page: Paging) -> List<Pin> {
    Ok(page.of(node.pins().await?))
}

async fn pin(node: Publisher, Json(NewPin { id, from }): Json<NewPin>) -> Reply<Pin> {
    node.pin(&id, from.as_deref()).await.map(Json)
}

async fn unpin(
    node: Publisher,
    Path(id): Path<String>,
    Query(query): Query<PublisherQuery>,
) -> Reply<Pin> {
    node.unpin(&id, query.from.as_deref()).await.map(Json)
}
