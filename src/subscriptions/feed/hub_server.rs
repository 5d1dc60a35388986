//! Serving channels to members, which only a hub does.

use axep_net::link::dialable;
use axep_webcache::Caller;
use axum::extract::State;
use axum::routing::get;
use axum::{Extension, Router};

use super::backpressure::{PendingPages, busy};
use super::server::{ChannelServer, FeedRequest};

impl ChannelServer {
    /// The channels on a hub's members' port. Each request has to carry its [`Caller`].
    pub fn for_members(self) -> Router {
        let pending = PendingPages::new();
        let serve = async move |State(service): State<Self>,
                                Extension(caller): Extension<Caller>,
                                request| {
            let reader = caller.member.name;
            if let Err(refusal) = service.overlay.charge(&reader) {
                return busy(&refusal.message);
            }
            let origin = format!("https://{}", dialable(&service.overlay.address()));
            let page = service.serve(&reader, &request, &origin, Vec::new()).await;
            pending.send(reader, page).await
        };
        FeedRequest::routes(get(serve)).with_state(self)
    }
}
