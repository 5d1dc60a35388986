//! Writes records: appends to a publisher's log, ends a lease, and adds a single record to a
//! collection.

use std::collections::{HashMap, HashSet};

use axep_core::object::{Axoid, SignedRecord};
use axep_proto::log::{BatchAppender, EntryVerdict, Log, Position};

use super::{Collection, access, push_objects, retire};
use crate::database::oai::tombstones;
use crate::database::transfers::held;
use crate::database::transfers::held::HeldContent;
use crate::database::{Store, allocate_ids, audit};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// How many versions of a leased object a hub keeps. The publisher itself keeps all.
const LEASED_VERSIONS: u64 = 100;

/// Why a node holds a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogOrigin {
    /// It is the node's own log.
    Own,
    /// It is a leaf's log, held under the lease with this id.
    Leased(u64),
    /// The node has borrowed single objects of another hub's log.
    Borrowed {
        /// The sequence number up to which the borrowed objects are current.
        as_of: u64,
    },
}

/// Entries of one publisher's log, which are added to the published collection atomically.
pub struct LogAppend<'a> {
    /// The publisher.
    pub member: &'a str,
    /// The id of its log. A log with another id is dropped first, unless it is the node's own.
    pub log: u64,
    /// Why this node holds the log.
    pub origin: LogOrigin,
    /// The sequence number of the entry before the first.
    pub after: u64,
    /// The entries with their sequence numbers, in ascending order.
    pub entries: &'a [(u64, SignedRecord)],
    /// The most live objects that the publisher may have here.
    pub quota: u64,
    /// Content that is stored in the same transaction.
    pub contents: &'a [HeldContent],
}

/// A row to be inserted into `records`.
pub(crate) struct NewRecord<'a> {
    pub seq: u64,
    pub signed: &'a SignedRecord,
    pub signer: i64,
    pub current: bool,
}

type LogRow = (String, i64, i64, i64, i64, i64, i64, Option<i64>);

fn log_from_row(row: LogRow) -> (String, Log, Option<u64>) {
    let (member, id, seq, mark, objects, live, ended_at, lease) = row;
    let position = Position { seq: seq as u64, mark: mark as u64 };
    let [id, objects, live, ended_at] = [id, objects, live, ended_at].map(i64::cast_unsigned);
    let log = Log { id, position, objects, live, ended_at };
    (member, log, lease.map(|lease| lease as u64))
}

impl Store {
    /// Returns every log in the published collection, with its publisher and its lease.
    pub async fn logs(&self) -> Result<Vec<(String, Log, Option<u64>)>, StoreError> {
        let query =
            Sql::new("SELECT member, id, seq, mark, objects, live, ended_at, lease FROM logs");
        Ok(query.fetch_all(&self.readers).await?.into_iter().map(log_from_row).collect())
    }

    /// Stores a batch, and returns the resulting state of the log.
    pub async fn append(&self, batch: LogAppend<'_>) -> Result<BatchAppender, StoreError> {
        let LogAppend { member, entries, .. } = batch;
        let mut signers = Vec::with_capacity(entries.len());
        for (_, signed) in entries {
            signers.push(self.signers.id(&signed.sealed.signer, &self.writer).await?);
        }
        let mut transaction = self.writer.begin().await?;
        let mut log = read_log(&mut transaction, member).await?;
        if log.id != batch.log && (batch.origin != LogOrigin::Own || log.id == 0) {
            log = Log { id: batch.log, ..drop_log(&mut transaction, member, log, &[]).await? };
        }
        let axoids: Vec<_> = entries.iter().map(|(_, signed)| signed.record.axoid).collect();
        let mut newest =
            precedences(&mut transaction, Collection::Published, member, &axoids).await?;
        let mut intake = BatchAppender::new(log, batch.after, batch.quota);
        let mut rows = Vec::with_capacity(entries.len());
        let mut superseded = Vec::new();
        let mut new = Vec::new();
        for ((seq, signed), signer) in entries.iter().zip(signers) {
            let axoid = signed.record.axoid.to_bytes();
            let precedence = signed.record.precedence();
            let held = newest.get(&axoid).copied();
            let position = Position { seq: *seq, mark: signed.sealed.fingerprint() };
            match intake.accept(position, precedence, held) {
                EntryVerdict::Refused => continue,
                EntryVerdict::Older => {}
                EntryVerdict::Newest => {
                    newest.insert(axoid, precedence);
                    new.push(&signed.record);
                }
            }
            superseded.extend(held.map(|_| signed.record.axoid));
            rows.push(NewRecord { seq: *seq, signed, signer, current: false });
        }
        for NewRecord { signed: SignedRecord { record, .. }, current, .. } in &mut rows {
            let is_newest = newest.get(&record.axoid.to_bytes()) == Some(&record.precedence());
            *current = is_newest && !record.withdrawn;
        }
        insert(&mut transaction, Collection::Published, &rows).await?;
        tombstones::add_for_superseded(&mut transaction, member, &superseded).await?;
        retire_older(&mut transaction, Collection::Published, member, &superseded).await?;
        if batch.origin != LogOrigin::Own {
            for axoid in superseded {
                let newest = newest.get(&axoid.to_bytes()).copied().unwrap_or_default();
                prune(&mut transaction, member, axoid, newest).await?;
            }
        }
        for content in batch.contents {
            held::upsert(&mut transaction, content).await?;
        }
        if !matches!(batch.origin, LogOrigin::Borrowed { .. }) {
            audit::log_records(&mut transaction, &new, batch.origin == LogOrigin::Own).await?;
        }
        let mut lease = None;
        match batch.origin {
            LogOrigin::Own => {}
            LogOrigin::Leased(id) => lease = Some(id),
            LogOrigin::Borrowed { as_of } => intake.log.ended_at = as_of,
        }
        write_log(&mut transaction, member, intake.log, lease).await?;
        self.commit(transaction).await?;
        Ok(intake)
    }

