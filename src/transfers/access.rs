//! Which members may take part in which swarm.
//!
//! Every node decides that for itself, from the signed documents that it has and its own clock,
//! without trusting a hub. The engine asks again every second for each connection.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::document::Licence;
use axep_core::object::{Access, AllowedReaders, Denial, InfoHash, ObjectKey, Record, unix_time};
use axep_core::tasks::lock;
use axep_store::{ContentState, LedgerFilter, StoreError};
use tokio::sync::{Semaphore, watch};

use super::Transfers;
use super::error::TransferError;
use super::licences::HeldLicence;
use crate::overlay::Overlay;

/// The pause after a refresh is this many times as long as the refresh took. During an import the
/// database changes constantly, and this limits the share of time spent on refreshing.
const PAUSE_FACTOR: u32 = 20;
const MIN_PAUSE: Duration = Duration::from_millis(100);

struct LimitedSwarm {
    access: Access,
    /// This member's licences for the object.
    own: Vec<HeldLicence>,
    /// The licence that each other member has last presented.
    presented: HashMap<String, Licence>,
}

/// The swarms whose access may be limited. All others admit every member.
pub(super) struct AccessList {
    overlay: Arc<Overlay>,
    swarms: Mutex<HashMap<InfoHash, LimitedSwarm>>,
    /// The sender, the hub and the recipient of each parcel.
    parcels: Mutex<HashMap<InfoHash, AllowedReaders>>,
    /// Whoever joins or leaves a swarm because of a removal holds its one permit.
    update_lock: Semaphore,
    /// Signalled when held content has been withdrawn or taken down.
    removals: watch::Sender<()>,
}

impl AccessList {
    pub fn new(overlay: Arc<Overlay>) -> Self {
        Self {
            overlay,
            swarms: Mutex::default(),
            parcels: Mutex::default(),
            update_lock: Semaphore::new(1),
            removals: watch::Sender::default(),
        }
    }

    fn check<'a>(
        &self,
        access: &Access,
        member: Option<&str>,
        licences: impl IntoIterator<Item = &'a Licence>,
    ) -> Result<(), Denial> {
        let bulletins = self.overlay.bulletins();
        let in_force = licences.into_iter().filter(|licence| !bulletins.is_revoked(licence));
        access.check(member, in_force, unix_time())
    }

    fn check_own(&self, access: &Access, own: &[HeldLicence]) -> Result<(), Denial> {
        self.check(access, Some(self.overlay.name()), own.iter().map(|held| &held.licence))
    }

    /// Whether a member, or an outsider, may be this node's peer in a swarm. Both have to be allowed
    /// the files.
    pub fn admits(&self, member: Option<&str>, hash: &InfoHash) -> bool {
        if let Some(parties) = lock(&self.parcels).get(hash) {
            return member.is_some_and(|member| parties.contains(member));
        }
        let swarms = lock(&self.swarms);
        let Some(LimitedSwarm { access, own, presented }) = swarms.get(hash) else { return true };
        self.check(access, member, member.and_then(|member| presented.get(member))).is_ok()
            && self.check_own(access, own).is_ok()
            && member.is_none_or(|member| access.may_meet(self.overlay.name(), member))
    }

    /// Why this member may not download a swarm's content now, if it may not.
    pub fn denial(&self, hash: &InfoHash) -> Option<TransferError> {
        let swarms = lock(&self.swarms);
        let LimitedSwarm { access, own, .. } = swarms.get(hash)?;
        let denial = self.check_own(access, own).err()?;
        Some(TransferError::Denied(access.key.clone(), denial))
    }

    /// Reads the access to a swarm, if that may be limited.
    pub fn with<T>(&self, hash: &InfoHash, read: impl FnOnce(&Access) -> T) -> Option<T> {
        lock(&self.swarms).get(hash).map(|swarm| read(&swarm.access))
    }

    /// Why a swarm's content is no longer seeded, if its object is withdrawn or taken down.
    pub fn removal(&self, hash: &InfoHash) -> Option<Denial> {
        self.with(hash, Access::removal).flatten()
    }

    /// The licence that this member has to present in a swarm, if it needs one and has one.
    pub fn licence_to_present(&self, hash: &InfoHash) -> Option<HeldLicence> {
        let swarms = lock(&self.swarms);
        let LimitedSwarm { access, own, .. } = swarms.get(hash)?;
        self.check_own(access, &[]).err()?;
        let suffices =
            |held: &&HeldLicence| self.check_own(access, std::slice::from_ref(held)).is_ok();
        let lasts_until = |held: &&HeldLicence| held.licence.until.unwrap_or(i64::MAX);
        own.iter().filter(suffices).max_by_key(lasts_until).cloned()
    }

    /// Notes the verified licence that its holder has presented for a swarm.
    pub fn note_presented(&self, hash: &InfoHash, licence: Licence) {
        if let Some(swarm) = lock(&self.swarms).get_mut(hash)
            && swarm.access.key.member == licence.publisher
            && swarm.access.licensable_objects().any(|it| it == licence.axoid)
        {
            swarm.presented.insert(licence.member.clone(), licence);
        }
    }

    pub fn is_parcel(&self, hash: &InfoHash) -> bool {
        lock(&self.parcels).contains_key(hash)
    }

    /// Limits a parcel's swarm to these members, or forgets it.
    pub fn set_parcel(&self, hash: InfoHash, parties: Option<AllowedReaders>) {
        self.overlay.restrict(hash, parties.clone());
        match parties {
            Some(parties) => lock(&self.parcels).insert(hash, parties),
            None => lock(&self.parcels).remove(&hash),
        };
    }

    /// Lets any state of an object replace the known one, which came from a revoked certificate.
    pub(super) fn forget_precedence(&self, key: &ObjectKey) {
        for swarm in lock(&self.swarms).values_mut().filter(|swarm| swarm.access.key == *key) {
            // An odd precedence is a withdrawal, which holds until it is replaced.
            swarm.access.as_of %= 2;
        }
    }

    /// Sets the access to a swarm, unless a later state of the same object is known.
    fn set(&self, hash: InfoHash, mut access: Access, own: Vec<HeldLicence>) {
        let mut swarms = lock(&self.swarms);
        let mut presented = HashMap::new();
        if let Some(known) = swarms.remove(&hash).filter(|known| known.access.key == access.key) {
            presented = known.presented;
            let is_taken_down = access.is_taken_down || known.access.is_taken_down;
            if known.access.as_of > access.as_of {
                access = known.access;
            }
            access.is_taken_down = is_taken_down;
        }
        self.overlay.restrict(hash, access.listed_for(self.overlay.name()));
        swarms.insert(hash, LimitedSwarm { access, own, presented });
    }
}

