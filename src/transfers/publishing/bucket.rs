//! An object or a prefix in a bucket, as a package that is published from there.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::{CreateError, Exclude, ListedEntry, Tree};
use axep_store::{BucketError, BucketListing, BucketUrl, Buckets, ObjectReader};

use crate::checksums::PackageDir;
use crate::transfers::bucket::ObjectFiles;
use crate::transfers::error::TransferError;

/// The objects of a package, as they were listed. Reading one fails once it has been replaced.
pub(super) struct BucketPackage {
    url: BucketUrl,
    /// The prefix that holds it.
    pub dir: BucketUrl,
    listing: BucketListing,
    /// The index of each object by its path, which starts with the package's name.
    indexes: HashMap<PathBuf, usize>,
    buckets: Buckets,
    reader: ObjectReader,
}

/// The object at `url`, or else what is below that prefix.
pub async fn list_package(
    buckets: &Buckets,
    url: &BucketUrl,
) -> Result<BucketListing, BucketError> {
    let object = buckets.head(url).await;
    if let Ok(Some((object, _))) = object {
        return Ok(BucketListing { objects: vec![object], empty_folders: Vec::new() });
    }
    // The answer to a HEAD has no body, so only a listing can say why a request is refused.
    if let Err(away @ BucketError::Unavailable(..)) = object {
        return Err(away);
    }
    let listing = buckets.list(url).await?;
    if listing.objects.is_empty() {
        return Err(object.err().unwrap_or(BucketError::Missing(url.clone())));
    }
    Ok(listing)
}

impl BucketPackage {
    pub async fn list(buckets: &Buckets, url: BucketUrl) -> Result<Self, TransferError> {
        let (dir, _) = url.split_name().ok_or_else(|| CreateError::Nameless(url.to_path()))?;
        let listing = list_package(buckets, &url).await?;
        let paths = listing.objects.iter().map(|object| relative(&object.url, &dir));
        let indexes = paths.zip(0..).collect();
        let reader = buckets.reader(listing.objects.clone());
        Ok(Self { url, dir, listing, indexes, buckets: buckets.clone(), reader })
    }

    pub fn walk(&self, exclude: Exclude) -> Result<Tree, CreateError> {
        let BucketListing { objects, empty_folders } = &self.listing;
        let files = objects.iter().map(|it| (&it.url, Some((it.size, it.modified))));
        let entries = files.chain(empty_folders.iter().map(|url| (url, None)));
        let entries =
            entries.map(|(url, file)| ListedEntry { path: relative(url, &self.dir), file });
        Tree::of_listing(&self.url.to_path(), entries.collect(), exclude)
    }

    /// A reader of the files that [`Self::walk`] has kept.
    pub fn files_of(&self, tree: &Tree) -> ObjectFiles {
        let objects = tree.files().map(|path| self.listing.objects[self.indexes[path]].clone());
        ObjectFiles(self.buckets.reader(objects.collect()))
    }

    fn index_of(&self, path: &Path) -> io::Result<usize> {
        Ok(*self.indexes.get(path).ok_or(io::ErrorKind::NotFound)?)
    }

    pub fn size_of(&self, path: &Path) -> io::Result<u64> {
        Ok(self.listing.objects[self.index_of(path)?].size)
    }

    pub fn read_at(&self, path: &Path, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.reader.read(self.index_of(path)?, offset, buffer)
    }

    /// Fails if an object has been added, replaced or deleted since the listing.
    pub async fn ensure_unchanged(&self) -> Result<(), BucketError> {
        let before = &self.listing.objects;
        let after = list_package(&self.buckets, &self.url).await?.objects;
        let same = before.iter().zip(&after).take_while(|(before, after)| before == after).count();
        let changed = before.get(same).into_iter().chain(after.get(same)).map(|object| &object.url);
        changed
            .min_by_key(ToString::to_string)
            .map_or(Ok(()), |url| Err(BucketError::Changed(url.clone())))
    }
}

fn relative(url: &BucketUrl, dir: &BucketUrl) -> PathBuf {
    url.strip_prefix(dir).unwrap_or_default().split('/').collect()
}

impl PackageDir for BucketPackage {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.reader.open(self.index_of(path)?)))
    }
}
