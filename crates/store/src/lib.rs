//! What a node keeps: the SQL database, which is the truth, and the folders that hold content.

mod audit;
pub mod collection;
mod connection;
mod contents;
mod copying;
mod datestamps;
mod departures;
mod events;
mod folders;
mod following;
mod hubs;
pub mod index;
mod items;
mod journal;
mod library;
mod membership;
mod news;
mod outage;
mod place;
mod postgres;
mod readers;
mod reading;
mod records;
mod retention;
mod revoked;
mod rules;
mod saved;
mod schema;
mod sieve;
mod signers;
mod soundness;
mod sql;
#[cfg(test)]
mod tests;
mod transfers;

use std::sync::Arc;

pub use audit::{AuditAction, AuditEntry, AuditEvent, AuditFilter};
use connection::{Pool, Transaction};
pub use contents::{HeldContent, Label};
pub use datestamps::Datestamp;
pub use events::{Event, EventKind, Notice};
pub use folders::{FileError, Folders, copy_files, create_private, same_bytes, sync_folder};
pub use following::Followed;
pub use hubs::KnownHub;
pub use items::{Item, Slice};
pub use journal::{Append, Keeping};
pub use library::StoredTable;
pub use membership::{Admission, Invited};
pub use news::{Fetching, News, OutsideItem, Subject, Taking};
pub use place::{DatabaseLocation, ServerUrl};
pub use postgres::holder::Owner;
pub use readers::Access;
pub use reading::Reading;
pub use records::{Changes, Collection, Offered, Stretch, is_full};
pub use rules::StoredRule;
pub use soundness::Custody;
use sql::Sql;
use tokio::sync::{broadcast, watch};
pub use transfers::{Control, Downloads};

/// Every change of the schema, in order. One that has been released is never edited. Each is
/// written for both databases, with `INTEGER`, `BIGINT`, `TEXT` and `BLOB`, and gives every table a
/// primary key.
const MIGRATIONS: [(&str, &str); 7] = [
    ("first tables", include_str!("migrations/0001_first_tables.sql")),
    ("rules", include_str!("migrations/0002_rules.sql")),
    ("library", include_str!("migrations/0003_library.sql")),
    ("access", include_str!("migrations/0004_access.sql")),
    ("certificates", include_str!("migrations/0005_certificates.sql")),
    ("harvest", include_str!("migrations/0006_harvest.sql")),
    ("saved queries", include_str!("migrations/0007_saved_queries.sql")),
];

/// Rows to a statement: few round trips, and far below any limit on bound values.
const ROWS_PER_STATEMENT: usize = 250;

/// Connections that read at once.
const READERS: u32 = 6;

/// Why the database cannot do what was asked.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// SQLite refused or failed.
    #[error("the database failed ({0}): check that its disk is writable and has room")]
    Sql(#[from] sqlx::Error),
    /// PostgreSQL has turned a statement down.
    #[error("the database failed ({0}): see its server's log, and check its rights and its room")]
    Refused(String),
    /// The server is lost, or a connection to it was. Nothing has changed.
    #[error("{0}")]
    Unreachable(String),
    /// It was lost in the middle of a commit, and nobody has waited for its return.
    #[error("it is not known whether the change was made, since {0}")]
    InDoubt(String),
    /// Another process has the lock.
    #[error("the database is in use by another process: stop that, or give each node its own")]
    InUse,
    /// After a reconnect, it has commits that this node has not made, or lacks some that it has.
    #[error(
        "the database is not as this node left it, having been put back or used by another: \
         see that it is the right one, and restart the node"
    )]
    Changed,
    /// A server's database is not for this node.
    #[error("the database {0}")]
    Unfit(String),
    /// The target of a move is not empty.
    #[error(
        "the target holds data, and nothing is written over: name a database that is new or empty"
    )]
    Occupied,
    /// A copy does not read back as it was written.
    #[error("the copy of the table {0} differs from it: run `axep verify`, and check both disks")]
    Miscopied(String),
    /// A later release has migrated the database.
    #[error("the database was written by a newer release of axep: run that release")]
    Newer,
    /// The copy that has to come before a migration cannot be made.
    #[error("the database is not migrated until it has been copied, and {0}")]
    NotCopied(Box<StoreError>),
    /// A copy of the database cannot be written.
    #[error("{0}; check the permissions and the free space")]
    File(#[from] FileError),
    /// A row does not hold what it should.
    #[error("the database holds a damaged entry ({0}): restore it from a backup")]
    Damaged(String),
}

impl StoreError {
    /// For `map_err`, where a stored value does not parse.
    pub fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}

/// The node's database.
#[derive(Clone)]
pub struct Store {
    /// One connection, so transactions follow each other and ids rise in the order of their commits.
    writer: Pool,
    readers: Pool,
    signers: Arc<signers::Signers>,
    written: watch::Sender<()>,
    happened: watch::Sender<()>,
    onlookers: broadcast::Sender<(i64, Event)>,
    pending: Arc<audit::Pending>,
}

impl Store {
    /// Fires after records or held content have changed.
    pub fn written(&self) -> watch::Receiver<()> {
        self.written.subscribe()
    }

    /// Commits a change to records or held content.
    async fn commit(&self, transaction: Transaction) -> Result<(), StoreError> {
        transaction.commit().await?;
        self.written.send_replace(());
        Ok(())
    }

    /// Waits for work under way and closes the database.
    pub async fn close(&self) {
        self.stop_waiting();
        if let Err(error) = self.write_audit(true).await {
            tracing::error!("the last entries of the audit log are lost: {error}");
        }
        self.readers.close().await;
        self.writer.close().await;
    }
}

/// Reserves `count` numbers of a counter, and gives the first.
async fn draw(within: &mut Transaction, counter: &str, count: usize) -> Result<i64, StoreError> {
    let sql = "UPDATE counters SET value = value + $1 WHERE name = $2 RETURNING value";
    let query = Sql::new(sql).bind(count as i64).bind(counter);
    let last: i64 = query.fetch_one(&mut *within).await?;
    Ok(last - count as i64 + 1)
}

/// Retires the records that meet `condition`. If there are any it uses up an id, so that the search
/// index which drops them is ahead of every earlier state of the database.
async fn retire(within: &mut Transaction, mut condition: Sql) -> Result<(), StoreError> {
    let insert = "INSERT INTO retired (record, shelf) SELECT id, shelf FROM records WHERE ";
    condition.text.to_mut().insert_str(0, insert);
    if condition.execute(&mut *within).await? > 0 {
        draw(within, "last_record", 1).await?;
    }
    Ok(())
}
