//! Opening a home's database, after making sure that it is the one with the home's data.
//!
//! Each start gives the database a new random stamp, and records that in the home's stamp file. A
//! database with the recorded stamp is the one that the search indexes were built from, or an exact
//! copy of it.

use std::path::Path;

use axep_certs::Certificate;
use axep_store::{DatabaseLocation, DatabaseOwner, Folders, ReadOnlyDatabase, Store, StoreError};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::files::{CERTIFICATE, DATABASE, INDEXES, STAMP_FILE, read_text, write_file};
use crate::error::Error;

/// The contents of `database.json`: what a home knows of the database that it last used.
#[derive(Serialize, Deserialize)]
pub struct StampFile {
    /// The value of the key `database`, without its password.
    #[serde(rename = "place")]
    pub location: String,
    /// The current stamp. There are two while it is being replaced.
    pub stamps: Vec<i64>,
    /// The damage that has been found in the database with that stamp.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub damage: Option<String>,
}

impl StampFile {
    pub fn read(dir: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(dir.join(STAMP_FILE)).ok()?).ok()
    }

    pub fn write(&self, dir: &Path) -> Result<(), Error> {
        write_file(
            &dir.join(STAMP_FILE),
            &serde_json::to_vec_pretty(self).map_err(Error::failed)?,
            false,
        )
    }

    /// Records that the home's database is damaged, or no longer is.
    pub fn set_damage(dir: &Path, damage: Option<String>) -> Result<(), Error> {
        Self::read(dir).map_or(Ok(()), |stamp_file| Self { damage, ..stamp_file }.write(dir))
    }

    pub fn has_stamp(&self, stamp: Option<i64>) -> bool {
        stamp.is_some_and(|stamp| self.stamps.contains(&stamp))
    }
}

/// Where the home in `dir` has its data, whatever its configuration says now.
pub fn last_location(dir: &Path) -> Option<String> {
    let default_file = || dir.join(DATABASE).exists().then(|| DATABASE.to_owned());
    StampFile::read(dir).map(|stamp_file| stamp_file.location).or_else(default_file)
}

/// The owner that a database on a server must have. It is a name and not a key, because a key may
/// be replaced.
pub fn owner(dir: &Path) -> Result<DatabaseOwner, Error> {
    let read = |name| Ok::<_, Error>(Certificate::from_pem(&read_text(&dir.join(name))?)?);
    let member = if dir.join(CERTIFICATE).exists() {
        read(CERTIFICATE)?.member()?.name
    } else {
        "an offline authority".to_owned()
    };
    Ok(DatabaseOwner { member, authority: fingerprint(&read("authority.pem")?) })
}

/// Returns a function for `map_err` that names the database in an error.
pub fn error_in(location: impl std::fmt::Display) -> impl Fn(StoreError) -> Error {
    move |error| {
        let error = Error::from(error);
        Error::new(error.kind(), format!("{location}: {error}"))
    }
}

/// Rejects a database with which the home in `dir` would silently lose its data. It changes
/// nothing.
pub async fn check(dir: &Path, configured: &DatabaseLocation) -> Result<(), Error> {
    let location = configured.within(dir);
    let last = last_location(dir);
    let is_same = last == Some(configured.to_string());
    let mut is_empty = true;
    let mut stamp = None;
    match location.path() {
        // The location is unchanged, so a missing file is lost and not a configuration error.
        Some(_) if is_same => return Ok(()),
        Some(path) if !path.exists() => {}
        path => {
            let database = match path {
                Some(path) => ReadOnlyDatabase::open_idle_file(path).await,
                None => ReadOnlyDatabase::open(&location, &owner(dir)?).await,
            };
            let database = database.map_err(error_in(&location))?;
            let stamped = database.stamp().await;
            is_empty = database.is_empty();
            database.close().await;
            stamp = stamped.map_err(error_in(&location))?;
        }
    }
    let traces = Vec::from_iter(
        [STAMP_FILE, DATABASE, INDEXES].into_iter().filter(|s| dir.join(s).exists()),
    );
    let start_empty = format!("To start empty, take {} out of the home", traces.join(", "));
    let why = match last {
        Some(last) if is_empty && !is_same => format!(
            "is empty, and this home's data is in {last}: bring it across with `axep database \
             move`, or set `database` back. {start_empty}"
        ),
        _ if is_empty && !traces.is_empty() => format!(
            "is empty, though this home has had data: correct `database`, or restore a backup. \
             {start_empty}"
        ),
        Some(last)
            if !is_same
                && StampFile::read(dir).is_some_and(|stamp_file| !stamp_file.has_stamp(stamp)) =>
        {
            format!(
                "is not as this home has left its data in {last}: set `database` back. To use it all \
             the same, take {STAMP_FILE} out of the home"
            )
        }
        _ => return Ok(()),
    };
    Err(Error::conflict(format!("the database {location} {why}")))
}

/// Opens the database of the locked home in `dir`, and removes search indexes that were built from
/// another database.
pub async fn open(dir: &Path, configured: &DatabaseLocation) -> Result<Store, Error> {
    check(dir, configured).await?;
    let location = configured.within(dir);
    let opened = match &location {
        DatabaseLocation::File(path) => Store::open(path).await,
        DatabaseLocation::Server(url) => {
            Store::connect(url, &owner(dir)?, &dir.join(DATABASE)).await
        }
    };
    let store = opened.map_err(error_in(&location))?;
    let old = store.stamp().await.map_err(error_in(&location))?;
    let new = rand::random();
    let stamp_file = StampFile::read(dir).filter(|stamp_file| stamp_file.has_stamp(old));
    let is_in_sync = stamp_file.is_some();
    let damage = stamp_file.and_then(|stamp_file| stamp_file.damage);
    if let Some(cause) = &damage {
        store.observe(&StoreError::damaged(cause));
    }
    if !is_in_sync && dir.join(INDEXES).exists() {
        tracing::warn!(
            "{location} has changed since this home last used it: rebuilding the indexes"
        );
        Folders::remove(&dir.join(INDEXES))?;
    }
    let save = |stamps| {
        StampFile { location: configured.to_string(), stamps, damage: damage.clone() }.write(dir)
    };
    let stamped = async {
        save(old.into_iter().chain([new]).collect())?;
        store.set_stamp(new).await?;
        save(vec![new])
    };
    match stamped.await {
        // A full disk must not keep a node from serving what it has.
        Err(error) if is_in_sync => tracing::warn!("{error}"),
        other => other?,
    }
    Ok(store)
}

/// The SHA-256 of a certificate, in hexadecimal.
pub fn fingerprint(certificate: &Certificate) -> String {
    HEXLOWER.encode(&certificate.fingerprint())
}
