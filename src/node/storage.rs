//! The methods of [`Node`] for the files of objects, and for the space that they take.

use std::path::Path;

use super::Node;
use crate::downloads::{Diff, ListedFile, NewManifest, SavedPreviews, WrittenManifest};
use crate::error::Error;
use crate::maintenance::{StorageUse, measure_storage};
use crate::search::Hit;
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

    /// Saves an object's thumbnail and preview in the folder `out`. That needs no licence.
    pub async fn preview(
        &self,
        id: &str,
        from: Option<&str>,
        out: &Path,
    ) -> Result<SavedPreviews, Error> {
        self.0.downloads.save_previews(id, from, out).await
    }

    /// The parts of a collection in their order, each followed by its own parts.
    pub async fn parts(&self, id: &str, from: Option<&str>) -> Result<Vec<Hit>, Error> {
        let search = &self.0.search;
        search.parts(&search.resolve(id, from).await?.0.signed.record.key()).await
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
