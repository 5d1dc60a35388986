//! Writes records: appends to a publisher's log, ends a lease, and adds a single record to a
//! collection.

use std::collections::{HashMap, HashSet};

use axep_core::object::{Axoid, SignedRecord};
use axep_proto::log::{BatchAppender, EntryVerdict, Log, Position, RecordState};

use super::logs::{read_log, write_log};
use super::retractions::{self, IS_RETRACTION};
use super::{Collection, access, push_objects, retire};
use crate::database::oai::tombstones;
use crate::database::transfers::held;
use crate::database::transfers::held::HeldContent;
use crate::database::{Store, allocate_ids, audit, bulletins, parse_axoid};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// How many versions of a leased object a hub keeps. The publisher itself keeps all.
const LEASED_VERSIONS: u64 = 100;

/// Why a node holds a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogOrigin {
    /// It is the node's own log.
    Own,
    /// It is another member's log, held under the lease with this id.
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
    /// The id of its log. A log with another id is dropped first, as at the end of a lease.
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

impl Store {
    /// Stores a batch, and returns the resulting state of the log.
    pub async fn append(&self, batch: LogAppend<'_>) -> Result<BatchAppender, StoreError> {
        let LogAppend { member, entries, .. } = batch;
        let mut signers = Vec::with_capacity(entries.len());
        for (_, signed) in entries {
            signers.push(self.signers.id(&signed.sealed.signer, &self.writer).await?);
        }
        let mut transaction = self.writer.begin().await?;
        let (mut log, _) = read_log(&mut transaction, member).await?;
        if log.id != batch.log && (batch.origin != LogOrigin::Own || log.id == 0) {
            log = Log { id: batch.log, ..drop_log(&mut transaction, member, log, &[]).await? };
        }
        let axoids: Vec<_> = entries.iter().map(|(_, signed)| signed.record.axoid).collect();
        let mut newest =
            newest_states(&mut transaction, Collection::Published, member, &axoids).await?;
        // These are versions that are kept only as retractions, until they are sent again.
        let dormant = newest.iter().filter(|(_, held)| !held.is_live && held.precedence % 2 == 0);
        let dormant = Vec::from_iter(dormant.map(|(axoid, _)| *axoid));
        let dormant = retractions::bodies(&mut transaction, member, &dormant).await?;
        let mut intake = BatchAppender::new(log, batch.after, batch.quota);
        let mut rows = Vec::with_capacity(entries.len());
        let mut superseded = Vec::new();
        let mut revived = Vec::new();
        let mut new = Vec::new();
        for ((seq, signed), signer) in entries.iter().zip(signers) {
            let SignedRecord { record, sealed } = signed;
            let precedence = record.precedence();
            let held = newest.get(&record.axoid).copied();
            let is_repeated = held.is_some_and(|held| held.precedence == precedence);
            let may_revive = || dormant.get(&record.axoid).is_some_and(|body| *body == sealed.body);
            let is_live = !record.withdrawn
                && record.unknown_features().is_empty()
                && (!is_repeated || may_revive());
            let entry = RecordState { precedence, is_live };
            match intake.accept(Position { seq: *seq, mark: sealed.fingerprint() }, entry, held) {
                EntryVerdict::Refused => continue,
                EntryVerdict::Older => {}
                EntryVerdict::Newest => {
                    newest.insert(record.axoid, entry);
                    if is_repeated { revived.push(record.axoid) } else { new.push(record) }
                }
            }
            superseded.extend(held.map(|_| record.axoid));
            rows.push(NewRecord { seq: *seq, signed, signer, current: false });
        }
        for NewRecord { signed: SignedRecord { record, .. }, current, .. } in &mut rows {
            let live = RecordState { precedence: record.precedence(), is_live: true };
            *current = newest.get(&record.axoid) == Some(&live);
        }
        retractions::delete_rows(&mut transaction, member, &revived).await?;
        insert(&mut transaction, Collection::Published, &rows).await?;
        let stored = rows.iter().map(|row| &row.signed.record);
        retractions::note(&mut transaction, member, stored, &mut intake.log.retractions).await?;
        tombstones::add_for_superseded(&mut transaction, member, &superseded).await?;
        retire_older(&mut transaction, Collection::Published, member, &superseded).await?;
        if batch.origin != LogOrigin::Own {
            for axoid in superseded {
                let newest = newest.get(&axoid).map_or(0, |newest| newest.precedence);
                prune(&mut transaction, member, axoid, newest).await?;
            }
        }
        bulletins::enforce_takedowns(&mut transaction, member, &mut intake.log).await?;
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

    /// Drops a publisher's records, except those with the `spared` ids and its retractions. The
    /// retractions must still win over an older copy that comes back.
    pub async fn end_lease(&self, member: &str, spared: &[u64]) -> Result<Log, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let (log, _) = read_log(&mut transaction, member).await?;
        let log = drop_log(&mut transaction, member, log, spared).await?;
        write_log(&mut transaction, member, log, None).await?;
        self.commit(transaction).await?;
        Ok(log)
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
            newest_states(&mut transaction, collection, &record.member, &[record.axoid]).await?;
        let current = held.values().all(|held| held.precedence < record.precedence());
        insert(&mut transaction, collection, &[NewRecord { seq: 0, signed, signer, current }])
            .await?;
        retire_older(&mut transaction, collection, &record.member, &[record.axoid]).await?;
        if let Some(content) = content {
            held::upsert(&mut transaction, content).await?;
        }
        self.commit(transaction).await
    }
}

