//! Uploads a file, in parts if it is large. The object appears only when it is complete.

use std::path::PathBuf;

use axep_core::object::Digest;
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use object_store::{
    Attribute, Attributes, ObjectStore as _, PutMultipartOptions, PutOptions, WriteMultipart,
};
use tokio::io::AsyncReadExt as _;
use tokio_util::sync::CancellationToken;

use super::{BucketError, BucketUrl, Buckets, DIGEST_KEY, PARALLEL_REQUESTS, REQUEST_TIMEOUT};
use crate::FileError;

/// The size of a part, as in the AWS tools. A file up to this size is sent in one request.
const PART_BYTES: u64 = 8 << 20;
/// S3 takes no more parts, so those of a huge file are larger.
const MAX_PARTS: u64 = 10_000;
/// The parts of one file that are in memory and on their way at once.
const PARALLEL_PARTS: usize = 4;

/// A file, and the object that it is to become.
pub struct Upload {
    /// The file.
    pub path: PathBuf,
    /// Its length in bytes.
    pub size: u64,
    /// Where it goes.
    pub url: BucketUrl,
    /// Its SHA-256, which the object gets as metadata.
    pub sha256: Digest,
    /// Its modification time in nanoseconds since 1970. It is stored as `mtime`, where rclone reads it.
    pub modified: Option<i64>,
}

impl Upload {
    /// Whether it is sent in parts.
    pub fn is_multipart(&self) -> bool {
        self.size > PART_BYTES
    }

    fn attributes(&self) -> Attributes {
        let seconds =
            |nanos: i64| format!("{}.{:09}", nanos / 1_000_000_000, (nanos % 1_000_000_000).abs());
        let all =
            [(DIGEST_KEY, Some(self.sha256.to_string())), ("mtime", self.modified.map(seconds))];
        all.into_iter()
            .filter_map(|(key, value)| Some((Attribute::Metadata(key.into()), value?)))
            .collect()
    }
}

impl Buckets {
    /// Uploads files, in the place of any objects at their URLs. An upload in parts that fails, or is
    /// stopped by `stop`, is aborted.
    pub async fn upload(
        &self,
        files: Vec<Upload>,
        stop: &CancellationToken,
    ) -> Result<(), BucketError> {
        let (large, small): (Vec<_>, Vec<_>) = files.into_iter().partition(Upload::is_multipart);
        let uploads = stream::iter(small).map(Ok);
        uploads.try_for_each_concurrent(PARALLEL_REQUESTS, |it| self.upload_file(it, stop)).await?;
        for upload in large {
            self.upload_file(upload, stop).await?;
        }
        Ok(())
    }

    async fn upload_file(
        &self,
        upload: Upload,
        stop: &CancellationToken,
    ) -> Result<(), BucketError> {
        let Upload { path, size, url, .. } = &upload;
        let size = *size;
        let client = self.client(url)?;
        let failed = |error| self.failed(&error, url);
        let mut file = tokio::fs::File::open(path).await.map_err(FileError::on("read", path))?;
        let part_bytes = PART_BYTES.max(size.div_ceil(MAX_PARTS));
        let attributes = upload.attributes();
        if !upload.is_multipart() {
            let bytes = read_part(&mut file, size).await.map_err(FileError::on("read", path))?;
            let options = PutOptions { attributes, ..PutOptions::default() };
            let put = stop.run_until_cancelled(client.put_opts(&url.key, bytes.into(), options));
            return put.await.ok_or(BucketError::Stopped)?.map(drop).map_err(failed);
        }
        let options = PutMultipartOptions { attributes, ..PutMultipartOptions::default() };
        let begun = self.within(REQUEST_TIMEOUT, url, client.put_multipart_opts(&url.key, options));
        let mut parts = WriteMultipart::new_with_chunk_size(begun.await?, part_bytes as usize);
        let sending = async {
            for _ in 0..size.div_ceil(part_bytes) {
                parts.wait_for_capacity(PARALLEL_PARTS).await.map_err(failed)?;
                let part = read_part(&mut file, part_bytes).await;
                parts.put(part.map_err(FileError::on("read", path))?.into());
            }
            parts.wait_for_capacity(0).await.map_err(failed)
        };
        match stop.run_until_cancelled(sending).await.unwrap_or(Err(BucketError::Stopped)) {
            Ok(()) => parts.finish().await.map(drop).map_err(failed),
            Err(error) => {
                if let Err(error) = self.within(REQUEST_TIMEOUT, url, parts.abort()).await {
                    tracing::warn!(%error, "cannot abort an upload; its parts stay in the bucket");
                }
                Err(error)
            }
        }
    }
}

async fn read_part(file: &mut tokio::fs::File, limit: u64) -> std::io::Result<Vec<u8>> {
    let mut part = Vec::with_capacity(limit as usize);
    file.take(limit).read_to_end(&mut part).await.map(|_| part)
}
