//! The table `logs`: how much of each publisher's log the published collection holds.

use axep_proto::log::{Log, Position};
use axep_proto::retractions::RetractionDigest;

use super::retractions;
use crate::database::Store;
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

const SELECT: &str =
    "SELECT member, id, seq, mark, objects, live, ended_at, lease, retractions FROM logs";

type LogRow = (String, i64, i64, i64, i64, i64, i64, Option<i64>, Option<i64>);

/// A publisher, its log, and the id of its lease.
type StoredLog = (String, Log, Option<u64>);

async fn log_from_row(tx: &mut Transaction, row: LogRow) -> Result<StoredLog, StoreError> {
    let (member, id, seq, mark, objects, live, ended_at, lease, digest) = row;
    let position = Position { seq: seq as u64, mark: mark as u64 };
    let [id, objects, live, ended_at] = [id, objects, live, ended_at].map(i64::cast_unsigned);
    let retractions = match digest {
        Some(digest) => RetractionDigest(digest as u64),
        None => retractions::compute_digest(tx, &member).await?,
    };
    let log = Log { id, position, objects, live, ended_at, retractions };
    Ok((member, log, lease.map(i64::cast_unsigned)))
}

impl Store {
    /// Returns every log in the published collection, with its publisher and its lease.
    pub async fn logs(&self) -> Result<Vec<StoredLog>, StoreError> {
        let mut snapshot = self.readers.begin().await?;
        let mut logs = Vec::new();
        for row in Sql::new(SELECT).fetch_all(&mut snapshot).await? {
            logs.push(log_from_row(&mut snapshot, row).await?);
        }
        Ok(logs)
    }

    /// The last sequence number of the node's own log that a hub has acknowledged.
    pub async fn acknowledged(&self) -> Result<u64, StoreError> {
        let query = Sql::new("SELECT value FROM counters WHERE name = 'acknowledged'");
        query.fetch_one(&self.readers).await.map(i64::cast_unsigned)
    }

    /// Stores that a hub has acknowledged the node's own log up to the sequence number `seq`.
    pub async fn acknowledge(&self, seq: u64) -> Result<(), StoreError> {
        let sql = "UPDATE counters SET value = $1 WHERE name = 'acknowledged' AND value < $1";
        Sql::new(sql).bind(seq as i64).execute(&self.writer).await?;
        Ok(())
    }
}

/// Returns a publisher's log, which is empty if none is held, and the id of its lease.
pub(crate) async fn read_log(
    tx: &mut Transaction,
    member: &str,
) -> Result<(Log, Option<u64>), StoreError> {
    let query = Sql::new(format!("{SELECT} WHERE member = $1")).bind(member);
    let Some(row) = query.fetch_optional(&mut *tx).await? else { return Ok(Default::default()) };
    let (_, log, lease) = log_from_row(tx, row).await?;
    Ok((log, lease))
}

pub(crate) async fn write_log(
    tx: &mut Transaction,
    member: &str,
    log: Log,
    lease: Option<u64>,
) -> Result<(), StoreError> {
    let sql = "INSERT INTO logs (member, id, seq, mark, objects, live, ended_at, retractions, lease) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (member) DO UPDATE SET id = $2, \
               seq = $3, mark = $4, objects = $5, live = $6, ended_at = $7, retractions = $8, lease = $9";
    let Log { id, position, objects, live, ended_at, retractions } = log;
    let mut query = Sql::new(sql).bind(member);
    for number in [id, position.seq, position.mark, objects, live, ended_at, retractions.0] {
        query = query.bind(number as i64);
    }
    query.bind(lease.map(|lease| lease as i64)).execute(&mut *tx).await?;
    Ok(())
}
