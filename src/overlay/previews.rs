//! Thumbnails and previews between members: serving those on this node's disk, and fetching others.
//!
//! They travel over the links, by way of a hub that holds the record. So the publisher need not be
//! reachable, and no swarm is formed for a few kilobytes. Those of a restricted object are encrypted to
//! the reader, so that no hub on the way sees them.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Digest, ObjectKey, Record, Verifier};
use axep_core::tasks::blocking;
use axep_net::parcel::{Encryptor, ParcelKey};
use axep_proto::Name;
use axep_proto::mail::EncryptionKey;
use axep_proto::messages::{
    PREVIEW_CHUNK_BYTES, PreviewChunk, PreviewRequest, PreviewResponse, Refusal, read_request,
};
use axep_store::{PreviewFiles, Store};
use tokio::sync::Semaphore;

use super::{Overlay, OverlayError};
use crate::error::{Error, ErrorKind};

/// How many chunks a node asks for at once. A hub works on twice as many requests of one leaf, so its
/// searches do not wait for these.
const MAX_CONCURRENT_CHUNKS: usize = 6;

/// How often a busy hub is asked again, and after how long.
const BUSY_RETRIES: u32 = 20;
const BUSY_PAUSE: Duration = Duration::from_millis(100);

/// The thumbnails and previews on this node's disk, and who may have them.
pub struct PreviewSource {
    name: Name,
    store: Store,
    verifier: Verifier,
    pub files: Arc<PreviewFiles>,
    requests: Semaphore,
}

impl PreviewSource {
    pub fn new(name: Name, store: Store, verifier: Verifier, files: PreviewFiles) -> Self {
        Self {
            name,
            store,
            verifier,
            files: files.into(),
            requests: Semaphore::new(MAX_CONCURRENT_CHUNKS),
        }
    }

    /// Where a file is on this node, if it is here.
    pub async fn path(&self, object: &ObjectKey, digest: Digest) -> Option<PathBuf> {
        let (files, object) = (self.files.clone(), object.clone());
        let is_own = *object.member == *self.name;
        blocking(move || {
            let own = is_own.then(|| files.own(object.axoid, &digest)).flatten();
            own.or_else(|| files.cached(&object.member, &digest))
        })
        .await
    }

    /// The object's newest record, if it is still offered and names the file.
    pub async fn record_for(&self, request: &PreviewRequest) -> Result<Option<Record>, Refusal> {
        let ObjectKey { member, axoid } = &request.object;
        let mut newest = self.store.newest(member, &[*axoid]).await.map_err(Refusal::failed)?;
        let names_it =
            |record: &Record| record.previews.files().any(|(_, it)| it.digest == request.digest);
        let Some(record) = newest.remove(axoid).map(|signed| signed.record).filter(names_it) else {
            return Ok(None);
        };
        let access = self.store.access_to(&record).await.map_err(Refusal::failed)?;
        Ok(access.removal().is_none().then_some(record))
    }

    /// Reads a chunk of one of the record's files. For a restricted object, the request's key proves
    /// who can decrypt it.
    pub async fn read(
        &self,
        record: &Record,
        request: &PreviewRequest,
    ) -> Result<Option<PreviewChunk>, Refusal> {
        let mut reader = None;
        if !record.to.is_empty() {
            let key = request
                .key
                .as_ref()
                .and_then(|key| key.verify::<EncryptionKey>(&self.verifier).ok());
            let Some(key) = key.filter(|key| record.is_visible_to(&key.member)) else {
                return Ok(None);
            };
            reader = Some(key.x25519);
        }
        let Some(path) = self.path(&request.object, request.digest).await else { return Ok(None) };
        let offset = request.offset;
        let read = move || -> io::Result<_> {
            let mut file = File::open(path)?;
            file.seek(SeekFrom::Start(offset))?;
            let mut bytes = Vec::new();
            file.take(PREVIEW_CHUNK_BYTES).read_to_end(&mut bytes)?;
            if let Some(key) = &reader {
                let mut encryptor = Encryptor::new(key, Vec::new())?;
                encryptor.write_all(&bytes)?;
                bytes = encryptor.finish()?;
            }
            Ok(PreviewChunk { bytes: bytes.into(), is_encrypted: reader.is_some() })
        };
        // The cause would name a path of this machine.
        blocking(read).await.map(Some).map_err(|_| Refusal::failed("the file cannot be read"))
    }

    /// A leaf's response to its hub.
    pub async fn answer(&self, body: &[u8]) -> Result<PreviewResponse, Refusal> {
        let request = read_request(body)?;
        let chunk = match self.record_for(&request).await? {
            Some(record) => self.read(&record, &request).await?,
            None => None,
        };
        Ok(PreviewResponse { chunk, ..PreviewResponse::default() })
    }
}

impl Overlay {
    /// The thumbnails and previews on this node's disk.
    #[cfg(feature = "full")]
    pub fn preview_files(&self) -> &Arc<PreviewFiles> {
        &self.previews.files
    }

    /// The path of an object's thumbnail or preview with this digest and size. It is fetched and verified
    /// unless it is on this node.
    pub async fn fetch_preview(
        &self,
        object: &ObjectKey,
        digest: Digest,
        size: u64,
    ) -> Result<PathBuf, Error> {
        if let Some(path) = self.previews.path(object, digest).await {
            return Ok(path);
        }
        let publisher = object.member.clone();
        let unavailable = |why: &str| Error::new(ErrorKind::Unavailable, why);
        let mut bytes = Vec::new();
        let mut hub = None;
        while (bytes.len() as u64) < size {
            let (offset, key) = (bytes.len() as u64, Some(self.encryption_key.clone()));
            let request = PreviewRequest { object: object.clone(), digest, offset, key, hub };
            let response = self.request_chunk(&request).await?;
            let Some(chunk) = response.chunk else {
                if request.hub.is_some() {
                    hub = None;
                    continue;
                }
                let why = format!(
                    "no hub has it, and {publisher} is offline or has replaced it: try again later"
                );
                return Err(unavailable(&why));
            };
            hub = response.hub;
            let expected = PREVIEW_CHUNK_BYTES.min(size - offset);
            if chunk.is_encrypted {
                let plain = ParcelKey::of(&self.identity).decrypt(&chunk.bytes[..]);
                let _ = plain.and_then(|mut plain| plain.read_to_end(&mut bytes));
            } else {
                bytes.extend_from_slice(&chunk.bytes);
            }
            if bytes.len() as u64 != offset + expected {
                break;
            }
        }
        let files = self.previews.files.clone();
        blocking(move || {
            if Digest::of(&bytes) != digest {
                return Err(unavailable(&format!(
                    "what has arrived is not what {publisher} has signed"
                )));
            }
            Ok(files.add_to_cache(&publisher, &digest, &bytes)?)
        })
        .await
    }

    async fn request_chunk(
        &self,
        request: &PreviewRequest,
    ) -> Result<PreviewResponse, OverlayError> {
        let _permit = self.previews.requests.acquire().await;
        let mut retries = 0;
        loop {
            match self.query(Function::PREVIEW, cbor::encode(request), self.request_timeout()).await
            {
                Err(OverlayError::Refused { refusal, .. })
                    if refusal.code == Refusal::BUSY && retries < BUSY_RETRIES =>
                {
                    retries += 1;
                    tokio::time::sleep(BUSY_PAUSE).await;
                }
                outcome => return outcome.map(|(_, response)| response),
            }
        }
    }
}
