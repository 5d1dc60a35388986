//! The hub's entry points: the requests of its leaves, and the calls of its own node.

use std::time::Instant;

use axep_certs::Certificate;
use axep_core::frame::{Frame, Function};
use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use axep_net::link::LinkError;
use axep_proto::Name;
use axep_proto::messages::{Refusal, RenewRequest, read_request, reply};
use axep_proto::routing::Router;
use axep_proto::summary::Probe;
use axep_proto::token_bucket::TokenBucket;
use axep_store::{AuditAction, AuditEvent};
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::Hub;
use crate::overlay::hub_service::HubService;
use crate::overlay::session::LinkPeer;

/// WHO goes to every hub, so it counts as this many queries.
const WHO_COST: u32 = 10;

impl HubService for Hub {
    fn handle_hub_frame<'a>(
        &'a self,
        from: &'a Name,
        frame: Frame,
    ) -> BoxFuture<'a, Result<(), LinkError>> {
        Box::pin(async move {
            let routed = self.router.handle_frame(from, frame).await;
            routed.map_err(|malformed| LinkError::Protocol(malformed.0))
        })
    }

    fn handle_leaf_request<'a>(
        &'a self,
        from: &'a LinkPeer,
        function: Function,
        body: Bytes,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>> {
        Box::pin(async move {
            self.serve_leaf(from, function, body).await.inspect_err(|refusal| {
                if [Refusal::FORBIDDEN, Refusal::INVALID, Refusal::BUSY].contains(&&*refusal.code) {
                    self.parts.store.audit(AuditEvent::new(
                        AuditAction::Refused,
                        &from.name,
                        refusal,
                    ));
                }
            })
        })
    }

    fn query_network<'a>(
        &'a self,
        function: Function,
        requester: &'a Name,
        body: Bytes,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>> {
        Box::pin(self.gather(function, requester, body))
    }

    fn renew_own_certificate(&self, body: Bytes) -> BoxFuture<'_, Result<Certificate, Refusal>> {
        Box::pin(self.recertify(&self.parts.name, body))
    }

    fn refresh_index(&self) -> BoxFuture<'_, Result<(), Refusal>> {
        Box::pin(self.refresh())
    }

    fn charge(&self, member: &str, cost: u32) -> Result<(), Refusal> {
        let now = Instant::now();
        let limit = self.parts.settings.queries_per_second;
        let mut rates = lock(&self.rates);
        let mut rate = rates.remove(member).unwrap_or(TokenBucket::new(now));
        let admitted = rate.admit(now, limit, cost);
        rates.insert(member.to_owned(), rate);
        if admitted {
            return Ok(());
        }
        let why = format!("a member may ask {limit} queries a second here: wait and ask again");
        Err(Refusal::new(Refusal::BUSY, why))
    }

    fn forget(&self, member: &str) {
        lock(&self.leases).handle_link_change(member);
        lock(&self.tracker).forget(member);
        lock(&self.watches).remove(member);
    }

    fn swarm_size(&self, info_hash: &InfoHash) -> (usize, usize) {
        lock(&self.tracker).size(info_hash, Some(&self.parts.name))
    }

    fn mesh_size(&self) -> (usize, usize) {
        self.router.with(|router, _| router.map().size())
    }

    fn revision_for(&self, probe: &Probe) -> u64 {
        self.router.with(|router, _| router.revision_for(probe))
    }

    fn announce_stop(&self) {
        self.router.with(Router::stop);
    }
}

impl Hub {
    async fn serve_leaf(
        &self,
        from: &LinkPeer,
        function: Function,
        body: Bytes,
    ) -> Result<Bytes, Refusal> {
        let forbidden = |why: String| Err(Refusal::new(Refusal::FORBIDDEN, why));
        let role = from.link.member.role;
        match function {
            Function::AX_INDEX | Function::AX_UNPUBLISH | Function::AX_RENEWLEASE
                if !role.may_publish() =>
            {
                forbidden(format!("{} is a {role} and may not publish", from.name))
            }
            Function::AX_INDEX | Function::AX_UNPUBLISH => {
                Ok(reply(Ok(self.index(&from.name, body).await?)))
            }
            Function::AX_RENEWLEASE => {
                let RenewRequest { lease } = read_request(&body)?;
                let terms = lock(&self.leases).renew(Instant::now(), &from.name, lease);
                Ok(reply(
                    terms.ok_or_else(|| Refusal::new(Refusal::NO_LEASE, "the lease has ended")),
                ))
            }
            Function::ANNOUNCE => {
                let tracked = self.track(&from.name, &from.address, &read_request(&body)?).await;
                self.forget_if_gone(&from.name);
                Ok(reply(tracked))
            }
            Function::RECERTIFY => {
                self.charge(&from.name, WHO_COST)?;
                Ok(reply(self.recertify(&from.name, body).await))
            }
            Function::WATCH => {
                self.charge(&from.name, 1)?;
                self.watch(&from.name, read_request(&body)?).await;
                self.forget_if_gone(&from.name);
                Ok(reply(Ok(())))
            }
            Function::WHO
            | Function::AX_QUERY
            | Function::PEERS
            | Function::HISTORY
            | Function::MAIL => {
                self.charge(&from.name, if function == Function::WHO { WHO_COST } else { 1 })?;
                self.gather(function, &from.name, body).await
            }
            Function::PREVIEW => {
                // They have a rate of their own, or a page of pictures would hold up the next search.
                self.charge(&format!("previews of {}", from.name), 1)?;
                self.gather(function, &from.name, body).await
            }
            other => forbidden(format!("function {other:?} is not for a {role}")),
        }
    }

    /// A member's link may have ended, and the member been forgotten, while its request waited.
    fn forget_if_gone(&self, member: &str) {
        if !self.parts.links.is_linked(member) {
            self.forget(member);
        }
    }
}