/// Retires a publisher's current records in the published collection, and leaves tombstones.
pub(crate) async fn retire_log(tx: &mut Transaction, member: &str) -> Result<(), StoreError> {
    tombstones::add_for_log(tx, member).await?;
    retire(tx, Sql::new("shelf = 0 AND member = $1 AND current = 1").bind(member)).await
}

/// Deletes a publisher's records, except the `spared` ones and each object's latest retraction.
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
    let delete = format!(
        "DELETE FROM records WHERE shelf = 0 AND member = $1 AND current <> 2 AND NOT {IS_RETRACTION}"
    );
    // The remaining records have no sequence number until they are sent again.
    let unnumber =
        "UPDATE records SET seq = 0, current = current / 2 WHERE shelf = 0 AND member = $1";
    for sql in [delete, unnumber.to_owned()] {
        Sql::new(sql).bind(member).execute(&mut *tx).await?;
    }
    let sql = "SELECT COUNT(DISTINCT axoid) FROM records WHERE shelf = 0 AND member = $1";
    let objects: i64 = Sql::new(sql).bind(member).fetch_one(&mut *tx).await?;
    Ok(log.ended(objects as u64, kept))
}

/// The state of the newest record of each of these objects.
pub(super) async fn newest_states(
    tx: &mut Transaction,
    collection: Collection,
    member: &str,
    axoids: &[Axoid],
) -> Result<HashMap<Axoid, RecordState>, StoreError> {
    let mut newest = HashMap::new();
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        let mut sql = Sql::new("SELECT axoid, MAX(precedence), MAX(current) FROM records WHERE ");
        push_objects(&mut sql, collection, member, chunk);
        sql.push(" GROUP BY axoid");
        for (axoid, precedence, current) in sql.fetch_all::<(Vec<u8>, i64, i64)>(&mut *tx).await? {
            let state = RecordState { precedence: precedence as u64, is_live: current > 0 };
            newest.insert(parse_axoid(&axoid)?, state);
        }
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
             open, signer, signature, body, readers, terms)",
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
                i64::from(record.open && record.unknown_features().is_empty()).into(),
                entry.signer.into(),
                sealed.signature[..].into(),
                sealed.body[..].into(),
                access::readers_column(record).into(),
                access::terms_column(record).into(),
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
pub(super) async fn retire_older(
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

/// Deletes the versions of a leased object beyond the newest [`LEASED_VERSIONS`], except its latest
/// retraction.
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
        sql.push(" AND NOT ").push(IS_RETRACTION);
        sql.execute(&mut *tx).await?;
    }
    Ok(())
}
