//! The library and its mapping tables.

use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::objects::PublisherQuery;
use super::{List, Reply};
use crate::api::auth::{Admin, Publisher, Reader};
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::library::Mapping;
use crate::search::Hit;

routes! { "library" under "/api/v1":
    POST "/library" load "Load an object from the inbox into the library";
    DELETE "/library/{id}" unload "Take an object out of the library";
    GET "/mappings" list_mappings "The mapping tables";
    POST "/mappings" add_mapping "Add or replace a mapping table";
    DELETE "/mappings" remove_mapping "Remove a mapping table";
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Object {
    /// An AXOID, or a prefix of one.
    pub id: String,
    /// The publisher, if several claim it.
    pub from: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMapping {
    /// Leave it out for the default table.
    pub publisher: Option<String>,
    /// The table, in TOML or AXMEDIS XML.
    pub table: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct MappingQuery {
    /// Leave it out for the default table.
    publisher: Option<String>,
}

async fn load(node: Publisher, Json(Object { id, from }): Json<Object>) -> Reply<Hit> {
    node.load(&id, from.as_deref()).await.map(Json)
}

async fn unload(node: Publisher, id: Path<String>, query: Query<PublisherQuery>) -> Reply<Hit> {
    node.unload(&id, query.from.as_deref()).await.map(Json)
}

async fn list_mappings(node: Reader, page: Paging) -> List<Mapping> {
    Ok(page.of(node.mappings().await?))
}

async fn add_mapping(node: Admin, Json(new): Json<NewMapping>) -> Reply<Mapping> {
    node.add_mapping(new.publisher.as_deref(), &new.table).await.map(Json)
}

async fn remove_mapping(node: Admin, query: Query<MappingQuery>) -> Reply<Mapping> {
    node.remove_mapping(query.publisher.as_deref()).await.map(Json)
}
