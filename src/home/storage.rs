//! Finds the folder that holds a home's content, and makes sure that it belongs to that home.
//!
//! A marker file in the storage names its owner. A file of the same name in the home names the
//! storage, so that an unmounted disk is not taken for a new one.

use std::fs;
use std::path::{Path, PathBuf};

use axep_certs::Member;
use axep_store::{FileError, Folders};

use super::config::Config;
use super::files::write_file;
use crate::error::Error;

/// The text of the marker in a member's storage.
pub fn owner(member: &Member) -> String {
    format!("{}/{}\n", member.network, member.name)
}

/// The names of all folders that a node uses in its storage.
pub fn areas() -> impl Iterator<Item = &'static str> {
    Folders::KEPT.into_iter().chain([Folders::STAGING])
}

/// The storage outside the home in `dir` that its content was last in, if any.
pub fn last_used(dir: &Path) -> Option<PathBuf> {
    fs::read_to_string(dir.join(Folders::MARKER)).ok().map(PathBuf::from)
}

/// Notes where the content of the home in `dir` is.
pub fn remember(dir: &Path, root: &Path) -> Result<(), Error> {
    let note = dir.join(Folders::MARKER);
    if root != dir {
        write_file(&note, root.to_string_lossy().as_bytes(), false)
    } else if note.exists() {
        Ok(fs::remove_file(&note).map_err(FileError::on("remove", &note))?)
    } else {
        Ok(())
    }
}

/// Creates `root` if its parent exists, and marks it. The node deletes files in its folders there, so
/// none of them may exist yet.
pub fn claim(root: &Path, marker: &str) -> Result<(), Error> {
    let mut paths = areas().map(|name| root.join(name));
    if let Some(taken) = paths.find(|area| area.symlink_metadata().is_ok()) {
        let why = "exists already: choose a new or empty folder for the storage";
        return Err(Error::conflict(format!("{} {why}", taken.display())));
    }
    if !root.is_dir() {
        let created = fs::create_dir(root).map_err(FileError::on("create", root));
        created.map_err(|error| Error::failed(format!("{error}; mount its disk first")))?;
    }
    write_file(&root.join(Folders::MARKER), marker.as_bytes(), false)
}

/// The folders of the home in `dir`. They may be away. With the storage in a bucket they are its cache,
/// which stays where the content was before.
pub fn open(dir: &Path, config: &Config, member: &Member) -> Result<Folders, Error> {
    let configured = if config.bucket.is_some() { last_used(dir) } else { config.storage.clone() };
    let configured = configured.as_deref();
    let root = configured.unwrap_or(dir);
    let last = last_used(dir).unwrap_or_else(|| dir.to_owned());
    let marker = configured.and_then(|root| fs::read_to_string(root.join(Folders::MARKER)).ok());
    let has_content = || {
        let mut areas = Folders::KEPT.iter().flat_map(|area| fs::read_dir(dir.join(area)));
        last != dir || areas.any(|mut entries| entries.next().is_some())
    };
    match marker {
        // A move there was interrupted in its last step.
        Some(marker)
            if root == last && marker != owner(member) && marker.starts_with(&owner(member)) =>
        {
            write_file(&root.join(Folders::MARKER), owner(member).as_bytes(), false)?
        }
        Some(marker) if marker != owner(member) => {
            return Err(Error::conflict(format!(
                "{} is the storage of another member, or a move there has not ended: change \
                 storage.path, or repeat `axep storage move`",
                root.display()
            )));
        }
        Some(_) => {}
        None if root == last => {}
        None if has_content() => {
            return Err(Error::conflict(format!(
                "the content is in {}, and storage.path says otherwise: run `axep storage move {}`",
                last.display(),
                root.display()
            )));
        }
        None => claim(root, &owner(member))?,
    }
    if root != last {
        remember(dir, root)?;
    }
    let folders = Folders::new(dir, &root.canonicalize().unwrap_or_else(|_| root.to_owned()));
    if folders.check_present().is_ok() {
        folders.prepare()?;
    }
    Ok(folders)
}
