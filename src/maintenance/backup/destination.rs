//! The folder into which a backup or a restored home is written.

use std::fs;
use std::path::{Path, PathBuf};

use axep_store::{FileError, sync_folder};

use super::copy::entries;
use crate::error::Error;
use crate::home::files::{BACKUP_MANIFEST, CERTIFICATE};

/// The folder being written, which is emptied again on drop unless it is kept. It may be a mount
/// point, so it cannot be written elsewhere and renamed.
pub struct BackupDestination {
    pub dir: PathBuf,
    is_new: bool,
    is_kept: bool,
}

impl BackupDestination {
    pub fn claim(dir: &Path, source: &Path) -> Result<Self, Error> {
        let is_new = !dir.exists();
        if !is_new && !Self::contents(dir)?.is_empty() {
            let what = if dir.join(CERTIFICATE).exists() && !dir.join(BACKUP_MANIFEST).exists() {
                "holds a node"
            } else {
                "is not empty"
            };
            let why = "nothing is written over, so name a new folder or move this one away";
            return Err(Error::conflict(format!("{} {what}: {why}", dir.display())));
        }
        let made = fs::create_dir_all(dir).and_then(|()| dir.canonicalize());
        let target =
            Self { dir: made.map_err(FileError::on("create", dir))?, is_new, is_kept: false };
        if target.dir.starts_with(source) {
            let dir = dir.display();
            let source = source.display();
            return Err(Error::usage(format!("{dir} is inside {source}: name a folder elsewhere")));
        }
        // Some file systems have no permission bits, so a failure is ignored.
        #[cfg(unix)]
        let _ = fs::set_permissions(dir, std::os::unix::fs::PermissionsExt::from_mode(0o700));
        Ok(target)
    }

    fn contents(dir: &Path) -> Result<Vec<PathBuf>, FileError> {
        Ok(entries(dir)?.into_iter().filter(|path| !path.ends_with("lost+found")).collect())
    }

    pub fn keep(mut self) -> Result<(), Error> {
        if self.is_new
            && let Some(parent) = self.dir.parent()
        {
            sync_folder(parent)?;
        }
        self.is_kept = true;
        Ok(())
    }
}

impl Drop for BackupDestination {
    fn drop(&mut self) {
        if self.is_kept {
            return;
        }
        for path in Self::contents(&self.dir).unwrap_or_default() {
            let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        }
        if self.is_new {
            let _ = fs::remove_dir(&self.dir);
        }
    }
}
