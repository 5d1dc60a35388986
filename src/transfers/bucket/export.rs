//! Copies a verified download to the prefix that the operator asked for.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::path::PathBuf;

use axep_bittorrent::swarm::{Metainfo, portable};
use axep_core::object::Digest;
use axep_core::tasks::{blocking, cores, in_parallel};
use axep_store::{BucketError, BucketObject, BucketUrl, FileError, PARALLEL_REQUESTS, Upload};
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use tokio_util::sync::CancellationToken;

use crate::checksums::sha256;
use crate::remarks::listed;
use crate::transfers::Transfers;
use crate::transfers::error::TransferError;
use crate::transfers::export::ExportTarget;

/// A file that is to be copied.
pub struct BucketFile {
    pub source: PathBuf,
    /// Its path below the prefix, separated by `/`.
    pub key: String,
    /// Nanoseconds since 1970.
    pub modified: Option<i64>,
}

fn describe(
    file: BucketFile,
    prefix: &BucketUrl,
    stop: &CancellationToken,
) -> Result<Upload, TransferError> {
    let BucketFile { source: path, key, modified } = file;
    let read = || {
        let file = File::open(&path)?;
        Ok((file.metadata()?.len(), sha256(file, stop)?))
    };
    let (size, sha256) = read().map_err(FileError::on("read", &path))?;
    Ok(Upload { url: prefix.join(&key)?, path, size, sha256, modified })
}

/// The sizes and digests that the earlier versions have put at each key.
fn earlier_files(versions: &[Metainfo]) -> HashSet<(String, u64, Digest)> {
    let files = versions.iter().flat_map(|version| {
        let digests = version.listed_manifest().unwrap_or_default().0;
        version.files().iter().zip(digests)
    });
    files.map(|(file, listed)| (portable(&file.path), file.size, listed.sha256)).collect()
}

impl Transfers {
    /// Copies `files`, whose keys start with `name`, below `prefix`. Objects are replaced and removed as
    /// the files in a folder are. `is_whole` is whether they are all the files of their version. Returns
    /// remarks on the other objects there.
    pub(in crate::transfers) async fn export_to_bucket(
        &self,
        (name, files): (&str, Vec<BucketFile>),
        is_whole: bool,
        prefix: &BucketUrl,
        target: &ExportTarget,
        stop: &CancellationToken,
    ) -> Result<Vec<String>, TransferError> {
        let uploads = blocking({
            let prefix = prefix.clone();
            let stop = stop.clone();
            move || in_parallel(cores(), files, |file| describe(file, &prefix, &stop))
        })
        .await?;
        let top = prefix.join(name)?;
        let found = match &uploads[..] {
            [only] if only.url == top => {
                Vec::from_iter(self.buckets.head(&top).await?.map(|it| it.0))
            }
            _ => self.buckets.list(&top).await?.objects,
        };
        let mut others =
            HashMap::<_, _>::from_iter(found.into_iter().map(|it| (it.url.clone(), it)));
        let pairs = Vec::from_iter(uploads.into_iter().map(|it| (others.remove(&it.url), it)));
        let unless_present = |(found, upload): (Option<BucketObject>, Upload)| async move {
            let Some(found) = found else { return Ok(Some(upload)) };
            if found.size == upload.size && self.digest_of(found, stop).await? == upload.sha256 {
                Ok(None)
            } else if target.force {
                Ok(Some(upload))
            } else {
                Err(TransferError::TargetDiffers(upload.url.to_path()))
            }
        };
        let checks = stream::iter(pairs).map(unless_present).buffered(PARALLEL_REQUESTS);
        let missing: Vec<_> = checks.try_collect().await?;
        self.buckets.upload(missing.into_iter().flatten().collect(), stop).await?;
        if !is_whole {
            return Ok(Vec::new());
        }

        let earlier = earlier_files(&target.earlier);
        let earlier_sizes =
            HashSet::<_>::from_iter(earlier.iter().map(|(key, size, _)| (&**key, *size)));
        let mut removed = Vec::new();
        let mut kept = Vec::new();
        for (url, object) in others {
            let key = url.strip_prefix(prefix).unwrap_or_default().to_owned();
            let size = object.size;
            if earlier_sizes.contains(&(&key, size))
                && earlier.contains(&(key.clone(), size, self.digest_of(object, stop).await?))
            {
                removed.push(url);
            } else {
                kept.push(PathBuf::from(key));
            }
        }
        self.buckets.delete(removed).await?;
        kept.sort();
        Ok(Vec::from_iter(listed(&kept).map(|keys| crate::transfers::export::kept_remark(&keys))))
    }

    /// The SHA-256 of an object. One that another program has written is read for that.
    async fn digest_of(
        &self,
        object: BucketObject,
        stop: &CancellationToken,
    ) -> Result<Digest, TransferError> {
        let url = object.url.clone();
        if let Some((_, Some(digest))) = self.buckets.head(&url).await? {
            return Ok(digest);
        }
        let reader = self.buckets.reader(vec![object]);
        let stop = stop.clone();
        let hashed = blocking(move || sha256(reader.open(0), &stop)).await;
        hashed.map_err(|error| match BucketError::within(&error) {
            Some(away @ BucketError::Unavailable(..)) => TransferError::Away(away.to_string()),
            _ => FileError::on("read", &url.to_path())(error).into(),
        })
    }
}
