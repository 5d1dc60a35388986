//! Works out the [`Access`] to the content that a node holds, from all that it knows of each object.
//!
//! The newest record of an object is in a collection or, if the node has only heard of it, in the
//! table `announced_readers`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axep_certs::{Certificate, Revocations};
use axep_core::cbor;
use axep_core::object::{Access, Denial, InfoHash, ObjectKey, Record, SignedRecord, Terms};

use super::access::{readers_column, terms_column};
use crate::database::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// Stores what a record that the node has heard of says about access, if that can matter.
pub(crate) async fn store_announced(
    tx: &mut Transaction,
    SignedRecord { record, sealed }: &SignedRecord,
) -> Result<(), StoreError> {
    let sql = if record.is_retraction() {
        "INSERT INTO announced_readers (member, axoid, precedence, info_hash, readers, terms, signer) \
         VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (member, axoid) DO UPDATE \
         SET precedence = $3, info_hash = $4, readers = $5, terms = $6, signer = $7, revoked = 0 \
         WHERE announced_readers.precedence < $3"
    } else if record.version > 1 {
        // This record may lift the limits of an earlier one.
        "INSERT INTO announced_readers (member, axoid, precedence, info_hash, readers, terms, signer) \
         SELECT $1, $2, $3, $4, $5, $6, $7 WHERE EXISTS \
         (SELECT 1 FROM announced_readers WHERE member = $1 AND axoid = $2) OR EXISTS \
         (SELECT 1 FROM records WHERE shelf IN (1, 2) AND axoid = $2 AND member || '' = $1) \
         ON CONFLICT (member, axoid) DO UPDATE \
         SET precedence = $3, info_hash = $4, readers = $5, terms = $6, signer = $7, revoked = 0 \
         WHERE announced_readers.precedence < $3"
    } else {
        return Ok(());
    };
    let query = Sql::new(sql).bind(&record.member).bind(record.axoid.to_bytes());
    let hash = record.content.as_ref().map(|content| content.info_hash.to_string());
    let query = query.bind(record.precedence() as i64).bind(hash).bind(readers_column(record));
    query.bind(terms_column(record)).bind(sealed.signer.der()).execute(&mut *tx).await?;
    Ok(())
}

/// Doubts what was announced under a revoked certificate, which may be a thief's work. It goes on
/// guarding the content that is held, until [`Store::note_records`] has a record under a valid one.
pub(super) async fn doubt_announced(
    tx: &mut Transaction,
    list: &Revocations,
) -> Result<(), StoreError> {
    let sql =
        "SELECT DISTINCT signer FROM announced_readers WHERE signer IS NOT NULL AND revoked = 0";
    for der in Sql::new(sql).fetch_all::<Vec<u8>>(&mut *tx).await? {
        if list.names_certificate(&Certificate::from_der(der.clone())) {
            let query = Sql::new("UPDATE announced_readers SET revoked = 1 WHERE signer = $1");
            query.bind(der).execute(&mut *tx).await?;
        }
    }
    let sql = "DELETE FROM announced_readers WHERE revoked = 1 AND NOT EXISTS \
               (SELECT 1 FROM records WHERE shelf IN (1, 2) AND axoid = announced_readers.axoid \
               AND member || '' = announced_readers.member)";
    Sql::new(sql).execute(&mut *tx).await.map(drop)
}

/// What one record says about access to its object.
struct VersionAccess {
    precedence: u64,
    swarm: Option<InfoHash>,
    readers: Option<BTreeSet<String>>,
    terms: Terms,
    /// Whether this node has published or verified that content under this record.
    is_held: bool,
}

#[derive(Default)]
struct KnownObject {
    records: Vec<VersionAccess>,
    is_taken_down: bool,
}

impl KnownObject {
    /// The access to one of the object's swarms. It is no wider than the newest record allows, nor
    /// than the widest of the versions that have this content. Only the newest record's dates count.
    fn access(&self, key: &ObjectKey, hash: Option<InfoHash>) -> Option<Access> {
        let newest = self.records.iter().max_by_key(|record| record.precedence)?;
        let versions = || self.records.iter().filter(|record| record.swarm == hash);
        let lists: Option<Vec<_>> = versions().map(|record| record.readers.as_ref()).collect();
        let named =
            lists.map(|lists| lists.into_iter().flatten().cloned().collect::<BTreeSet<_>>());
        let readers = match (named, &newest.readers) {
            (Some(named), Some(newest)) => Some(&named & newest),
            (named, newest) => named.or_else(|| newest.clone()),
        };
        let licensed = newest.terms.licensed || versions().all(|record| record.terms.licensed);
        Some(Access {
            key: key.clone(),
            version: versions().map(|record| (record.precedence / 2) as u32).min()?,
            as_of: newest.precedence,
            readers: readers.map(Arc::new),
            terms: Terms { licensed, ..newest.terms.clone() },
            is_taken_down: self.is_taken_down,
        })
    }
}

