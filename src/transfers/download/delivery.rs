//! The last step of a download: its files go to the folder or the bucket that was requested, and may be
//! kept there alone.

use std::path::{Path, PathBuf};
use std::time::Instant;

use axep_bittorrent::swarm::{self, FileStamps, Metainfo, portable};
use axep_core::cbor;
use axep_core::object::SignedRecord;
use axep_core::tasks::{blocking, lock};
use axep_store::{BucketUrl, Collection, ContentState, Folders, HeldContent};

use super::state::LocalContent;
use super::steps::Driver;
use crate::transfers::Transfers;
use crate::transfers::bucket::BucketFile;
use crate::transfers::error::TransferError;
use crate::transfers::export::{ExportTarget, export_torrent, renaming_remark};
use crate::transfers::status::TransferState;

impl Driver<'_> {
    pub(super) async fn deliver(&self, content: LocalContent) -> Result<PathBuf, TransferError> {
        let Self { transfers, download, request, .. } = *self;
        let origin = &request.origin;
        let hash = origin.info_hash();
        let mut target = ExportTarget::of(request, transfers.space.options.names);
        if let Some(target) = target.as_mut().filter(|target| target.force) {
            target.earlier = transfers.exported_versions(origin, &target.dir, target.names).await?;
        }
        let whole_object = origin.object().map(|(signed, _)| signed).filter(|_| request.is_whole());
        if let Some(signed) = whole_object {
            // The swarm's lock is still held, so the requested version is not pruned even if it is old.
            transfers.supersede_older(&signed.record).await;
        }
        transfers.space.note_use(hash);
        let Some(mut target) = target else {
            *lock(&transfers.space.last_returned) = Some((hash, Instant::now()));
            let remarks = Vec::from_iter(renaming_remark(&content.metainfo));
            download.status.send_modify(|status| status.remarks = remarks);
            return Ok(content.files.dir.join(content.metainfo.name()));
        };
        transfers.check_destination(request).await?;
        download.set_state_and_error(TransferState::Verifying, None);
        let source = content.metainfo.clone();
        let metainfo = blocking(move || source.with_names(target.names)).await;
        let metainfo = metainfo.map_err(|error| TransferError::Swarm(error.to_string()))?;
        let out = target.dir.clone();
        let in_place = whole_object.filter(|_| request.in_place);
        target.moves = in_place.is_some() && content.is_temporary;
        let is_provisional =
            target.moves && self.note_move(&metainfo, &content.files.dir, &out).await?;

        let exported = match BucketUrl::of(&out)? {
            Some(prefix) => self.copy_to_bucket(content, &metainfo, &prefix, &target).await,
            None => self.copy_to_folder(content, metainfo.clone(), target).await,
        };
        if is_provisional && exported.is_err() {
            transfers.store.release_content(&hash, true).await?;
        }
        let mut remarks = exported?;
        let is_folder = metainfo.files()[0].path != Path::new(metainfo.name());
        // Without `force`, files of the version before may still be there for a later copy to remove.
        if request.is_whole() && is_folder && (request.force || remarks.is_empty()) {
            transfers.note_export(origin, &metainfo, &out).await?;
        }
        if let Some(signed) = whole_object.filter(|_| request.force) {
            transfers.forget_overwritten(signed, &out, metainfo.name()).await?;
        }
        if let Some(signed) = in_place {
            self.keep_in_place(signed, &metainfo, &out).await?;
        }
        remarks.extend(renaming_remark(&metainfo));
        download.status.send_modify(|status| status.remarks = remarks);
        Ok(out.join(metainfo.name()))
    }

    async fn copy_to_folder(
        &self,
        content: LocalContent,
        metainfo: Metainfo,
        target: ExportTarget,
    ) -> Result<Vec<String>, TransferError> {
        let selected = swarm::select_files(&metainfo, &self.request.only)?;
        let is_signed = self.request.origin.object().is_some();
        let stop = self.stop.clone();
        blocking(move || {
            let LocalContent { metainfo: source, files, is_temporary } = &content;
            if files.dir == target.dir && source.files() == metainfo.files() {
                return Ok(Vec::new());
            }
            let attributes = metainfo.attributes().filter(|_| is_signed);
            let remarks = export_torrent(
                (source, &files.dir),
                &metainfo,
                selected.as_ref(),
                attributes,
                &target,
                &stop,
            )?;
            if *is_temporary {
                Folders::remove(&files.dir)?;
            }
            Ok(remarks)
        })
        .await
    }

    async fn copy_to_bucket(
        &self,
        content: LocalContent,
        metainfo: &Metainfo,
        prefix: &BucketUrl,
        target: &ExportTarget,
    ) -> Result<Vec<String>, TransferError> {
        let selected = swarm::select_files(metainfo, &self.request.only)?;
        let is_whole = selected.is_none();
        let attributes = metainfo.attributes().filter(|_| self.request.origin.object().is_some());
        let indexes = selected.unwrap_or_else(|| (0..metainfo.files().len()).collect());
        let files = indexes.into_iter().map(|index| BucketFile {
            source: content.files.dir.join(&content.metainfo.files()[index].path),
            key: portable(&metainfo.files()[index].path),
            modified: attributes.map(|all| all.files[index].modified),
        });
        let package = (metainfo.name(), files.collect());
        let mut remarks =
            self.transfers.export_to_bucket(package, is_whole, prefix, target, self.stop).await?;
        let others = Vec::from_iter(
            attributes.filter(|_| is_whole).into_iter().flat_map(|it| it.other_paths()),
        );
        remarks.extend(crate::remarks::listed(&others).map(|paths| {
            format!("a bucket holds no links or empty folders, so these are left out: {paths}")
        }));
        if content.is_temporary {
            blocking(move || Folders::remove(&content.files.dir)).await?;
        }
        Ok(remarks)
    }

    /// The row of the requested content as it is in `out`, with the stamps of its files in `dir`.
    async fn row_in_place(
        &self,
        metainfo: &Metainfo,
        dir: &Path,
        out: &Path,
    ) -> Result<Option<HeldContent>, TransferError> {
        let origin = &self.request.origin;
        let Some((_, content)) = origin.object() else { return Ok(None) };
        let torrent = metainfo.clone();
        let dir = dir.to_owned();
        Ok(Some(HeldContent {
            info_hash: content.info_hash,
            name: metainfo.name().to_owned(),
            info: metainfo.to_stored(),
            manifest: content.manifest,
            dir: self.transfers.folders.to_stored_path(out)?,
            stamps: cbor::encode(&blocking(move || FileStamps::read_strict(&torrent, &dir)).await?),
            peer_sources: origin.leads().as_ref().map(cbor::encode),
        }))
    }

    /// Stores where files are about to be moved, so that they are found there after a crash. Returns
    /// whether it has, which it does not if their content has a row.
    async fn note_move(
        &self,
        metainfo: &Metainfo,
        partial: &Path,
        out: &Path,
    ) -> Result<bool, TransferError> {
        let store = &self.transfers.store;
        let is_new = store.content_state(&metainfo.info_hash()).await?.is_none();
        if is_new && let Some(held) = self.row_in_place(metainfo, partial, out).await? {
            store.set_content_state(held, ContentState::Lost).await?;
        }
        Ok(is_new)
    }

    /// Makes the files in `out` the node's only copy, and seeds them.
    async fn keep_in_place(
        &self,
        signed: &SignedRecord,
        metainfo: &Metainfo,
        out: &Path,
    ) -> Result<(), TransferError> {
        let Transfers { store, folders, .. } = self.transfers;
        let Some(held) = self.row_in_place(metainfo, out, out).await? else { return Ok(()) };
        let inbox = folders.inbox(&held.info_hash);
        folders.mark_in_doubt(&inbox);
        store.retry(|| store.add_record(Collection::Inbox, signed, Some(&held))).await?;
        self.transfers.leave_swarm(held.info_hash).await;
        self.transfers.refresh_access(Some(&signed.record.key())).await?;
        self.transfers.seed(&held)?;
        let folders = folders.clone();
        blocking(move || Folders::remove(&inbox).map(|()| folders.clear_doubt(&inbox))).await?;
        self.transfers.supersede_older(&signed.record).await;
        Ok(())
    }
}

impl Transfers {
    /// Takes the other versions out of the inbox that were kept in `out/name`, where `signed` is now.
    async fn forget_overwritten(
        &self,
        signed: &SignedRecord,
        out: &Path,
        name: &str,
    ) -> Result<(), TransferError> {
        let versions = self.store.versions(Collection::Inbox, &signed.record.key()).await?;
        let others =
            versions.into_iter().filter(|other| other.record.content != signed.record.content);
        for hash in others.filter_map(|other| Some(other.record.content?.info_hash)) {
            let held = self.store.content_state(&hash).await?;
            if held.is_some_and(|(held, _)| {
                held.name == name && self.folders.resolve(&held.dir) == out
            }) && self.store.remove_from_inbox(&hash, &self.member).await?
            {
                self.leave_swarm(hash).await;
                self.registry.forget(hash);
            }
        }
        Ok(())
    }
}
