//! The life of a link: who may send which function, and where each goes.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axep_certs::Role;
use axep_core::cbor;
use axep_core::frame::{Frame, Function, Kind, MAX_PAYLOAD_BYTES};
use axep_net::link::{Link, LinkError, Pump};
use axep_proto::Name;
use axep_proto::messages::{Participant, Refusal, MemberList, refuse, reply};
use bytes::Bytes;
use tokio::sync::Semaphore;

use super::Overlay;

/// Requests of one leaf that a hub works on at once. Further ones wait unread on its link.
const REQUESTS_PER_LEAF: usize = 12;

/// A larger request counts as several, so that all together are no more than one of the largest.
const BYTES_PER_PERMIT: usize = MAX_PAYLOAD_BYTES as usize / REQUESTS_PER_LEAF + 1;

/// Functions that belong to one link. No hub passes them on.
const ONE_LINK: [Function; 10] = [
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

/// Set aside for further functions of that kind, which a hub that does not know them refuses.
const LATER_ONE_LINK: RangeInclusive<u64> = 0xFFFF_0200..=0xFFFF_02FF;

/// A member at the other end of a link.
pub struct LinkPeer {
    pub name: Name,
    /// Where it listens.
    pub address: String,
    pub link: Arc<Link>,
}

impl Overlay {
    /// Serves a link that has been admitted, until it ends.
    pub(super) async fn run_link(self: Arc<Self>, link: Arc<Link>, pump: Pump, address: String) {
        let (name, role) = (Name::from(&*link.member.name), link.member.role);
        if role == Role::Hub {
            tracing::info!("linked to the hub {name} at {address}");
            self.web.with(|state, now| state.learn(now, &name, &address));
            self.announce_hubs();
        } else {
            tracing::debug!("the {role} {name} has linked from {}", link.remote);
        }
        // A link that took the place of another announces everything afresh.
        self.hub.iter().for_each(|hub| hub.forget(&name));
        let caller = Arc::new(LinkPeer { name: name.clone(), address, link: link.clone() });
        let requests = Arc::new(Semaphore::new(REQUESTS_PER_LEAF));
        let reading = pump.run(|frame| self.receive(&caller, &requests, frame));
        let reading = self.enforce_revocations(&link, reading);
        let cause = match self.hub {
            Some(_) => reading.await,
            None => tokio::select! {
                cause = reading => cause,
                cause = Box::pin(self.run_leaf_link(&link)) => cause,
            },
        };
        link.close(&cause.to_string());
        if self.web.release(&link) {
            self.hub.iter().for_each(|hub| hub.forget(&name));
        }
        match (role, &cause) {
            (_, LinkError::Protocol(_)) => tracing::warn!("the link to {name} has ended: {cause}"),
            (Role::Hub, _) => tracing::info!("the link to {name} has ended: {cause}"),
            _ => tracing::debug!("the link to {name} has ended: {cause}"),
        }
    }

    async fn receive(
        self: &Arc<Self>,
        from: &Arc<LinkPeer>,
        requests: &Arc<Semaphore>,
        frame: Frame,
    ) -> Result<(), LinkError> {
        let (function, from_hub) = (frame.function, from.link.member.role == Role::Hub);
        if (function, frame.kind) == (Function::AX_QUERY, Kind::Request) {
            self.queries_received.fetch_add(1, Ordering::Relaxed);
        }
        if function == Function::REVOCATIONS {
            return self.handle_revocations(&frame.payload);
        }
        let one_link = ONE_LINK.contains(&function) || LATER_ONE_LINK.contains(&function.0);
        if self.hub.is_some() && from_hub && !one_link {
            let routed = self.web.route(|router, now| router.receive(now, &from.name, frame));
            return routed.unwrap_or(Ok(())).map_err(|cause| LinkError::Protocol(cause.0));
        }
        if !self.web.with(|state, _| state.seen.insert(frame.id, &from.name)) {
            return Ok(());
        }
        let for_hub = !from_hub && ![Function::ECHO, Function::TEST].contains(&function);
        match &self.hub {
            Some(hub) if for_hub && frame.kind == Kind::Request => {
                let permits = 1 + frame.payload.len() / BYTES_PER_PERMIT;
                let permit = requests.clone().acquire_many_owned(permits as u32).await;
                let (hub, from) = (hub.clone(), from.clone());
                self.tasks.spawn(async move {
                    let payload = hub.serve_leaf(&from, function, frame.payload.clone()).await;
                    from.link.send(frame.reply(payload.unwrap_or_else(refuse)));
                    drop(permit);
                });
            }
            _ if from_hub && (function, frame.kind) == (Function::CALL_BACK, Kind::Request) => {
                self.call_back(from, frame);
            }
            None if function == Function::HUBS => {
                let hubs: MemberList<Participant> = cbor::decode(&frame.payload)
                    .map_err(|error| LinkError::Protocol(format!("malformed HUBS: {error}")))?;
                self.web.with(|state, now| {
                    hubs.members
                        .iter()
                        .take(64)
                        .for_each(|h| state.learn(now, &h.name, &h.address));
                });
            }
            None if function == Function::HINT => {
                let malformed = |error| LinkError::Protocol(format!("malformed HINT: {error}"));
                self.hints.give(&cbor::decode(&frame.payload).map_err(malformed)?);
            }
            _ => self.serve_basic_request(&from.link, frame),
        }
        Ok(())
    }

    /// Answers the requests that any node answers, and refuses the rest.
    pub(super) fn serve_basic_request(&self, link: &Link, frame: Frame) {
        if frame.kind != Kind::Request {
            return;
        }
        let payload = match frame.function {
            Function::ECHO => frame.payload.clone(),
            Function::TEST => Bytes::new(),
            Function::WHO => {
                let (name, role) = (self.web.me.to_string(), self.identity.member().role);
                let members = vec![Participant::new(name, role, self.address())];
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
