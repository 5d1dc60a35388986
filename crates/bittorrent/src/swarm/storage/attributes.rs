//! Reads and sets attributes on disk, as far as the system has them. Everything here blocks.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use crate::swarm::metainfo::attributes::{Attributes, FileAttributes, Symlink};

impl FileAttributes {
    /// Those that a file has on disk.
    pub fn of(metadata: &fs::Metadata) -> Self {
        let nanos = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        let since = metadata.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH);
        let modified = since.map_or_else(|before| -nanos(before.duration()), nanos);
        #[cfg(unix)]
        let is_executable = std::os::unix::fs::MetadataExt::mode(metadata) & 0o100 != 0;
        #[cfg(not(unix))]
        let is_executable = false;
        Self { modified, is_executable }
    }

    /// Gives them to a file that is open for writing. Whoever may read an executable may run it.
    pub fn apply(self, file: &File) -> io::Result<()> {
        let span = Duration::from_nanos(self.modified.unsigned_abs());
        file.set_modified(if self.modified < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span })?;
        #[cfg(unix)]
        {
            use std::os::unix::fs::PermissionsExt;
            let mode = file.metadata()?.permissions().mode();
            if self.is_executable != (mode & 0o100 != 0) {
                let execute = if self.is_executable { (mode & 0o444) >> 2 } else { 0 };
                file.set_permissions(fs::Permissions::from_mode(mode & !0o111 | execute))?;
            }
        }
        Ok(())
    }
}

impl Attributes {
    /// Creates the empty folders and the links in `dir`, and returns those that it could not. It
    /// replaces nothing, and never writes through a link.
    pub fn create_entries(&self, dir: &Path) -> Vec<(PathBuf, io::Error)> {
        let folders = self.empty_folders.iter().map(|path| (path, create_folders(dir, path)));
        let links = self.links.iter().map(|link| (&link.path, link.create(dir)));
        let failure = |(path, created): (&PathBuf, io::Result<()>)| {
            created.err().map(|error| (dir.join(path), error))
        };
        folders.chain(links).filter_map(failure).collect()
    }
}

impl Symlink {
    /// Whether `dir` has this link.
    pub fn exists_in(&self, dir: &Path) -> bool {
        fs::read_link(dir.join(&self.path)).is_ok_and(|target| target == self.target)
    }

    fn create(&self, dir: &Path) -> io::Result<()> {
        let folder = self.path.parent().unwrap_or(Path::new(""));
        create_folders(dir, folder)?;
        if self.exists_in(dir) {
            return Ok(());
        }
        let path = dir.join(&self.path);
        #[cfg(unix)]
        return std::os::unix::fs::symlink(&self.target, path);
        #[cfg(windows)]
        if dir.join(folder).join(&self.target).is_dir() {
            std::os::windows::fs::symlink_dir(&self.target, path)
        } else {
            std::os::windows::fs::symlink_file(&self.target, path)
        }
    }
}

/// Creates `dir/path` one level at a time. Where case is ignored, a level may turn out to be a link.
fn create_folders(dir: &Path, path: &Path) -> io::Result<()> {
    let mut folder = dir.to_owned();
    for name in path {
        folder.push(name);
        if !fs::symlink_metadata(&folder).is_ok_and(|found| found.is_dir()) {
            fs::create_dir(&folder)?;
        }
    }
    Ok(())
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_created_through_a_link_that_is_there_already() {
        let dir = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("top")).unwrap();
        std::os::unix::fs::symlink(outside.path(), dir.path().join("top/sub")).unwrap();
        let attributes = Attributes {
            empty_folders: vec!["top/sub/empty".into(), "top/fine".into()],
            links: vec![Symlink { path: "top/sub/link".into(), target: "..".into() }],
            ..Attributes::default()
        };
        assert_eq!(attributes.create_entries(dir.path()).len(), 2);
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
        assert!(dir.path().join("top/fine").is_dir());
    }
}
