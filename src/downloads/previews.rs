//! Saves an object's thumbnail and preview.

use std::path::{Path, PathBuf};

use axep_core::object::{PreviewFile, PreviewKind, Record};
use axep_store::FileError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::service::Downloader;
use crate::error::Error;
use crate::search::NoPreview;

/// Where an object's thumbnail and preview have been saved.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SavedPreviews {
    /// The thumbnail, if there is one.
    pub thumbnail: Option<PathBuf>,
    /// The preview, if there is one.
    pub preview: Option<PathBuf>,
    /// Why the object has no preview, if it has none.
    pub no_preview: Option<NoPreview>,
    /// Why one of the two could not be fetched, although it exists.
    pub warning: Option<String>,
}

impl Downloader {
    /// Saves the thumbnail and the preview of an object's newest version in the folder `out`. It fails if
    /// there are any, and none can be fetched.
    pub async fn save_previews(
        &self,
        id: &str,
        from: Option<&str>,
        out: &Path,
    ) -> Result<SavedPreviews, Error> {
        if out.is_relative() {
            return Err(Error::usage(format!("give {} as an absolute path", out.display())));
        }
        let record = self.search.resolve(id, from).await?.0.signed.record;
        let mut saved =
            SavedPreviews { no_preview: NoPreview::of(&record), ..SavedPreviews::default() };
        for (kind, file) in record.previews.files() {
            match self.save_preview(&record, kind, file, out).await {
                Ok(path) if kind == PreviewKind::Thumbnail => saved.thumbnail = Some(path),
                Ok(path) => saved.preview = Some(path),
                Err(error) if saved.thumbnail.is_some() => saved.warning = Some(error.to_string()),
                Err(error) => return Err(error),
            }
        }
        Ok(saved)
    }

    async fn save_preview(
        &self,
        record: &Record,
        kind: PreviewKind,
        file: &PreviewFile,
        out: &Path,
    ) -> Result<PathBuf, Error> {
        let fetched =
            self.search.overlay.fetch_preview(&record.key(), file.digest, file.size).await;
        let fetched = fetched.map_err(|error| {
            Error::new(error.kind(), format!("cannot fetch the {kind}: {error}"))
        })?;
        let path = out.join(format!(
            "{}.{kind}.{}",
            record.axoid.uuid(),
            file.extension().unwrap_or_default()
        ));
        let bytes = tokio::fs::read(&fetched).await.map_err(FileError::on("read", &fetched))?;
        tokio::fs::create_dir_all(out).await.map_err(FileError::on("create", out))?;
        tokio::fs::write(&path, bytes).await.map_err(FileError::on("write", &path))?;
        Ok(path)
    }
}
