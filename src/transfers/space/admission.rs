//! Refuses a download that cannot fit, before anything of it is written.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::{EarlierVersion, Metainfo, disk_use};
use axep_core::object::InfoHash;
use axep_core::tasks::blocking;
use axep_store::is_bucket_url;
use bytesize::ByteSize;

use super::eviction::{EvictionPlan, QUOTA_ADVICE};
use super::usage::size_of;
use crate::home::disk::DiskSpace;
use crate::transfers::Transfers;
use crate::transfers::copy::FileId;
use crate::transfers::error::TransferError;
use crate::transfers::registry::Download;

/// The bytes that a download has yet to write.
#[derive(Default)]
pub(in crate::transfers) struct SpaceNeeded {
    /// In the storage, if the `earlier` versions stay and share their files with it.
    storage: u64,
    /// In the storage without them.
    storage_alone: u64,
    earlier: HashSet<InfoHash>,
    /// In the folder of `--out`.
    destination: u64,
    /// Whether some of it is on disk already.
    is_begun: bool,
}

impl SpaceNeeded {
    /// For a file of `size` bytes from an HTTP server.
    pub fn of_file(size: u64) -> Self {
        Self { storage: size, storage_alone: size, destination: size, ..Self::default() }
    }

    /// For the `selected` files of a torrent, which is downloaded into `partial`. Blocks.
    pub fn of_torrent(
        metainfo: &Metainfo,
        selected: Option<&BTreeSet<usize>>,
        earlier: &[EarlierVersion],
        partial: &Path,
        out: Option<&Path>,
    ) -> Self {
        let sum = |sizes: &[u64], is_wanted: &dyn Fn(usize) -> bool| {
            let is_counted =
                |file: &usize| selected.is_none_or(|it| it.contains(file)) && is_wanted(*file);
            (0..sizes.len())
                .filter(is_counted)
                .fold(0u64, |sum, file| sum.saturating_add(sizes[file]))
        };
        let sizes = disk_use(metainfo, &[]);
        let present = size_of(partial);
        let alone = sum(&sizes, &|_| true).saturating_sub(present);
        let is_begun = present > 0;
        if out.is_some_and(|out| partial.parent() == Some(out)) {
            return Self { destination: alone, is_begun, ..Self::default() };
        }
        let existing = out.filter(|out| out.join(metainfo.name()).exists());
        let is_missing = |file: usize| {
            let file = &metainfo.files()[file];
            !existing.is_some_and(|out| {
                fs::metadata(out.join(&file.path)).is_ok_and(|it| it.len() == file.size)
            })
        };
        Self {
            storage: if earlier.is_empty() {
                alone
            } else {
                sum(&disk_use(metainfo, earlier), &|_| true).min(alone)
            },
            storage_alone: alone,
            earlier: earlier.iter().map(|version| version.metainfo.info_hash()).collect(),
            destination: sum(&sizes, &is_missing),
            is_begun,
        }
    }
}

/// Fails if a disk has less than the bytes that are to be written below each path. Blocks.
fn check_disks(mut writes: Vec<(PathBuf, u64)>, freed: u64) -> Result<(), TransferError> {
    for (path, _) in &mut writes {
        *path = path.ancestors().find(|it| it.exists()).unwrap_or(path).to_owned();
    }
    let device = |path: &Path| Some(FileId::of(&path.metadata().ok()?)?.device);
    for (path, _) in writes.iter().filter(|(_, bytes)| *bytes > 0) {
        let is_same = |other: &Path| {
            other == path || device(other).is_some() && device(other) == device(path)
        };
        let needed = writes
            .iter()
            .filter(|(other, _)| is_same(other))
            .fold(0u64, |sum, it| sum.saturating_add(it.1));
        let freed = if is_same(&writes[0].0) { freed } else { 0 };
        // Some shares do not say how much they have.
        let Some(space) = DiskSpace::at(path).ok().filter(|space| space.total > 0) else {
            continue;
        };
        if needed > space.usable() + freed {
            let has_copy =
                writes.iter().filter(|(other, bytes)| is_same(other) && *bytes > 0).count() > 1;
            return Err(TransferError::NoSpace(format!(
                "it needs {}, and {}: make room there{}",
                ByteSize(needed),
                space.describe(path),
                if has_copy { ", or give --in-place to keep only one copy" } else { "" }
            )));
        }
    }
    Ok(())
}

impl Transfers {
    /// Promises a download its space, and evicts others for that if the quota demands it. One that was
    /// admitted before is not refused, and pauses if its disk fills up.
    pub(in crate::transfers) async fn admit(
        &self,
        download: &Download,
        needed: SpaceNeeded,
    ) -> Result<(), TransferError> {
        let _permit = self.space.lock.acquire().await;
        let was_admitted = download.status.borrow().promised.is_some()
            || download.request.is_restored && needed.is_begun;
        let others = self.registry.all().into_iter().filter(|other| other.id != download.id);
        let promised = others.fold(0u64, |sum, other| sum.saturating_add(other.promised_bytes()));
        let mut storage = needed.storage;
        let reserve = async {
            let plan;
            (plan, storage) = self.fit_into_quota(&needed, promised).await?;
            let partial = self.folders.partial(&download.request.origin.info_hash());
            let in_storage = if storage > 0 { storage.saturating_add(promised) } else { 0 };
            let out = download.request.out.clone().filter(|out| !is_bucket_url(out));
            let writes =
                [(partial, in_storage)].into_iter().chain(out.map(|out| (out, needed.destination)));
            let writes = writes.collect();
            let freed = if self.bucket.is_none() { plan.freed } else { 0 };
            blocking(move || check_disks(writes, freed)).await?;
            self.evict(plan).await
        };
        match reserve.await {
            Err(TransferError::NoSpace(_)) if was_admitted => {}
            reserved => reserved?,
        }
        download.status.send_modify(|status| status.promised = Some(storage));
        Ok(())
    }

    /// What has to be evicted for a download, and the bytes that it then needs.
    async fn fit_into_quota(
        &self,
        needed: &SpaceNeeded,
        promised: u64,
    ) -> Result<(EvictionPlan, u64), TransferError> {
        let Some(quota) = self.space.options.quota.filter(|_| needed.storage > 0) else {
            return Ok((EvictionPlan::default(), needed.storage));
        };
        let usage = self.usage().await?;
        let used = usage.total().saturating_add(promised);
        let mut kept = used;
        for (bytes, spared) in
            [(needed.storage, needed.earlier.clone()), (needed.storage_alone, HashSet::new())]
        {
            let excess = used.saturating_add(bytes).saturating_sub(quota);
            let plan = match excess {
                0 => EvictionPlan::default(),
                _ => self.plan_eviction(&usage, excess, spared).await?,
            };
            if plan.freed >= excess {
                return Ok((plan, bytes));
            }
            kept = used.saturating_sub(plan.freed);
        }
        let advice = if kept == 0 {
            ": raise the quota, or use --in-place".to_owned()
        } else {
            format!(", and {} cannot be evicted: {QUOTA_ADVICE}", ByteSize(kept))
        };
        Err(TransferError::NoSpace(format!(
            "it needs {}, storage.quota is {}{advice}",
            ByteSize(needed.storage),
            ByteSize(quota)
        )))
    }
}
