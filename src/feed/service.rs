//! The channels on a hub's members' port.

use std::sync::Arc;

use axep_webcache::Caller;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use serde::Deserialize;

use super::{Channel, rss};
use crate::link::dialable;
use crate::object::Axoid;
use crate::overlay::Overlay;

#[derive(Deserialize)]
struct Route {
    member: String,
    axoid: Option<Axoid>,
}

/// The routes under `/feeds`. Each request has to carry its [`Caller`].
pub fn router(overlay: Arc<Overlay>) -> Router {
    let routes = Router::new().route("/feeds/{member}", get(feed));
    routes.route("/feeds/{member}/{axoid}", get(feed)).with_state(overlay)
}

async fn feed(
    State(overlay): State<Arc<Overlay>>,
    Extension(caller): Extension<Caller>,
    Path(Route { member, axoid }): Path<Route>,
) -> Response {
    if let Err(error) = axep_certs::check_name(&member) {
        return (StatusCode::NOT_FOUND, error.to_string()).into_response();
    }
    if let Err(refusal) = overlay.charge(&caller.member.name) {
        let retry = [(header::RETRY_AFTER, "1")];
        return (StatusCode::TOO_MANY_REQUESTS, retry, refusal.message).into_response();
    }
    match overlay.history(&member, axoid).await {
        Ok((records, _)) => {
            let channel = Channel { member, axoid };
            let url = channel.url(&dialable(&overlay.address()));
            let xml = rss::write(&channel, &url, records.iter().map(|signed| &signed.record));
            ([(header::CONTENT_TYPE, "application/rss+xml; charset=utf-8")], xml).into_response()
        }
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()).into_response(),
    }
}
