//! The secret URLs at which this member's harvesters reach each hub by OAI-PMH.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};

use super::follows::Readers;
use crate::node::Node;
use crate::oai::{Call, PATH};

/// What a key opens. The key itself is in the path, since a harvester writes the whole query.
fn door(hub: &str) -> String {
    format!("{PATH}/{hub}")
}

/// The route that lists those URLs.
pub fn router(readers: Readers) -> Router<Node> {
    let list = async move |State(node): State<Node>| {
        let url =
            |hub: &str| format!("{}{}/{}", readers.origin(), door(hub), readers.key(&door(hub)));
        node.oai_endpoints(url).await.map(Json)
    };
    Router::new().route(PATH, get(list))
}

/// The URLs themselves, which need no token.
pub fn doors(readers: Readers, node: Node) -> Router {
    let serve = async move |Path((hub, key)): Path<(String, String)>, call: Call| {
        if !readers.opens(&door(&hub), Some(&key)) {
            let why = "this URL's key is wrong: `axep oai` gives the right one";
            return (StatusCode::FORBIDDEN, why).into_response();
        }
        node.serve_harvester(&hub, call).await
    };
    Router::new().route(&format!("{PATH}/{{hub}}/{{key}}"), get(serve.clone()).post(serve))
}
