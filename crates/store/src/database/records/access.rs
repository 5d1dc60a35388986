//! Who may see which record. [`swarm_access`](super::swarm_access) says who may download content.
//!
//! A member has to be named both by a version and by the newest record of its object. So a member
//! that is added gets no earlier version, and one that is removed gets nothing more at all.

use axep_core::cbor;
use axep_core::object::{Axoid, Record, SealedRecord};

use super::{Collection, push_objects};
use crate::database::Store;
use crate::error::StoreError;
use crate::sql::Sql;

/// The value of a `readers` column, in the form `,a,b,`. No name contains a comma. Only its
/// publisher may see a record with features that this release lacks.
pub(crate) fn readers_column(record: &Record) -> Option<String> {
    if !record.unknown_features().is_empty() {
        return Some(format!(",{},", record.member));
    }
    Some(record.readers()?.iter().fold(",".to_owned(), |all, name| all + name + ","))
}

/// Appends the condition that `reader` may see a row of `records` in the published collection.
pub(crate) fn push_visible(sql: &mut Sql, reader: &str) {
    // LIKE would treat the `_` in a name as a wildcard.
    sql.push(
        " AND NOT EXISTS (SELECT 1 FROM records strict_one WHERE strict_one.readers IS NOT NULL \
         AND strict_one.member = records.member AND strict_one.axoid = records.axoid \
         AND strict_one.shelf + 0 = 0 AND strict_one.readers = REPLACE(strict_one.readers, ",
    );
    sql.push_bind(format!(",{reader},")).push(
        ", '') AND (strict_one.id = records.id OR NOT EXISTS (SELECT 1 FROM records later \
         WHERE later.shelf = 0 AND later.axoid = strict_one.axoid AND later.member = strict_one.member \
         AND later.precedence > strict_one.precedence)))",
    );
}

/// The value of a `terms` column.
pub(crate) fn terms_column(record: &Record) -> Option<Vec<u8>> {
    (!record.terms.is_empty()).then(|| cbor::encode(&record.terms).into())
}

impl Store {
    /// Returns the newest record of each of these objects of `member`, if its precedence is above
    /// the given one and `reader` may see it.
    pub async fn newer_records(
        &self,
        reader: &str,
        member: &str,
        known: &[(Axoid, u64)],
        max_bytes: usize,
    ) -> Result<Vec<SealedRecord>, StoreError> {
        let axoids = Vec::from_iter(known.iter().map(|(axoid, _)| *axoid));
        let mut snapshot = self.readers.begin().await?;
        let newest =
            super::write::newest_states(&mut snapshot, Collection::Published, member, &axoids);
        let newest = newest.await?;
        drop(snapshot);
        let is_behind = |(axoid, precedence): &&(Axoid, u64)| {
            newest.get(axoid).is_some_and(|held| held.precedence > *precedence)
        };
        let behind = Vec::from_iter(known.iter().filter(is_behind).map(|(axoid, _)| *axoid));
        if behind.is_empty() {
            return Ok(Vec::new());
        }
        let mut sql = Sql::new("SELECT id, signer, signature, body FROM records WHERE ");
        push_objects(&mut sql, Collection::Published, member, &behind);
        sql.push(
            " AND NOT EXISTS (SELECT 1 FROM records next WHERE next.shelf = 0 \
             AND next.axoid = records.axoid AND next.member = records.member \
             AND next.precedence > records.precedence)",
        );
        push_visible(&mut sql, reader);
        Ok(self.read(sql, max_bytes).await?.into_iter().map(|(_, sealed)| sealed).collect())
    }

    /// Returns the highest sequence number of a publisher's log, up to `limit`, whose record
    /// `reader` may see.
    pub async fn last_visible(
        &self,
        member: &str,
        limit: u64,
        reader: &str,
    ) -> Result<u64, StoreError> {
        let mut sql = Sql::new("SELECT seq FROM records WHERE shelf = 0 AND member = ");
        sql.push_bind(member).push(" AND seq <= ").push_bind(limit as i64);
        push_visible(&mut sql, reader);
        sql.push(" ORDER BY seq DESC LIMIT 1");
        Ok(sql.fetch_optional(&self.readers).await?.map_or(0, i64::cast_unsigned))
    }
}
