//! Revocation in the overlay: learns the list before serving anyone, passes it on, and closes the
//! links of revoked members.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_certs::{Member, Revocations, Role};
use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::tasks::lock;
use axep_net::link::{Link, LinkError};
use axep_proto::messages::{Hello, RevocationNotice};
use axep_webcache::Client;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::timeout;

use super::guarded_stream::GuardedStream;
use super::{CLOSE_TIMEOUT, Overlay, OverlayError};

/// How often the WebCaches are asked for the list. That matters only to a node whose hubs hold it
/// back or are cut off, and to a WebCache that has been away.
const HUB_POLL_INTERVAL: Duration = Duration::from_secs(60);
const LEAF_POLL_INTERVAL: Duration = Duration::from_secs(600);

/// How far a node that has just started has got in learning the list.
#[derive(Default)]
struct StartupProgress {
    caches_asked: bool,
    hub_heard: bool,
    serving: bool,
}

#[derive(Default)]
pub(super) struct RevocationState {
    progress: watch::Sender<StartupProgress>,
    /// Who last rejected a handshake because this node is revoked, unless a link has been made
    /// since.
    rejected_by: Mutex<Option<String>>,
}

impl Overlay {
    /// Waits until this node has learnt the list, and says whether `peer` may then be served.
    async fn admits(&self, peer: &Member) -> bool {
        if peer != self.identity.member() {
            let _ =
                self.revocation.progress.subscribe().wait_for(|progress| progress.serving).await;
        }
        !self.identity.trust().is_revoked(peer) && !self.is_revoked()
    }

    /// Waits until it is known whether `peer` may be served, and if so [guards](Self::guard) its
    /// stream.
    pub async fn admit<S>(&self, peer: &Member, stream: S) -> Option<GuardedStream<S>> {
        self.admits(peer).await.then(|| self.guard(peer, stream))
    }

    /// Whether a hub that this node has dialled has responded in this run.
    pub(super) fn has_heard_hub(&self) -> bool {
        self.revocation.progress.borrow().hub_heard
    }

    /// Whether the current list names this node.
    pub fn is_revoked(&self) -> bool {
        self.identity.trust().is_revoked(self.identity.member())
    }

    /// Fails if this node is revoked. A node that was offline at the time never gets the list, and
    /// relies on whoever rejected its handshake.
    pub fn check_membership(&self) -> Result<(), OverlayError> {
        let member = self.identity.member();
        let list = self.identity.trust().revocations();
        let name = &member.name;
        let how = match list.and_then(|list| list.revoked_at(member)) {
            Some(at) => {
                Some(format!("{name} was revoked at {}", humantime::format_rfc3339_seconds(at)))
            }
            None if *self.topology.hub_count.borrow() > 0 => None,
            None => lock(&self.revocation.rejected_by)
                .as_ref()
                .map(|peer| format!("{peer} says that {name} has been revoked")),
        };
        how.map_or(Ok(()), |how| Err(OverlayError::Revoked(how)))
    }

    /// Notes a failed dial if it was for this node's own certificate.
    pub(super) fn note_refusal(&self, error: &OverlayError) {
        if let OverlayError::Link { peer, cause: LinkError::Revoked } = error {
            self.note_rejection(format!("the hub at {peer}"));
        }
    }

    fn note_rejection(&self, by: String) {
        let first = lock(&self.revocation.rejected_by).replace(by).is_none();
        if first && let Err(revoked) = self.check_membership() {
            tracing::error!("{revoked}");
        }
    }

    /// The current list, for a HELLO.
    pub(super) fn revocation_list(&self) -> Option<Bytes> {
        self.identity.trust().revocations().map(|list| Bytes::copy_from_slice(list.der()))
    }

    /// Takes the list in a peer's HELLO, and holds the peer until it is known that it may stay.
    pub(super) async fn check_hello(
        &self,
        peer: &Member,
        hello: &Hello,
        dialled: bool,
    ) -> Result<(), LinkError> {
        hello.revocations.iter().try_for_each(|list| self.adopt(list))?;
        // An incoming connection does not count, since a revoked hub could be the first to connect.
        if dialled && peer.role == Role::Hub && !self.identity.trust().is_revoked(peer) {
            self.revocation.progress.send_modify(|progress| progress.hub_heard = true);
        }
        if !self.admits(peer).await {
            return Err(self.close_reason(peer));
        }
        *lock(&self.revocation.rejected_by) = None;
        Ok(())
    }

