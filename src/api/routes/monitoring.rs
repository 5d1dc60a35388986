//! The health checks and the metrics, at the paths where monitoring tools look by default.

use axum::extract::State;
use schemars::JsonSchema;
use serde::Serialize;

use super::Reply;
use crate::api::Api;
use crate::api::json::Json;
use crate::api::route_table::routes;
use crate::error::{Error, ErrorKind};
use crate::status::Fault;

routes! { "upkeep" under "":
    GET "/healthz" health "200 unless the node itself has a fault, and else 503";
    GET "/readyz" readiness "200 if the node is healthy and linked to its network, and else 503";
}

#[derive(Serialize, JsonSchema)]
struct Health {
    /// Always `ok`.
    status: &'static str,
}

async fn health(State(api): State<Api>) -> Reply<Health> {
    verdict(&api, Fault::is_unhealthy)
}

async fn readiness(State(api): State<Api>) -> Reply<Health> {
    verdict(&api, |_| true)
}

/// Fails with the faults that count. It gives no details, because the client has no token.
fn verdict(api: &Api, counts: fn(Fault) -> bool) -> Reply<Health> {
    let faults = api.node.faults().into_iter().map(|(fault, _)| fault);
    let summaries = Vec::from_iter(faults.filter(|fault| counts(*fault)).map(Fault::summary));
    if summaries.is_empty() {
        return Ok(Json(Health { status: "ok" }));
    }
    Err(Error::new(ErrorKind::Unavailable, summaries.join("; ")))
}

pub mod metrics {
    use axum::http::header::CONTENT_TYPE;
    use axum::response::IntoResponse;

    use super::Error;
    use crate::api::auth::Reader;
    use crate::api::metrics::{MEDIA_TYPE, text};
    use crate::api::openapi::{Media, Raw};
    use crate::api::route_table::routes;

    routes! { "upkeep" under "":
        GET "/metrics" metrics "The node's metrics, for Prometheus";
    }

    struct OpenMetrics;

    impl Media for OpenMetrics {
        const TYPES: &[&str] = &["application/openmetrics-text"];
    }

    async fn metrics(node: Reader) -> Result<Raw<OpenMetrics>, Error> {
        Ok(Raw(OpenMetrics, ([(CONTENT_TYPE, MEDIA_TYPE)], text(&node.api).await?).into_response()))
    }
}
