//! A node as a tracker: listing open objects for outsiders, counting downloads, and seeding copies.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::tracker::{ListedTorrent, OpenTracker, TrackerPolicy};
use axep_core::object::{Axoid, InfoHash};
use axep_core::tasks::Tasks;
use axep_net::link::MemberSockets;
use axep_store::{ContentFilter, DownloadCounts, Store};
use axum::Router;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::http;
use crate::error::Error;
use crate::home::config::{Config, Mirror};
use crate::overlay::Overlay;
use crate::transfers::{DownloadOrigin, DownloadRequest, TransferError, Transfers};

/// How often the public tracker's download counts are saved, and failed copies are retried.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// Each pass is followed by a pause this many times as long, because the database changes
/// constantly during an import.
const PAUSE_FACTOR: u32 = 10;

/// An object's swarm, as this node's trackers see it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Swarm {
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// Its publisher.
    pub publisher: String,
    /// The swarm.
    pub info_hash: InfoHash,
    /// The name of its file or folder.
    pub name: String,
    /// Bytes of content.
    pub size: u64,
    /// Members linked to this hub that seed it.
    pub seeds: usize,
    /// Those that are fetching it.
    pub leeches: usize,
    /// How often one of them has finished.
    pub downloads: u64,
    /// Seeds at the public tracker, if the object is open.
    pub public_seeds: u32,
    /// Those that are fetching it there.
    pub public_leeches: u32,
    /// How often one of those has finished.
    pub public_downloads: u64,
}

pub fn open_tracker(config: &Config) -> OpenTracker {
    let tracker =
        OpenTracker::new(TrackerPolicy { open: config.open_tracker, ..TrackerPolicy::default() });
    tracker.set_bans(config.bans.clone());
    tracker
}

/// Keeps the tracker for outsiders in step with the database, and seeds copies of leaves' objects.
#[derive(Clone)]
pub struct PublicTracker {
    /// This member's name.
    pub member: String,
    /// The tracker on the public port, if there is such a port.
    pub tracker: Option<OpenTracker>,
    pub mirror: Mirror,
    pub store: Store,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    /// Whoever updates the tracker's list holds its one permit.
    pub listing_lock: Arc<Semaphore>,
}

impl PublicTracker {
    /// The swarms of the objects in AXDBOUT: this member's own and those that a hub holds for others.
    pub async fn swarms(&self) -> Result<Vec<Swarm>, Error> {
        let listed = self.tracker.iter().flat_map(OpenTracker::catalogue);
        let listed: BTreeMap<_, _> = listed.map(|entry| (entry.listing.info_hash, entry)).collect();
        let counts = self.store.download_counts().await?;
        let describe = |signed: axep_core::object::SignedRecord| {
            let record = &signed.record;
            let content = signed.record.content.as_ref()?;
            let hash = content.info_hash;
            let public = listed.get(&content.info_hash);
            let (seeds, leeches) = self.overlay.swarm_size(&hash);
            Some(Swarm {
                axoid: record.axoid,
                version: record.version,
                publisher: record.member.clone(),
                info_hash: hash,
                name: content.name.clone(),
                size: content.size,
                seeds,
                leeches,
                downloads: counts.get(&hash).map_or(0, |counts| counts.by_members),
                public_seeds: public.map_or(0, |entry| entry.seeds),
                public_leeches: public.map_or(0, |entry| entry.leeches),
                public_downloads: public.map_or(0, |entry| entry.downloads),
            })
        };
        let mut all: Vec<_> = self
            .store
            .records_with_content(ContentFilter::Current, None)
            .await?
            .into_iter()
            .filter(|signed| signed.record.is_visible_to(&self.member))
            .filter_map(describe)
            .collect();
        all.sort_by(|a, b| (&a.publisher, &a.name).cmp(&(&b.publisher, &b.name)));
        Ok(all)
    }

    /// Serves the public port if there is one, with `routes` beside the tracker's own, and follows
    /// the database from then on.
    pub async fn start(
        &self,
        ports: Option<MemberSockets>,
        routes: Router,
        tasks: &Tasks,
    ) -> Result<(), Error> {
        self.list_open_objects().await?;
        if let Some((MemberSockets { tcp, udp, .. }, tracker)) = ports.zip(self.tracker.as_ref()) {
            let tcp = tokio::net::TcpListener::from_std(tcp).map_err(Error::failed)?;
            tracker.serve_udp(udp, tasks).map_err(Error::failed)?;
            let content = http::content_routes(self.store.clone(), self.transfers.clone());
            let routes =
                self.overlay.hold_until_usable(content.merge(routes).merge(tracker.router()));
            tasks.spawn_critical("public port", http::serve(tcp, routes, tasks.clone()));
        }
        if self.tracker.is_some() || self.mirror != Mirror::Nothing {
            tasks.spawn_critical("public tracker", self.clone().follow_database());
        }
        Ok(())
    }

