//! The methods of [`Node`] for the files of objects, and for the space that they take.

use super::Node;
use crate::downloads::{Diff, ListedFile, NewManifest, WrittenManifest};
use crate::error::Error;
use crate::maintenance::{StorageUse, measure_storage};
use crate::transfers::Pin;

impl Node {
    /// The files of an object's newest version, or of another. They need not be held.
    pub async fn files(
        &self,
        id: &str,
        from: Option<&str>,
        version: Option<u32>,
    ) -> Result<Vec<ListedFile>, Error> {
        let files = self.0.downloads.files(id, from, version).await?;
        Ok(files.map(|files| files.listed().collect()).unwrap_or_default())
    }

    /// Compares two versions of an object: by default the newest, and the one before it.
    pub async fn diff(
        &self,
        id: &str,
        from: Option<&str>,
        from_version: Option<u32>,
        version: Option<u32>,
    ) -> Result<Diff, Error> {
        self.0.downloads.diff(id, from, from_version, version).await
    }

    /// Verifies the held files of a version, and lists their checksums.
    pub async fn manifest(&self, manifest: NewManifest) -> Result<WrittenManifest, Error> {
        self.0.downloads.manifest(manifest).await
    }

    /// Where the content is, and what takes the space there.
    pub async fn storage(&self) -> Result<StorageUse, Error> {
        measure_storage(&self.0.store, &self.0.transfers).await
    }

    /// The objects that are spared from eviction.
    pub async fn pins(&self) -> Result<Vec<Pin>, Error> {
        Ok(self.0.transfers.pins().await?)
    }

    /// Spares all versions of an object from eviction, including those that are downloaded later.
    pub async fn pin(&self, id: &str, from: Option<&str>) -> Result<Pin, Error> {
        self.0.downloads.pin(id, from).await
    }

    /// Lets an object be evicted again.
    pub async fn unpin(&self, id: &str, from: Option<&str>) -> Result<Pin, Error> {
        self.0.downloads.unpin(id, from).await
    }
}
