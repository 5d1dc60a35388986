//! Keys and certificates on disk. A crash leaves the old file or the new one, never a partial one.

use std::fs::{self, OpenOptions};
use std::hash::{BuildHasher as _, RandomState};
use std::io::{self, Write};
use std::path::Path;

use crate::Error;

/// The authority's certificate. A home that also holds the authority's key shares this one file.
pub(crate) const AUTHORITY_FILE: &str = "authority.pem";

/// Replaces the file at `path` atomically: it writes a temporary file, syncs and renames it, and
/// syncs the folder.
///
/// On Unix a `private` file has mode 0600 from the moment it exists. Elsewhere every file takes the
/// permissions of its folder.
pub fn write_atomically(path: &Path, bytes: &[u8], private: bool) -> io::Result<()> {
    let folder = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // The cryptographic generator would take 40 ms to seed, which is most of a short command.
    let tag = RandomState::new().hash_one(path);
    let temporary = folder.join(format!(".axep-{tag:016x}.tmp"));

    let mut options = OpenOptions::new();
    options.write(true).create_new(true);
    if private {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    let mut file = options.open(&temporary)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    drop(file);
    if let Err(error) = written.and_then(|()| fs::rename(&temporary, path)) {
        // The first failure is the one worth reporting.
        let _ = fs::remove_file(&temporary);
        return Err(error);
    }
    // Only Unix lets a folder be opened, and there the rename is not durable without this.
    #[cfg(unix)]
    fs::File::open(folder)?.sync_all()?;
    Ok(())
}

/// Reads and parses a PEM file, naming it in any error.
pub(crate) fn load<T>(path: &Path, parse: fn(&str) -> Result<T, Error>) -> Result<T, Error> {
    let bytes = fs::read(path).map_err(|cause| Error::Read { path: path.to_owned(), cause })?;
    // PEM is ASCII. Dropping all other bytes makes it readable in any encoding that an editor
    // saves.
    let ascii = bytes.into_iter().filter(|byte| (1..0x80).contains(byte)).map(char::from);
    let pem = ascii.collect::<String>().replace("\r\n", "\n").replace('\r', "\n");
    parse(&pem).map_err(|error| error.in_file(path))
}

/// Writes a PEM file into `dir`, creating the folder if needed.
pub(crate) fn save(dir: &Path, name: &str, pem: &str, private: bool) -> Result<(), Error> {
    fs::create_dir_all(dir).map_err(|cause| Error::Write { path: dir.to_owned(), cause })?;
    let path = dir.join(name);
    write_atomically(&path, pem.as_bytes(), private).map_err(|cause| Error::Write { path, cause })
}
