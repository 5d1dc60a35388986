//! Blocking reads of a list of objects, in chunks that are cached and read ahead.
//!
//! A request takes tens of milliseconds whatever its size, so reading in order keeps many in flight.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{fmt, io};

use axep_core::tasks::lock;
use bytes::Bytes;
use futures_util::FutureExt as _;
use futures_util::future::{BoxFuture, Shared};
use hashlink::LinkedHashMap;
use object_store::{GetOptions, ObjectStore as _};
use tokio_util::task::AbortOnDropHandle;

use super::{BucketError, BucketObject, Buckets, PARALLEL_REQUESTS};

const CHUNK_BYTES: u64 = 2 << 20;
/// The memory for the chunks of all readers. A smaller chunk counts as [`MIN_COST`].
const CACHE_BYTES: u64 = 128 << 20;
const MIN_COST: u64 = 16 << 10;
/// The chunks that are read ahead share the link, so one may take this long on a slow one.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(120);

/// The index of an object, and the number of a chunk in it.
type ChunkId = (usize, u64);

/// A request, which is aborted when nobody holds it any more.
type Chunk = Shared<BoxFuture<'static, Result<Bytes, Arc<BucketError>>>>;

/// The chunks of all readers with their costs, the least recently used first.
#[derive(Default)]
pub(super) struct ChunkCache {
    chunks: LinkedHashMap<(u64, ChunkId), (Chunk, u64)>,
    cost: u64,
}

impl ChunkCache {
    fn remove(&mut self, key: &(u64, ChunkId)) {
        self.cost -= self.chunks.remove(key).map_or(0, |(_, cost)| cost);
    }
}

/// Reads a list of objects.
pub struct ObjectReader {
    id: u64,
    buckets: Buckets,
    objects: Vec<BucketObject>,
}

impl fmt::Debug for ObjectReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ObjectReader({} objects)", self.objects.len())
    }
}

impl Buckets {
    /// A reader that shares no chunk with an earlier one. It makes no request yet.
    pub fn reader(&self, objects: Vec<BucketObject>) -> ObjectReader {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        ObjectReader { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), buckets: self.clone(), objects }
    }

    async fn read_chunk(self, object: BucketObject, start: u64) -> Result<Bytes, BucketError> {
        let BucketObject { url, size, etag, .. } = object;
        let range = start..size.min(start + CHUNK_BYTES);
        let options =
            GetOptions { if_match: etag, range: Some(range.into()), ..GetOptions::default() };
        let client = self.client(&url)?;
        let request = async {
            let found = client.get_opts(&url.key, options).await?;
            if found.meta.size == size { found.bytes().await.map(Some) } else { Ok(None) }
        };
        self.within(CHUNK_TIMEOUT, &url, request).await?.ok_or(BucketError::Changed(url))
    }
}

impl ObjectReader {
    /// Fills `buffer` from `offset` on in the object with this index. [`BucketError::within`] gives the
    /// cause of an error. Blocks, and so must not be called on an async thread.
    pub fn read(&self, object: usize, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            if offset >= self.objects[object].size {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let chunk = self.chunk((object, offset / CHUNK_BYTES)).map_err(BucketError::into_io)?;
            let count = io::Read::read(
                &mut chunk.get((offset % CHUNK_BYTES) as usize..).unwrap_or_default(),
                buffer,
            )?;
            if count == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            buffer = &mut buffer[count..];
            offset += count as u64;
        }
        Ok(())
    }

    /// One object from its start to its end.
    pub fn open(&self, object: usize) -> impl io::Read {
        Sequential { reader: self, object, offset: 0 }
    }

    fn chunk_count(&self, object: usize) -> u64 {
        self.objects[object].size.div_ceil(CHUNK_BYTES)
    }

    fn chunk(&self, id: ChunkId) -> Result<Bytes, Arc<BucketError>> {
        let shared = &self.buckets.0;
        let (object, number) = id;
        let previous = match number {
            0 => (0..object).rev().find_map(|it| Some((it, self.chunk_count(it).checked_sub(1)?))),
            _ => Some((object, number - 1)),
        };
        let following = (object..self.objects.len()).flat_map(|it| {
            (if it == object { number + 1 } else { 0 }..self.chunk_count(it))
                .map(move |at| (it, at))
        });
        let wanted = {
            let mut cache = lock(&shared.chunks);
            let is_in_order = previous.is_some_and(|it| cache.chunks.contains_key(&(self.id, it)));
            let wanted = self.request(&mut cache, id);
            for ahead in following.take(if is_in_order { PARALLEL_REQUESTS } else { 0 }) {
                drop(self.request(&mut cache, ahead));
            }
            wanted
        };
        let outcome = shared.runtime.block_on(shared.stop.run_until_cancelled(wanted));
        let outcome = outcome.unwrap_or_else(|| Err(Arc::new(BucketError::Stopped)));
        outcome.inspect_err(|_| self.forget_chunks())
    }

    fn request(&self, cache: &mut ChunkCache, id: ChunkId) -> Chunk {
        if let Some((chunk, _)) = cache.chunks.to_back(&(self.id, id)) {
            return chunk.clone();
        }
        let object = self.objects[id.0].clone();
        let start = id.1 * CHUNK_BYTES;
        let cost = (object.size - start).clamp(MIN_COST, CHUNK_BYTES);
        let task = self.buckets.0.runtime.spawn(self.buckets.clone().read_chunk(object, start));
        let outcome = AbortOnDropHandle::new(task)
            .map(|outcome| outcome.unwrap_or(Err(BucketError::Stopped)).map_err(Arc::new));
        let chunk = outcome.boxed().shared();
        cache.chunks.insert((self.id, id), (chunk.clone(), cost));
        cache.cost += cost;
        while cache.cost > CACHE_BYTES
            && let Some((&oldest, _)) = cache.chunks.front()
        {
            cache.remove(&oldest);
        }
        chunk
    }

    fn forget_chunks(&self) {
        let mut cache = lock(&self.buckets.0.chunks);
        let own = Vec::from_iter(cache.chunks.keys().copied().filter(|(id, _)| *id == self.id));
        own.iter().for_each(|key| cache.remove(key));
    }
}

impl Drop for ObjectReader {
    fn drop(&mut self) {
        self.forget_chunks();
    }
}

struct Sequential<'a> {
    reader: &'a ObjectReader,
    object: usize,
    offset: u64,
}

impl io::Read for Sequential<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.reader.objects[self.object].size - self.offset;
        let count = left.min(buffer.len() as u64) as usize;
        self.reader.read(self.object, self.offset, &mut buffer[..count])?;
        self.offset += count as u64;
        Ok(count)
    }
}