/// Follows a list `wanted (member, axoid)`. A takedown comes as a row of the collection -1.
const SELECT_KNOWN: &str = " SELECT r.member, r.axoid, r.precedence, r.info_hash, r.readers, r.terms, \
    r.shelf FROM wanted CROSS JOIN records r WHERE r.shelf IN (0, 1, 2) AND r.axoid = wanted.axoid \
    AND r.member || '' = wanted.member \
    UNION ALL SELECT member, axoid, precedence, info_hash, readers, terms, 0 \
    FROM wanted JOIN announced_readers USING (member, axoid) \
    UNION ALL SELECT member, axoid, 0, NULL, NULL, NULL, -1 \
    FROM wanted JOIN takedowns USING (member, axoid)";

impl Store {
    async fn known_objects(
        &self,
        me: &str,
        mut wanted: Sql,
    ) -> Result<BTreeMap<ObjectKey, KnownObject>, StoreError> {
        type Row = (String, Vec<u8>, i64, Option<String>, Option<String>, Option<Vec<u8>>, i64);
        wanted.push(SELECT_KNOWN);
        let mut objects = BTreeMap::<_, KnownObject>::new();
        for row in wanted.fetch_all::<Row>(&self.readers).await? {
            let (member, axoid, precedence, hash, readers, terms, collection) = row;
            let is_held = collection > 0 || member == me;
            let object =
                objects.entry(ObjectKey { member, axoid: parse_axoid(&axoid)? }).or_default();
            if collection < 0 {
                object.is_taken_down = true;
                continue;
            }
            let names = |all: String| all.trim_matches(',').split(',').map(str::to_owned).collect();
            let terms = terms.as_deref().map(cbor::decode).transpose();
            object.records.push(VersionAccess {
                precedence: precedence as u64,
                swarm: hash.map(|hash| hash.parse()).transpose().map_err(StoreError::damaged)?,
                readers: readers.map(names),
                terms: terms.map_err(StoreError::damaged)?.unwrap_or_default(),
                is_held,
            });
        }
        Ok(objects)
    }

    /// Returns the access to the content that `me` holds of one object, or else of all whose access
    /// is or has been limited.
    pub async fn access(
        &self,
        me: &str,
        only: Option<&ObjectKey>,
    ) -> Result<Vec<(InfoHash, Access)>, StoreError> {
        let wanted = only.map(|key| listed([key])).unwrap_or_else(|| {
            let is_downloaded = "EXISTS (SELECT 1 FROM records got WHERE got.shelf IN (1, 2) \
                                 AND got.axoid = ever.axoid AND got.member = ever.member)";
            let mut sql = Sql::new(
                "WITH ever AS (SELECT member, axoid FROM records WHERE readers IS NOT NULL \
                 UNION SELECT member, axoid FROM records WHERE terms IS NOT NULL AND info_hash IS NOT NULL \
                 UNION SELECT member, axoid FROM announced_readers \
                 UNION SELECT member, axoid FROM takedowns), \
                 wanted AS (SELECT member, axoid FROM ever WHERE member = ",
            );
            sql.push_bind(me).push(" OR ").push(is_downloaded);
            sql.push(" UNION SELECT member, axoid FROM retractions ever WHERE ");
            sql.push(is_downloaded).push(")");
            sql
        });
        let mut all = Vec::new();
        for (key, object) in self.known_objects(me, wanted).await? {
            let held = object.records.iter().filter(|record| record.is_held);
            for hash in BTreeSet::from_iter(held.filter_map(|record| record.swarm)) {
                all.extend(object.access(&key, Some(hash)).map(|access| (hash, access)));
            }
        }
        Ok(all)
    }

