//! Tells the folder of `--out` from the bare mount point of its disk.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// What there was of a destination when a download was requested.
#[derive(Clone, Serialize, Deserialize)]
pub struct Anchor {
    /// The destination, or the nearest folder above it that existed.
    folder: PathBuf,
    /// Where that folder's file system was mounted, unless it was the root.
    mount: Option<PathBuf>,
}

impl Anchor {
    /// Blocks.
    pub fn of(out: &Path) -> Option<Self> {
        let folder = out.ancestors().find(|folder| folder.is_dir())?.to_owned();
        let real = folder.canonicalize().ok()?;
        let mount = real.ancestors().find(|path| is_mount_point(path)).map(Path::to_owned);
        Some(Self { folder, mount })
    }

    /// Fails with advice if the destination's disk seems to be away. Blocks.
    pub fn check(&self) -> Result<(), String> {
        let cause = match &self.mount {
            Some(mount) if !is_mount_point(mount) => {
                format!("nothing is mounted at {}", mount.display())
            }
            _ if !self.folder.is_dir() => format!("{} is missing", self.folder.display()),
            _ => return Ok(()),
        };
        Err(format!("the destination is away ({cause}): bring it back, or cancel the transfer"))
    }
}

/// On Windows a drive that is away has no folder at all, so this is not needed there.
fn is_mount_point(path: &Path) -> bool {
    #[cfg(unix)]
    if let Some(parent) = path.parent() {
        let device =
            |path: &Path| path.metadata().map(|it| std::os::unix::fs::MetadataExt::dev(&it));
        return device(path).is_ok_and(|own| device(parent).is_ok_and(|above| own != above));
    }
    false
}