    async fn follow_database(self) {
        let mut written = self.store.watch_records();
        let mut period = tokio::time::interval(SAVE_INTERVAL);
        let mut started = HashSet::new();
        loop {
            let saved = tokio::select! {
                _ = written.changed() => Ok(()),
                _ = period.tick() => {
                    started.clear();
                    self.save_download_counts().await
                }
            };
            let start = tokio::time::Instant::now();
            let listed = saved.and(self.list_open_objects().await);
            if let Err(error) = listed.and(self.seed_copies(&mut started).await) {
                tracing::warn!("cannot update the public tracker or its copies: {error}");
            }
            tokio::time::sleep(start.elapsed() * PAUSE_FACTOR).await;
        }
    }

    /// Makes the public tracker list exactly the open objects that this node has a record of.
    pub async fn list_open_objects(&self) -> Result<(), Error> {
        let Some(tracker) = &self.tracker else { return Ok(()) };
        let _permit = self.listing_lock.acquire().await;
        let mut gone: HashSet<_> =
            tracker.catalogue().into_iter().map(|entry| entry.listing.info_hash).collect();
        let mut counts = None;
        let mut listed = HashSet::new();
        for record in self
            .store
            .records_with_content(ContentFilter::Open, None)
            .await?
            .into_iter()
            .map(|signed| signed.record)
        {
            let Some(content) = record.content.filter(|content| listed.insert(content.info_hash))
            else {
                continue;
            };
            if !gone.remove(&content.info_hash) {
                if counts.is_none() {
                    counts = Some(self.store.download_counts().await?);
                }
                let info_hash = content.info_hash;
                let axoid = Some(record.axoid);
                tracker.list(ListedTorrent {
                    info_hash,
                    axoid,
                    name: content.name,
                    size: content.size,
                });
                let before = counts.iter().find_map(|counts| counts.get(&info_hash));
                tracker
                    .restore_downloads(info_hash, before.map_or(0, |counts| counts.by_outsiders));
            }
        }
        gone.iter().for_each(|hash| tracker.unlist(hash));
        Ok(())
    }

    pub async fn save_download_counts(&self) -> Result<(), Error> {
        let Some(tracker) = &self.tracker else { return Ok(()) };
        let saved = self.store.download_counts().await?;
        for entry in tracker.catalogue() {
            let before =
                saved.get(&entry.listing.info_hash).map_or(0, |counts| counts.by_outsiders);
            if entry.downloads > before {
                let more = DownloadCounts { by_members: 0, by_outsiders: entry.downloads - before };
                self.store.add_download_counts(&entry.listing.info_hash, more).await?;
            }
        }
        Ok(())
    }

    /// Downloads the objects that `tracker.seed` asks for, except those in `started`.
    async fn seed_copies(&self, started: &mut HashSet<InfoHash>) -> Result<(), Error> {
        let mirror = self.mirror;
        if mirror == Mirror::Nothing {
            return Ok(());
        }
        let mut unheld = self.store.records_with_content(ContentFilter::NotHeld, None).await?;
        unheld.retain(|signed| {
            signed.record.open || mirror == Mirror::All && signed.record.to.is_empty()
        });
        // Other hubs' records are here as replicas, and are not this hub's to mirror.
        unheld.retain(|signed| {
            let is_of_hub =
                signed.sealed.signer.member().is_ok_and(|it| it.role == axep_certs::Role::Hub);
            !is_of_hub || signed.record.member == self.member
        });
        for origin in unheld.into_iter().filter_map(DownloadOrigin::of) {
            let hash = origin.info_hash();
            // A copy that the quota has evicted would only evict another.
            if started.insert(hash) && !self.store.is_evicted(&hash).await? {
                match self.transfers.get(DownloadRequest::new(origin)).await {
                    // The next round tries again, in case an embargo has ended.
                    Ok(_) | Err(TransferError::Denied(..)) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }
}
