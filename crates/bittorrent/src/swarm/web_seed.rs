//! The task that downloads from a web seed (BEP 19), or from anything else that serves byte ranges
//! of files. It requests runs of consecutive blocks.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{StreamExt as _, stream};
use tokio::time::{sleep_until, timeout};

use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::shared::TorrentShared;
use crate::swarm::strategy::picker::END_GAME_DELAY;
use crate::swarm::{ConnectionId, RemoteRef};

/// The bytes requested at a time: enough to hide a round trip, and an eighth of a download's
/// buffers.
const RUN_BYTES: u64 = 4 << 20;
/// The runs in flight per web seed, so that one arrives while the next is being requested.
const PARALLEL_RUNS: usize = 2;
/// The reads in flight per run, which matters when the files are small.
const READS_AT_ONCE: usize = 4;
/// This allows a run to arrive at 14 KiB/s. Peers take over overdue blocks long before.
const RUN_TIMEOUT: Duration = Duration::from_secs(300);

/// Serves byte ranges of a torrent's files. Its data is verified like any peer's.
pub(crate) trait WebSeedSource: Send + Sync {
    /// Exactly the bytes in `range` of the file with this index into [`Metainfo::files`], or why
    /// they cannot be had.
    fn read(&self, file: usize, range: Range<u64>) -> BoxFuture<'_, Result<Bytes, String>>;
}

/// Downloads from a web seed until it fails.
pub async fn run(torrent: &Arc<TorrentShared>, remote: &RemoteRef, source: &dyn WebSeedSource) {
    let metainfo = torrent.wait_for(|session| session.metainfo().cloned()).await;
    // All workers share one id, so that none duplicates the slow requests of another.
    let id = torrent.session().new_id();
    let workers = [(); PARALLEL_RUNS].map(|()| fetch_runs(torrent, &metainfo, id, remote, source));
    if let Err(reason) = try_join_all(workers).await {
        torrent.session().drop_web_seed(remote, &reason);
    }
}

/// Blocks assigned to a web seed. On drop, those that were not delivered are released to others.
struct AssignedBlocks<'a> {
    torrent: &'a TorrentShared,
    id: ConnectionId,
    blocks: Vec<Block>,
}

impl Drop for AssignedBlocks<'_> {
    fn drop(&mut self) {
        self.torrent.session().release_run(self.id, &self.blocks, Instant::now());
    }
}

async fn fetch_runs(
    torrent: &TorrentShared,
    metainfo: &Metainfo,
    id: ConnectionId,
    remote: &RemoteRef,
    source: &dyn WebSeedSource,
) -> Result<(), String> {
    let layout = metainfo.layout();
    let start = |block: &Block| layout.start(block.piece) + u64::from(block.begin);
    loop {
        let limits = torrent.download_limits();
        let bytes = limits.rate().min(RUN_BYTES);
        let picked = torrent.wait_for(|session| session.pick_run(id, bytes, Instant::now()));
        // A peer's requests become overdue without any event.
        let Ok(blocks) = timeout(END_GAME_DELAY, picked).await else { continue };
        let assigned = AssignedBlocks { torrent, id, blocks };
        let mut due = Instant::now();
        for run in assigned.blocks.chunk_by(|a, b| start(a) + u64::from(a.len) == start(b)) {
            let length = run.iter().map(|block| block.len as usize).sum();
            due = limits.reserve(length, Instant::now());
            let data = timeout(RUN_TIMEOUT, read(metainfo, source, start(&run[0]), length)).await;
            let data = data.map_err(|_| "the request timed out".to_owned())??;
            torrent.engine.downloaded.fetch_add(length as u64, Ordering::Relaxed);
            torrent.session().deliver_run(id, remote, run, &data, Instant::now());
            torrent.work.notify_one();
        }
        drop(assigned);
        if due > Instant::now() {
            sleep_until(due.into()).await;
        }
    }
}

/// `length` bytes of the torrent from `start` on, with zeros for its padding.
async fn read(
    metainfo: &Metainfo,
    source: &dyn WebSeedSource,
    start: u64,
    length: usize,
) -> Result<Bytes, String> {
    let parts = Vec::from_iter(metainfo.spans(start, length).map(|span| async move {
        let range = span.offset..span.offset + span.within.len() as u64;
        let wanted = span.within.len();
        match source.read(span.file, range).await? {
            bytes if bytes.len() == wanted => Ok((span.within, bytes)),
            bytes => Err(format!("it sent {} bytes where {wanted} were asked for", bytes.len())),
        }
    }));
    let mut parts = stream::iter(parts).buffer_unordered(READS_AT_ONCE);
    let mut whole = Vec::new();
    while let Some(part) = parts.next().await {
        let (within, bytes) = part?;
        if bytes.len() == length {
            return Ok(bytes);
        }
        whole.resize(length, 0);
        whole[within].copy_from_slice(&bytes);
    }
    whole.resize(length, 0);
    Ok(whole.into())
}
