//! The routes for the library and its mapping tables.

use axum::extract::{Path, Query, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};

use super::routes::{Object, Reply};
use crate::node::Node;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewMapping {
    pub publisher: Option<String>,
    pub table: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WhoseTable {
    publisher: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WhoseObject {
    from: Option<String>,
}

type Here = State<Node>;

pub fn router() -> Router<Node> {
    let list = get(async |State(node): Here| node.mappings().await.map(Json));
    Router::new()
        .route("/library", post(load))
        .route("/library/{id}", delete(unload))
        .route("/mappings", list.post(add_mapping).delete(remove_mapping))
}

async fn load(State(node): Here, Json(Object { id, from }): Json<Object>) -> impl Reply {
    node.load(&id, from.as_deref()).await.map(Json)
}

async fn unload(State(node): Here, id: Path<String>, whose: Query<WhoseObject>) -> impl Reply {
    node.unload(&id, whose.from.as_deref()).await.map(Json)
}

async fn add_mapping(State(node): Here, Json(new): Json<NewMapping>) -> impl Reply {
    node.add_mapping(new.publisher.as_deref(), &new.table).await.map(Json)
}

async fn remove_mapping(State(node): Here, whose: Query<WhoseTable>) -> impl Reply {
    node.remove_mapping(whose.publisher.as_deref()).await.map(Json)
}
