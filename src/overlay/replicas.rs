//! Chooses the neighbours on which a hub keeps its own log under a lease, as a leaf does.
//!
//! Those replicas answer for the hub while it is offline, and give its records back if its home is
//! rolled back.

use std::collections::HashSet;
use std::time::Duration;

use axep_net::link::LinkError;
use axep_proto::Name;
use axep_proto::release::feature;
use tokio::sync::watch;

use super::Overlay;
use super::session::LinkPeer;

/// How long a vacancy is kept for a hub that has the log already. It may just be restarting.
const HOLDER_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Replicas {
    /// The hubs that the log is being sent to, once for each link.
    active: Vec<Name>,
    /// The hubs that are known to hold the log.
    pub holders: HashSet<Name>,
}

/// Frees a replica's slot when its link ends.
struct Slot<'a>(&'a watch::Sender<Replicas>, &'a Name);

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|Replicas { active, .. }| {
            if let Some(at) = active.iter().position(|hub| hub == self.1) {
                active.remove(at);
            }
        });
    }
}

impl Overlay {
    /// Sends this hub's log to a neighbour from when a replica is needed until the link fails.
    pub(super) async fn replicate(&self, peer: &LinkPeer) -> LinkError {
        if !peer.release.has(feature::REPLICAS) {
            return std::future::pending().await;
        }
        self.recovery.wait_until_checked().await;
        let _slot = self.replica_slot(&peer.name).await;
        let Err(cause) = self.send_log(peer).await;
        cause
    }

    async fn replica_slot<'a>(&'a self, hub: &'a Name) -> Slot<'a> {
        let has_room = |replicas: &Replicas| replicas.active.len() < self.settings.replicas;
        let must_wait = |Replicas { active, holders }: &Replicas| {
            !holders.contains(hub) && holders.iter().any(|holder| !active.contains(holder))
        };
        loop {
            let _ = self.replicas.subscribe().wait_for(has_room).await;
            if must_wait(&self.replicas.borrow()) {
                tokio::time::sleep(HOLDER_WAIT).await;
            }
            let is_taken = self.replicas.send_if_modified(|replicas| {
                let is_free = has_room(replicas);
                if is_free {
                    replicas.active.push(hub.clone());
                    replicas.holders.insert(hub.clone());
                }
                is_free
            });
            if is_taken {
                return Slot(&self.replicas, hub);
            }
        }
    }
}
