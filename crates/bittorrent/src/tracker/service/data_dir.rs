//! A tracker's folder: `torrents/INFOHASH.torrent`, `downloads.json` and `lock`.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write as _};
use std::path::{Path, PathBuf};

use axep_core::object::InfoHash;

use super::ServiceError;

const TORRENTS: &str = "torrents";
const DOWNLOADS: &str = "downloads.json";
const LOCK: &str = "lock";

/// How often each torrent was downloaded.
pub type Downloads = BTreeMap<InfoHash, u64>;

/// The info-hash in a name of the form `INFOHASH.torrent`.
pub fn named_hash(name: &str) -> Option<InfoHash> {
    name.strip_suffix(".torrent")?.parse().ok()
}

/// A folder that no other tracker can use meanwhile.
pub struct DataDir {
    dir: PathBuf,
    _lock: File,
}

impl DataDir {
    /// Makes the folder if necessary.
    pub fn open(dir: PathBuf) -> Result<Self, ServiceError> {
        let torrents = dir.join(TORRENTS);
        let path = dir.join(LOCK);
        fs::create_dir_all(&torrents).map_err(ServiceError::on("create", &torrents))?;
        let lock = File::options().create(true).truncate(false).write(true).open(&path);
        let lock = lock.map_err(ServiceError::on("create", &path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { dir, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(ServiceError::FolderInUse(dir)),
            Err(TryLockError::Error(cause)) => Err(ServiceError::File("lock", path, cause)),
        }
    }

    /// The info-hashes that files are named after.
    pub fn torrents(&self) -> Result<Vec<InfoHash>, ServiceError> {
        let dir = self.dir.join(TORRENTS);
        let entries = fs::read_dir(&dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let entries = entries.map_err(ServiceError::on("list", &dir))?;
        Ok(entries.iter().filter_map(|entry| named_hash(entry.file_name().to_str()?)).collect())
    }

    pub fn path_of(&self, hash: &InfoHash) -> PathBuf {
        self.dir.join(TORRENTS).join(format!("{hash}.torrent"))
    }

    pub fn write_torrent(&self, hash: &InfoHash, bytes: &[u8]) -> Result<(), ServiceError> {
        write(&self.path_of(hash), bytes)
    }

    pub fn read_downloads(&self) -> Result<Downloads, ServiceError> {
        let path = self.dir.join(DOWNLOADS);
        match fs::read(&path) {
            Ok(json) => serde_json::from_slice(&json).map_err(|e| ServiceError::Counts(path, e)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Downloads::new()),
            Err(cause) => Err(ServiceError::File("read", path, cause)),
        }
    }

    pub fn write_downloads(&self, downloads: &Downloads) -> Result<(), ServiceError> {
        let path = self.dir.join(DOWNLOADS);
        let json = serde_json::to_vec_pretty(downloads);
        write(&path, &json.map_err(|error| ServiceError::Counts(path.clone(), error))?)
    }
}

fn write(path: &Path, bytes: &[u8]) -> Result<(), ServiceError> {
    write_atomically(path, bytes).map_err(ServiceError::on("write", path))
}

/// Writes a temporary file next to `path`, syncs it, renames it, and syncs the folder.
fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // `create_new` gives the file the usual permissions, where `tempfile` would make it private.
    let mut file = tempfile::Builder::new()
        .prefix(".axep-")
        .suffix(".tmp")
        .make_in(folder, |path| File::create_new(path))?;
    file.as_file_mut().write_all(bytes)?;
    file.as_file().sync_all()?;
    file.into_temp_path().persist(path)?;
    // Only Unix can open a folder, and there the rename is not durable without this.
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(())
}
