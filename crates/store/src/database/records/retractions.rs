//! The table `retractions`, which names each object's latest [retraction](axep_proto::retractions).
//!
//! The record itself is in `records`, and outranks every older one there. Outside a log it has no
//! sequence number and is not current.

use std::collections::HashMap;

use axep_core::object::{Axoid, ObjectKey, Record, SealedRecord, SignedRecord};
use axep_proto::log::Log;
use axep_proto::retractions::RetractionDigest;

use super::logs::{read_log, write_log};
use super::write::{NewRecord, insert, newest_states, retire_older};
use super::{Collection, push_objects, retire};
use crate::database::oai::tombstones;
use crate::database::{Store, allocate_ids, bulletins, parse_axoid};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// The SQL condition that a row of `records` is its object's latest retraction.
pub(super) const IS_RETRACTION: &str = "EXISTS (SELECT 1 FROM retractions kept \
    WHERE kept.member = records.member AND kept.axoid = records.axoid \
    AND kept.precedence = records.precedence)";

/// Reads retractions with their records. A condition on `kept` follows.
const SELECT: &str = "SELECT kept.number, signer, signature, body FROM retractions kept \
    CROSS JOIN records WHERE shelf = 0 AND records.axoid = kept.axoid \
    AND records.member || '' = kept.member AND records.precedence = kept.precedence AND ";

impl Store {
    /// Returns a publisher's retractions that have arrived after the one with this number, with
    /// their numbers.
    pub async fn retractions_after(
        &self,
        member: &str,
        number: u64,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<Vec<(u64, SealedRecord)>, StoreError> {
        let mut sql = Sql::new(SELECT);
        sql.push("kept.member = ").push_bind(member);
        sql.push(" AND kept.number > ").push_bind(number as i64);
        sql.push(" ORDER BY kept.number LIMIT ").push_bind(max_entries as i64);
        self.read(sql, max_bytes).await
    }

    /// Returns the retractions of these objects, stopping early once they hold `max_bytes`.
    pub async fn retractions_of(
        &self,
        objects: &[ObjectKey],
        mut max_bytes: usize,
    ) -> Result<Vec<(u64, SealedRecord)>, StoreError> {
        let mut by_member = HashMap::<_, Vec<_>>::new();
        for ObjectKey { member, axoid } in objects {
            by_member.entry(member).or_default().push(axoid.to_bytes());
        }
        let mut found = Vec::new();
        for (member, axoids) in by_member {
            let mut sql = Sql::new(SELECT);
            sql.push("kept.member = ")
                .push_bind(member)
                .push(" AND kept.axoid IN ")
                .push_list(axoids);
            for entry in self.read(sql, max_bytes).await? {
                max_bytes = max_bytes.saturating_sub(entry.1.body.len());
                found.push(entry);
            }
            if max_bytes == 0 {
                break;
            }
        }
        Ok(found)
    }

    /// Stores retractions of `member` that have come from another hub, and retires what they
    /// outrank. The position of the log does not change. Returns `None` if no log is held.
    pub async fn merge_retractions(
        &self,
        member: &str,
        records: &[SignedRecord],
        quota: u64,
    ) -> Result<Option<Log>, StoreError> {
        let mut offered = HashMap::<Axoid, NewRecord<'_>>::new();
        for signed in records.iter().filter(|signed| signed.record.is_retraction()) {
            let signer = self.signers.id(&signed.sealed.signer, &self.writer).await?;
            offered
                .insert(signed.record.axoid, NewRecord { seq: 0, signed, signer, current: false });
        }
        let mut tx = self.writer.begin().await?;
        let (mut log, lease) = read_log(&mut tx, member).await?;
        if log.id == 0 {
            return Ok(None);
        }
        let axoids = Vec::from_iter(offered.keys().copied());
        let known = latest(&mut tx, member, &axoids).await?;
        let newest = newest_states(&mut tx, Collection::Published, member, &axoids).await?;
        let mut rows = Vec::new();
        for (axoid, row) in offered {
            let precedence = row.signed.record.precedence();
            match newest.get(&axoid) {
                _ if known.get(&axoid) >= Some(&precedence) => continue,
                None if !log.has_room_for_retraction(quota) => continue,
                None => log.objects += 1,
                Some(held) => {
                    log.live -= u64::from(held.is_live && held.precedence <= precedence);
                    if held.precedence >= precedence {
                        delete_rival(&mut tx, &row.signed.record).await?;
                    }
                }
            }
            rows.push(row);
        }
        let merged = Vec::from_iter(rows.iter().map(|row| row.signed.record.axoid));
        insert(&mut tx, Collection::Published, &rows).await?;
        note(&mut tx, member, rows.iter().map(|row| &row.signed.record), &mut log.retractions)
            .await?;
        tombstones::add_for_superseded(&mut tx, member, &merged).await?;
        retire_older(&mut tx, Collection::Published, member, &merged).await?;
        bulletins::enforce_takedowns(&mut tx, member, &mut log).await?;
        write_log(&mut tx, member, log, lease).await?;
        self.commit(tx).await?;
        Ok(Some(log))
    }
}

/// Deletes the record that has the version number of a retraction and is not one. A publisher signs
/// such a pair only after it has lost data.
async fn delete_rival(tx: &mut Transaction, record: &Record) -> Result<(), StoreError> {
    let select = |start: &'static str| {
        let mut sql = Sql::new(start);
        push_objects(&mut sql, Collection::Published, &record.member, &[record.axoid]);
        sql.push(" AND precedence = ").push_bind(record.precedence() as i64);
        sql
    };
    retire(tx, select("current = 1 AND ")).await?;
    select("DELETE FROM records WHERE ").execute(&mut *tx).await?;
    Ok(())
}

