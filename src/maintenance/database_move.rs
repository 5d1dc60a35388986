//! Moving a home's data into another database.
//!
//! The copy appears whole or not at all, and only then does `config.toml` name it. A move that was
//! interrupted between the two finds its copy, and finishes.

use std::path::Path;

use axep_certs::{Authority, Role};
use axep_store::{DatabaseLocation, ReadOnlyDatabase};
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::home::database::StampFile;
use crate::home::files::{CONFIG, lock_home, require_home};
use crate::home::{Home, Setting, config_file, database};

/// A completed move. Neither location shows its password.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Moved {
    /// The database that is no longer used, and is as it was.
    pub from: String,
    /// The one that `config.toml` names now.
    pub to: String,
    /// The rows that were copied and checked.
    pub rows: u64,
}

impl Home {
    /// Copies the database of the stopped home in `dir` into the empty one at `to`, which is written
    /// as for the key `database`, and has the home use that. Without `to`, the data goes from where
    /// it last was to where that key says. `progress` is told how many rows have been copied.
    pub async fn move_database(
        dir: &Path,
        overrides: &[Setting],
        to: Option<&str>,
        progress: impl Fn(u64) + Sync,
    ) -> Result<Moved, Error> {
        if !Authority::exists(dir) {
            require_home(dir)?;
        }
        let _lock = lock_home(dir)?;
        let path = dir.join(CONFIG);
        let setting = Vec::from_iter(to.map(|to| Setting::new("database", to)).transpose()?);
        let configured = config_file::load(&path, overrides)?.database;
        let target = config_file::load(&path, &setting)?.database;
        let source = source(dir, configured, &target)?;
        database::check(dir, &source).await?;
        // The new configuration is composed first, so that an error in the file stops the move
        // before it starts.
        let config = config_file::compose(&path, Role::Hub, &[], &setting)?;

        let from = source.within(dir);
        let to = target.within(dir);
        let owner = database::owner(dir)?;
        let nothing = || {
            let next = "name the database that has it with -c database=…, or just set that key";
            Error::not_found(format!("there is no data in {from}: {next}"))
        };
        if from.path().is_some_and(|file| !file.exists()) {
            return Err(nothing());
        }
        let reader = ReadOnlyDatabase::open_exclusive(&from, &owner)
            .await
            .map_err(database::error_in(&from))?;
        let rows = if reader.is_empty() {
            Err(nothing())
        } else {
            let moved = reader.move_to(&to, &owner, &progress).await;
            moved.map_err(database::error_in(format!("{from} is not moved to {to}")))
        };
        reader.close().await;
        let rows = rows?;

        if !setting.is_empty() {
            config_file::save(&path, &config)?;
        }
        // Damage to a row is copied with the row, so only `verify` can clear it.
        let (stamps, damage) =
            StampFile::read(dir).map(|it| (it.stamps, it.damage)).unwrap_or_default();
        StampFile { location: target.to_string(), stamps, damage }.write(dir)?;
        Ok(Moved { from: from.to_string(), to: to.to_string(), rows })
    }
}

/// The configured database, or the one that was used before the key was set to `target`.
fn source(
    dir: &Path,
    configured: DatabaseLocation,
    target: &DatabaseLocation,
) -> Result<DatabaseLocation, Error> {
    let is_other = |location: &DatabaseLocation| {
        location.within(dir).to_string() != target.within(dir).to_string()
    };
    let last = database::last_location(dir).and_then(|location| location.parse().ok());
    [Some(configured), last].into_iter().flatten().find(is_other).ok_or_else(|| {
        Error::usage(format!("this home uses {target} already: name the database to move to"))
    })
}
