//! A watched prefix in a bucket. What is below it is judged as the files in a [folder](super::folder) are.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use axep_core::cbor;
use axep_core::object::Digest;
use axep_core::tasks::blocking;
use axep_store::{BucketError, BucketObject, BucketUrl, Buckets, FileError, PARALLEL_REQUESTS};
use futures_util::{StreamExt as _, TryStreamExt as _, stream};

use super::Description;
use super::folder::{
    FileState, FolderEntry, MAX_SIDECAR_BYTES, is_unfinished, pair_sidecars, two_sidecars,
};
use crate::transfers::{Patterns, is_litter, list_package};

/// The description in an object's sidecar if it has one, or why that cannot be read.
pub type Sidecar = Result<Option<Description>, String>;

/// The state of the file or folder that consists of `objects`.
fn state(objects: &[BucketObject], prefix: &BucketUrl, ignore: &Patterns) -> FileState {
    let is_left_out = |key: &str| {
        let mut inner = Path::new(key).ancestors().filter(|path| path.iter().count() > 1);
        key.split('/').any(is_litter) || inner.any(|path| ignore.matches(path))
    };
    let files =
        objects.iter().filter_map(|it| Some((it.url.strip_prefix(prefix)?, it.size, &it.etag)));
    let files = Vec::from_iter(files.filter(|(key, ..)| !is_left_out(key)));
    let digest = Digest::of(&cbor::encode(&files));
    let size = files.iter().fold(0u64, |sum, (_, size, _)| sum.saturating_add(*size));
    let unfinished = size == 0 || files.iter().any(|(key, ..)| is_unfinished(key));
    FileState { digest, digest_with_litter: digest, strict_digest: digest, size, unfinished }
}

/// Reads the state of one file or folder at the top of a watched prefix.
pub async fn stamp(
    buckets: &Buckets,
    url: &BucketUrl,
    ignore: &Patterns,
) -> Result<FileState, BucketError> {
    let prefix = url.split_name().map_or_else(|| url.clone(), |(prefix, _)| prefix);
    Ok(state(&list_package(buckets, url).await?.objects, &prefix, ignore))
}

/// The files and folders at the top of `prefix`, by name.
pub async fn scan(
    buckets: &Buckets,
    prefix: &BucketUrl,
    ignore: &Patterns,
) -> Result<Vec<(FolderEntry, Sidecar)>, BucketError> {
    let mut by_name = BTreeMap::<OsString, Vec<_>>::new();
    for object in buckets.list(prefix).await?.objects {
        let name = object.url.strip_prefix(prefix).and_then(|key| key.split('/').next());
        by_name.entry(name.unwrap_or_default().into()).or_default().push(object);
    }
    let by_name = &by_name;
    let entry = |(name, sidecars): (OsString, Vec<OsString>)| async move {
        let url = |name: &OsString| prefix.join(&name.to_string_lossy());
        let sidecars = sidecars.iter().map(url).collect::<Result<Vec<_>, _>>()?;
        let sidecar = match &sidecars[..] {
            [] => Ok(None),
            [one] => read_sidecar(buckets, one).await?.map(Some),
            [one, other, ..] => Err(two_sidecars(&one.to_path(), &other.to_path())),
        };
        let entry = FolderEntry {
            name: name.to_string_lossy().into_owned(),
            path: url(&name)?.to_path(),
            sidecar: sidecars.first().map(BucketUrl::to_path),
            stamp: Ok(state(&by_name[&name], prefix, ignore)),
        };
        Ok((entry, sidecar))
    };
    let pairs = pair_sidecars(by_name.keys().cloned().collect(), ignore);
    stream::iter(pairs).map(entry).buffered(PARALLEL_REQUESTS).try_collect().await
}

/// Only an outage fails the whole scan.
async fn read_sidecar(
    buckets: &Buckets,
    url: &BucketUrl,
) -> Result<Result<Description, String>, BucketError> {
    let bytes = match buckets.read(url, MAX_SIDECAR_BYTES).await {
        Err(away @ BucketError::Unavailable(..)) => return Err(away),
        Err(error) => return Ok(Err(error.to_string())),
        Ok(bytes) => bytes,
    };
    let url = url.to_path();
    blocking(move || {
        // The readers of catalogues take files.
        let suffix = format!(".{}", url.extension().unwrap_or_default().to_string_lossy());
        let copy =
            tempfile::NamedTempFile::with_suffix(suffix).map_err(FileError::on("copy", &url))?;
        std::fs::write(&copy, bytes).map_err(FileError::on("copy", &url))?;
        let read = Description::read(copy.path());
        Ok(read.map_err(|why| why.replace(&*copy.path().to_string_lossy(), &url.to_string_lossy())))
    })
    .await
}
