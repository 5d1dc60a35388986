//! Feeds the members' announcements, and this hub's own, into the tracker.

use std::sync::Arc;

use axep_core::tasks::lock;
use axep_proto::hub::swarm_key;
use axep_proto::messages::Refusal;
use axep_proto::release::feature;
use axep_proto::tracker::{AnnouncedSwarms, Announcement};
use axep_store::{AuditAction, AuditEvent, ContentFilter, DownloadCounts};

use super::Hub;

impl Hub {
    /// Applies what `member`, which listens at `address`, has announced, and counts its finished
    /// downloads.
    pub(super) async fn track(
        &self,
        member: &str,
        address: &str,
        announcement: &Announcement,
    ) -> Result<(), Refusal> {
        let finished = lock(&self.tracker).announce(member, address, announcement);
        let keys: Vec<_> = announcement.entered().map(|(hash, _)| swarm_key(hash)).collect();
        self.add_keys(keys);
        for hash in finished.map_err(Refusal::invalid)? {
            // Only what this hub has a record of is counted, which also bounds the counts.
            let known =
                self.parts.store.records_with_content(ContentFilter::Current, Some(hash)).await;
            if let Some(signed) = known.map_err(Refusal::failed)?.first() {
                let me = &*self.parts.name;
                // Such a member tells the publisher itself, whichever hub it is linked to.
                let link = self.parts.links.get(member);
                if signed.record.member == me
                    && link.is_some_and(|it| it.release.has(feature::MAIL))
                {
                    continue;
                }
                if member != me && signed.record.is_visible_to(me) {
                    let event =
                        AuditEvent::new(AuditAction::Fetched, member, "as it has told this hub");
                    self.parts.store.audit(event.for_record(&signed.record).completed());
                }
                let one = DownloadCounts { by_members: 1, by_outsiders: 0 };
                self.parts.store.add_download_counts(&hash, one).await.map_err(Refusal::failed)?;
            }
        }
        Ok(())
    }

    /// Lists this hub in its own tracker. Its address is filled in when a swarm is requested.
    pub(super) async fn track_own_swarms(self: Arc<Self>) {
        let mut swarms = self.parts.swarms.clone();
        let mut announced = AnnouncedSwarms::default();
        loop {
            let announcement = swarms.borrow_and_update().poll_announcement(&mut announced);
            if let Err(error) = self.track(&self.parts.name, "", &announcement).await {
                tracing::warn!(%error, "cannot track this hub's own swarms");
            }
            if swarms.changed().await.is_err() {
                return;
            }
        }
    }
}
