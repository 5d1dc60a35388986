//! Hints that there may be news: tells the hubs what this node follows, and collects their hints.

use std::convert::Infallible;
use std::sync::Mutex;

use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::tasks::lock;
use axep_net::link::{Link, LinkError};
use axep_proto::messages::Interests;
use tokio::sync::{Notify, watch};

use super::leaf::request;
use super::{Overlay, OverlayError};

/// A node's interests, and the hints that it has not yet acted on.
#[derive(Default)]
pub struct Hints {
    pub(super) interests: watch::Sender<Interests>,
    waiting: Mutex<Interests>,
    arrived: Notify,
}

impl Hints {
    /// Changes what the hubs are to give hints of.
    pub fn watch(&self, change: impl FnOnce(&mut Interests) -> bool) {
        self.interests.send_if_modified(change);
    }

    /// All hints since the last call, as soon as there is one.
    pub async fn next(&self) -> Interests {
        self.arrived.notified().await;
        std::mem::take(&mut lock(&self.waiting))
    }

    pub(super) fn deliver(&self, hint: &Interests) {
        let interests = self.interests.borrow();
        let mut waiting = lock(&self.waiting);
        waiting.publishers.extend(hint.publishers.intersection(&interests.publishers).cloned());
        waiting.queries.extend(hint.queries.intersection(&interests.queries).cloned());
        self.arrived.notify_one();
    }

    /// Hints at whatever a hub has only now begun to watch, since earlier changes to it gave no
    /// hint.
    pub(super) fn deliver_added(&self, before: &Interests, now: &Interests) {
        self.deliver(&Interests {
            publishers: &now.publishers - &before.publishers,
            queries: &now.queries - &before.queries,
        });
    }
}

impl Overlay {
    /// Hints of news, and what they are wanted for.
    pub fn hints(&self) -> &Hints {
        &self.hints
    }

    /// On a leaf, sends its interests to one hub whenever they change.
    pub(super) async fn send_interests(&self, link: &Link) -> Result<Infallible, LinkError> {
        let mut interests = self.hints.interests.subscribe();
        let mut announced = Interests::default();
        let mut backoff = Backoff::default();
        loop {
            let now = interests.borrow_and_update().clone();
            if now != announced {
                match request::<()>(link, Function::WATCH, cbor::encode(&now)).await {
                    Ok(()) => self.hints.deliver_added(&announced, &now),
                    Err(OverlayError::Link { cause, .. }) => return Err(cause),
                    Err(refused) => {
                        tracing::debug!("{refused}");
                        let pause = backoff.next_delay(&mut rand::rng());
                        tokio::time::sleep(pause).await;
                        continue;
                    }
                }
            }
            announced = now;
            backoff = Backoff::default();
            let _ = interests.changed().await;
        }
    }
}
