//! Copying the files of a home, in either direction.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::walk;
use axep_core::object::{Digest, Digester};
use axep_store::{FileError, create_private};
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::home::files::{DATABASE, LOCK, STAMP_FILE};
use crate::transfers::{HardLinks, create_entries};

pub fn entries(dir: &Path) -> Result<Vec<PathBuf>, FileError> {
    let listed = fs::read_dir(dir).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    listed.map_err(FileError::on("read", dir))
}

/// Copies the top-level files of a home, except its lock and the files of a database.
pub fn copy_top(
    home: &Path,
    to: &Path,
    database: &Path,
) -> Result<BTreeMap<String, Digest>, Error> {
    let mut files = BTreeMap::new();
    for path in entries(home)? {
        let Some(name) = path.file_name().and_then(|name| name.to_str()) else { continue };
        let is_of = |database: &Path| {
            let path = path.to_string_lossy();
            let database = database.to_string_lossy();
            let rest = path.strip_prefix(&*database);
            rest.is_some_and(|r| r.is_empty() || r.starts_with('-') || r.starts_with(".schema-"))
        };
        let is_transient = [LOCK, STAMP_FILE].contains(&name) || name.starts_with(".axep-");
        if path.is_file() && !is_transient && !is_of(database) && !is_of(&home.join(DATABASE)) {
            files.insert(name.to_owned(), copy_private(&path, &to.join(name))?);
        }
    }
    Ok(files)
}

/// Copies the folders with these names, and returns the problems. Only a full disk fails the whole
/// copy.
pub fn copy_folders(names: &[&str], from: &Path, to: &Path) -> Result<Vec<String>, Error> {
    let mut problems = Vec::new();
    let mut links = HardLinks::default();
    for name in names.iter().filter(|name| from.join(name).is_dir()) {
        let source = from.join(name);
        let target = to.join(name);
        let stop = CancellationToken::new();
        // A hidden folder holds what is unfinished.
        let is_hidden = |dir: &PathBuf| {
            dir.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"."))
        };
        for dir in entries(&source)?.into_iter().filter(|dir| !is_hidden(dir)) {
            let cause = match walk(&dir, &|_| false, &stop) {
                Ok(tree) => match create_entries(&tree, &target).and_then(|()| {
                    links.copy_files(&Vec::from_iter(tree.files()), &source, &target, &stop)
                }) {
                    Ok(()) => continue,
                    Err(full) if full.is_full() => return Err(full.into()),
                    Err(error) => error.to_string(),
                },
                Err(error) => error.to_string(),
            };
            // An empty folder is no problem: the node may be removing it, or about to move a
            // download in.
            if entries(&dir).is_ok_and(|left| !left.is_empty()) {
                problems.push(cause);
            }
        }
    }
    Ok(problems)
}

pub fn copy_private(from: &Path, to: &Path) -> Result<Digest, FileError> {
    let copy = create_private(to)?;
    let digest = copy_and_hash(from, &copy)?;
    copy.sync_all().map(|()| digest).map_err(FileError::on("write", to))
}

/// Writes a file's bytes to `into`, and returns their digest.
pub fn copy_and_hash(from: &Path, mut into: impl Write) -> Result<Digest, FileError> {
    let file = File::open(from).map_err(FileError::on("read", from))?;
    let mut hash = Digester::default();
    let mut chunk = Vec::new();
    while (&file).take(1 << 20).read_to_end(&mut chunk).map_err(FileError::on("read", from))? > 0 {
        hash.update(&chunk);
        into.write_all(&chunk).map_err(FileError::on("copy", from))?;
        chunk.clear();
    }
    Ok(hash.finish())
}
