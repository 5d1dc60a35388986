//! The uploaded torrents: which are taken, and where they are kept. All of it may block.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Mutex;

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use bytes::Bytes;

use super::ServiceError;
use super::data_dir::{Downloads, Folder};
use crate::swarm::{MetainfoError, TorrentFile};
use crate::tracker::{Listing, OpenTracker};

/// Torrents in the catalogue: some 50 MiB of memory, and a start within seconds.
const MAX_TORRENTS: usize = 100_000;

/// Bytes of all torrents together, if there is no folder for them.
const MAX_BYTES_IN_MEMORY: usize = 256 << 20;

/// Why a torrent is not taken.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("that is not a usable .torrent file: {0}")]
    Unreadable(#[from] MetainfoError),
    #[error(
        "this tracker takes AXMEDIS objects only, and the torrent has no AXOID: make it with `axep publish --open` or `axep torrent create --axoid new`, or run the tracker with --open"
    )]
    NoAxoid,
    #[error(
        "the torrent is a members' object, which only their hubs may track: publish it with --open"
    )]
    MembersOnly,
    #[error("this tracker has banned that torrent")]
    Banned,
    #[error("this tracker has no room for more torrents: ask its operator")]
    Full,
    /// The cause is for the operator, not for the caller.
    #[error("the tracker could not store the torrent: ask its operator")]
    Storage(#[source] ServiceError),
}

/// Where the bytes of a torrent are.
#[derive(Clone)]
pub enum Kept {
    Memory(Bytes),
    File(PathBuf),
}

#[derive(Default)]
struct Torrents {
    kept: HashMap<InfoHash, Kept>,
    bytes_in_memory: usize,
}

pub struct Archive {
    pub tracker: OpenTracker,
    open: bool,
    folder: Option<Folder>,
    torrents: Mutex<Torrents>,
    /// As they are on disk. They include those of torrents that this run does not list.
    saved: Mutex<Downloads>,
}

impl Archive {
    /// Lists what `dir` holds in `tracker`. An `open` archive also takes torrents without an AXOID.
    pub fn open(
        tracker: OpenTracker,
        open: bool,
        dir: Option<PathBuf>,
    ) -> Result<Self, ServiceError> {
        let folder = dir.map(Folder::open).transpose()?;
        let saved = folder.as_ref().map(Folder::read_downloads).transpose()?.unwrap_or_default();
        let archive =
            Self { tracker, open, folder, torrents: Mutex::default(), saved: saved.into() };
        if let Some(folder) = &archive.folder {
            for hash in folder.torrents()? {
                let path = folder.path_of(&hash);
                if let Err(why) = archive.load(hash, path.clone()) {
                    tracing::warn!("{} is left out: {why}", path.display());
                }
            }
        }
        Ok(archive)
    }

    fn load(&self, hash: InfoHash, path: PathBuf) -> Result<(), Box<dyn std::error::Error>> {
        let listing = self.judge(&std::fs::read(&path)?)?;
        if listing.info_hash != hash {
            return Err(format!("its info-hash is {}", listing.info_hash).into());
        }
        lock(&self.torrents).kept.insert(hash, Kept::File(path));
        self.list(listing);
        Ok(())
    }

    /// Keeps and lists a torrent, in place of any with its info-hash. One call runs at a time.
    pub fn add(&self, bytes: &[u8]) -> Result<Listing, Rejection> {
        let listing = self.judge(bytes)?;
        let hash = listing.info_hash;
        let (others, mut in_memory) = self.use_by_others(&hash);
        let kept = match &self.folder {
            _ if others >= MAX_TORRENTS => return Err(Rejection::Full),
            Some(folder) => {
                folder.write_torrent(&hash, bytes).map_err(Rejection::Storage)?;
                Kept::File(folder.path_of(&hash))
            }
            None if in_memory + bytes.len() > MAX_BYTES_IN_MEMORY => return Err(Rejection::Full),
            None => {
                in_memory += bytes.len();
                Kept::Memory(Bytes::copy_from_slice(bytes))
            }
        };
        let mut torrents = lock(&self.torrents);
        torrents.kept.insert(hash, kept);
        torrents.bytes_in_memory = in_memory;
        drop(torrents);
        self.list(listing.clone());
        Ok(listing)
    }

    /// Where a listed torrent is. This does not block.
    pub fn find(&self, hash: &InfoHash) -> Option<Kept> {
        lock(&self.torrents).kept.get(hash).cloned()
    }

    /// Writes the download counts, if there is a folder and one has changed.
    pub fn save_downloads(&self) -> Result<(), ServiceError> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let listed: Vec<_> = lock(&self.torrents).kept.keys().copied().collect();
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

    fn judge(&self, bytes: &[u8]) -> Result<Listing, Rejection> {
        let metainfo = TorrentFile::parse(bytes)?.metainfo;
        let (info_hash, axoid) = (metainfo.info_hash(), metainfo.axoid());
        match axoid {
            Some(_) if metainfo.is_private() => Err(Rejection::MembersOnly),
            None if !self.open => Err(Rejection::NoAxoid),
            _ if self.tracker.bans().has_torrent(&info_hash) => Err(Rejection::Banned),
            _ => Ok(Listing {
                info_hash,
                axoid,
                name: metainfo.name().into(),
                size: metainfo.size(),
            }),
        }
    }

    /// The number of torrents but this one, and their bytes in memory.
    fn use_by_others(&self, hash: &InfoHash) -> (usize, usize) {
        let Torrents { kept, bytes_in_memory } = &*lock(&self.torrents);
        match kept.get(hash) {
            None => (kept.len(), *bytes_in_memory),
            Some(Kept::File(_)) => (kept.len() - 1, *bytes_in_memory),
            Some(Kept::Memory(own)) => (kept.len() - 1, bytes_in_memory - own.len()),
        }
    }

    fn list(&self, listing: Listing) {
        let hash = listing.info_hash;
        self.tracker.list(listing);
        let downloads = lock(&self.saved).get(&hash).copied().unwrap_or(0);
        self.tracker.restore_downloads(hash, downloads);
    }
}
