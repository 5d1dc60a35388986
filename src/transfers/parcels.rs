//! Parcels: the files of a delivery, encrypted to its recipient, so that a hub can hold them.
//!
//! A parcel is a private torrent of one file, so its transfers resume like any other. Its plaintext is
//! the length of the content's info dictionary in 8 bytes, that dictionary, and the files in order.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use axep_bittorrent::swarm::{DownloadParams, FileStamps, Metainfo, NameRules, Torrent};
use axep_core::cbor;
use axep_core::object::{AllowedReaders, InfoHash};
use axep_core::tasks::blocking;
use axep_net::parcel::ParcelKey;
use axep_proto::mail::Parcel;
use axep_store::{ContentState, FileError, Folders, HeldContent};
use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::error::TransferError;
use super::origin::DownloadOrigin;

/// The encrypted file, in the parcel's folder.
pub(super) const FILE: &str = "parcel";
/// Beside it once it is complete: its info dictionary and its stamps, in CBOR.
const DESCRIPTION: &str = "complete";

/// No engine accepts a larger info dictionary.
const MAX_INFO_BYTES: u64 = 64 << 20;

/// How much is copied between two checks for cancellation.
const COPY_STEP_BYTES: u64 = 16 << 20;

/// Copies exactly `size` bytes.
pub(super) fn copy_exactly(
    from: &mut impl Read,
    to: &mut impl io::Write,
    mut size: u64,
    stop: &CancellationToken,
) -> io::Result<()> {
    while size > 0 {
        if stop.is_cancelled() {
            return Err(io::Error::other("it was cancelled"));
        }
        match io::copy(&mut from.take(size.min(COPY_STEP_BYTES)), to)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            copied => size -= copied,
        }
    }
    Ok(())
}

/// Marks the parcel in `dir` as complete. A damaged description only has the parcel checked again.
pub(super) fn describe(
    dir: &Path,
    metainfo: &Metainfo,
    stamps: &FileStamps,
) -> Result<(), FileError> {
    let path = dir.join(DESCRIPTION);
    let encoded = cbor::encode(&(metainfo.info_bytes(), stamps));
    let written = fs::write(&path, encoded)
        .and_then(|()| File::options().write(true).open(&path)?.sync_all());
    written.map_err(FileError::on("write", &path))?;
    axep_store::sync_folder(dir)
}

fn read_description(dir: &Path) -> Option<(Metainfo, FileStamps)> {
    let (info, stamps): (Bytes, _) =
        cbor::decode_trusted(&fs::read(dir.join(DESCRIPTION)).ok()?).ok()?;
    Some((Metainfo::from_info(info).ok()?, stamps))
}

/// This node's place in a parcel's swarm, which it leaves on drop. The files stay.
pub struct ParcelSwarm {
    transfers: Arc<Transfers>,
    parcel: Parcel,
    torrent: Torrent,
    is_described: bool,
    permit: Option<OwnedSemaphorePermit>,
}

impl ParcelSwarm {
    /// The share that is on this node, from 0 to 1.
    pub fn progress(&self) -> f64 {
        self.torrent.progress().verified as f64 / self.parcel.size.max(1) as f64
    }

    /// Downloads what is missing, and returns when the whole parcel is on disk.
    pub async fn complete(&self) -> Result<(), TransferError> {
        if self.is_described {
            return Ok(());
        }
        let Self { transfers, parcel, torrent, .. } = self;
        let fetching = async {
            let metainfo = torrent.wait_for_metainfo().await;
            let is_parcel = |metainfo: &Metainfo| {
                metainfo.size() == parcel.size
                    && matches!(metainfo.files(), [only] if only.path == Path::new(FILE))
            };
            if !metainfo.as_ref().is_none_or(is_parcel) {
                return Err(TransferError::Parcel("it is not what was announced".into()));
            }
            torrent.completed().await.map_err(|error| TransferError::Swarm(error.to_string()))?;
            metainfo.ok_or(TransferError::Cancelled)
        };
        let metainfo = tokio::select! {
            metainfo = fetching => metainfo?,
            never = transfers.find_sources(torrent, drop, || {}) => match never {},
        };
        let dir = transfers.folders.parcel(&parcel.info_hash);
        blocking(move || {
            let file = dir.join(FILE);
            let synced = File::options().write(true).open(&file).and_then(|file| file.sync_all());
            synced.map_err(FileError::on("write", &file))?;
            Ok::<_, TransferError>(describe(&dir, &metainfo, &FileStamps::read(&metainfo, &dir)?)?)
        })
        .await?;
        transfers.overlay.announce(parcel.info_hash, Some(true));
        Ok(())
    }
}

impl Drop for ParcelSwarm {
    fn drop(&mut self) {
        let transfers = self.transfers.clone();
        let hash = self.parcel.info_hash;
        let permit = self.permit.take();
        self.transfers.tasks.spawn(async move {
            transfers.leave_swarm(hash).await;
            transfers.access_list.set_parcel(hash, None);
            drop(permit);
        });
    }
}

