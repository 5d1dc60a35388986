//! Copying a home into a backup, whether or not its node runs, and restoring a home from one.
//!
//! A backup has the layout of a home. Its manifest is written last, and so is a restored home's
//! certificate, so that an incomplete copy is never mistaken for a complete one.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::{fs, io};

use axep_bittorrent::swarm::list_files;
use axep_certs::{Identity, Member, Role};
use axep_core::object::{Digest, Digester, format_rfc3339, unix_time};
use axep_core::tasks::blocking;
use axep_store::{
    ContentState, DatabaseLocation, DatabaseOwner, FileError, HeldContent, ReadOnlyDatabase, Store,
    StoreError, copy_files, create_private, sync_folder,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::{
    BACKUP_MANIFEST, CERTIFICATE, CONFIG, DATABASE, INDEXES, LOCK, STAMP_FILE, require_home,
    write_file,
};
use crate::home::{Home, Setting, config_file, database, read_text};
use crate::transfers::verify_files;

/// Raise this when an earlier release would restore a backup wrongly.
const FORMAT: u32 = 1;
const CONTENT_FOLDERS: [&str; 2] = ["published", "inbox"];

/// A backup that has been made or restored.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Backup {
    /// The member whose home it holds.
    pub name: String,
    /// That member's network.
    pub network: String,
    /// When it was made, in RFC 3339.
    pub created: String,
    /// The folder that was written.
    pub path: PathBuf,
    /// The number of files and folders, one for each version, that are present and match their
    /// hashes.
    pub contents: u64,
    /// Their size.
    pub bytes: u64,
    /// The number that were deliberately not copied.
    pub left_out: u64,
    /// What is wrong with each of the rest.
    pub problems: Vec<String>,
    /// After a restore, what may come back because no other node knows better.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// What `backup.json` holds.
#[derive(Serialize, Deserialize)]
struct BackupManifest {
    format: u32,
    release: String,
    created: String,
    with_content: bool,
    /// The SHA-256 of each top-level file.
    files: BTreeMap<String, Digest>,
}

impl Backup {
    fn new(Member { name, network, .. }: &Member, manifest: &BackupManifest, path: &Path) -> Self {
        let name = name.clone();
        let network = network.clone();
        let created = manifest.created.clone();
        let path = path.to_owned();
        Self {
            name,
            network,
            created,
            path,
            contents: 0,
            bytes: 0,
            left_out: 0,
            problems: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Hashes content below [`Backup::path`], and returns its file stamps or what is wrong.
    async fn check(&mut self, held: &HeldContent) -> Result<bytes::Bytes, String> {
        let files = held.clone();
        let dir = self.path.join(&held.dir);
        let (size, stamps) =
            blocking(move || verify_files(&files, &dir, &CancellationToken::new())).await?;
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
        require_home(dir)?;
        let dir = dir.canonicalize().map_err(FileError::on("read", dir))?;
        let configured = config_file::load(&dir.join(CONFIG), overrides)?.database;
        let database = configured.within(&dir);
        let owner = database::owner(&dir)?;
        // A backup of the wrong database would otherwise be noticed only when it is needed.
        database::check(&dir, &configured).await?;
        let target = BackupDestination::claim(to, &dir)?;
        let to = target.dir.clone();
        let copy = target.dir.join(DATABASE);
        create_private(&to.join(BACKUP_MANIFEST))?;
        let created = format_rfc3339(unix_time());
        let has_run = database.path().is_some_and(Path::exists)
            || [INDEXES, STAMP_FILE].iter().any(|sign| dir.join(sign).exists());
        let mut held = Vec::new();
        if has_run {
            let copied = copy_database(&database, &owner, &copy).await;
            held = copied.map_err(database::error_in(&database))?;
        }

        let live = database.path().map_or_else(|| dir.join(DATABASE), Path::to_owned);
        let from = dir.clone();
        let location = to.clone();
        let (files, mut failures) = blocking(move || {
            let mut files = copy_top(&from, &location, &live)?;
            if has_run {
                files.insert(DATABASE.to_owned(), copy_and_hash(&copy, io::sink())?);
            }
            let failures = if with_content { copy_content(&from, &location)? } else { Vec::new() };
            Ok::<_, Error>((files, failures))
        })
        .await?;
        let release = env!("CARGO_PKG_VERSION").to_owned();
        let manifest = BackupManifest { format: FORMAT, release, created, with_content, files };
        let mut backup = Backup::new(Identity::load(&to)?.member(), &manifest, &to);
        let mut damaged = Vec::new();
        for held in held {
            if !(with_content && is_in_home(&held)) {
                backup.left_out += 1;
            } else if let Err(cause) = backup.check(&held).await {
                damaged.push((held, cause));
            }
        }
        if !damaged.is_empty() {
            // Content that the node has removed since the copy began is not a problem.
            let live = ReadOnlyDatabase::open(&database, &owner)
                .await
                .map_err(database::error_in(&database))?;
            let still: HashSet<_> = live.contents().await?.iter().map(|h| h.info_hash).collect();
            live.close().await;
            damaged.retain(|(held, _)| still.contains(&held.info_hash));
        }
        backup.problems.extend(damaged.into_iter().map(|(_, cause)| cause));
        backup.problems.append(&mut failures);
        write_file(
            &to.join(BACKUP_MANIFEST),
            &serde_json::to_vec_pretty(&manifest).map_err(Error::failed)?,
            true,
        )?;
        target.keep().map(|()| backup)
    }

    /// Makes a home in the new or empty folder `dir` from the backup in `from`. Its node asks the
    /// hubs what it has published since, before it publishes anything.
    pub async fn restore(from: &Path, dir: &Path) -> Result<Backup, Error> {
        Self::restore_with(from, dir, &[]).await
    }

    /// Like [`Home::restore`], and writes `settings` into the restored configuration. With the key
    /// `database`, the data is moved into that database, which has to be empty.
    pub async fn restore_with(
        from: &Path,
        dir: &Path,
        settings: &[Setting],
    ) -> Result<Backup, Error> {
        let manifest = read_manifest(from)?;
        // A bad setting is reported before anything is copied.
        config_file::load(&from.join(CONFIG), settings)?;
        let from = from.canonicalize().map_err(FileError::on("read", from))?;
        let target = BackupDestination::claim(dir, &from)?;
        let source = from.clone();
        let dir = target.dir.clone();
        let (manifest, problems) = blocking(move || {
            for (name, digest) in &manifest.files {
                let file = source.join(name);
                let found = match name.as_str() {
                    CERTIFICATE => copy_and_hash(&file, io::sink())?,
                    _ => copy_private(&file, &dir.join(name))?,
                };
                if found != *digest {
                    let why = "is not what was backed up: use another backup";
                    return Err(Error::failed(format!("{} {why}", file.display())));
                }
            }
            keep_database_in_home(&dir)?;
            copy_content(&source, &dir).map(|problems| (manifest, problems))
        })
        .await?;

        let dir = &target.dir;
        let identity = Identity::load(&from)?;
        let mut backup = Backup { problems, ..Backup::new(identity.member(), &manifest, dir) };
        let in_backup = |error| Error::failed(format!("{}: {error}", from.display()));
        let store = Store::open(&dir.join(DATABASE)).await.map_err(in_backup)?;
        let taken = reconcile_content(&store, &manifest, &mut backup).await;
        let known_hubs = store.known_hubs().await;
        let acknowledged = store.acknowledged().await;
        store.close().await;
        taken?;

        let role = identity.member().role;
        let (databases, settings): (Vec<_>, Vec<_>) =
            settings.iter().cloned().partition(|setting| setting.key == "database");
        let path = dir.join(CONFIG);
        if !settings.is_empty() {
            config_file::save(&path, &config_file::compose(&path, role, &[], &settings)?)?;
        }
        let has_other_hub = known_hubs?.iter().any(|hub| hub.name != backup.name);
        let has_replica =
            has_other_hub && acknowledged? > 0 && config_file::load(&path, &[])?.replicas > 0;
        if role == Role::Hub && !has_replica {
            backup.warnings.push(format!(
                "no other hub is known to hold this hub's records. Whatever it has withdrawn since \
                 {} may be published again, and members that it has dropped from a restricted object \
                 since then may be readers again. Start it with `-c limits.leaves=0`, and repeat \
                 those changes before you let members connect",
                backup.created
            ));
        }
        write_file(&dir.join(CERTIFICATE), identity.certificate().to_pem().as_bytes(), false)?;
        if config_file::load(&path, &databases)?.database != Config::default().database {
            Self::move_database(dir, &[], databases.last().map(|to| &*to.value), |_| {}).await?;
        }
        target.keep().map(|()| backup)
    }
}

/// Copies the database to the file `copy`, and returns the content that the copy lists as held.
async fn copy_database(
    database: &DatabaseLocation,
    owner: &DatabaseOwner,
    copy: &Path,
) -> Result<Vec<HeldContent>, StoreError> {
    let live = ReadOnlyDatabase::open(database, owner).await?;
    let copied = live.copy_to(copy).await;
    live.close().await;
    copied?;
    let copy = ReadOnlyDatabase::open_idle_file(copy).await?;
    let held = copy.contents().await;
    copy.close().await;
    held
}

/// Updates a restored database to say which content is present and which is lost.
async fn reconcile_content(
    store: &Store,
    manifest: &BackupManifest,
    backup: &mut Backup,
) -> Result<(), StoreError> {
    store.begin_restore_sync().await?;
    for hash in store.expected_content(&backup.name).await? {
        let Some((held, custody)) = store.content_state(&hash).await? else { continue };
        let checked = backup.check(&held).await;
        match &checked {
            Err(_) if !manifest.with_content || !is_in_home(&held) => backup.left_out += 1,
            Err(cause) => backup.problems.push(cause.clone()),
            Ok(_) => {}
        }
        let (held, state) = match (checked, custody) {
            (Ok(stamps), ContentState::Idle) => (HeldContent { stamps, ..held }, custody),
            (Ok(stamps), _) => (HeldContent { stamps, ..held }, ContentState::Seeded),
            (Err(_), ContentState::Idle) => {
                store.release_content(&hash, true).await?;
                continue;
            }
            (Err(_), _) => (held, ContentState::Lost),
        };
        store.set_content_state(held, state).await?;
    }
    Ok(())
}

/// Whether it is a snapshot or a download, and not published in place.
fn is_in_home(held: &HeldContent) -> bool {
    let location = |folder| Path::new(folder).join(held.info_hash.to_string());
    CONTENT_FOLDERS.into_iter().any(|folder| location(folder) == Path::new(&held.dir))
}

fn read_manifest(backup: &Path) -> Result<BackupManifest, Error> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let path = backup.join(BACKUP_MANIFEST);
    let shown = backup.display();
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
    let manifest = serde_json::from_str::<BackupManifest>(&text).ok();
    manifest.filter(|manifest| manifest.files.keys().all(is_plain)).ok_or_else(|| {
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

/// Copies the top-level files of a home, except its lock and the files of a database.
fn copy_top(home: &Path, to: &Path, database: &Path) -> Result<BTreeMap<String, Digest>, Error> {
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

/// Copies the snapshots and the inbox, and returns the problems. Only a full disk fails the whole
/// copy.
fn copy_content(from: &Path, to: &Path) -> Result<Vec<String>, Error> {
    let mut problems = Vec::new();
    for name in CONTENT_FOLDERS.into_iter().filter(|name| from.join(name).is_dir()) {
        let source = from.join(name);
        let target = to.join(name);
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
            // An empty folder is no problem: the node may be removing it, or about to move a
            // download in.
            if entries(&dir).is_ok_and(|left| !left.is_empty()) {
                problems.push(cause);
            }
        }
    }
    Ok(problems)
}

fn copy_private(from: &Path, to: &Path) -> Result<Digest, FileError> {
    let copy = create_private(to)?;
    let digest = copy_and_hash(from, &copy)?;
    copy.sync_all().map(|()| digest).map_err(FileError::on("write", to))
}

/// Writes a file's bytes to `into`, and returns their digest.
fn copy_and_hash(from: &Path, mut into: impl Write) -> Result<Digest, FileError> {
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

/// The folder being written, which is emptied again on drop unless it is kept. It may be a mount
/// point, so it cannot be written elsewhere and renamed.
struct BackupDestination {
    dir: PathBuf,
    is_new: bool,
    is_kept: bool,
}

impl BackupDestination {
    fn claim(dir: &Path, source: &Path) -> Result<Self, Error> {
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

    fn keep(mut self) -> Result<(), Error> {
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
