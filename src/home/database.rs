//! Opening a home's database, after making sure that it is the one with the home's data.
//!
//! Each start gives the database a new random stamp, and notes that in the home. A database that has
//! the noted stamp is the one that the search indexes have followed, or a faithful copy of it.

use std::path::Path;

use axep_certs::Certificate;
use axep_store::{DatabaseLocation, Folders, Owner, Reading, Store, StoreError};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::files::{CERTIFICATE, DATABASE, INDEXES, NOTE, read_text, write_file};
use crate::error::Error;

/// What a home knows of the database that it has last used.
#[derive(Serialize, Deserialize)]
pub struct Note {
    /// As `database` said it, without a password.
    pub place: String,
    /// Two while the stamp is being replaced.
    pub stamps: Vec<i64>,
}

impl Note {
    pub fn read(dir: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(dir.join(NOTE)).ok()?).ok()
    }

    pub fn write(&self, dir: &Path) -> Result<(), Error> {
        write_file(&dir.join(NOTE), &serde_json::to_vec_pretty(self).map_err(Error::failed)?, false)
    }

    fn knows(&self, stamp: Option<i64>) -> bool {
        stamp.is_some_and(|stamp| self.stamps.contains(&stamp))
    }
}

/// Where the home in `dir` has its data, whatever its configuration says now.
pub fn last_place(dir: &Path) -> Option<String> {
    let unnoted = || dir.join(DATABASE).exists().then(|| DATABASE.to_owned());
    Note::read(dir).map(|note| note.place).or_else(unnoted)
}

/// By name and not by key, which may be replaced.
pub fn owner(dir: &Path) -> Result<Owner, Error> {
    let read = |name| Ok::<_, Error>(Certificate::from_pem(&read_text(&dir.join(name))?)?);
    let member = match dir.join(CERTIFICATE).exists() {
        true => read(CERTIFICATE)?.member()?.name,
        false => "an offline authority".to_owned(),
    };
    Ok(Owner { member, authority: fingerprint(&read("authority.pem")?) })
}

/// For `map_err`: says which database an error is of.
pub fn of(place: impl std::fmt::Display) -> impl Fn(StoreError) -> Error {
    move |error| {
        let error = Error::from(error);
        Error::new(error.kind(), format!("{place}: {error}"))
    }
}

/// Refuses a database with which the home in `dir` would silently lose its data. It changes nothing.
pub async fn check(dir: &Path, configured: &DatabaseLocation) -> Result<(), Error> {
    let (place, last) = (configured.within(dir), last_place(dir));
    let is_same = last == Some(configured.to_string());
    let (mut is_empty, mut stamp) = (true, None);
    match place.path() {
        // A file that is gone from its place is lost, and no slip in the configuration.
        Some(_) if is_same => return Ok(()),
        Some(path) if !path.exists() => {}
        path => {
            let database = match path {
                Some(path) => Reading::at_rest(path).await,
                None => Reading::open(&place, &owner(dir)?).await,
            };
            let database = database.map_err(of(&place))?;
            let stamped = database.stamp().await;
            is_empty = database.is_empty();
            database.close().await;
            stamp = stamped.map_err(of(&place))?;
        }
    }
    let signs =
        Vec::from_iter([NOTE, DATABASE, INDEXES].into_iter().filter(|s| dir.join(s).exists()));
    let afresh = format!("To start empty, take {} out of the home", signs.join(", "));
    let why = match last {
        Some(last) if is_empty && !is_same => format!(
            "is empty, and this home's data is in {last}: bring it across with `axep database \
             move`, or set `database` back. {afresh}"
        ),
        _ if is_empty && !signs.is_empty() => format!(
            "is empty, though this home has had data: correct `database`, or restore a backup. \
             {afresh}"
        ),
        Some(last) if !is_same && Note::read(dir).is_some_and(|note| !note.knows(stamp)) => {
            format!(
                "is not as this home has left its data in {last}: set `database` back. To use it all \
             the same, take {NOTE} out of the home"
            )
        }
        _ => return Ok(()),
    };
    Err(Error::conflict(format!("the database {place} {why}")))
}

/// Opens the database of the locked home in `dir`, and drops search indexes that are of another.
pub async fn open(dir: &Path, configured: &DatabaseLocation) -> Result<Store, Error> {
    check(dir, configured).await?;
    let place = configured.within(dir);
    let opened = match &place {
        DatabaseLocation::File(path) => Store::open(path).await,
        DatabaseLocation::Server(url) => {
            Store::connect(url, &owner(dir)?, &dir.join(DATABASE)).await
        }
    };
    let store = opened.map_err(of(&place))?;
    let (old, new) = (store.stamp().await.map_err(of(&place))?, rand::random());
    let is_in_step = Note::read(dir).is_some_and(|note| note.knows(old));
    if !is_in_step && dir.join(INDEXES).exists() {
        tracing::warn!("{place} is not as this home has left it, so the indexes are made anew");
        Folders::remove(&dir.join(INDEXES))?;
    }
    let note = |stamps| Note { place: configured.to_string(), stamps }.write(dir);
    let stamped = async {
        note(old.into_iter().chain([new]).collect())?;
        store.set_stamp(new).await?;
        note(vec![new])
    };
    match stamped.await {
        // A full disk must not keep a node from serving what it has.
        Err(error) if is_in_step => tracing::warn!("{error}"),
        other => other?,
    }
    Ok(store)
}

/// The SHA-256 of a certificate, in hexadecimal.
pub fn fingerprint(certificate: &Certificate) -> String {
    HEXLOWER.encode(&certificate.fingerprint())
}
