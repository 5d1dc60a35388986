//! What only a hub does: serving channels, OAI-PMH and certificate renewal to members.

use std::sync::Arc;

use axep_certs::Role;
use axep_webcache::Caller;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Extension, Router};
use futures_util::FutureExt;

use super::{Node, Parts};
use crate::overlay::Overlay;

impl Node {
    /// Starts a hub's services, and returns their routes on the members' port. Any other node has none.
    pub(super) fn start_hub_services(&self) -> Router {
        let Parts { home, overlay, membership, subscriptions, oai, tasks, .. } = &*self.0;
        if home.identity.member().role != Role::Hub {
            return Router::new();
        }
        if let Some(register) = membership.register.clone() {
            overlay.renew_with(Box::new(move |held| {
                let register = register.clone();
                async move { register.renew_if_due(&held).await.map_err(|e| e.to_string()) }.boxed()
            }));
        }
        let mut routes = subscriptions.feeds().for_members().merge(renewal_route(overlay.clone()));
        if let Some(provider) = oai.provider.clone() {
            let oai = provider.clone().for_members(overlay.clone());
            routes = routes.merge(overlay.hold_until_usable(oai));
            tasks.spawn_critical("OAI-PMH clock", async move { provider.run_clock().await });
        }
        routes
    }
}

/// A renewal request takes some 600 bytes.
const MAX_RENEWAL_BYTES: usize = 2048;

/// The route by which a member without links, such as a standalone WebCache, renews its
/// certificate.
fn renewal_route(overlay: Arc<Overlay>) -> Router {
    let renew = async move |Extension(caller): Extension<Caller>, request: Bytes| {
        let charged = overlay.charge(&caller.member.name);
        charged.map_err(|busy| (StatusCode::TOO_MANY_REQUESTS, busy.to_string()))?;
        let renewed = overlay.recertify(request).await.map(|next| next.der().to_vec());
        renewed.map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
    };
    Router::new().route("/renew", post(renew).layer(DefaultBodyLimit::max(MAX_RENEWAL_BYTES)))
}
