//! The driver of a leaf or consumer, which keeps each of its hubs informed of its log, swarms and
//! interests.

use std::convert::Infallible;
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_net::link::{Link, LinkError};
use axep_proto::tracker::{AnnouncedSwarms, Announcement, Traffic};
use bytes::Bytes;
use futures_util::future::try_join3;
use serde::de::DeserializeOwned;

use super::session::LinkPeer;
use super::{Overlay, OverlayError};
use crate::overlay::read_reply;

/// A hub may have to store the batches of many leaves before it gets to this request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

impl Overlay {
    /// Runs until the link fails, and returns why.
    pub(super) async fn run_leaf_link(&self, hub: &LinkPeer) -> LinkError {
        let link = &hub.link;
        let sending =
            try_join3(self.send_log(hub), self.send_swarms(link), self.send_interests(link));
        let Err(cause) = sending.await;
        cause
    }

    async fn send_swarms(&self, link: &Link) -> Result<Infallible, LinkError> {
        let mut swarms = self.swarms.subscribe();
        let mut announced = AnnouncedSwarms::default();
        let mut traffic = self.traffic.subscribe();
        let mut reported = Traffic::default();
        loop {
            let totals = *traffic.borrow_and_update();
            let changed = Some(totals).filter(|totals| *totals != reported);
            let announcement = Announcement {
                traffic: changed,
                ..swarms.borrow_and_update().poll_announcement(&mut announced)
            };
            if announcement != Announcement::default() {
                match request::<()>(link, Function::ANNOUNCE, cbor::encode(&announcement)).await {
                    Ok(()) => {}
                    Err(OverlayError::Link { cause, .. }) => return Err(cause),
                    Err(refused) => tracing::warn!("{refused}"),
                }
            }
            reported = totals;
            tokio::select! { _ = swarms.changed() => {}, _ = traffic.changed() => {} }
        }
    }
}

pub(super) async fn request<T: DeserializeOwned>(
    link: &Link,
    function: Function,
    payload: Bytes,
) -> Result<T, OverlayError> {
    let hub = &link.member.name;
    read_reply(
        hub,
        &link.request(function, payload, REQUEST_TIMEOUT).await.map_err(OverlayError::link(hub))?,
    )
}
