//! The health check and the metrics, at the paths where monitoring tools look by default.

use axum::extract::State;
use schemars::JsonSchema;
use serde::Serialize;

use super::Reply;
use crate::api::Api;
use crate::api::json::Json;
use crate::api::route_table::routes;
use crate::error::{Error, ErrorKind};

routes! { "upkeep" under "":
    GET "/healthz" health "200 if the node can do its job, and else 503";
}

#[derive(Serialize, JsonSchema)]
struct Health {
    /// Always `ok`.
    status: &'static str,
}

async fn health(State(api): State<Api>) -> Reply<Health> {
    let health_problem =
        api.node.health_problem().map(|why| Error::new(ErrorKind::Unavailable, why));
    health_problem.map_or(Ok(Json(Health { status: "ok" })), Err)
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