/// The precedence of each of these objects' latest retraction.
async fn latest(
    tx: &mut Transaction,
    member: &str,
    axoids: &[Axoid],
) -> Result<HashMap<Axoid, u64>, StoreError> {
    let mut latest = HashMap::new();
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        let mut sql = Sql::new("SELECT axoid, precedence FROM retractions WHERE member = ");
        sql.push_bind(member).push(" AND axoid IN ");
        sql.push_list(chunk.iter().map(|axoid| axoid.to_bytes()));
        for (axoid, precedence) in sql.fetch_all::<(Vec<u8>, i64)>(&mut *tx).await? {
            latest.insert(parse_axoid(&axoid)?, precedence as u64);
        }
    }
    Ok(latest)
}

/// Notes the retractions among records of `member` that have been stored, and updates their digest.
pub(super) async fn note<'a>(
    tx: &mut Transaction,
    member: &str,
    records: impl IntoIterator<Item = &'a Record>,
    digest: &mut RetractionDigest,
) -> Result<(), StoreError> {
    let mut stored = HashMap::<Axoid, u64>::new();
    for record in records.into_iter().filter(|record| record.is_retraction()) {
        let highest = stored.entry(record.axoid).or_default();
        *highest = record.precedence().max(*highest);
    }
    let known = latest(tx, member, &Vec::from_iter(stored.keys().copied())).await?;
    let mut later = Vec::from_iter(stored);
    later.retain(|(axoid, precedence)| known.get(axoid) < Some(precedence));
    for chunk in later.chunks(ROWS_PER_STATEMENT) {
        let numbers = allocate_ids(tx, "last_retraction", chunk.len()).await?..;
        let mut sql = Sql::new("INSERT INTO retractions (member, axoid, precedence, number)");
        sql.push_rows(chunk.iter().zip(numbers).map(|((axoid, precedence), number)| {
            [member.into(), axoid.to_bytes().into(), (*precedence as i64).into(), number.into()]
        }));
        sql.push(
            " ON CONFLICT (member, axoid) DO UPDATE \
             SET precedence = excluded.precedence, number = excluded.number",
        );
        sql.execute(&mut *tx).await?;
    }
    for (axoid, precedence) in later {
        digest.raise(axoid, known.get(&axoid).copied().unwrap_or_default(), precedence);
    }
    Ok(())
}

/// The body of each of these objects' latest retraction.
pub(super) async fn bodies(
    tx: &mut Transaction,
    member: &str,
    axoids: &[Axoid],
) -> Result<HashMap<Axoid, Vec<u8>>, StoreError> {
    let mut bodies = HashMap::new();
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        let mut sql =
            Sql::new(format!("SELECT axoid, body FROM records WHERE {IS_RETRACTION} AND "));
        push_objects(&mut sql, Collection::Published, member, chunk);
        for (axoid, body) in sql.fetch_all::<(Vec<u8>, Vec<u8>)>(&mut *tx).await? {
            bodies.insert(parse_axoid(&axoid)?, body);
        }
    }
    Ok(bodies)
}

/// Deletes the rows of these objects' retractions, which are about to be inserted as current ones.
/// A search index picks up only rows with new ids.
pub(super) async fn delete_rows(
    tx: &mut Transaction,
    member: &str,
    axoids: &[Axoid],
) -> Result<(), StoreError> {
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        let mut sql = Sql::new(format!("DELETE FROM records WHERE {IS_RETRACTION} AND "));
        push_objects(&mut sql, Collection::Published, member, chunk);
        sql.execute(&mut *tx).await?;
    }
    Ok(())
}

pub(super) async fn compute_digest(
    tx: &mut Transaction,
    member: &str,
) -> Result<RetractionDigest, StoreError> {
    let mut digest = RetractionDigest::default();
    let query = Sql::new("SELECT axoid, precedence FROM retractions WHERE member = $1");
    let each = query.bind(member).fetch_while(&mut *tx, |row| {
        digest.raise(parse_axoid(&row.get::<Vec<u8>>(0)?)?, 0, row.get::<i64>(1)? as u64);
        Ok(true)
    });
    each.await?;
    Ok(digest)
}