    /// Drops a publisher's records, except those with the `spared` ids and its withdrawals. The
    /// withdrawals must still win over an older copy that comes back.
    pub async fn end_lease(&self, member: &str, spared: &[u64]) -> Result<Log, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let log = read_log(&mut transaction, member).await?;
        let log = drop_log(&mut transaction, member, log, spared).await?;
        write_log(&mut transaction, member, log, None).await?;
        self.commit(transaction).await?;
        Ok(log)
    }

    /// Gives the node's own log a new id, keeping its entries.
    pub async fn rename_log(&self, member: &str, id: u64) -> Result<(), StoreError> {
        let query = Sql::new("UPDATE logs SET id = $1 WHERE member = $2");
        query.bind(id as i64).bind(member).execute(&self.writer).await?;
        Ok(())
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

    /// Adds a record to a collection beside its other versions, together with its content if that
    /// is new.
    pub async fn add_record(
        &self,
        collection: Collection,
        signed: &SignedRecord,
        content: Option<&HeldContent>,
    ) -> Result<(), StoreError> {
        let record = &signed.record;
        let signer = self.signers.id(&signed.sealed.signer, &self.writer).await?;
        let mut transaction = self.writer.begin().await?;
        let held =
            precedences(&mut transaction, collection, &record.member, &[record.axoid]).await?;
        let current = held.values().all(|held| *held < record.precedence());
        insert(&mut transaction, collection, &[NewRecord { seq: 0, signed, signer, current }])
            .await?;
        retire_older(&mut transaction, collection, &record.member, &[record.axoid]).await?;
        if let Some(content) = content {
            held::upsert(&mut transaction, content).await?;
        }
        self.commit(transaction).await
    }
}

async fn read_log(tx: &mut Transaction, member: &str) -> Result<Log, StoreError> {
    let sql =
        "SELECT member, id, seq, mark, objects, live, ended_at, lease FROM logs WHERE member = $1";
    let row = Sql::new(sql).bind(member).fetch_optional(&mut *tx).await?;
    Ok(row.map(|row| log_from_row(row).1).unwrap_or_default())
}

async fn write_log(
    tx: &mut Transaction,
    member: &str,
    log: Log,
    lease: Option<u64>,
) -> Result<(), StoreError> {
    let sql = "INSERT INTO logs (member, id, seq, mark, objects, live, ended_at, lease) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (member) DO UPDATE \
               SET id = $2, seq = $3, mark = $4, objects = $5, live = $6, ended_at = $7, lease = $8";
    let mut query = Sql::new(sql).bind(member);
    for number in [log.id, log.position.seq, log.position.mark, log.objects, log.live, log.ended_at]
    {
        query = query.bind(number as i64);
    }
    query.bind(lease.map(|lease| lease as i64)).execute(&mut *tx).await?;
    Ok(())
}

/// Retires a publisher's current records in the published collection, and leaves tombstones.
pub(crate) async fn retire_log(tx: &mut Transaction, member: &str) -> Result<(), StoreError> {
    tombstones::add_for_log(tx, member).await?;
    retire(tx, Sql::new("shelf = 0 AND member = $1 AND current = 1").bind(member)).await
}

