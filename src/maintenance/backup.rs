//! Copying a home into a backup, whether or not its node runs, and making a home of one again.
//!
//! A backup has the layout of a home. Its label is filled in last, and so is a restored home's
//! certificate, so that half of either is never taken for the whole.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::{fs, io};

use axep_bittorrent::swarm::list_files;
use axep_certs::{Identity, Member};
use axep_core::object::{Digest, Digester, time_text, unix_time};
use axep_core::tasks::blocking;
use axep_store::{
    Custody, DatabaseLocation, FileError, HeldContent, Owner, Reading, Store, StoreError,
    copy_files, create_private, sync_folder,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::{
    CERTIFICATE, CONFIG, DATABASE, INDEXES, LABEL, LOCK, NOTE, require, write_file,
};
use crate::home::{Home, Setting, config_file, database, read_text};
use crate::transfers::inspect;

/// Raise this when an earlier release would restore a backup wrongly.
const FORMAT: u32 = 1;
const CONTENT: [&str; 2] = ["published", "inbox"];

/// A backup that has been made or restored.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Backup {
    /// The member that it is of.
    pub name: String,
    /// That member's network.
    pub network: String,
    /// When it was made, in RFC 3339.
    pub created: String,
    /// The folder that was written.
    pub path: PathBuf,
    /// Files and folders, one to a version, that are there and match their hashes.
    pub contents: u64,
    /// Their size.
    pub bytes: u64,
    /// Those that were not to be copied.
    pub left_out: u64,
    /// What is wrong with each of the rest.
    pub problems: Vec<String>,
}

/// What `backup.json` holds.
#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    release: String,
    created: String,
    with_content: bool,
    /// The SHA-256 of each file at the top.
    files: BTreeMap<String, Digest>,
}

impl Backup {
    fn new(Member { name, network, .. }: &Member, label: &Label, path: &Path) -> Self {
        let (name, network, created) = (name.clone(), network.clone(), label.created.clone());
        let (path, problems) = (path.to_owned(), Vec::new());
        Self { name, network, created, path, contents: 0, bytes: 0, left_out: 0, problems }
    }

    /// Hashes content below [`Backup::path`], and gives its stamps or what is wrong.
    async fn check(&mut self, held: &HeldContent) -> Result<bytes::Bytes, String> {
        let (files, dir) = (held.clone(), self.path.join(&held.dir));
        let (size, stamps) =
            blocking(move || inspect(&files, &dir, &CancellationToken::new())).await?;
        self.contents += 1;
        self.bytes += size;
        Ok(stamps)
    }
}

impl Home {
    /// Copies the home in `dir` as of one moment into the new or empty folder `to`: its keys, its
    /// configuration, its database and, if `with_content`, its snapshots and its inbox.
    pub async fn backup(
        dir: &Path,
        overrides: &[Setting],
        to: &Path,
        with_content: bool,
    ) -> Result<Backup, Error> {
        require(dir)?;
        let dir = dir.canonicalize().map_err(FileError::on("read", dir))?;
        let configured = config_file::load(&dir.join(CONFIG), overrides)?.database;
        let (database, owner) = (configured.within(&dir), database::owner(&dir)?);
        // A backup of the wrong database would be found out when it is needed.
        database::check(&dir, &configured).await?;
        let target = Target::claim(to, &dir)?;
        let (to, copy) = (target.dir.clone(), target.dir.join(DATABASE));
        create_private(&to.join(LABEL))?;
        let created = time_text(unix_time());
        let has_run = database.path().is_some_and(Path::exists)
            || [INDEXES, NOTE].iter().any(|sign| dir.join(sign).exists());
        let mut held = Vec::new();
        if has_run {
            let copied = copy_database(&database, &owner, &copy).await;
            held = copied.map_err(database::of(&database))?;
        }

        let live = database.path().map_or_else(|| dir.join(DATABASE), Path::to_owned);
        let (from, place) = (dir.clone(), to.clone());
        let (files, mut failures) = blocking(move || {
            let mut files = copy_top(&from, &place, &live)?;
            if has_run {
                files.insert(DATABASE.to_owned(), pour(&copy, io::sink())?);
            }
            let failures = if with_content { copy_content(&from, &place)? } else { Vec::new() };
            Ok::<_, Error>((files, failures))
        })
        .await?;
        let release = env!("CARGO_PKG_VERSION").to_owned();
        let label = Label { format: FORMAT, release, created, with_content, files };
        let mut backup = Backup::new(Identity::load(&to)?.member(), &label, &to);
        let mut damaged = Vec::new();
        for held in held {
            if !(with_content && is_in_home(&held)) {
                backup.left_out += 1;
            } else if let Err(cause) = backup.check(&held).await {
                damaged.push((held, cause));
            }
        }
        if !damaged.is_empty() {
            // What the node has let go of meanwhile is not missed.
            let live = Reading::open(&database, &owner).await.map_err(database::of(&database))?;
            let still: HashSet<_> = live.contents().await?.iter().map(|h| h.info_hash).collect();
            live.close().await;
            damaged.retain(|(held, _)| still.contains(&held.info_hash));
        }
        backup.problems.extend(damaged.into_iter().map(|(_, cause)| cause));
        backup.problems.append(&mut failures);
        write_file(
            &to.join(LABEL),
            &serde_json::to_vec_pretty(&label).map_err(Error::failed)?,
            true,
        )?;
        target.keep().map(|()| backup)
    }

