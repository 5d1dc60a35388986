//! Content in buckets: the node's own storage there, its local cache, and copies for `--out`.

mod cache;
mod export;
mod storage;

use std::io;
use std::sync::Arc;

use axep_bittorrent::swarm::{FileEntry, Metainfo, RemoteContent, RemoteFiles};
use axep_store::{BucketError, BucketObject, BucketUrl, Buckets, ObjectReader};
pub(super) use export::BucketFile;
pub use storage::{BucketStorage, contents_in_bucket};

/// A torrent's files, each of which is one object.
#[derive(Debug)]
pub(super) struct ObjectFiles(pub ObjectReader);

impl RemoteFiles for ObjectFiles {
    fn read(&self, file: usize, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read(file, offset, buffer)
    }
}

/// The content that was published from below the prefix `dir`.
pub(super) fn published_content(
    buckets: &Buckets,
    metainfo: Metainfo,
    dir: &BucketUrl,
) -> Result<RemoteContent, BucketError> {
    let object =
        |file: &FileEntry| Ok(BucketObject::at(dir.join(&file.portable_path())?, file.size));
    let objects = metainfo.files().iter().map(object).collect::<Result<_, BucketError>>()?;
    Ok(RemoteContent::new(metainfo, dir.to_path(), Arc::new(ObjectFiles(buckets.reader(objects)))))
}
