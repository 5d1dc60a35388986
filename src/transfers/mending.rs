//! Making the content folders and the database agree: after a crash, and after damage to the files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::discovery::Link;
use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{Metainfo, Phase, Stamps};
use axep_core::cbor;
use axep_core::object::{InfoHash, Record, SignedRecord};
use axep_core::tasks::blocking;
use axep_store::{Custody, Folders, HeldContent, StoreError};
use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::download::check;
use super::seeding::{leads_of, stored_leads, unpack};
use super::{Origin, TransferError, Transfers, Wanted};

/// What hashing some content has shown.
pub enum Finding {
    /// So many bytes are as they should be.
    Sound(u64),
    Damaged(Box<Damage>),
    /// It has been removed or replaced meanwhile.
    Gone,
}

/// Content that is not what it should be.
pub struct Damage {
    pub name: String,
    pub record: Option<Record>,
    /// Where it belongs.
    pub path: PathBuf,
    pub cause: String,
    /// The ID of the transfer that fetches it again, or why there is none.
    pub refetch: Result<String, &'static str>,
}

/// Hashes the files of `held` in `dir`, and gives their size and their stamps, or what is wrong.
/// Blocks.
pub fn inspect(
    held: &HeldContent,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<(u64, Bytes), String> {
    let unknown = |_| "this node has no description of its files".to_owned();
    let metainfo = Metainfo::from_info(held.info.clone()).map_err(unknown)?;
    // Taken first, so that an edit during the check shows later as a changed stamp.
    let stamps = Stamps::read(&metainfo, dir).map_err(|error| error.to_string())?;
    let manifest = swarm::manifest(&metainfo, dir, stop).map_err(|error| error.to_string())?;
    if manifest.digest() == held.manifest {
        return Ok((metainfo.size(), cbor::encode(&stamps)));
    }
    let path = match swarm::verify(&metainfo, dir, stop) {
        Err(swarm::StorageError::Changed(file)) => file,
        _ => dir.join(&held.name),
    };
    Err(format!("{} does not match its hash", path.display()))
}

impl Transfers {
    /// Finishes the removals that the last run died in, and undoes the snapshots that it did not
    /// get to publish.
    pub(super) async fn clear_up(&self) -> Result<(), TransferError> {
        self.store.release_withdrawn(&self.me).await?;
        for (hash, dir) in self.folders.doubted() {
            let known = self.store.custody(&hash).await?;
            match known.filter(|(held, _)| self.folders.resolve(&held.dir) == dir) {
                Some((held, Custody::Seeded)) if !dir.exists() => {
                    self.store.set_custody((held, Custody::Lost)).await?
                }
                Some(_) => {}
                None => {
                    let orphan = dir.clone();
                    if let Err(error) = blocking(move || Folders::remove(&orphan)).await {
                        tracing::warn!("{error}");
                        continue;
                    }
                }
            }
            self.folders.trust(&dir);
        }
        Ok(())
    }

    /// Stops seeding what only withdrawn objects have.
    pub async fn leave_withdrawn(&self) -> Result<(), StoreError> {
        for hash in self.store.release_withdrawn(&self.me).await? {
            self.leave(hash).await;
        }
        Ok(())
    }

    /// Hashes some content, against the record that vouches for it if there is one. What is damaged
    /// is no longer offered, and is fetched again. Whoever publishes has `publishing_turn`.
    pub async fn verify(
        self: &Arc<Self>,
        hash: InfoHash,
        voucher: Option<SignedRecord>,
        publishing_turn: &Semaphore,
    ) -> Result<Finding, TransferError> {
        // A download that waits for a source has the turn for as long as it does.
        let turn = self.monitor.turn_for(hash);
        let _turn = turn.try_acquire();
        let (before, origin) = (self.store.custody(&hash).await?, voucher.and_then(Origin::of));
        let Some((held, custody)) = self.as_signed(before.clone(), origin.as_ref()).await? else {
            return Ok(Finding::Gone);
        };
        let dir = self.folders.resolve(&held.dir);
        let (files, at, stop) = (held.clone(), dir.clone(), self.tasks.stopping().child_token());
        let _stop_if_dropped = stop.clone().drop_guard();
        let found = blocking(move || inspect(&files, &at, &stop)).await;
        if self.tasks.stopping().is_cancelled() {
            return Err(TransferError::Cancelled);
        }

        let _publishing_turn = publishing_turn.acquire().await;
        let state = |known: Option<(HeldContent, _)>| known.map(|(h, is)| (h.dir, h.stamps, is));
        if state(self.store.custody(&hash).await?) != state(before) {
            return Ok(Finding::Gone);
        }
        let cause = match found {
            Ok((size, stamps)) => {
                return self.vouch_for(held, custody, stamps).await.map(|()| Finding::Sound(size));
            }
            Err(cause) => cause,
        };
        if custody != Custody::Idle {
            self.store.set_custody((held.clone(), Custody::Lost)).await?;
            self.monitor.forget(hash);
        }
        if custody == Custody::Seeded {
            self.leave(hash).await;
        }
        let record = origin.as_ref().and_then(Origin::object).map(|(s, _)| s.record.clone());
        let is_ours = dir == self.folders.inbox(&hash) || dir == self.folders.published(&hash);
        let refetch = match origin.or_else(|| link_to(&held)) {
            _ if custody == Custody::Idle => Err("it is withdrawn: `unpublish --delete` drops it"),
            _ if !is_ours => Err("it is published in place: put it back, or publish it again"),
            Some(origin) => Ok(self.refetch(origin).await?),
            None => Err("nothing says where it came from: `axep get` it again"),
        };
        let path = dir.join(&held.name);
        Ok(Finding::Damaged(Box::new(Damage { name: held.name, record, path, cause, refetch })))
    }

    /// What is noted of some content, with what its record says in place of anything that differs.
    async fn as_signed(
        &self,
        known: Option<(HeldContent, Custody)>,
        origin: Option<&Origin>,
    ) -> Result<Option<(HeldContent, Custody)>, TransferError> {
        let Some((origin, (signed, content))) = origin.zip(origin.and_then(Origin::object)) else {
            return Ok(known);
        };
        if let Some((mut held, custody)) = known {
            let described = Metainfo::from_info(held.info.clone());
            if !described.is_ok_and(|metainfo| check(origin, &metainfo, None).is_ok()) {
                held.info = Bytes::new();
            }
            return Ok(Some((HeldContent { manifest: content.manifest, ..held }, custody)));
        }
        // Only the newest version of an object is sure not to have been pruned.
        let newest = self.store.newest(&self.me, &[signed.record.axoid]).await?;
        let mut offered = newest.values().filter_map(|signed| signed.record.content.as_ref());
        let unheld = HeldContent {
            info_hash: content.info_hash,
            name: content.name.clone(),
            info: Bytes::new(),
            manifest: content.manifest,
            dir: self.folders.stored(&self.folders.published(&content.info_hash))?,
            stamps: Bytes::new(),
            leads: leads_of(content).as_ref().map(cbor::encode),
        };
        Ok(offered.any(|offered| offered == content).then_some((unheld, Custody::Lost)))
    }

    /// Offers sound content again if it was not, and notes the stamps that it has now.
    async fn vouch_for(
        &self,
        held: HeldContent,
        custody: Custody,
        stamps: Bytes,
    ) -> Result<(), TransferError> {
        let torrent = self.engine.torrent(&held.info_hash);
        let has_failed = torrent.is_some_and(|t| matches!(t.progress().phase, Phase::Failed(_)));
        if stamps == held.stamps && custody != Custody::Lost && !has_failed {
            return Ok(());
        }
        let held = HeldContent { stamps, ..held };
        let custody = if custody == Custody::Idle { custody } else { Custody::Seeded };
        self.store.set_custody((held.clone(), custody)).await?;
        if custody == Custody::Seeded {
            self.monitor.forget(held.info_hash);
            self.seed(&held)?;
        }
        Ok(())
    }

    /// The ID of a download of all of it, which is started unless there is one.
    async fn refetch(self: &Arc<Self>, origin: Origin) -> Result<String, TransferError> {
        let under_way = self.monitor.all().into_iter().find(|download| {
            let Wanted { origin: theirs, only, .. } = &download.wanted;
            theirs.info_hash() == origin.info_hash() && only.is_empty() && !download.has_ended()
        });
        match under_way {
            Some(download) => Ok(download.id.clone()),
            None => Ok(self.get(Wanted { is_exact: true, ..Wanted::new(origin) }).await?.id),
        }
    }
}

/// The way to content that came from outside.
fn link_to(held: &HeldContent) -> Option<Origin> {
    Some(Origin::Link(Link {
        info_hash: held.info_hash,
        metainfo: unpack(held).ok().map(|(metainfo, _)| metainfo),
        name: Some(held.name.clone()),
        leads: stored_leads(held).ok()??,
    }))
}
