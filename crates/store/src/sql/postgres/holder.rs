//! The owner, the advisory lock and the schema version of a PostgreSQL database.
//!
//! The table `holder` has one row, with the owner, the schema version and the mark of the last
//! commit. It is the only table that SQLite lacks.

use std::time::{Duration, Instant};

use super::{PostgresSession, dialect};
use crate::error::StoreError;
use crate::sql::Sql;
use crate::sql::migrations::MIGRATIONS;

/// The ASCII bytes of "axep". Together with the schema's OID, it identifies the advisory lock.
const LOCK_CLASS: i64 = 0x6178_6570;

/// How long to wait for the lock. The server takes a moment to end the session of a process that
/// has just exited.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

const HOLDER: &str = "CREATE TABLE holder (member TEXT NOT NULL, authority TEXT NOT NULL, \
                      migrations BIGINT NOT NULL, mark BIGINT NOT NULL)";

/// Extra SQL for PostgreSQL alone, each with the number of the migration that it follows.
const SUPPLEMENTS: [(usize, &str); 3] = [
    (1, include_str!("../migrations/postgres/0001_first_tables.sql")),
    (4, include_str!("../migrations/postgres/0004_access.sql")),
    (5, include_str!("../migrations/postgres/0005_certificates.sql")),
];

/// The node that a database belongs to.
#[derive(Clone, Debug, Default)]
pub struct DatabaseOwner {
    /// The member's name, or a description of an authority that has no node.
    pub member: String,
    /// The fingerprint of its authority.
    pub authority: String,
}

/// Takes the advisory lock. Any earlier session called `name` is ended first, because the server
/// may not have noticed that its connection is gone.
pub(super) async fn lock(session: &mut PostgresSession, name: &str) -> Result<(), StoreError> {
    let sql = "SELECT COUNT(pg_terminate_backend(pid)) FROM pg_stat_activity \
               WHERE application_name = $1 AND pid <> pg_backend_pid()";
    Sql::new(sql).bind(name).execute(&mut *session).await?;
    let start = Instant::now();
    loop {
        let sql = "SELECT pg_try_advisory_lock($1::int, oid::int)::int, pg_is_in_recovery()::int \
                   FROM pg_namespace WHERE nspname = current_schema()";
        let tried = Sql::new(sql).bind(LOCK_CLASS).fetch_optional::<(i64, i64)>(&mut *session);
        match tried.await? {
            None => return Err(unsuitable("has no schema for this user: make the user its owner")),
            Some((_, 1)) => return Err(unsuitable("is on a standby server: name the primary")),
            Some((1, _)) => return Ok(()),
            Some(_) if start.elapsed() > LOCK_TIMEOUT => return Err(StoreError::InUse),
            Some(_) => tokio::time::sleep(LOCK_TIMEOUT / 60).await,
        }
    }
}

fn unsuitable(why: &str) -> StoreError {
    StoreError::Unsuitable(why.to_owned())
}

async fn tables(session: &mut PostgresSession) -> Result<Vec<String>, StoreError> {
    let sql = "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema()";
    Sql::new(sql).fetch_all(session).await
}

fn is_ours(tables: &[String]) -> bool {
    ["holder", "counters"].iter().all(|ours| tables.iter().any(|table| table == ours))
}

/// Reads the mark of the last commit, or 0 before the first.
pub(super) async fn mark(session: &mut PostgresSession) -> Result<i64, StoreError> {
    if !is_ours(&tables(session).await?) {
        return Ok(0);
    }
    Sql::new("SELECT mark FROM holder").fetch_one(session).await
}

/// Reads the number of the last migration, or 0 if the database is empty. It fails if `owner` must
/// not use the database, and writes nothing.
pub async fn schema(
    session: &mut PostgresSession,
    owner: &DatabaseOwner,
) -> Result<usize, StoreError> {
    let tables = tables(session).await?;
    if tables.is_empty() {
        let encoding = Sql::new("SELECT current_setting('server_encoding')");
        return match &*encoding.fetch_one::<String>(session).await? {
            "UTF8" | "SQL_ASCII" => Ok(0),
            other => Err(unsuitable(&format!("is in {other}: create it with the encoding UTF8"))),
        };
    }
    if !is_ours(&tables) {
        return Err(unsuitable("holds another program's tables: give axep a database of its own"));
    }
    let query = Sql::new("SELECT member, authority, migrations FROM holder");
    let (member, authority, schema): (String, String, i64) = query.fetch_one(session).await?;
    if (&member, &authority) != (&owner.member, &owner.authority) {
        let network = if authority == owner.authority { "" } else { " of another network" };
        return Err(unsuitable(&format!(
            "belongs to {member}{network}: give each node its own database"
        )));
    }
    if schema as usize > MIGRATIONS.len() {
        return Err(StoreError::NewerSchema);
    }
    Ok(schema as usize)
}

/// Applies the migrations after number `from`, up to number `to`.
pub async fn migrate(
    session: &mut PostgresSession,
    owner: &DatabaseOwner,
    from: usize,
    to: usize,
) -> Result<(), StoreError> {
    if from == 0 {
        session.script(HOLDER).await?;
        let insert = Sql::new("INSERT INTO holder VALUES ($1, $2, 0, 0)");
        insert.bind(&owner.member).bind(&owner.authority).execute(&mut *session).await?;
    }
    for number in from + 1..=to {
        session.script(&dialect::migration(MIGRATIONS[number - 1].1)).await?;
        if let Some((_, supplement)) = SUPPLEMENTS.iter().find(|(after, _)| *after == number) {
            session.script(supplement).await?;
        }
    }
    Sql::new("UPDATE holder SET migrations = $1").bind(to as i64).execute(session).await.map(drop)
}

/// Makes the server read every value of every table, and returns the damage that it reports.
pub async fn check_integrity(session: &mut PostgresSession) -> Result<Vec<String>, StoreError> {
    for table in tables(session).await? {
        let quoted = table.replace('"', "\"\"");
        let read = format!("SELECT MAX(length(whole::text)) FROM \"{quoted}\" whole");
        match session.script(&read).await {
            Err(StoreError::Damaged(flaw)) => return Ok(vec![format!("{table}: {flaw}")]),
            other => other?,
        }
    }
    Ok(Vec::new())
}
