//! Hints that there may be news: tells the hubs what this node follows or holds, and collects their hints.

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
    /// Those of both listeners together.
    pub(super) interests: watch::Sender<Interests>,
    listeners: [Listener; 2],
}

/// A part of the node that wants hints.
#[derive(Clone, Copy)]
pub enum HintsFor {
    /// What is followed.
    Channels,
    /// The publishers of downloaded objects, which may withdraw them.
    Downloads,
}

#[derive(Default)]
struct Listener {
    interests: Mutex<Interests>,
    waiting: Mutex<Interests>,
    arrived: Notify,
}

impl Hints {
    /// Changes what a listener gets hints of. `change` returns whether it has changed anything.
    pub fn watch(&self, listener: HintsFor, change: impl FnOnce(&mut Interests) -> bool) {
        self.interests.send_if_modified(|all| {
            if !change(&mut lock(&self.listeners[listener as usize].interests)) {
                return false;
            }
            let [one, other] = self.listeners.each_ref().map(|it| lock(&it.interests).clone());
            let publishers = &one.publishers | &other.publishers;
            *all = Interests { publishers, queries: &one.queries | &other.queries };
            true
        });
    }

    /// All hints since the last call, as soon as there is one.
    pub async fn next(&self, listener: HintsFor) -> Interests {
        let listener = &self.listeners[listener as usize];
        listener.arrived.notified().await;
        std::mem::take(&mut lock(&listener.waiting))
    }

    pub(super) fn deliver(&self, hint: &Interests) {
        for listener in &self.listeners {
            let interests = lock(&listener.interests);
            let mut waiting = lock(&listener.waiting);
            waiting.publishers.extend(&hint.publishers & &interests.publishers);
            waiting.queries.extend(&hint.queries & &interests.queries);
            listener.arrived.notify_one();
        }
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