    /// Takes the payload of REVOCATIONS.
    pub(super) fn handle_revocations(&self, payload: &[u8]) -> Result<(), LinkError> {
        let malformed = |error| LinkError::Protocol(format!("malformed REVOCATIONS: {error}"));
        self.adopt(&cbor::decode::<RevocationNotice>(payload).map_err(malformed)?.list)
    }

    fn adopt(&self, list: &[u8]) -> Result<(), LinkError> {
        match self.identity.trust().adopt(list) {
            Ok(_) | Err(axep_certs::Error::OlderList { .. } | axep_certs::Error::ShorterList) => {
                Ok(())
            }
            Err(forged) => Err(LinkError::Protocol(forged.to_string())),
        }
    }

    fn close_reason(&self, peer: &Member) -> LinkError {
        let how = match (self.is_revoked(), self.identity.trust().is_revoked(peer)) {
            (true, _) => return LinkError::Revoked,
            (_, true) => "has been revoked",
            _ => "has expired",
        };
        LinkError::Closed(format!("the certificate of {} {how}", peer.name))
    }

    /// Runs a link, sending each new list over it, for as long as both ends are members.
    pub(super) async fn enforce_revocations(
        &self,
        link: &Link,
        run: impl Future<Output = LinkError>,
    ) -> LinkError {
        let trust = self.identity.trust();
        let send_list = |list: &Revocations| {
            let notice =
                cbor::encode(&RevocationNotice { list: Bytes::copy_from_slice(list.der()) });
            link.send(Frame::generic(rand::random(), Function::REVOCATIONS, notice));
        };
        let enforcing = async {
            let mut lists = trust.changes();
            let mut lapse = pin!(trust.lapse(&link.member));
            while !self.is_revoked() {
                tokio::select! {
                    () = &mut lapse => break,
                    // The first list is sent too, since it may have changed after the HELLO.
                    list = lists.next() => send_list(&list),
                }
            }
            // The final list gives a revoked member the proof, and informs a revoked hub's leaves.
            trust.revocations().iter().for_each(send_list);
            let _ = timeout(CLOSE_TIMEOUT, link.finish()).await;
            self.close_reason(&link.member)
        };
        tokio::select! { cause = run => cause, cause = enforcing => cause }
    }

    /// Lets the node serve once the WebCaches have been polled and a hub that it dialled has
    /// responded, or after a timeout.
    pub(super) async fn await_revocations(self: Arc<Self>) {
        let wait = self.settings.revocations_wait;
        let mut progress = self.revocation.progress.subscribe();
        let learnt = progress.wait_for(|progress| progress.caches_asked && progress.hub_heard);
        if !wait.is_zero() && timeout(wait, learnt).await.is_err() {
            tracing::info!(
                "timed out waiting for the revocation list from a hub; serving with the stored list"
            );
        }
        self.revocation.progress.send_modify(|progress| progress.serving = true);
    }

    /// Exchanges lists with the WebCaches. A hub brings them each new one at once.
    pub(super) async fn exchange_revocations(self: Arc<Self>, client: Client) {
        let mut lists = self.identity.trust().changes();
        let mut backoff = Backoff::default();
        loop {
            // The current list goes out in this round, so it does not have to start another.
            lists.next().now_or_never();
            let urls = self.webcache_urls();
            let round = urls.iter().map(|url| client.exchange_revocations(url));
            let mut missed = false;
            for error in join_all(round).await.into_iter().filter_map(Result::err) {
                missed |= matches!(error, axep_webcache::Error::Unreachable { .. });
                match error {
                    axep_webcache::Error::Revoked(url) => {
                        self.note_rejection(format!("the WebCache at {url}"))
                    }
                    other => tracing::debug!("{other}"),
                }
            }
            self.revocation.progress.send_modify(|progress| progress.caches_asked = true);
            if self.hub.is_none() {
                tokio::time::sleep(LEAF_POLL_INTERVAL).await;
            } else if missed {
                let pause = backoff.next_delay(&mut rand::rng());
                let _ = timeout(pause, lists.next()).await;
            } else {
                backoff = Backoff::default();
                let _ = timeout(HUB_POLL_INTERVAL, lists.next()).await;
            }
        }
    }
}
