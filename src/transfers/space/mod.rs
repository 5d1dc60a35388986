//! The space that content takes: measuring it, refusing downloads that cannot fit, and evicting others.

mod admission;
mod eviction;
mod last_use;
mod pins;
mod usage;

use std::sync::Mutex;
use std::time::{Duration, Instant};

pub(super) use admission::SpaceNeeded;
use axep_bittorrent::swarm::NameRules;
use axep_core::object::InfoHash;
use axep_store::BucketUrl;
pub use pins::Pin;
use tokio::sync::Semaphore;
pub use usage::{ContentUsage, Usage};

/// Upkeep that reads all folders is followed by a pause this many times as long.
const PAUSE_FACTOR: u32 = 4;

/// The `storage` keys of the configuration, apart from its folder.
#[derive(Clone, Debug)]
pub struct StorageOptions {
    /// The prefix that holds the content, with the text of its marker.
    pub bucket: Option<(BucketUrl, String)>,
    /// The limit on the local copies of what is in that bucket, in bytes.
    pub cache: u64,
    /// The limit on all content, in bytes.
    pub quota: Option<u64>,
    pub names: NameRules,
}

/// What a node keeps in memory about its space.
pub(super) struct Space {
    pub options: StorageOptions,
    /// Held while space is measured and then promised or freed.
    lock: Semaphore,
    last_uses: last_use::LastUses,
    /// The content whose path in the cache `get` has last returned, and when.
    pub last_returned: Mutex<Option<(InfoHash, Instant)>>,
    /// Why the quota is exceeded, if it is.
    warning: Mutex<Option<String>>,
}

impl Space {
    pub fn new(options: StorageOptions) -> Self {
        Self {
            options,
            lock: Semaphore::new(1),
            last_uses: last_use::LastUses::default(),
            last_returned: Mutex::default(),
            warning: Mutex::default(),
        }
    }

    /// Whether anything is ever evicted.
    pub fn is_bounded(&self) -> bool {
        self.options.quota.is_some() || self.options.bucket.is_some()
    }
}

/// Keeps upkeep that began at `start` from taking much of the disk's time.
pub(super) async fn pause_after(start: Instant) {
    tokio::time::sleep((start.elapsed() * PAUSE_FACTOR).min(Duration::from_secs(60))).await;
}
