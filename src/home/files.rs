//! The names of the files in a home, and reading, writing and locking them.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

use axep_certs::write_atomically;
use axep_store::FileError;

use crate::error::Error;

pub const CONFIG: &str = "config.toml";
pub const CERTIFICATE: &str = "certificate.pem";
/// Only a backup has this file, which tells it from a home.
pub const BACKUP_MANIFEST: &str = "backup.json";
pub const LOCK: &str = "lock";
pub const TOKEN: &str = "api.token";
/// Where the node listens or last listened, by config key.
pub const ADDRESSES: &str = "addresses.json";
/// The database unless `database` names another.
pub const DATABASE: &str = "axep.db";
pub const STAMP_FILE: &str = "database.json";
pub const INDEXES: &str = "index";
/// Where hubs have moved to, and on a hub where its members are.
pub const ADDRESS_BOOK: &str = "address-book.json";
/// Each catalogue's `import --map`.
#[cfg(feature = "full")]
pub const IMPORT_MAPS: &str = "import-maps.json";
/// The folder for pruned entries unless `keep.archive` names another.
pub const ARCHIVE: &str = "archive";

/// A client that checks whether the node runs holds the lock for an instant. This timeout is longer
/// than that.
const LOCK_TIMEOUT: Duration = Duration::from_millis(300);

/// Fails unless `dir` is a home, and not a backup of one.
pub fn require_home(dir: &Path) -> Result<(), Error> {
    if dir.join(BACKUP_MANIFEST).exists() {
        let dir = dir.display();
        let why = "make a home of it with `axep --home NEW restore`";
        return Err(Error::conflict(format!("{dir} is a backup: {why}")));
    }
    match fs::metadata(dir.join(CERTIFICATE)) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(FileError::on("read", dir)(error).into())
        }
        Err(_) => Err(Error::not_found(format!(
            "there is no node in {}: make one with `axep init` or `axep join`, or name another with --home",
            dir.display()
        ))),
    }
}

/// Where the node in `dir` listens or last listened, by config key.
pub fn addresses(dir: &Path) -> BTreeMap<String, SocketAddr> {
    let text = fs::read(dir.join(ADDRESSES)).unwrap_or_default();
    serde_json::from_slice(&text).unwrap_or_default()
}

/// Reads a small text file in whichever encoding an editor has saved it.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let bytes = std::fs::read(path).map_err(FileError::on("read", path))?;
    axep_core::text::decode(&bytes)
        .map_err(|why| Error::failed(format!("{}, {why}", path.display())))
}

/// Replaces a file atomically. Only its owner can read a `private` one.
pub fn write_file(path: &Path, bytes: &[u8], private: bool) -> Result<(), Error> {
    Ok(write_atomically(path, bytes, private).map_err(FileError::on("write", path))?)
}

/// Locks a home against other processes, until the returned file is dropped.
pub fn lock_home(dir: &Path) -> Result<File, Error> {
    let path = dir.join(LOCK);
    let file = File::options().create(true).truncate(false).write(true).open(&path);
    let file = file.map_err(FileError::on("create", &path))?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => {
                return Err(FileError::on("lock", &path)(error).into());
            }
            Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_TIMEOUT => {
                let why = "stop it first, or name another home with --home";
                return Err(Error::conflict(format!(
                    "a node is running in {} already: {why}",
                    dir.display()
                )));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_TIMEOUT / 10),
        }
    }
}
