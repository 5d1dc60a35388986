//! What the rest of the overlay asks of a hub.
//!
//! The code that all members share calls a hub only through this trait, so the consumer-only build
//! can leave the `hub` module out.

use std::any::Any;

use axep_certs::Certificate;
use axep_core::frame::{Frame, Function};
use axep_core::object::InfoHash;
use axep_net::link::LinkError;
use axep_proto::Name;
use axep_proto::messages::Refusal;
use axep_proto::summary::Probe;
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::session::LinkPeer;

pub trait HubService: Any + Send + Sync {
    /// Routes a frame from another hub. After an error the link has to be closed.
    fn handle_hub_frame<'a>(
        &'a self,
        from: &'a Name,
        frame: Frame,
    ) -> BoxFuture<'a, Result<(), LinkError>>;

    /// Returns the response to a leaf's or consumer's request.
    fn handle_leaf_request<'a>(
        &'a self,
        from: &'a LinkPeer,
        function: Function,
        body: Bytes,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>>;

    /// Sends a request to the hubs that may match, and returns their merged response.
    fn query_network<'a>(
        &'a self,
        function: Function,
        requester: &'a Name,
        body: Bytes,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>>;

    /// Takes this hub's own RECERTIFY request to the authority.
    fn renew_own_certificate(&self, body: Bytes) -> BoxFuture<'_, Result<Certificate, Refusal>>;

    /// Waits until everything in the database can be found.
    fn refresh_index(&self) -> BoxFuture<'_, Result<(), Refusal>>;

    /// Counts `cost` queries against a member's rate limit.
    fn charge(&self, member: &str, cost: u32) -> Result<(), Refusal>;

    /// Forgets the swarms and the interests of a member whose link has ended, and that it
    /// was sending its log.
    fn forget(&self, member: &str);

    /// How many of this hub's members seed a swarm, and how many download it.
    fn swarm_size(&self, info_hash: &InfoHash) -> (usize, usize);

    /// How many other hubs are reachable, and how many of their summaries are current.
    fn mesh_size(&self) -> (usize, usize);

    /// A number that changes whenever the records that pass `probe` may have changed.
    fn revision_for(&self, probe: &Probe) -> u64;

    /// Tells the other hubs that this one is shutting down.
    fn announce_stop(&self);
}
