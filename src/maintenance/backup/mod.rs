//! Copying a home into a backup, whether or not its node runs.
//!
//! A backup has the layout of a home. Its manifest is written last, and so is a restored home's
//! certificate, so that an incomplete copy is never mistaken for a complete one.

mod copy;
mod destination;
mod restore;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

use axep_certs::{Identity, Member};
use axep_core::object::{Digest, format_rfc3339, unix_time};
use axep_core::tasks::blocking;
use axep_store::{
    DatabaseLocation, DatabaseOwner, FileError, Folders, HeldContent, OWN_PREVIEWS,
    ReadOnlyDatabase, StoreError, create_private,
};
use copy::{copy_and_hash, copy_folders, copy_top};
use destination::BackupDestination;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::{
    BACKUP_MANIFEST, CONFIG, DATABASE, INDEXES, STAMP_FILE, require_home, write_file,
};
use crate::home::{Home, Setting, config_file, database, storage};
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
        let Config { database: configured, bucket, .. } =
            config_file::load(&dir.join(CONFIG), overrides)?;
        let database = configured.within(&dir);
        let owner = database::owner(&dir)?;
        // A backup of the wrong database would otherwise be noticed only when it is needed.
        database::check(&dir, &configured).await?;
        let storage = storage::last_used(&dir).unwrap_or_else(|| dir.clone());
        if with_content {
            Folders::new(&dir, &storage).check_present().map_err(Error::failed)?;
        }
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
            let mut failures = copy_folders(&[OWN_PREVIEWS], &from, &location)?;
            if with_content {
                failures.extend(copy_folders(&CONTENT_FOLDERS, &storage, &location)?);
            }
            Ok::<_, Error>((files, failures))
        })
        .await?;
        let release = env!("CARGO_PKG_VERSION").to_owned();
        let manifest = BackupManifest { format: FORMAT, release, created, with_content, files };
        let mut backup = Backup::new(Identity::load(&to)?.member(), &manifest, &to);
        let mut damaged = Vec::new();
        for held in held {
            let is_only_in_bucket = bucket.is_some() && !to.join(&held.dir).exists();
            if !with_content || held.is_in_place() || is_only_in_bucket {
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
