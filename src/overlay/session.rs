//! Serves a link that is up: checks who may send which function, and dispatches each frame.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axep_certs::Role;
use axep_core::cbor;
use axep_core::frame::{Frame, FrameKind, Function, MAX_PAYLOAD_BYTES};
use axep_core::tasks::lock;
use axep_net::link::{Link, LinkDriver, LinkError};
use axep_proto::Name;
use axep_proto::messages::{MemberList, Participant, Refusal, refuse, reply};
use axep_proto::release::Release;
use bytes::Bytes;
use tokio::sync::Semaphore;
use tracing::{Instrument, info_span};

use super::Overlay;
use super::links::ActiveLink;

/// How many requests of one leaf a hub works on at once. Further ones wait unread on its link.
const REQUESTS_PER_LEAF: usize = 12;

/// A large request takes several permits, so that all together are no larger than the largest
/// payload.
const BYTES_PER_PERMIT: usize = MAX_PAYLOAD_BYTES as usize / REQUESTS_PER_LEAF + 1;

/// How many of the hubs in one HUBS message are noted.
const MAX_SUGGESTED_HUBS: usize = 64;

/// Functions that belong to one link. No hub passes them on.
const LINK_LOCAL: [Function; 10] = [
    Function::ECHO,
    Function::TEST,
    Function::HELLO,
    Function::HUBS,
    Function::AX_INDEX,
    Function::AX_UNPUBLISH,
    Function::AX_RENEWLEASE,
    Function::ANNOUNCE,
    Function::WATCH,
    Function::HINT,
];

/// The functions by which a leaf or another hub keeps its log under a lease.
const LEASE_FUNCTIONS: [Function; 3] =
    [Function::AX_INDEX, Function::AX_UNPUBLISH, Function::AX_RENEWLEASE];

/// These are reserved for future link-local functions, which a hub that does not know them refuses.
const RESERVED_LINK_LOCAL: RangeInclusive<u64> = 0xFFFF_0200..=0xFFFF_02FF;

/// A member at the other end of a link.
pub struct LinkPeer {
    pub name: Name,
    /// Where it listens.
    pub address: String,
    pub link: Arc<Link>,
    /// What it runs.
    pub release: Release,
}

impl LinkPeer {
    pub fn of(active: &ActiveLink) -> Self {
        Self {
            name: Name::from(&*active.link.member.name),
            address: active.address.clone(),
            link: active.link.clone(),
            release: active.release.clone(),
        }
    }
}

impl Overlay {
    /// Serves a link that has been admitted, until it ends.
    pub(super) async fn run_link(self: Arc<Self>, peer: LinkPeer, pump: LinkDriver) {
        let span = info_span!("link", peer = %peer.link.remote, member = %peer.name);
        self.serve_link(&Arc::new(peer), pump).instrument(span).await;
    }

    async fn serve_link(self: &Arc<Self>, peer: &Arc<LinkPeer>, pump: LinkDriver) {
        let LinkPeer { name, address, link, .. } = &**peer;
        let role = link.member.role;
        tracing::info!(transport = %link.transport(), "linked to the {role} {name} at {address}");
        if role == Role::Hub {
            self.topology.learn(name, address);
            self.announce_hubs();
            self.recovery.request_check();
        }
        self.tasks.spawn(self.clone().sync_bulletins(peer.clone()).in_current_span());
        // A link that has replaced another announces everything again.
        self.hub.iter().for_each(|hub| hub.forget(name));
        let requests = Arc::new(Semaphore::new(REQUESTS_PER_LEAF));
        let reading = pump.run(|frame| self.receive(peer, &requests, frame));
        let reading = self.enforce_revocations(link, reading);
        let reason = match self.hub {
            Some(_) if role == Role::Hub => tokio::select! {
                reason = reading => reason,
                reason = Box::pin(self.replicate(peer)) => reason,
            },
            Some(_) => reading.await,
            None => tokio::select! {
                reason = reading => reason,
                reason = Box::pin(self.run_leaf_link(peer)) => reason,
            },
        };
        link.close(&reason.to_string());
        if self.topology.release(link) {
            self.hub.iter().for_each(|hub| hub.forget(name));
        }
        if matches!(reason, LinkError::Protocol(_)) {
            tracing::warn!(%reason, "the link to {name} has ended");
        } else {
            tracing::info!(%reason, "the link to {name} has ended");
        }
    }

