//! Access to restricted objects: who may see which record, and who may download which content.
//!
//! A member has to be named both by a version and by the newest record of its object. So a member
//! that is added gets no earlier version, and one that is removed gets nothing more at all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axep_core::object::{AllowedReaders, InfoHash, ObjectKey, Record};

use crate::database::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// Who may download the content of one swarm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SwarmAccess {
    /// The object that the content belongs to.
    pub key: ObjectKey,
    /// The precedence of the newest record that this is based on.
    pub as_of: u64,
    /// The members that have access, or `None` if all have.
    pub readers: Option<AllowedReaders>,
}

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

/// Stores the readers of a record that a channel has announced.
pub(crate) async fn store_announced_readers(
    tx: &mut Transaction,
    record: &Record,
) -> Result<(), StoreError> {
    let sql = match (record.to.is_empty(), record.version) {
        (_, 1) => return Ok(()),
        (true, _) => {
            "UPDATE announced_readers SET precedence = $3, info_hash = $4, readers = $5 \
             WHERE member = $1 AND axoid = $2 AND precedence < $3"
        }
        (false, _) => {
            "INSERT INTO announced_readers (member, axoid, precedence, info_hash, readers) \
             VALUES ($1, $2, $3, $4, $5) ON CONFLICT (member, axoid) DO UPDATE \
             SET precedence = $3, info_hash = $4, readers = $5 WHERE announced_readers.precedence < $3"
        }
    };
    let query = Sql::new(sql).bind(&record.member).bind(record.axoid.to_bytes());
    let hash = record.content.as_ref().map(|content| content.info_hash.to_string());
    let query = query.bind(record.precedence() as i64).bind(hash).bind(readers_column(record));
    query.execute(&mut *tx).await?;
    Ok(())
}

/// What one record says about access to its object.
struct VersionAccess {
    precedence: u64,
    swarm: Option<InfoHash>,
    readers: Option<BTreeSet<String>>,
    /// Whether this node has published or verified that content under this record.
    is_held: bool,
}

/// Works out who may download each swarm that this node holds of an object.
fn resolve_access(key: &ObjectKey, records: &[VersionAccess]) -> Vec<(InfoHash, SwarmAccess)> {
    let Some(newest) = records.iter().max_by_key(|record| record.precedence) else {
        return Vec::new();
    };
    let access = |hash: InfoHash| {
        let versions = records.iter().filter(|record| record.swarm == Some(hash));
        let lists: Option<Vec<_>> = versions.map(|record| record.readers.as_ref()).collect();
        let named =
            lists.map(|lists| lists.into_iter().flatten().cloned().collect::<BTreeSet<_>>());
        let readers = match (named, &newest.readers) {
            (Some(named), Some(newest)) => Some(&named & newest),
            (named, newest) => named.or_else(|| newest.clone()),
        };
        let readers = readers.map(Arc::new);
        (hash, SwarmAccess { key: key.clone(), as_of: newest.precedence, readers })
    };
    let held = records.iter().filter(|record| record.is_held).filter_map(|record| record.swarm);
    held.collect::<BTreeSet<_>>().into_iter().map(access).collect()
}

impl Store {
    /// Returns who may download the content that `me` holds of objects that are or were restricted.
    /// `only` limits this to one object.
    pub async fn access(
        &self,
        me: &str,
        only: Option<&ObjectKey>,
    ) -> Result<Vec<(InfoHash, SwarmAccess)>, StoreError> {
        let narrow = |sql: &mut Sql| {
            if let Some(key) = only {
                sql.push(" AND member = ").push_bind(key.member.as_str());
                sql.push(" AND axoid = ").push_bind(key.axoid.to_bytes());
            }
        };
        let mut sql =
            Sql::new("WITH ever AS (SELECT member, axoid FROM records WHERE readers IS NOT NULL");
        narrow(&mut sql);
        sql.push(" UNION SELECT member, axoid FROM announced_readers WHERE precedence > 0");
        narrow(&mut sql);
        sql.push("), mine AS (SELECT member, axoid FROM ever WHERE member = ").push_bind(me).push(
            " OR EXISTS (SELECT 1 FROM records got WHERE got.shelf IN (1, 2) AND got.axoid = ever.axoid \
             AND got.member = ever.member)) \
             SELECT r.member, r.axoid, r.precedence, r.info_hash, r.readers, r.shelf \
             FROM mine CROSS JOIN records r WHERE r.shelf IN (0, 1, 2) AND r.axoid = mine.axoid \
             AND r.member || '' = mine.member \
             UNION ALL SELECT member, axoid, precedence, info_hash, readers, 0 \
             FROM mine JOIN announced_readers USING (member, axoid)",
        );
        type Row = (String, Vec<u8>, i64, Option<String>, Option<String>, i64);
        let mut objects = BTreeMap::<_, Vec<_>>::new();
        for row in sql.fetch_all::<Row>(&self.readers).await? {
            let (member, axoid, precedence, hash, readers, collection) = row;
            let axoid = parse_axoid(&axoid)?;
            let names = |all: String| all.trim_matches(',').split(',').map(str::to_owned).collect();
            let version = VersionAccess {
                precedence: precedence as u64,
                swarm: hash.map(|hash| hash.parse()).transpose().map_err(StoreError::damaged)?,
                readers: readers.map(names),
                is_held: collection > 0 || member == me,
            };
            objects.entry(ObjectKey { member, axoid }).or_default().push(version);
        }
        Ok(objects.iter().flat_map(|(key, records)| resolve_access(key, records)).collect())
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
