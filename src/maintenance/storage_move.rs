//! Moving a stopped home's content to another folder, or into or out of a bucket.
//!
//! Everything is copied and compared before `config.toml` names the new place, and only then are the
//! originals removed. A move that was interrupted before that continues where it had stopped.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::swarm::FileAttributes;
use axep_certs::{Identity, Member};
use axep_core::tasks::blocking;
use axep_store::{BucketUrl, FileError, Folders, same_bytes, sync_folder};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use walkdir::WalkDir;

use crate::error::Error;
use crate::home::files::{CONFIG, lock_home, require_home, write_file};
use crate::home::{Home, Setting, config_file, storage};
use crate::transfers::HardLinks;

/// A completed move of the content.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MovedStorage {
    /// The folder or the prefix that held it.
    pub from: PathBuf,
    /// The one that does now.
    pub to: PathBuf,
    /// The number of files.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
}

/// Is told how many bytes have been moved.
pub(super) type Progress = Arc<dyn Fn(u64) + Send + Sync>;

impl Home {
    /// Moves the content of the stopped home in `dir` to `to`, and sets `storage.path`. That is a folder,
    /// which may be the home itself, or an `s3://` URL. `progress` is told how many bytes have been moved.
    ///
    /// The objects in a bucket that the content leaves are not deleted.
    pub async fn move_storage(
        dir: &Path,
        to: &Path,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<MovedStorage, Error> {
        require_home(dir)?;
        let _lock = lock_home(dir)?;
        let dir = dir.canonicalize().map_err(FileError::on("read", dir))?;
        let config = config_file::load(&dir.join(CONFIG), &[])?;
        let member = Identity::load(&dir)?.member().clone();
        let step = StorageMove { dir, member, progress: Arc::new(progress) };
        match (config.bucket.clone(), BucketUrl::of(to)?) {
            (None, None) => step.move_folders(to, true).await,
            (Some(from), Some(to)) if from != to => Err(Error::usage(format!(
                "the content is in {from}: copy that prefix with your store's tools and set storage.path, or move to a folder first"
            ))),
            (_, Some(url)) => step.move_into_bucket(&config, url).await,
            (Some(url), None) => step.move_out_of_bucket(&config, url, to).await,
        }
    }
}

/// The home whose content is moved.
#[derive(Clone)]
pub(super) struct StorageMove {
    pub dir: PathBuf,
    pub member: Member,
    pub progress: Progress,
}

impl StorageMove {
    /// The folder that holds the content, or the cache of a bucket.
    pub fn root(&self) -> PathBuf {
        storage::last_used(&self.dir).unwrap_or_else(|| self.dir.clone())
    }

    pub fn set_path(&self, place: &Path) -> Result<(), Error> {
        let value = if place == self.dir { "".into() } else { place.to_string_lossy() };
        let path = self.dir.join(CONFIG);
        let setting = [Setting::new("storage.path", value)?];
        config_file::save(&path, &config_file::compose(&path, self.member.role, &[], &setting)?)
    }

    pub async fn move_folders(&self, to: &Path, sets_path: bool) -> Result<MovedStorage, Error> {
        let step = self.clone();
        let to = to.to_owned();
        blocking(move || step.copy_and_clear(&to, sets_path)).await
    }

