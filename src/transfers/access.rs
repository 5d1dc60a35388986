//! Which members may take part in the swarm of a restricted object.
//!
//! Every node decides that for itself from the signed records that it has, without trusting a hub.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::{AccessEvent, PeerIdentity};
use axep_core::object::{InfoHash, ObjectKey};
use axep_core::tasks::lock;
use axep_store::{AuditAction, AuditEvent, Store, StoreError, SwarmAccess};

use super::Transfers;
use super::origin::DownloadOrigin;

/// The pause after a refresh is this many times as long as the refresh took. During an import the
/// database changes constantly, and this limits the share of time spent on refreshing.
const PAUSE_FACTOR: u32 = 20;
const MIN_PAUSE: Duration = Duration::from_millis(100);

/// The swarms of objects that are or have been restricted. All others admit every member.
#[derive(Default)]
pub(super) struct AccessList(Mutex<HashMap<InfoHash, SwarmAccess>>);

impl AccessList {
    pub fn admits(&self, member: &str, hash: &InfoHash) -> bool {
        let all = lock(&self.0);
        let readers = all.get(hash).and_then(|access| access.readers.as_ref());
        readers.is_none_or(|readers| readers.contains(member))
    }
}

/// Returns the engine's callback that records served and rejected peers in the audit log.
pub(super) fn audit_hook(store: Store) -> impl Fn(&PeerIdentity, InfoHash, AccessEvent) {
    move |who, hash, visit| {
        let (action, detail) = match visit {
            AccessEvent::Served => (AuditAction::Fetched, "some or all of it from this node"),
            AccessEvent::Refused => (AuditAction::Refused, "the swarm is not for them"),
        };
        let entry = match who {
            PeerIdentity::Authenticated(name) => AuditEvent::new(action, name, detail),
            PeerIdentity::Anonymous(address) => {
                AuditEvent::from_address(action, address.ip(), detail)
            }
        };
        store.audit(entry.in_swarm(hash));
    }
}

impl Transfers {
    /// Sets the access to a swarm, unless a later record of the same object is known.
    fn set_access(&self, hash: InfoHash, access: SwarmAccess) {
        let mut all = lock(&self.access_list.0);
        let is_newer = match all.get(&hash) {
            Some(known) => {
                known.key != access.key || known.as_of <= access.as_of && *known != access
            }
            None => true,
        };
        if is_newer {
            self.overlay.restrict(hash, access.readers.clone());
            all.insert(hash, access);
        }
    }

    /// Restricts a swarm that is about to be joined, as its record says.
    pub(super) fn restrict_swarm(&self, origin: &DownloadOrigin) {
        let Some((signed, content)) = origin.object() else { return };
        let record = &signed.record;
        let hash = content.info_hash;
        if !record.to.is_empty() || lock(&self.access_list.0).contains_key(&hash) {
            let key = record.key();
            let as_of = record.precedence();
            let readers = record.readers();
            self.set_access(hash, SwarmAccess { key, as_of, readers });
        }
    }

    /// Reloads from the database who may join the swarms of one object, or of all. Content must not
    /// be seeded before this has seen its record.
    pub async fn refresh_access(&self, only: Option<&ObjectKey>) -> Result<(), StoreError> {
        for (hash, access) in self.store.access(&self.member, only).await? {
            self.set_access(hash, access);
        }
        Ok(())
    }

    /// Keeps access current as later versions arrive from channels or from a hub's leaves.
    pub(super) async fn refresh_access_on_changes(self: Arc<Self>) {
        let mut written = self.store.watch_records();
        let mut happened = self.store.watch_events();
        loop {
            let start = Instant::now();
            if let Err(error) = self.store.retry(|| self.refresh_access(None)).await {
                tracing::warn!(%error, "cannot refresh the access to restricted swarms");
            }
            tokio::time::sleep(MIN_PAUSE.max(start.elapsed() * PAUSE_FACTOR)).await;
            tokio::select! {
                _ = written.changed() => {}
                _ = happened.changed() => {}
            }
        }
    }
}