impl Transfers {
    /// Seeds a parcel to its `parties`, or starts to download it from them.
    pub async fn join_parcel(
        self: &Arc<Self>,
        parcel: &Parcel,
        parties: AllowedReaders,
    ) -> Result<ParcelSwarm, TransferError> {
        self.check_storage().await?;
        let hash = parcel.info_hash;
        let permit = self.registry.swarm_lock(hash).acquire_owned().await.ok();
        // Whoever names the swarm of an object as a parcel must not change who may join that.
        if self.engine.torrent(&hash).is_some() || self.store.content_state(&hash).await?.is_some()
        {
            return Err(TransferError::Parcel("it is not what was announced".into()));
        }
        let dir = self.folders.parcel(&hash);
        let described = blocking({
            let dir = dir.clone();
            move || read_description(&dir)
        });
        let described = described.await;
        self.access_list.set_parcel(hash, Some(parties));
        let is_described = described.is_some();
        let torrent = match described {
            Some((metainfo, stamps)) => self.engine.seed(metainfo, dir, stamps),
            None => {
                let mut goal = DownloadParams::new(hash, dir);
                goal.info_digest = Some(parcel.info_digest);
                self.engine.download(goal)
            }
        };
        self.join_swarm(&torrent, is_described, None);
        Ok(ParcelSwarm {
            transfers: self.clone(),
            parcel: parcel.clone(),
            torrent,
            is_described,
            permit,
        })
    }

    /// Deletes the parcels for which `is_needed` is false. Returns `false` if one is still in use.
    pub async fn prune_parcels(
        &self,
        is_needed: impl Fn(&InfoHash) -> bool,
    ) -> Result<bool, FileError> {
        let mut is_done = true;
        for hash in self.folders.parcels().into_iter().filter(|hash| !is_needed(hash)) {
            let Ok(_permit) = self.registry.swarm_lock(hash).try_acquire_owned() else {
                is_done = false;
                continue;
            };
            // Its maker may have recorded it and let go of it a moment ago.
            if is_needed(&hash) {
                continue;
            }
            let dir = self.folders.parcel(&hash);
            blocking(move || Folders::remove(&dir)).await?;
        }
        Ok(is_done)
    }

    /// Decrypts a complete parcel into the partial folder of `origin`, in the place of the download
    /// with the ID `transfer`. The next download finds all pieces there, and verifies them as usual.
    pub async fn unpack_parcel(
        &self,
        parcel: &InfoHash,
        key: ParcelKey,
        origin: &DownloadOrigin,
        transfer: &str,
    ) -> Result<(), TransferError> {
        let Some((_, content)) = origin.object() else { return Ok(()) };
        let hash = content.info_hash;
        let file = self.folders.parcel(parcel).join(FILE);
        let staged = self.folders.new_download_dir()?;
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let expected = origin.clone();
        let names = self.space.options.names;
        let (staged, metainfo) = blocking(move || {
            decrypt(&file, &key, &expected, names, staged.path(), &stop)
                .map(|metainfo| (staged, metainfo))
        })
        .await?;

        self.abort(transfer);
        let _permit = self.registry.swarm_lock(hash).acquire_owned().await;
        if self.store.content(&hash).await?.is_none() {
            let partial = self.folders.partial(&hash);
            blocking(move || {
                Folders::remove(&partial)?;
                Folders::install_snapshot(staged, &partial)
            })
            .await?;
            // This row gives the download its metainfo while no other member is online.
            let held = HeldContent {
                info_hash: hash,
                name: metainfo.name().to_owned(),
                info: metainfo.to_stored(),
                manifest: content.manifest,
                dir: self.folders.to_stored_path(&self.folders.inbox(&hash))?,
                stamps: Bytes::new(),
                peer_sources: None,
            };
            self.store.set_content_state(held, ContentState::Lost).await?;
        }
        if let Some(download) = self.registry.get(transfer) {
            let _ = download.status.subscribe().wait_for(|status| status.state.has_ended()).await;
        }
        Ok(())
    }
}

/// Writes the files in a parcel into `dir`, if they are those of `origin`. Blocks.
fn decrypt(
    parcel: &Path,
    key: &ParcelKey,
    origin: &DownloadOrigin,
    names: NameRules,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<Metainfo, TransferError> {
    let unreadable = |error: io::Error| TransferError::Parcel(error.to_string());
    let file = File::open(parcel).map_err(FileError::on("read", parcel))?;
    let mut plain = key.decrypt(file).map_err(unreadable)?;
    let mut length = [0; 8];
    plain.read_exact(&mut length).map_err(unreadable)?;
    let mut info = Vec::new();
    let length = u64::from_be_bytes(length).min(MAX_INFO_BYTES);
    copy_exactly(&mut plain, &mut info, length, stop).map_err(unreadable)?;
    let metainfo = Metainfo::from_info(info.into()).and_then(|it| it.with_names(names));
    let metainfo = metainfo.map_err(|error| TransferError::Parcel(error.to_string()))?;
    origin.check(&metainfo, None)?;
    for entry in metainfo.files() {
        let path = dir.join(&entry.path);
        let written = fs::create_dir_all(path.parent().unwrap_or(dir)).and_then(|()| {
            let mut file = io::BufWriter::with_capacity(1 << 18, File::create(&path)?);
            copy_exactly(&mut plain, &mut file, entry.size, stop)?;
            // A receipt may follow at once, and the hub then drops its copy.
            file.into_inner()?.sync_all()
        });
        written.map_err(FileError::on("unpack", &path))?;
    }
    Ok(metainfo)
}
