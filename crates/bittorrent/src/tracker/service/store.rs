//! The store of uploaded torrents: which are accepted, and where they are kept. Everything here may
//! block.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Mutex;

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use bytes::Bytes;

use super::ServiceError;
use super::data_dir::{DataDir, Downloads};
use crate::swarm::{MetainfoError, TorrentFile};
use crate::tracker::{ListedTorrent, OpenTracker};

/// Torrents in the catalogue: some 50 MiB of memory, and a start within seconds.
const MAX_TORRENTS: usize = 100_000;

/// Bytes of all torrents together, if there is no folder for them.
const MAX_BYTES_IN_MEMORY: usize = 256 << 20;

/// Why an upload is rejected.
#[derive(Debug, thiserror::Error)]
pub enum UploadRejection {
    #[error("that is not a usable .torrent file: {0}")]
    Unreadable(#[from] MetainfoError),
    #[error(
        "this tracker takes AXMEDIS objects only, and the torrent has no AXOID: make it with \
         `axep publish --open` or `axep torrent create --axoid new`, or run the tracker with --open"
    )]
    NoAxoid,
    #[error(
        "the torrent is a members' object, which only their hubs may track: publish it with --open"
    )]
    PrivateObject,
    #[error("this tracker has banned that torrent")]
    Banned,
    #[error("this tracker has no room for more torrents: ask its operator")]
    Full,
    /// The cause is for the operator, not for the client.
    #[error("the tracker could not store the torrent: ask its operator")]
    Storage(#[source] ServiceError),
}

/// Where the bytes of a torrent are.
#[derive(Clone)]
pub enum StoredTorrent {
    Memory(Bytes),
    File(PathBuf),
}

#[derive(Default)]
struct Torrents {
    stored: HashMap<InfoHash, StoredTorrent>,
    bytes_in_memory: usize,
}

pub struct TorrentStore {
    pub tracker: OpenTracker,
    open: bool,
    folder: Option<DataDir>,
    torrents: Mutex<Torrents>,
    /// The download counts as they are on disk, including those of torrents that this run does not
    /// list.
    saved: Mutex<Downloads>,
}

impl TorrentStore {
    /// Lists what `dir` holds in `tracker`. An `open` store also accepts torrents without an AXOID.
    pub fn open(
        tracker: OpenTracker,
        open: bool,
        dir: Option<PathBuf>,
    ) -> Result<Self, ServiceError> {
        let folder = dir.map(DataDir::open).transpose()?;
        let saved = folder.as_ref().map(DataDir::read_downloads).transpose()?.unwrap_or_default();
        let store = Self { tracker, open, folder, torrents: Mutex::default(), saved: saved.into() };
        if let Some(folder) = &store.folder {
            for hash in folder.torrents()? {
                let path = folder.path_of(&hash);
                if let Err(reason) = store.load(hash, path.clone()) {
                    tracing::warn!("{} is left out: {reason}", path.display());
                }
            }
        }
        Ok(store)
    }

    fn load(&self, hash: InfoHash, path: PathBuf) -> Result<(), Box<dyn std::error::Error>> {
        let listing = self.validate(&std::fs::read(&path)?)?;
        if listing.info_hash != hash {
            return Err(format!("its info-hash is {}", listing.info_hash).into());
        }
        lock(&self.torrents).stored.insert(hash, StoredTorrent::File(path));
        self.list(listing);
        Ok(())
    }

    /// Keeps and lists a torrent, in place of any with its info-hash. One call runs at a time.
    pub fn add(&self, bytes: &[u8]) -> Result<ListedTorrent, UploadRejection> {
        let listing = self.validate(bytes)?;
        let hash = listing.info_hash;
        let (others, mut in_memory) = self.usage_excluding(&hash);
        let stored = match &self.folder {
            _ if others >= MAX_TORRENTS => return Err(UploadRejection::Full),
            Some(folder) => {
                folder.write_torrent(&hash, bytes).map_err(UploadRejection::Storage)?;
                StoredTorrent::File(folder.path_of(&hash))
            }
            None if in_memory + bytes.len() > MAX_BYTES_IN_MEMORY => {
                return Err(UploadRejection::Full);
            }
            None => {
                in_memory += bytes.len();
                StoredTorrent::Memory(Bytes::copy_from_slice(bytes))
            }
        };
        let mut torrents = lock(&self.torrents);
        torrents.stored.insert(hash, stored);
        torrents.bytes_in_memory = in_memory;
        drop(torrents);
        self.list(listing.clone());
        Ok(listing)
    }

    /// Where a listed torrent is. This does not block.
    pub fn find(&self, hash: &InfoHash) -> Option<StoredTorrent> {
        lock(&self.torrents).stored.get(hash).cloned()
    }

    /// Writes the download counts, if there is a folder and one has changed.
    pub fn save_downloads(&self) -> Result<(), ServiceError> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let listed: Vec<_> = lock(&self.torrents).stored.keys().copied().collect();
        let mut saved = lock(&self.saved);
        let counts =
            listed.into_iter().filter_map(|h| Some((h, self.tracker.scrape(&h)?.downloads)));
        let risen: Vec<_> = counts.filter(|(hash, n)| n > saved.get(hash).unwrap_or(&0)).collect();
        if !risen.is_empty() {
            let mut downloads = saved.clone();
            downloads.extend(risen);
            folder.write_downloads(&downloads)?;
            *saved = downloads;
        }
        Ok(())
    }

    fn validate(&self, bytes: &[u8]) -> Result<ListedTorrent, UploadRejection> {
        let metainfo = TorrentFile::parse(bytes)?.metainfo;
        let info_hash = metainfo.info_hash();
        let axoid = metainfo.axoid();
        match axoid {
            Some(_) if metainfo.is_private() => Err(UploadRejection::PrivateObject),
            None if !self.open => Err(UploadRejection::NoAxoid),
            _ if self.tracker.bans().has_torrent(&info_hash) => Err(UploadRejection::Banned),
            _ => Ok(ListedTorrent {
                info_hash,
                axoid,
                name: metainfo.name().into(),
                size: metainfo.size(),
            }),
        }
    }

    /// The number of torrents but this one, and their bytes in memory.
    fn usage_excluding(&self, hash: &InfoHash) -> (usize, usize) {
        let Torrents { stored, bytes_in_memory } = &*lock(&self.torrents);
        match stored.get(hash) {
            None => (stored.len(), *bytes_in_memory),
            Some(StoredTorrent::File(_)) => (stored.len() - 1, *bytes_in_memory),
            Some(StoredTorrent::Memory(own)) => (stored.len() - 1, bytes_in_memory - own.len()),
        }
    }

    fn list(&self, listing: ListedTorrent) {
        let hash = listing.info_hash;
        self.tracker.list(listing);
        let downloads = lock(&self.saved).get(&hash).copied().unwrap_or(0);
        self.tracker.restore_downloads(hash, downloads);
    }
}