    /// Makes a home in the new or empty folder `dir` from the backup in `from`. Its node asks the
    /// hubs what it has published since, before it publishes anything.
    pub async fn restore(from: &Path, dir: &Path) -> Result<Backup, Error> {
        let label = read_label(from)?;
        let from = from.canonicalize().map_err(FileError::on("read", from))?;
        let target = Target::claim(dir, &from)?;
        let (source, dir) = (from.clone(), target.dir.clone());
        let (label, problems) = blocking(move || {
            for (name, digest) in &label.files {
                let file = source.join(name);
                let found = match name.as_str() {
                    CERTIFICATE => pour(&file, io::sink())?,
                    _ => copy_private(&file, &dir.join(name))?,
                };
                if found != *digest {
                    let why = "is not what was backed up: use another backup";
                    return Err(Error::failed(format!("{} {why}", file.display())));
                }
            }
            keep_database_in_home(&dir)?;
            copy_content(&source, &dir).map(|problems| (label, problems))
        })
        .await?;

        let (dir, identity) = (&target.dir, Identity::load(&from)?);
        let mut backup = Backup { problems, ..Backup::new(identity.member(), &label, dir) };
        let in_backup = |error| Error::failed(format!("{}: {error}", from.display()));
        let store = Store::open(&dir.join(DATABASE)).await.map_err(in_backup)?;
        let taken = take_stock(&store, &label, &mut backup).await;
        store.close().await;
        taken?;
        write_file(&dir.join(CERTIFICATE), identity.certificate().to_pem().as_bytes(), false)?;
        target.keep().map(|()| backup)
    }
}

/// Gives the content that the copy says is held.
async fn copy_database(
    database: &DatabaseLocation,
    owner: &Owner,
    copy: &Path,
) -> Result<Vec<HeldContent>, StoreError> {
    let live = Reading::open(database, owner).await?;
    let copied = live.copy_to(copy).await;
    live.close().await;
    copied?;
    let copy = Reading::at_rest(copy).await?;
    let held = copy.contents().await;
    copy.close().await;
    held
}

/// Has a restored database say which content is there, and which is not.
async fn take_stock(store: &Store, label: &Label, backup: &mut Backup) -> Result<(), StoreError> {
    store.note_restored().await?;
    for hash in store.owed(&backup.name).await? {
        let Some((held, custody)) = store.custody(&hash).await? else { continue };
        let checked = backup.check(&held).await;
        match &checked {
            Err(_) if !label.with_content || !is_in_home(&held) => backup.left_out += 1,
            Err(cause) => backup.problems.push(cause.clone()),
            Ok(_) => {}
        }
        let found = match (checked, custody) {
            (Ok(stamps), Custody::Idle) => (HeldContent { stamps, ..held }, custody),
            (Ok(stamps), _) => (HeldContent { stamps, ..held }, Custody::Seeded),
            (Err(_), Custody::Idle) => {
                store.release_content(&hash, true).await?;
                continue;
            }
            (Err(_), _) => (held, Custody::Lost),
        };
        store.set_custody(found).await?;
    }
    Ok(())
}

/// Whether it is a snapshot or a download, and not published in place.
fn is_in_home(held: &HeldContent) -> bool {
    let place = |folder| Path::new(folder).join(held.info_hash.to_string());
    CONTENT.into_iter().any(|folder| place(folder) == Path::new(&held.dir))
}

fn read_label(backup: &Path) -> Result<Label, Error> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let (path, shown) = (backup.join(LABEL), backup.display());
    if !path.is_file() {
        let why = "name a folder that `axep backup` has made";
        return Err(Error::not_found(format!("there is no backup in {shown}: {why}")));
    }
    let text = read_text(&path)?;
    if serde_json::from_str(&text).is_ok_and(|head: Head| head.format > FORMAT) {
        let why = "was made by a newer release of axep: restore it with that";
        return Err(Error::failed(format!("the backup in {shown} {why}")));
    }
    let is_plain = |name: &String| Path::new(name).file_name() == Some(name.as_ref());
    let label = serde_json::from_str::<Label>(&text).ok();
    label.filter(|label| label.files.keys().all(is_plain)).ok_or_else(|| {
        Error::failed(format!("the backup in {shown} is unfinished or damaged: use another"))
    })
}