    /// Returns the access to a record's content, which need not be held.
    pub async fn access_to(&self, record: &Record) -> Result<Access, StoreError> {
        let key = record.key();
        let swarm = record.content.as_ref().map(|content| content.info_hash);
        let mut object =
            self.known_objects("", listed([&key])).await?.remove(&key).unwrap_or_default();
        object.records.push(VersionAccess {
            precedence: record.precedence(),
            swarm,
            readers: record.readers().map(Arc::unwrap_or_clone),
            terms: record.terms.clone(),
            is_held: false,
        });
        Ok(object.access(&key, swarm).unwrap_or_else(|| Access::of(record)))
    }

    /// Returns those of the objects that are withdrawn or taken down, as far as this node knows.
    pub async fn removals(
        &self,
        keys: &[ObjectKey],
    ) -> Result<BTreeMap<ObjectKey, Denial>, StoreError> {
        let mut removals = BTreeMap::new();
        for chunk in keys.chunks(ROWS_PER_STATEMENT) {
            for (key, object) in self.known_objects("", listed(chunk)).await? {
                let newest = object.records.iter().max_by_key(|record| record.precedence);
                let access = newest.and_then(|newest| object.access(&key, newest.swarm));
                removals.extend(access.and_then(|access| access.removal()).map(|why| (key, why)));
            }
        }
        Ok(removals)
    }

    /// Whether `me` holds some content for another reason than the object `key`: under an object
    /// that is not removed, or as an external download. Only content from outside can be.
    pub async fn is_held_apart_from(
        &self,
        hash: &InfoHash,
        key: &ObjectKey,
        me: &str,
    ) -> Result<bool, StoreError> {
        let sql = "SELECT member, axoid, shelf FROM records WHERE info_hash = $1 \
                   AND (shelf + 0 > 0 OR member || '' = $2)";
        let query = Sql::new(sql).bind(hash.to_string()).bind(me);
        let mut others = Vec::new();
        let mut is_downloaded_as_object = false;
        for (member, axoid, collection) in
            query.fetch_all::<(String, Vec<u8>, i64)>(&self.readers).await?
        {
            is_downloaded_as_object |= collection > 0;
            others.push(ObjectKey { member, axoid: parse_axoid(&axoid)? });
        }
        others.retain(|other| other != key);
        let removed = self.removals(&others).await?;
        if others.iter().any(|other| !removed.contains_key(other)) {
            return Ok(true);
        }
        let held = self.content(hash).await?;
        Ok(!is_downloaded_as_object
            && held
                .is_some_and(|held| held.peer_sources.is_some() && held.dir.starts_with("inbox")))
    }

    /// Stores what later records of objects say about access. They do not become news.
    pub async fn note_records(&self, records: &[SignedRecord]) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for signed in records {
            let sql =
                "DELETE FROM announced_readers WHERE member = $1 AND axoid = $2 AND revoked = 1";
            let query = Sql::new(sql).bind(&signed.record.member);
            query.bind(signed.record.axoid.to_bytes()).execute(&mut transaction).await?;
            store_announced(&mut transaction, signed).await?;
        }
        self.commit(transaction).await
    }

    /// Returns the objects in the inbox and the library, each with the highest precedence that is
    /// known of it, or with 0 if that is from a revoked certificate.
    pub async fn downloaded_objects(&self) -> Result<Vec<(ObjectKey, u64)>, StoreError> {
        let sql = "SELECT member, axoid, MAX(records.precedence), MAX(heard.precedence), \
                   CAST(MAX(heard.revoked) AS BIGINT) FROM records \
                   LEFT JOIN announced_readers heard USING (member, axoid) \
                   WHERE shelf IN (1, 2) GROUP BY member, axoid";
        type Row = (String, Vec<u8>, i64, Option<i64>, Option<i64>);
        let object = |(member, axoid, held, heard, revoked): Row| {
            let highest = held.max(heard.unwrap_or_default()) as u64;
            let precedence = if revoked == Some(1) { 0 } else { highest };
            Ok((ObjectKey { member, axoid: parse_axoid(&axoid)? }, precedence))
        };
        Sql::new(sql).fetch_all(&self.readers).await?.into_iter().map(object).collect()
    }
}

/// The list `wanted` of these objects, of which there has to be at least one.
fn listed<'a>(keys: impl IntoIterator<Item = &'a ObjectKey>) -> Sql {
    let row = |key: &ObjectKey| [key.member.as_str().into(), key.axoid.to_bytes().into()];
    let mut sql = Sql::new("WITH wanted (member, axoid) AS (");
    sql.push_rows(keys.into_iter().map(row)).push(")");
    sql
}
