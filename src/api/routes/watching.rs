//! What monitoring asks for, at the paths where it looks by default.

use axum::extract::State;
use schemars::JsonSchema;
use serde::Serialize;

use super::Reply;
use crate::api::Api;
use crate::api::json::Json;
use crate::api::table::routes;
use crate::error::{Error, ErrorKind};

routes! { "upkeep" under "":
    GET "/healthz" health "200 if the node can do its job, and else 503";
}

#[derive(Serialize, JsonSchema)]
struct Health {
    /// `ok`.
    status: &'static str,
}

async fn health(State(api): State<Api>) -> Reply<Health> {
    let ailment = api.node.ailment().map(|why| Error::new(ErrorKind::Unavailable, why));
    ailment.map_or(Ok(Json(Health { status: "ok" })), Err)
}

pub mod figures {
    use axum::http::header::CONTENT_TYPE;
    use axum::response::IntoResponse;

    use super::Error;
    use crate::api::gate::Reader;
    use crate::api::metrics::{MEDIA_TYPE, text};
    use crate::api::openapi::{Media, Raw};
    use crate::api::table::routes;

    routes! { "upkeep" under "":
        GET "/metrics" metrics "The node's figures, for Prometheus";
    }

    struct OpenMetrics;

    impl Media for OpenMetrics {
        const TYPES: &[&str] = &["application/openmetrics-text"];
    }

    async fn metrics(node: Reader) -> Result<Raw<OpenMetrics>, Error> {
        Ok(Raw(OpenMetrics, ([(CONTENT_TYPE, MEDIA_TYPE)], text(&node.api).await?).into_response()))
    }
}
