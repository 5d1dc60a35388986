//! Keeps the storage within `storage.quota`, by removing the downloads that can be fetched again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use axep_store::ContentPlace;
use bytesize::ByteSize;

use super::{Usage, pause_after};
use crate::transfers::Transfers;
use crate::transfers::error::TransferError;

/// While the quota is exceeded, sources for the downloads are looked for this often.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

pub(super) const QUOTA_ADVICE: &str = "raise the quota, or unpin, unload or delete something; `axep storage` says what takes the space";

/// The downloads that are to be evicted, and the bytes which that frees.
#[derive(Default)]
pub(super) struct EvictionPlan {
    places: Vec<ContentPlace>,
    pub freed: u64,
}

impl Transfers {
    /// A warning if the storage is over its quota.
    pub fn quota_warning(&self) -> Option<String> {
        lock(&self.space.warning).clone()
    }

    /// Whether this member may have a download's object now, and another member seeds it.
    async fn can_fetch_again(&self, hash: InfoHash) -> Result<bool, TransferError> {
        if !self.store.is_in_inbox(&hash).await?
            || self.store.is_loaded_or_own(&hash, &self.member).await?
            || self.access_list.denial(&hash).is_some()
            || self.access_list.removal(&hash).is_some()
        {
            return Ok(false);
        }
        Ok(self.overlay.peers(hash).await.is_ok_and(|peers| peers.iter().any(|peer| peer.seed)))
    }

    /// Chooses the least recently used downloads that free `wanted` bytes, or as many as can be freed.
    pub(super) async fn plan_eviction(
        &self,
        usage: &Usage,
        wanted: u64,
        mut spared: HashSet<InfoHash>,
    ) -> Result<EvictionPlan, TransferError> {
        spared.extend(self.pinned_content().await?);
        let running = self.registry.all().into_iter().filter(|download| !download.has_ended());
        spared.extend(running.map(|download| download.request.origin.info_hash()));
        let mut places = self.store.content_places().await?;
        let dir = |place: &ContentPlace| self.folders.resolve(&place.dir);
        places.retain(|it| {
            !spared.contains(&it.info_hash) && dir(it) == self.folders.inbox(&it.info_hash)
        });
        self.sort_by_last_use(&mut places).await;
        let mut plan = EvictionPlan::default();
        let mut left = usage.clone();
        for place in places {
            if plan.freed < wanted && self.can_fetch_again(place.info_hash).await? {
                plan.freed += left.release(&dir(&place));
                plan.places.push(place);
            }
        }
        // A download whose files all belong to content that stays would be evicted in vain.
        plan.places.retain(|place| !left.keeps_all_of(usage, &dir(place)));
        Ok(plan)
    }

    pub(super) async fn evict(&self, plan: EvictionPlan) -> Result<(), TransferError> {
        for ContentPlace { info_hash: hash, dir, .. } in plan.places {
            let swarm_lock = self.registry.swarm_lock(hash);
            let Ok(_permit) = swarm_lock.try_acquire() else { continue };
            let inbox = self.folders.inbox(&hash);
            self.folders.mark_in_doubt(&inbox);
            if self.store.evict(&hash, &dir, &self.member).await? {
                tracing::info!(info_hash = %hash, "evicted a download to stay within storage.quota");
                self.discard(hash, inbox).await?;
            } else {
                self.folders.clear_doubt(&inbox);
            }
        }
        Ok(())
    }

    /// Evicts downloads whenever publishing, or a lower quota, has taken the storage beyond it.
    pub(in crate::transfers) async fn enforce_quota(self: Arc<Self>, quota: u64) {
        let mut changed = self.content_changed.subscribe();
        let mut rounds = 0;
        loop {
            let start = Instant::now();
            let excess = self.evict_excess(quota).await;
            let is_within = matches!(excess, Ok(0));
            match excess {
                Ok(excess) => {
                    *lock(&self.space.warning) = (excess > 0).then(|| {
                        format!(
                            "the storage is {} over its quota, and nothing more can be evicted: {QUOTA_ADVICE}",
                            ByteSize(excess)
                        )
                    });
                }
                Err(error) => tracing::debug!(%error, "cannot enforce the quota"),
            }
            pause_after(start).await;
            // Just after a start there may be no hub yet that knows the sources.
            rounds += 1;
            let retry = RETRY_INTERVAL.min(Duration::from_secs(rounds));
            let _ = tokio::time::timeout(
                if is_within { Duration::MAX } else { retry },
                changed.changed(),
            )
            .await;
        }
    }

    /// Returns the bytes by which the quota is still exceeded.
    async fn evict_excess(&self, quota: u64) -> Result<u64, TransferError> {
        self.check_storage().await?;
        let _permit = self.space.lock.acquire().await;
        let usage = self.usage().await?;
        let excess = usage.total().saturating_sub(quota);
        if excess == 0 {
            return Ok(0);
        }
        let plan = self.plan_eviction(&usage, excess, HashSet::new()).await?;
        let left = excess.saturating_sub(plan.freed);
        self.evict(plan).await.map(|()| left)
    }
}
