//! Which members may take part in the swarm of a restricted object.
//!
//! Every node decides that for itself, from the signed records that it has, and takes no hub's word.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::{Visit, Who};
use axep_core::object::{InfoHash, ObjectKey};
use axep_core::tasks::lock;
use axep_store::{Access, AuditAction, AuditEvent, Store, StoreError};

use super::{Origin, Transfers};

/// During an import the database changes without pause, and reviewing takes at most this share.
const REST_PER_REVIEW: u32 = 20;
const LEAST_REST: Duration = Duration::from_millis(100);

/// The swarms of objects that are or have been restricted. Any other is for every member.
#[derive(Default)]
pub(super) struct Gate(Mutex<HashMap<InfoHash, Access>>);

impl Gate {
    pub fn admits(&self, member: &str, hash: &InfoHash) -> bool {
        let all = lock(&self.0);
        let readers = all.get(hash).and_then(|access| access.readers.as_ref());
        readers.is_none_or(|readers| readers.contains(member))
    }
}

/// Notes in the audit log whom the engine serves and whom it turns away.
pub(super) fn witness(store: Store) -> impl Fn(&Who, InfoHash, Visit) {
    move |who, hash, visit| {
        let (action, detail) = match visit {
            Visit::Served => (AuditAction::Fetched, "some or all of it from this node"),
            Visit::Refused => (AuditAction::Refused, "the swarm is not for them"),
        };
        let deed = match who {
            Who::Member(name) => AuditEvent::new(action, name, detail),
            Who::Outsider(address) => AuditEvent::of_stranger(action, address.ip(), detail),
        };
        store.audit(deed.in_swarm(hash));
    }
}

impl Transfers {
    /// Takes `access` for a swarm, unless a later record of the same object is known.
    fn settle(&self, hash: InfoHash, access: Access) {
        let mut all = lock(&self.gate.0);
        let is_news = match all.get(&hash) {
            Some(known) => {
                known.key != access.key || known.as_of <= access.as_of && *known != access
            }
            None => true,
        };
        if is_news {
            self.overlay.restrict(hash, access.readers.clone());
            all.insert(hash, access);
        }
    }

    /// Restricts a swarm that is about to be entered, as its record says.
    pub(super) fn restrict_as(&self, origin: &Origin) {
        let Some((signed, content)) = origin.object() else { return };
        let (record, hash) = (&signed.record, content.info_hash);
        if !record.to.is_empty() || lock(&self.gate.0).contains_key(&hash) {
            let (key, as_of, readers) = (record.key(), record.precedence(), record.readers());
            self.settle(hash, Access { key, as_of, readers });
        }
    }

    /// Brings the swarms of one object, or of all, up to the database. Content must not be seeded
    /// before this has seen its record.
    pub async fn review_access(&self, only: Option<&ObjectKey>) -> Result<(), StoreError> {
        for (hash, access) in self.store.access(&self.me, only).await? {
            self.settle(hash, access);
        }
        Ok(())
    }

    /// Follows the later versions that channels announce and that a hub's leaves send.
    pub(super) async fn keep_reviewing_access(self: Arc<Self>) {
        let (mut written, mut happened) = (self.store.written(), self.store.happened());
        loop {
            let start = Instant::now();
            if let Err(error) = self.store.insist(|| self.review_access(None)).await {
                tracing::warn!("{error}");
            }
            tokio::time::sleep(LEAST_REST.max(start.elapsed() * REST_PER_REVIEW)).await;
            tokio::select! {
                _ = written.changed() => {}
                _ = happened.changed() => {}
            }
        }
    }
}
