//! Uploading, publishing, importing and withdrawing.

use axum::body::Body;
use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::Deserialize;

use super::transfers::DeleteQuery;
use super::{List, Reply};
use crate::api::auth::{Admin, Publisher, Reader};
use crate::api::harvester::harvester_url;
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::api::uploads::{ContentRange, Upload};
use crate::error::Error;
use crate::harvest::Endpoint;
use crate::overlay::Delivery;
use crate::publishing::{Batch, Catalogued, Draft, Imported, Published, Withdrawn};

routes! { "publishing" under "/api/v1":
    POST "/objects" publish "Publish an object, or its next version";
    DELETE "/objects/{id}" unpublish "Withdraw an object";
    POST "/uploads" begin_upload "Begin to send the files of an object";
    PUT "/uploads/{id}" upload "Send one file, or its next part";
    DELETE "/uploads/{id}" abandon_upload "Remove what has been sent";
    POST "/imports" import "Publish and withdraw a catalogue's rows, in one transaction";
    GET "/imports" list_catalogued "The objects that belong to a catalogue";
    GET "/delivery" deliver "Wait until a hub has all that is published";
    GET "/oai" list_harvest_urls "The secret URL at which a harvester reaches each hub";
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct FileName {
    /// Such as `film.mkv`, or `album/01.flac` for a file in a folder.
    name: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Catalogue {
    catalogue: String,
    /// The `next` of the previous page.
    #[serde(default)]
    after: u64,
}

pub(super) fn check_stays(
    node: &Publisher,
    path: &std::path::Path,
    in_place: bool,
) -> Result<(), Error> {
    if in_place && node.api.uploads.holds(path) {
        return Err(Error::usage("an upload does not stay where it is: leave out in_place"));
    }
    Ok(())
}

pub(in crate::api) async fn publish(node: Publisher, Json(draft): Json<Draft>) -> Reply<Published> {
    let paths = Vec::from_iter(
        [&draft.path, &draft.thumbnail, &draft.preview].into_iter().flatten().cloned(),
    );
    draft.path.iter().try_for_each(|path| check_stays(&node, path, draft.in_place))?;
    for path in &paths {
        node.check_path(path).await?;
        node.api.uploads.check_finished(path).await?;
    }
    let published = node.publish(draft).await?;
    for path in &paths {
        node.api.uploads.release(path).await;
    }
    Ok(Json(published))
}

async fn unpublish(
    node: Publisher,
    Path(id): Path<String>,
    Query(how): Query<DeleteQuery>,
) -> Reply<Withdrawn> {
    node.unpublish(&id, how.delete).await.map(Json)
}

async fn begin_upload(node: Publisher) -> Reply<Upload> {
    node.publisher().check_role()?;
    node.api.uploads.begin(&node.operator.name).await.map(Json)
}

async fn upload(
    node: Publisher,
    Path(id): Path<String>,
    Query(file): Query<FileName>,
    ContentRange(part): ContentRange,
    body: Body,
) -> Reply<Upload> {
    node.api.uploads.receive(&node.operator.name, id, &file.name, part, body).await.map(Json)
}

async fn abandon_upload(node: Publisher, Path(id): Path<String>) -> Reply<Upload> {
    node.api.uploads.abandon(&node.operator.name, id).await.map(Json)
}

async fn import(node: Publisher, Json(batch): Json<Batch>) -> Reply<Imported> {
    for row in &batch.rows {
        row.path.iter().try_for_each(|path| check_stays(&node, path, batch.in_place))?;
        for path in [&row.path, &row.thumbnail, &row.preview].into_iter().flatten() {
            node.check_path(path).await?;
            node.api.uploads.check_finished(path).await?;
        }
    }
    node.import_batch(batch).await.map(Json)
}

async fn list_catalogued(node: Reader, Query(page): Query<Catalogue>) -> Reply<Catalogued> {
    node.catalogued(&page.catalogue, page.after).await.map(Json)
}

async fn deliver(node: Reader) -> Json<Delivery> {
    Json(node.deliver().await)
}

async fn list_harvest_urls(node: Admin, page: Paging) -> List<Endpoint> {
    Ok(page.of(node.oai_gateway().endpoints(|hub| harvester_url(&node.api, hub)).await?))
}