/// Takes `database` out of the configuration, so that no database elsewhere is used or replaced.
fn keep_database_in_home(dir: &Path) -> Result<(), Error> {
    let path = dir.join(CONFIG);
    if config_file::load(&path, &[])?.database == Config::default().database {
        return Ok(());
    }
    let text = read_text(&path)?;
    let mut config: toml_edit::DocumentMut = text.parse().map_err(Error::failed)?;
    config.remove("database");
    write_file(&path, config.to_string().as_bytes(), true)
}

fn entries(dir: &Path) -> Result<Vec<PathBuf>, FileError> {
    let listed = fs::read_dir(dir).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    listed.map_err(FileError::on("read", dir))
}

/// Copies the files at the top of a home, but for its lock and all that is of a database.
fn copy_top(home: &Path, to: &Path, database: &Path) -> Result<BTreeMap<String, Digest>, Error> {
    let mut files = BTreeMap::new();
    for path in entries(home)? {
        let Some(name) = path.file_name().and_then(|name| name.to_str()) else { continue };
        let is_of = |database: &Path| {
            let (path, database) = (path.to_string_lossy(), database.to_string_lossy());
            let rest = path.strip_prefix(&*database);
            rest.is_some_and(|r| r.is_empty() || r.starts_with('-') || r.starts_with(".schema-"))
        };
        let is_passing = [LOCK, NOTE].contains(&name) || name.starts_with(".axep-");
        if path.is_file() && !is_passing && !is_of(database) && !is_of(&home.join(DATABASE)) {
            files.insert(name.to_owned(), copy_private(&path, &to.join(name))?);
        }
    }
    Ok(files)
}

/// Copies the snapshots and the inbox, and says which cannot be. Only a full disk fails it all.
fn copy_content(from: &Path, to: &Path) -> Result<Vec<String>, Error> {
    let mut problems = Vec::new();
    for name in CONTENT.into_iter().filter(|name| from.join(name).is_dir()) {
        let (source, target) = (from.join(name), to.join(name));
        for dir in entries(&source)? {
            let cause = match list_files(&dir) {
                Ok(files) => {
                    match copy_files(&files, &source, &target, &CancellationToken::new()) {
                        Ok(()) => continue,
                        Err(full) if full.is_full() => return Err(full.into()),
                        Err(error) => error.to_string(),
                    }
                }
                Err(error) => error.to_string(),
            };
            // The node may be removing it, or about to move a download in.
            if entries(&dir).is_ok_and(|left| !left.is_empty()) {
                problems.push(cause);
            }
        }
    }
    Ok(problems)
}

fn copy_private(from: &Path, to: &Path) -> Result<Digest, FileError> {
    let copy = create_private(to)?;
    let digest = pour(from, &copy)?;
    copy.sync_all().map(|()| digest).map_err(FileError::on("write", to))
}

/// Writes a file's bytes to `into`, and gives their digest.
fn pour(from: &Path, mut into: impl Write) -> Result<Digest, FileError> {
    let file = File::open(from).map_err(FileError::on("read", from))?;
    let (mut hash, mut chunk) = (Digester::default(), Vec::new());
    while (&file).take(1 << 20).read_to_end(&mut chunk).map_err(FileError::on("read", from))? > 0 {
        hash.add(&chunk);
        into.write_all(&chunk).map_err(FileError::on("copy", from))?;
        chunk.clear();
    }
    Ok(hash.finish())
}

/// A folder that was empty, and is again unless it is kept. It may be a mount point, and so cannot
/// be written elsewhere and renamed.
struct Target {
    dir: PathBuf,
    is_new: bool,
    is_kept: bool,
}

impl Target {
    fn claim(dir: &Path, source: &Path) -> Result<Self, Error> {
        let is_new = !dir.exists();
        if !is_new && !Self::contents(dir)?.is_empty() {
            let what = match dir.join(CERTIFICATE).exists() && !dir.join(LABEL).exists() {
                true => "holds a node",
                false => "is not empty",
            };
            let why = "nothing is written over, so name a new folder or move this one away";
            return Err(Error::conflict(format!("{} {what}: {why}", dir.display())));
        }
        let made = fs::create_dir_all(dir).and_then(|()| dir.canonicalize());
        let target =
            Self { dir: made.map_err(FileError::on("create", dir))?, is_new, is_kept: false };
        if target.dir.starts_with(source) {
            let (dir, source) = (dir.display(), source.display());
            return Err(Error::usage(format!("{dir} is inside {source}: name a folder elsewhere")));
        }
        // Some file systems have no modes.
        #[cfg(unix)]
        let _ = fs::set_permissions(dir, std::os::unix::fs::PermissionsExt::from_mode(0o700));
        Ok(target)
    }

    fn contents(dir: &Path) -> Result<Vec<PathBuf>, FileError> {
        Ok(entries(dir)?.into_iter().filter(|path| !path.ends_with("lost+found")).collect())
    }

    fn keep(mut self) -> Result<(), Error> {
        self.dir.parent().filter(|_| self.is_new).map_or(Ok(()), sync_folder)?;
        self.is_kept = true;
        Ok(())
    }
}

impl Drop for Target {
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
