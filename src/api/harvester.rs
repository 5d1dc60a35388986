//! The secret URLs at which this member's OAI-PMH harvesters reach the hubs.

use axum::Router;
use axum::extract::{Path, State};
use axum::response::Response;
use axum::routing::get;

use super::Api;
use super::secret_urls::wrong_key;
use crate::oai::{HarvestRequest, PATH};

pub fn router() -> Router<Api> {
    Router::new().route(&format!("{PATH}/{{hub}}/{{key}}"), get(harvest).post(harvest))
}

/// Where a harvester reaches a hub. The key is in the path, because a harvester replaces the query
/// string.
pub fn harvester_url(api: &Api, hub: &str) -> String {
    let resource = format!("{PATH}/{hub}");
    format!("{}{resource}/{}", api.keys.origin(), api.keys.key(&resource))
}

async fn harvest(
    State(api): State<Api>,
    Path((hub, key)): Path<(String, String)>,
    call: HarvestRequest,
) -> Response {
    if !api.keys.is_valid(&format!("{PATH}/{hub}"), Some(&key)) {
        return wrong_key("oai");
    }
    api.node.oai_gateway().serve_harvester(&hub, call).await
}
