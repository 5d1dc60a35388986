//! The files by which a package is described, where a decoder can open them.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::swarm::Metainfo;
use axep_core::object::InfoHash;
use axep_media::MainContent;

use super::bucket::BucketPackage;
use crate::transfers::Transfers;
use crate::transfers::error::TransferError;
use crate::transfers::held::unpack;
use crate::transfers::location::LocalCopy;

/// How much is copied from the start of an object in a bucket, and from its end. Containers have their
/// index at one of the two.
const HEAD_BYTES: u64 = 48 << 20;
const TAIL_BYTES: u64 = 16 << 20;
const COPY_BYTES: u64 = 1 << 20;

/// Where a package's files are.
#[derive(Clone)]
pub(super) enum Place {
    Folder(PathBuf),
    Bucket(Arc<BucketPackage>),
}

/// What says most about a package.
#[derive(Clone)]
pub struct MainFile {
    /// The path of its largest file.
    pub largest: PathBuf,
    /// Its main content, if that is pictures, sound or video.
    pub media: Option<MainContent>,
    place: Place,
}

impl MainFile {
    pub(super) fn of(metainfo: &Metainfo, place: Place) -> Self {
        let files = metainfo.files().iter().map(|file| (file.path.as_path(), file.size));
        let largest = files.clone().max_by_key(|(_, size)| *size).map(|(path, _)| path.to_owned());
        Self { largest: largest.unwrap_or_default(), media: MainContent::of(files), place }
    }

    /// The main content with absolute paths. Out of a bucket, one file is copied to `scratch`. Blocks.
    pub fn on_disk(&self, media: MainContent, scratch: &Path) -> io::Result<MainContent> {
        let package = match &self.place {
            Place::Folder(dir) => return Ok(media.inside(dir)),
            Place::Bucket(package) => package,
        };
        let path = scratch.join("copy").with_extension(media.file.extension().unwrap_or_default());
        let size = package.size_of(&media.file)?;
        let mut copy = File::create(&path)?;
        copy.set_len(size)?;
        let head = size.min(HEAD_BYTES);
        for range in [0..head, size.saturating_sub(TAIL_BYTES).max(head)..size] {
            copy.seek(SeekFrom::Start(range.start))?;
            for offset in range.clone().step_by(COPY_BYTES as usize) {
                let mut bytes = vec![0; COPY_BYTES.min(range.end - offset) as usize];
                package.read_at(&media.file, offset, &mut bytes)?;
                copy.write_all(&bytes)?;
            }
        }
        Ok(media.copied_to(path, size <= HEAD_BYTES + TAIL_BYTES))
    }
}

impl Transfers {
    /// The main file of content that is held. It can be read while the copy lives.
    pub async fn main_file(
        &self,
        hash: &InfoHash,
    ) -> Result<Option<(MainFile, Option<LocalCopy>)>, TransferError> {
        let Some(held) = self.store.content(hash).await? else { return Ok(None) };
        let metainfo = unpack(&held)?.0;
        let dir = self.folders.resolve(&held.dir);
        if let Some(url) = self.users_bucket(&dir.join(&held.name)).ok().flatten() {
            let package = BucketPackage::list(&self.buckets, url).await?;
            return Ok(Some((MainFile::of(&metainfo, Place::Bucket(package.into())), None)));
        }
        let main = MainFile::of(&metainfo, Place::Folder(dir));
        if main.media.is_none() {
            return Ok(Some((main, None)));
        }
        self.check_storage().await?;
        let copy = self.local_copy(&held, self.tasks.stopping()).await?;
        Ok(Some((MainFile { place: Place::Folder(copy.dir.clone()), ..main }, Some(copy))))
    }
}