impl Transfers {
    async fn own_licences(&self, access: &Access) -> Result<Vec<HeldLicence>, StoreError> {
        if access.terms.is_empty() || access.key.member == self.member {
            return Ok(Vec::new());
        }
        let mut held = Vec::new();
        for axoid in access.licensable_objects() {
            held.extend(
                self.store.ledger(LedgerFilter::object(axoid).with(&access.key.member)).await?,
            );
        }
        Ok(held)
    }

    /// Fails unless this member may download a record's files now.
    pub async fn check_access(&self, record: &Record) -> Result<(), TransferError> {
        let access = self.store.access_to(record).await?;
        let checked = self.access_list.check_own(&access, &self.own_licences(&access).await?);
        checked.map_err(|denial| TransferError::Denied(access.key, denial))
    }

    /// Sets the access to the swarm of a record whose content is about to be downloaded, or is being.
    pub(super) async fn restrict_swarm(&self, record: &Record) -> Result<(), StoreError> {
        let Some(content) = &record.content else { return Ok(()) };
        self.watch_publisher(&record.member);
        let access = self.store.access_to(record).await?;
        let own = self.own_licences(&access).await?;
        self.access_list.set(content.info_hash, access, own);
        Ok(())
    }

    /// Sets the access to held content, and leaves or joins its swarm if its object has gone or has
    /// come back.
    async fn update_access(&self, hash: InfoHash, access: Access) -> Result<(), StoreError> {
        let _permit = self.access_list.update_lock.acquire().await;
        let was_removed = self.access_list.removal(&hash).is_some();
        if access.removal().is_some()
            && !was_removed
            && self.store.is_held_apart_from(&hash, &access.key, &self.member).await?
        {
            return Ok(());
        }
        if access.hides_licensees()
            && let Some(torrent) = self.engine.torrent(&hash)
        {
            torrent.set_super_seeding(false);
        }
        let own = self.own_licences(&access).await?;
        self.access_list.set(hash, access, own);
        match self.access_list.removal(&hash) {
            Some(reason) if !was_removed => {
                if self.engine.torrent(&hash).is_some() {
                    tracing::info!(info_hash = %hash, %reason, "seeding has stopped");
                    self.leave_swarm(hash).await;
                }
                self.access_list.removals.send_replace(());
            }
            None if was_removed => {
                if let Some((held, ContentState::Seeded)) = self.store.content_state(&hash).await? {
                    self.seed(&held)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Reloads from the database who may join the swarms of one object, or of all. Content must not
    /// be seeded before this has seen its record.
    pub async fn refresh_access(&self, only: Option<&ObjectKey>) -> Result<(), StoreError> {
        for (hash, access) in self.store.access(&self.member, only).await? {
            self.update_access(hash, access).await?;
        }
        for download in self.registry.fetching() {
            if let Some((signed, _)) = download.request.origin.object()
                && only.is_none_or(|key| *key == signed.record.key())
            {
                self.restrict_swarm(&signed.record).await?;
            }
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

    /// Whether a swarm's files are restricted, licensed or dated.
    pub fn is_confidential(&self, hash: &InfoHash) -> bool {
        let is_limited = |access: &Access| access.readers.is_some() || !access.terms.is_empty();
        self.access_list.with(hash, is_limited).unwrap_or_default()
    }

    /// Other members' objects that this node has downloaded, and that are withdrawn or taken down.
    pub fn removed_objects(&self) -> BTreeSet<ObjectKey> {
        let swarms = lock(&self.access_list.swarms);
        let removed =
            swarms.values().map(|swarm| &swarm.access).filter(|it| it.removal().is_some());
        removed.map(|access| access.key.clone()).filter(|key| key.member != self.member).collect()
    }

    /// Returns a receiver that is signalled when [`Self::removed_objects`] may have grown.
    pub fn watch_removals(&self) -> watch::Receiver<()> {
        self.access_list.removals.subscribe()
    }
}
