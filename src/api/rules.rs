//! The routes for rules.

use axum::extract::{Path, Query, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde::Deserialize;

use super::routes::Reply;
use crate::node::{NewRule, Node};

const LOG_LIMIT: u32 = 20;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Trial {
    dry_run: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Limit {
    limit: Option<u32>,
}

type Here = State<Node>;
type Name = Path<String>;

pub fn router() -> Router<Node> {
    Router::new()
        .route("/rules", get(async |State(node): Here| node.rules().await.map(Json)).post(add))
        .route("/rule-previews", post(preview))
        .route("/rules/{name}", delete(remove))
        .route("/rules/{name}/runs", get(log).post(run))
}

async fn add(State(node): Here, Json(new): Json<NewRule>) -> impl Reply {
    node.add_rule(new).await.map(Json)
}

async fn preview(State(node): Here, Json(new): Json<NewRule>) -> impl Reply {
    node.preview_rule(new).await.map(Json)
}

async fn remove(State(node): Here, Path(name): Name) -> impl Reply {
    node.remove_rule(&name).await.map(Json)
}

async fn run(State(node): Here, Path(name): Name, Json(trial): Json<Trial>) -> impl Reply {
    node.run_rule(&name, trial.dry_run).await.map(Json)
}

async fn log(
    State(node): Here,
    Path(name): Name,
    Query(Limit { limit }): Query<Limit>,
) -> impl Reply {
    node.rule_log(&name, limit.unwrap_or(LOG_LIMIT)).await.map(Json)
}