/// Deletes a publisher's records, except the `spared` ones and each object's final withdrawal.
async fn drop_log(
    tx: &mut Transaction,
    member: &str,
    log: Log,
    spared: &[u64],
) -> Result<Log, StoreError> {
    let mut kept = 0;
    for chunk in spared.chunks(ROWS_PER_STATEMENT) {
        // `current = 2` marks the spared records until the end of this function.
        let mut sql = Sql::new("UPDATE records SET current = 2 WHERE current = 1 AND id IN ");
        sql.push_list(chunk.iter().map(|id| *id as i64));
        kept += sql.execute(&mut *tx).await?;
    }
    retire_log(tx, member).await?;
    let delete = "DELETE FROM records WHERE shelf = 0 AND member = $1 AND current <> 2 \
                  AND (precedence % 2 = 0 OR EXISTS (SELECT 1 FROM records later \
                  WHERE later.shelf = 0 AND later.axoid = records.axoid AND later.member || '' = $1 \
                  AND later.precedence > records.precedence))";
    // The remaining records have no sequence number until they are sent again.
    let unnumber =
        "UPDATE records SET seq = 0, current = current / 2 WHERE shelf = 0 AND member = $1";
    for sql in [delete, unnumber] {
        Sql::new(sql).bind(member).execute(&mut *tx).await?;
    }
    Ok(log.ended(kept))
}

/// The precedence of the newest record of each object, by the bytes of its AXOID.
async fn precedences(
    tx: &mut Transaction,
    collection: Collection,
    member: &str,
    axoids: &[Axoid],
) -> Result<HashMap<Vec<u8>, u64>, StoreError> {
    let mut newest = HashMap::new();
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        let mut sql = Sql::new("SELECT axoid, MAX(precedence) FROM records WHERE ");
        push_objects(&mut sql, collection, member, chunk);
        sql.push(" GROUP BY axoid");
        let rows: Vec<(Vec<u8>, i64)> = sql.fetch_all(&mut *tx).await?;
        newest.extend(rows.into_iter().map(|(axoid, precedence)| (axoid, precedence as u64)));
    }
    Ok(newest)
}

/// Inserts the rows that do not exist yet, and updates the sequence number of the others.
pub(crate) async fn insert(
    tx: &mut Transaction,
    collection: Collection,
    rows: &[NewRecord<'_>],
) -> Result<(), StoreError> {
    let mut ids = allocate_ids(tx, "last_record", rows.len()).await?..;
    let mut rest = rows;
    while !rest.is_empty() {
        // PostgreSQL lets no statement write a row twice, and a batch may repeat a record.
        let mut seen = HashSet::with_capacity(rest.len().min(ROWS_PER_STATEMENT));
        let records = rest.iter().take(ROWS_PER_STATEMENT).map(|entry| &entry.signed.record);
        let distinct = records.take_while(|r| seen.insert((r.axoid, r.precedence()))).count();
        let chunk;
        (chunk, rest) = rest.split_at(distinct);
        let mut sql = Sql::new(
            "INSERT INTO records (id, shelf, axoid, member, precedence, seq, current, info_hash, \
             open, signer, signature, body, readers)",
        );
        sql.push_rows(chunk.iter().zip(&mut ids).map(|(entry, id)| {
            let SignedRecord { record, sealed } = entry.signed;
            [
                id.into(),
                (collection as i64).into(),
                record.axoid.to_bytes().into(),
                record.member.as_str().into(),
                (record.precedence() as i64).into(),
                (entry.seq as i64).into(),
                i64::from(entry.current).into(),
                record.content.as_ref().map(|content| content.info_hash.to_string()).into(),
                i64::from(record.open).into(),
                entry.signer.into(),
                sealed.signature[..].into(),
                sealed.body[..].into(),
                access::readers_column(record).into(),
            ]
        }));
        sql.push(
            " ON CONFLICT (shelf, axoid, member, precedence) DO UPDATE SET seq = excluded.seq",
        );
        sql.execute(&mut *tx).await?;
    }
    Ok(())
}

/// Retires the current record of each of these objects that now has a later one.
async fn retire_older(
    tx: &mut Transaction,
    collection: Collection,
    member: &str,
    axoids: &[Axoid],
) -> Result<(), StoreError> {
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        for action in [
            "INSERT INTO retired (record, shelf) SELECT id, shelf FROM records WHERE ",
            "UPDATE records SET current = 0 WHERE ",
        ] {
            let mut sql = Sql::new(action);
            push_objects(&mut sql, collection, member, chunk);
            sql.push(
                " AND current = 1 AND EXISTS (SELECT 1 FROM records later \
                 WHERE later.shelf = records.shelf AND later.axoid = records.axoid \
                 AND later.member = records.member AND later.precedence > records.precedence)",
            );
            sql.execute(&mut *tx).await?;
        }
    }
    Ok(())
}

/// Deletes the versions of a leased object beyond the newest [`LEASED_VERSIONS`].
async fn prune(
    tx: &mut Transaction,
    member: &str,
    axoid: Axoid,
    newest: u64,
) -> Result<(), StoreError> {
    if let Some(too_old) = newest.checked_sub(LEASED_VERSIONS * 2) {
        let mut sql = Sql::new("DELETE FROM records WHERE ");
        push_objects(&mut sql, Collection::Published, member, &[axoid]);
        sql.push(" AND precedence <= ").push_bind(too_old as i64);
        sql.execute(&mut *tx).await?;
    }
    Ok(())
}
