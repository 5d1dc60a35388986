//! Making a home from a backup.

use std::io;
use std::path::Path;

use axep_certs::{Identity, Role};
use axep_core::tasks::blocking;
use axep_store::{
    ContentState, FileError, Folders, HeldContent, OWN_PREVIEWS, Store, StoreError, is_bucket_url,
};
use serde::Deserialize;

use super::copy::{copy_and_hash, copy_folders, copy_private};
use super::destination::BackupDestination;
use super::{Backup, BackupManifest, CONTENT_FOLDERS, FORMAT};
use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::{BACKUP_MANIFEST, CERTIFICATE, CONFIG, DATABASE, write_file};
use crate::home::{Home, Setting, config_file, read_text, storage};
use crate::transfers::contents_in_bucket;

impl Home {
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
            keep_content_in_home(&dir, &manifest)?;
            let names = [&CONTENT_FOLDERS[..], &[OWN_PREVIEWS]].concat();
            copy_folders(&names, &source, &dir).map(|problems| (manifest, problems))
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
        // The content that has been restored is moved there at the end.
        let (storages, settings): (Vec<_>, Vec<_>) = settings.into_iter().partition(|setting| {
            setting.key == "storage.path"
                && manifest.with_content
                && !is_bucket_url(setting.value.as_ref())
        });
        let path = dir.join(CONFIG);
        if !settings.is_empty() {
            config_file::save(&path, &config_file::compose(&path, role, &[], &settings)?)?;
        }
        let has_other_hub = known_hubs?.iter().any(|hub| hub.name != backup.name);
        let config = config_file::load(&path, &databases)?;
        let has_replica = has_other_hub && acknowledged? > 0 && config.replicas > 0;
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
        if config.database != Config::default().database {
            Self::move_database(dir, &[], databases.last().map(|to| &*to.value), |_| {}).await?;
        }
        if let Some(root) =
            config_file::load(&path, &storages)?.storage.filter(|_| !storages.is_empty())
        {
            Self::move_storage(dir, &root, |_| {}).await?;
        }
        target.keep().map(|()| backup)
    }
}

/// Updates a restored database to say which content is present and which is lost.
async fn reconcile_content(
    store: &Store,
    manifest: &BackupManifest,
    backup: &mut Backup,
) -> Result<(), StoreError> {
    store.begin_restore_sync().await?;
    let in_bucket = contents_in_bucket(store).await?;
    for hash in store.expected_content(&backup.name).await? {
        let Some((held, custody)) = store.content_state(&hash).await? else { continue };
        if is_bucket_url(held.dir.as_ref()) {
            backup.left_out += 1;
            continue;
        }
        let checked = backup.check(&held).await;
        if checked.is_err() && in_bucket.contains(&hash) && !held.is_in_place() {
            // The cache may have dropped it in the middle of the backup.
            let _ = Folders::remove(&backup.path.join(&held.dir));
            backup.left_out += 1;
            continue;
        }
        match &checked {
            Err(_) if !manifest.with_content || held.is_in_place() => backup.left_out += 1,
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

/// Empties `storage.path` if the backup brings its own content, because the original home may still be
/// using that storage.
fn keep_content_in_home(dir: &Path, manifest: &BackupManifest) -> Result<(), Error> {
    let path = dir.join(CONFIG);
    match config_file::load(&path, &[])?.storage {
        Some(_) if manifest.with_content => {
            let unset = [Setting::new("storage.path", "")?];
            config_file::save(&path, &config_file::compose(&path, Role::Hub, &[], &unset)?)
        }
        Some(root) => storage::remember(dir, &root),
        None => Ok(()),
    }
}
