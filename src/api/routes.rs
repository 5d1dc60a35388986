//! The routes. Each reads its request, calls the node and writes the result.

use std::net::SocketAddr;
use std::time::Duration;

use axep_certs::Role;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};

use super::follows::Readers;
use crate::node::{Error, Node, Status};
use crate::transfer::Adjustment;

/// A batch of rows is a few megabytes.
const MAX_BODY_BYTES: usize = 64 << 20;

const INVITATION_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const MENDING_PATIENCE: Duration = Duration::from_secs(10);
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Invitation {
    pub name: String,
    pub role: Role,
    pub expires_in_s: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Address {
    pub address: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Name {
    pub name: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Object {
    pub id: String,
    pub from: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Verify {
    pub timeout_ms: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pem {
    pub pem: String,
}

/// The query parameters of all routes.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    from: Option<String>,
    delete: bool,
    wait_ms: u64,
}

type Here = State<Node>;
type Id = Path<String>;

pub fn router(node: Node, api: SocketAddr, readers: Readers) -> Router {
    let status = async move |State(node): Here| Json(Status { api: Some(api), ..node.status() });
    let routes = Router::new()
        .route("/status", get(status))
        .route("/who", get(async |State(node): Here| node.who().await.map(Json)))
        .route(
            "/connections",
            get(async |State(node): Here| Json(node.connections())).post(connect),
        )
        .route("/ping", post(ping))
        .route("/invitations", post(invite))
        .route("/members", get(async |State(node): Here| node.members().await.map(Json)))
        .route("/revocations", post(revoke))
        .route("/credentials", post(install))
        .route(
            "/objects",
            post(async |State(node): Here, Json(draft)| node.publish(draft).await.map(Json)),
        )
        .route("/objects/{id}", get(show).delete(unpublish))
        .route("/delivery", get(async |State(node): Here| Json(node.deliver().await)))
        .route(
            "/search",
            post(async |State(node): Here, Json(search)| node.search(search).await.map(Json)),
        )
        .route("/transfers", get(async |State(node): Here| node.transfers().await.map(Json)))
        .route(
            "/transfers",
            post(async |State(node): Here, Json(get)| node.get(get).await.map(Json)),
        )
        .route("/transfers/{id}", get(transfer).post(adjust).delete(cancel))
        .route("/verify", post(verify))
        .route("/swarms", get(async |State(node): Here| node.swarms().await.map(Json)))
        .route(
            "/audit",
            get(async |State(node): Here, Query(filter)| node.audit(filter).await.map(Json)),
        )
        .merge(super::catalogues::router())
        .merge(super::harvesters::router(readers.clone()))
        .merge(super::follows::router(readers))
        .merge(super::library::router())
        .merge(super::rules::router());
    Router::new()
        .nest("/api/v1", routes)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(node)
}

/// A result as JSON, whatever its type.
pub(super) trait Reply: axum::response::IntoResponse {}
impl<T: Serialize> Reply for Result<Json<T>, Error> {}

async fn connect(State(node): Here, Json(Address { address }): Json<Address>) -> impl Reply {
    node.connect(&address).await.map(Json)
}

async fn ping(State(node): Here, Json(Name { name }): Json<Name>) -> impl Reply {
    node.ping(&name).await.map(Json)
}

async fn invite(State(node): Here, Json(wish): Json<Invitation>) -> impl Reply {
    let lifetime = wish.expires_in_s.map_or(INVITATION_LIFETIME, Duration::from_secs);
    node.invite(&wish.name, wish.role, lifetime).await.map(Json)
}

async fn revoke(State(node): Here, Json(Name { name }): Json<Name>) -> impl Reply {
    node.revoke(&name).await.map(Json)
}

async fn install(State(node): Here, Json(Pem { pem }): Json<Pem>) -> impl Reply {
    node.install(pem).await.map(Json)
}

async fn show(State(node): Here, Path(id): Id, Query(options): Query<Options>) -> impl Reply {
    node.show(&id, options.from.as_deref()).await.map(Json)
}

async fn unpublish(State(node): Here, Path(id): Id, Query(options): Query<Options>) -> impl Reply {
    node.unpublish(&id, options.delete).await.map(Json)
}

async fn transfer(State(node): Here, Path(id): Id, Query(options): Query<Options>) -> impl Reply {
    node.transfer(&id, Duration::from_millis(options.wait_ms).min(MAX_WAIT)).await.map(Json)
}

async fn verify(State(node): Here, Json(Verify { timeout_ms }): Json<Verify>) -> impl Reply {
    node.verify(timeout_ms.map_or(MENDING_PATIENCE, Duration::from_millis)).await.map(Json)
}

async fn adjust(State(node): Here, Path(id): Id, Json(adjustment): Json<Adjustment>) -> impl Reply {
    node.adjust(&id, adjustment).await.map(Json)
}

async fn cancel(State(node): Here, Path(id): Id, Query(options): Query<Options>) -> impl Reply {
    node.cancel(&id, options.delete).await.map(Json)
}
