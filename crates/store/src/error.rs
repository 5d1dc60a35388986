//! The error type of the database.

use crate::content::FileError;

// These are SQLite's result codes. An extended code has its primary code in the lowest byte.
const SQLITE_CORRUPT: u32 = 11;
const SQLITE_FULL: u32 = 13;
const SQLITE_NOTADB: u32 = 26;
const SQLITE_IOERR_WRITE: u32 = 778;
const SQLITE_IOERR_SHMSIZE: u32 = 4874;

/// Why a database operation failed.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// SQLite reported an error.
    #[error("the database failed ({0}): check that its disk is writable and has room")]
    Sql(#[source] sqlx::Error),
    /// PostgreSQL rejected a statement.
    #[error(
        "the database failed ({0}): see its server's log, and check the user's privileges and the \
         free space"
    )]
    Refused(String),
    /// The server cannot be reached, or the connection to it broke. Nothing has changed.
    #[error("{0}")]
    Unreachable(String),
    /// The connection broke during a commit, and the node stopped before it learnt the outcome.
    #[error("it is not known whether the change was committed, because {0}")]
    InDoubt(String),
    /// Another process holds the database's lock.
    #[error(
        "the database is in use by another process: stop it, or give each node its own database"
    )]
    InUse,
    /// After a reconnect, the database has commits that this node did not make, or lacks some that
    /// it made.
    #[error(
        "the database was restored or changed by another process while this node was running: \
         check that it is the right one, and restart the node"
    )]
    Changed,
    /// The database on a server cannot be used by this node.
    #[error("the database {0}")]
    Unsuitable(String),
    /// The target of a move is not empty.
    #[error(
        "the target already holds data, and is never overwritten: name a new or empty database"
    )]
    NotEmpty,
    /// The copy of this table does not read back as it was written.
    #[error(
        "the copy of the table {0} differs from the original: run `axep verify`, and check both disks"
    )]
    CopyMismatch(String),
    /// A later release has migrated the database.
    #[error("the database was written by a newer release of axep: run that release")]
    NewerSchema,
    /// The backup that must precede a migration failed.
    #[error("the database was not migrated, because it could not be backed up first: {0}")]
    BackupFailed(Box<StoreError>),
    /// A copy of the database cannot be written.
    #[error("{0}; check the permissions and the free space")]
    File(#[from] FileError),
    /// The database reports corruption, or a stored value is missing or malformed.
    #[error(
        "the database is damaged ({0}): stop the node, and restore a backup with `axep restore`"
    )]
    Damaged(String),
}

impl StoreError {
    /// Makes a [`StoreError::Damaged`]. Pass it to `map_err` where a stored value is parsed.
    pub fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }

    /// Whether SQLite could not grow a file. An exceeded quota shows as a failed write.
    pub(crate) fn is_out_of_space(&self) -> bool {
        let Self::Sql(error) = self else { return false };
        matches!(
            sqlite_code(error),
            Some((SQLITE_FULL | SQLITE_IOERR_WRITE | SQLITE_IOERR_SHMSIZE, _))
        )
    }
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        match sqlite_code(&error) {
            Some((code, message)) if matches!(code & 0xff, SQLITE_CORRUPT | SQLITE_NOTADB) => {
                Self::damaged(message)
            }
            _ => Self::Sql(error),
        }
    }
}

/// The extended result code and the message of an error that SQLite has reported.
fn sqlite_code(error: &sqlx::Error) -> Option<(u32, &str)> {
    let reported = error.as_database_error()?;
    reported.try_downcast_ref::<sqlx::sqlite::SqliteError>()?;
    Some((reported.code()?.parse().ok()?, reported.message()))
}