    async fn receive(
        self: &Arc<Self>,
        from: &Arc<LinkPeer>,
        requests: &Arc<Semaphore>,
        frame: Frame,
    ) -> Result<(), LinkError> {
        let function = frame.function;
        let from_hub = from.link.member.role == Role::Hub;
        if (function, frame.kind) == (Function::AX_QUERY, FrameKind::Request) {
            self.queries_received.fetch_add(1, Ordering::Relaxed);
        }
        if function == Function::REVOCATIONS {
            return self.handle_revocations(&frame.payload);
        }
        if function == Function::BULLETINS {
            return self.handle_bulletins(from, frame).await;
        }
        let is_link_local =
            LINK_LOCAL.contains(&function) || RESERVED_LINK_LOCAL.contains(&function.0);
        if let Some(hub) = &self.hub
            && from_hub
            && !is_link_local
        {
            return hub.handle_hub_frame(&from.name, frame).await;
        }
        if !lock(&self.seen).insert(frame.id, &from.name) {
            return Ok(());
        }
        let for_hub = LEASE_FUNCTIONS.contains(&function)
            || !from_hub && ![Function::ECHO, Function::TEST].contains(&function);
        match &self.hub {
            Some(hub) if for_hub && frame.kind == FrameKind::Request => {
                let permits = 1 + frame.payload.len() / BYTES_PER_PERMIT;
                let permit = requests.clone().acquire_many_owned(permits as u32).await;
                let hub = hub.clone();
                let from = from.clone();
                let serve = async move {
                    let payload =
                        hub.handle_leaf_request(&from, function, frame.payload.clone()).await;
                    from.link.send(frame.reply(payload.unwrap_or_else(refuse)));
                    drop(permit);
                };
                self.tasks.spawn(serve.in_current_span());
            }
            _ if from_hub
                && (function, frame.kind) == (Function::CALL_BACK, FrameKind::Request) =>
            {
                self.call_back(from, frame);
            }
            _ if from_hub && (function, frame.kind) == (Function::NOTICE, FrameKind::Generic) => {
                let malformed = |error| LinkError::Protocol(format!("malformed NOTICE: {error}"));
                self.notices.receive(cbor::decode(&frame.payload).map_err(malformed)?);
            }
            None if from_hub
                && (function, frame.kind) == (Function::PREVIEW, FrameKind::Request) =>
            {
                let permit = requests.clone().acquire_owned().await;
                let (overlay, from) = (self.clone(), from.clone());
                self.tasks.spawn(async move {
                    // An old copy of the home would serve what has been restricted since.
                    let response = if overlay.await_usable_log().await {
                        overlay.previews.answer(&frame.payload).await
                    } else {
                        Ok(Default::default())
                    };
                    from.link.send(frame.reply(reply(response)));
                    drop(permit);
                });
            }
            None if function == Function::HUBS => {
                let hubs: MemberList<Participant> = cbor::decode(&frame.payload)
                    .map_err(|error| LinkError::Protocol(format!("malformed HUBS: {error}")))?;
                for hub in hubs.members.iter().take(MAX_SUGGESTED_HUBS) {
                    self.topology.learn(&hub.name, &hub.address);
                }
            }
            None if function == Function::HINT => {
                let malformed = |error| LinkError::Protocol(format!("malformed HINT: {error}"));
                self.hints.deliver(&cbor::decode(&frame.payload).map_err(malformed)?);
            }
            _ => self.serve_basic_request(&from.link, frame),
        }
        Ok(())
    }

    /// Answers the requests that any node answers, and refuses the rest.
    pub(super) fn serve_basic_request(&self, link: &Link, frame: Frame) {
        if frame.kind != FrameKind::Request {
            return;
        }
        let payload = match frame.function {
            Function::ECHO => frame.payload.clone(),
            Function::TEST => Bytes::new(),
            Function::WHO => {
                let name = self.name.to_string();
                let role = self.identity.member().role;
                let members =
                    vec![Participant::new(name, role, self.address()).running(Release::current())];
                reply(Ok(MemberList { members, coverage: Default::default() }))
            }
            other => refuse(Refusal::new(
                Refusal::FORBIDDEN,
                format!("function {other:?} is not served on this link"),
            )),
        };
        link.send(frame.reply(payload));
    }
}
