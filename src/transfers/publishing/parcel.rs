//! Making a [parcel](crate::transfers::parcels) of held content.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;

use axep_bittorrent::swarm::{self, CreateOptions, CreatedTorrent, Metainfo};
use axep_core::object::{Digest, InfoHash};
use axep_core::tasks::blocking;
use axep_net::parcel::{Encryptor, encrypted_size};
use axep_proto::mail::Parcel;
use axep_store::{FileError, Folders, HeldContent};
use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use crate::transfers::Transfers;
use crate::transfers::error::TransferError;
use crate::transfers::held::unpack;
use crate::transfers::parcels::{FILE, copy_exactly, describe};

impl Transfers {
    async fn content_for_parcel(
        &self,
        content: &InfoHash,
    ) -> Result<(HeldContent, Metainfo), TransferError> {
        let held = self.store.content(content).await?;
        let held =
            held.ok_or_else(|| TransferError::Parcel("its files are no longer held here".into()))?;
        let (metainfo, _) = unpack(&held)?;
        Ok((held, metainfo))
    }

    /// The size that a parcel of held content would have.
    pub async fn parcel_size(&self, content: &InfoHash) -> Result<u64, TransferError> {
        let (_, metainfo) = self.content_for_parcel(content).await?;
        Ok(encrypted_size(8 + metainfo.info_bytes().len() as u64 + metainfo.size()))
    }

    /// Encrypts held content to `public_key`, for `hub` to hold. The parcel is not pruned while the
    /// returned permit lives.
    pub async fn seal_parcel(
        &self,
        content: &InfoHash,
        public_key: Bytes,
        hub: &str,
    ) -> Result<(Parcel, Option<OwnedSemaphorePermit>), TransferError> {
        let (held, metainfo) = self.content_for_parcel(content).await?;
        let staged = self.folders.new_staging_dir()?;
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let files = self.local_copy(&held, &stop).await?;
        let (staged, metainfo) = blocking(move || {
            let files = files;
            let path = staged.path().join(FILE);
            encrypt(&metainfo, &files.dir, &public_key, &path, &stop)?;
            let options = CreateOptions {
                source: None,
                private: true,
                piece_length: None,
                with_manifest: false,
            };
            let CreatedTorrent { metainfo, stamps, .. } = swarm::create(&path, &options, &stop)?;
            describe(staged.path(), &metainfo, &stamps)?;
            Ok::<_, TransferError>((staged, metainfo))
        })
        .await?;
        let parcel = Parcel {
            hub: hub.to_owned(),
            info_hash: metainfo.info_hash(),
            info_digest: Digest::of(metainfo.info_bytes()),
            size: metainfo.size(),
        };
        let permit = self.registry.swarm_lock(parcel.info_hash).acquire_owned().await.ok();
        let target = self.folders.parcel(&parcel.info_hash);
        blocking(move || Folders::install_snapshot(staged, &target)).await?;
        Ok((parcel, permit))
    }
}

fn encrypt(
    metainfo: &Metainfo,
    dir: &Path,
    public_key: &[u8],
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), TransferError> {
    // Files that were published in place may have changed, and the sender may leave once this is held.
    swarm::verify(metainfo, dir, stop)?;
    let failed = || FileError::on("write", to);
    let mut sealed =
        File::create(to).and_then(|file| Encryptor::new(public_key, file)).map_err(failed())?;
    let info = metainfo.info_bytes();
    sealed.write_all(&[&(info.len() as u64).to_be_bytes(), &info[..]].concat()).map_err(failed())?;
    for entry in metainfo.files() {
        let path = dir.join(&entry.path);
        let file = File::open(&path).map_err(FileError::on("read", &path))?;
        let mut file = BufReader::with_capacity(1 << 18, file);
        copy_exactly(&mut file, &mut sealed, entry.size, stop)
            .map_err(FileError::on("encrypt", &path))?;
    }
    Ok(sealed.finish().and_then(|file| file.sync_all()).map_err(failed())?)
}