    fn copy_and_clear(&self, to: &Path, sets_path: bool) -> Result<MovedStorage, Error> {
        let Self { dir, member, progress } = self.clone();
        let from = self.root();
        Folders::new(&dir, &from).check_present().map_err(Error::failed)?;
        let to = real_path(to)?;
        let real_from = real_path(&from)?;
        let is_nested = |inner: &Path, outer: &Path| {
            storage::areas().any(|area| inner.starts_with(outer.join(area)))
        };
        if to == real_from {
            return Err(Error::usage(format!("the content is in {} already", to.display())));
        } else if is_nested(&to, &real_from) || is_nested(&real_from, &to) || is_nested(&dir, &to) {
            return Err(Error::usage(format!(
                "{} overlaps the content's folders: choose another",
                to.display()
            )));
        }

        let owner = storage::owner(&member);
        let moving = format!("{owner}moving\n");
        let marker = to.join(Folders::MARKER);
        if to != dir && fs::read_to_string(&marker).ok().as_ref() != Some(&moving) {
            storage::claim(&to, &moving)?;
        }
        let mut moved = MovedStorage { from, to, files: 0, bytes: 0 };
        let mut links = HardLinks::default();
        for area in Folders::KEPT {
            moved.copy_area(area, &mut links, &progress)?;
        }
        let MovedStorage { from, to, .. } = &moved;
        sync_folder(to)?;
        // Until the home has noted the new place, the node refuses to start, and the move can be repeated.
        // After that, the node corrects the marker itself.
        if sets_path {
            self.set_path(to)?;
        }
        storage::remember(&dir, to)?;
        if *to != dir {
            write_file(&marker, owner.as_bytes(), false)?;
        }
        for area in storage::areas() {
            clear(&from.join(area))?;
        }
        if *from != dir {
            let marker = from.join(Folders::MARKER);
            fs::remove_file(&marker).map_err(FileError::on("remove", &marker))?;
        }
        Ok(moved)
    }
}

/// The canonical form of a path whose last name need not exist.
pub(super) fn real_path(path: &Path) -> Result<PathBuf, Error> {
    let real = path.canonicalize().or_else(|error| match path.parent().zip(path.file_name()) {
        Some((parent, name)) => parent.canonicalize().map(|parent| parent.join(name)),
        None => Err(error),
    });
    real.map_err(|error| {
        Error::failed(format!("{}; mount its disk first", FileError::on("use", path)(error)))
    })
}

/// Removes a folder. One that is a link or a mount point stays, but is emptied.
fn clear(area: &Path) -> Result<(), FileError> {
    for path in fs::read_dir(area).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if path.is_dir() {
            Folders::remove(&path)?;
        } else {
            fs::remove_file(&path).map_err(FileError::on("remove", &path))?;
        }
    }
    let _ = fs::remove_dir(area);
    Ok(())
}

impl MovedStorage {
    /// Copies one of the storage's folders, a swarm at a time.
    fn copy_area(
        &mut self,
        area: &str,
        links: &mut HardLinks,
        progress: &Progress,
    ) -> Result<(), Error> {
        let source = self.from.join(area);
        if !source.is_dir() {
            return Ok(());
        }
        let target = self.to.join(area);
        fs::create_dir_all(&target).map_err(FileError::on("create", &target))?;
        for entry in fs::read_dir(&source).map_err(FileError::on("read", &source))? {
            self.copy_tree(&entry.map_err(FileError::on("read", &source))?.path(), links)?;
            progress(self.bytes);
        }
        Ok(sync_folder(&target)?)
    }

    fn copy_tree(&mut self, top: &Path, links: &mut HardLinks) -> Result<(), Error> {
        let mut folders = Vec::new();
        let mut to_copy = Vec::new();
        for entry in WalkDir::new(top).follow_root_links(false) {
            let entry = entry.map_err(Error::failed)?;
            let source = entry.path();
            let relative = source.strip_prefix(&self.from).map_err(Error::failed)?;
            let target = self.to.join(relative);
            let found = source.symlink_metadata().map_err(FileError::on("read", source))?;
            if found.is_dir() {
                fs::create_dir_all(&target).map_err(FileError::on("create", &target))?;
                folders.push(target);
            } else if found.is_file() {
                self.files += 1;
                self.bytes += found.len();
                let has_time = target
                    .metadata()
                    .is_ok_and(|it| FileAttributes::of(&it) == FileAttributes::of(&found));
                if !(has_time && same_bytes(source, &target)?) {
                    let _ = fs::remove_file(&target);
                    // On the same file system, a second name costs neither time nor space.
                    if fs::hard_link(source, &target).is_err() {
                        to_copy.push(relative.to_owned());
                    }
                }
            } else if let Ok(link) = fs::read_link(source) {
                // A link is also in its torrent, from which `--out` makes it.
                #[cfg(unix)]
                let _ = std::os::unix::fs::symlink(link, &target);
                #[cfg(windows)]
                let _ = std::os::windows::fs::symlink_file(link, &target);
            }
        }
        let files = Vec::from_iter(to_copy.iter().map(PathBuf::as_path));
        links.copy_files(&files, &self.from, &self.to, &CancellationToken::new())?;
        for file in files {
            let copy = self.to.join(file);
            if !same_bytes(&self.from.join(file), &copy)? {
                return Err(Error::failed(format!(
                    "{} differs from its original: check that disk",
                    copy.display()
                )));
            }
        }
        Ok(folders.iter().try_for_each(|folder| sync_folder(folder))?)
    }
}
