//! The check of the database, in a file or on a server.

use std::path::Path;

use axep_store::{DatabaseLocation, ReadOnlyDatabase, StoreError};

use super::{Check, NodeState};
use crate::error::Error;
use crate::home::database::{self, StampFile};
use crate::status::Fault;

pub async fn examine(dir: &Path, location: &DatabaseLocation, node_state: &NodeState) -> Check {
    if let Some(damaged) = node_state.problem("database", Fault::DatabaseDamaged) {
        return damaged;
    }
    let finding = match (location.within(dir).path(), node_state) {
        (None, _) => server(dir, location, node_state).await,
        (Some(path), NodeState::Down) => idle_file(dir, location, path).await,
        (Some(_), NodeState::Up(..)) => {
            Ok(format!("the node has found no damage in {location}; `axep verify` checks it now"))
        }
        (Some(_), NodeState::Unresponsive(_)) => {
            return Check::unknown("database", "not checked, because the node is using it");
        }
    };
    match finding {
        Ok(finding) => Check::ok("database", finding),
        Err(error) => Check::from_message("database", &error.to_string()),
    }
}

async fn server(
    dir: &Path,
    location: &DatabaseLocation,
    node_state: &NodeState,
) -> Result<String, Error> {
    database::check(dir, location).await?;
    let reading = ReadOnlyDatabase::open(location, &database::owner(dir)?).await?;
    let examined = async {
        if matches!(node_state, NodeState::Down) {
            check_remembered_damage(dir, &reading).await?;
        }
        reading.server_info().await
    };
    let examined = examined.await;
    reading.close().await;
    let (version, is_encrypted) = examined?;
    let with = if is_encrypted { "with" } else { "without" };
    Ok(format!("PostgreSQL {version} answers at {location}, {with} TLS"))
}

async fn idle_file(dir: &Path, location: &DatabaseLocation, path: &Path) -> Result<String, Error> {
    database::check(dir, location).await?;
    if !path.exists() {
        return Ok(format!("{location} is created when the node starts"));
    }
    let reading = ReadOnlyDatabase::open_idle_file(path).await?;
    let checked = reading.quick_check().await.and(check_remembered_damage(dir, &reading).await);
    reading.close().await;
    checked?;
    Ok(format!("every page of {location} can be read"))
}

/// Fails if the node has found damage in this database when it last ran.
async fn check_remembered_damage(
    dir: &Path,
    database: &ReadOnlyDatabase,
) -> Result<(), StoreError> {
    let stamp = database.stamp().await?;
    let damage = StampFile::read(dir).filter(|it| it.has_stamp(stamp)).and_then(|it| it.damage);
    damage.map_or(Ok(()), |cause| Err(StoreError::Damaged(cause)))
}
