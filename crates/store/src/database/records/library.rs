//! The library, which holds one version of each object, and its mapping tables.

use std::collections::HashMap;

use axep_core::cbor;
use axep_core::object::{Digest, Metadata, ObjectKey, Record, SignedRecord};

use super::write::{NewRecord, insert};
use super::{Collection, push_objects, retire};
use crate::database::Store;
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// The key of the default mapping table. No member has this name.
const DEFAULT: &str = "";

/// The SQL condition that a row of `records` was converted by another mapping table than the one
/// that applies to it today.
const OUTDATED: &str = "COALESCE(mapping, '') <> COALESCE((SELECT digest FROM mappings \
                        WHERE publisher IN (member, '') ORDER BY publisher DESC LIMIT 1), '')";

/// The source text of a mapping table.
pub struct StoredMapping {
    /// The publisher whose objects it converts, or `None` for the default table.
    pub publisher: Option<String>,
    /// When it was added, in seconds since 1970.
    pub added: i64,
    /// The table as the operator wrote it.
    pub text: String,
}

/// An object's entry in the library.
pub struct LibraryEntry {
    /// The version that is loaded.
    pub version: u32,
    /// Whether its publisher's mapping table has changed since it was loaded.
    pub outdated: bool,
    /// Its converted metadata, if a mapping table applied.
    pub mapped: Option<Metadata>,
}

fn mapping_from_row(row: (String, i64, String)) -> StoredMapping {
    let (publisher, added, text) = row;
    StoredMapping { publisher: (publisher != DEFAULT).then_some(publisher), added, text }
}

fn metadata(mapped: &[u8]) -> Result<Metadata, StoreError> {
    cbor::decode(mapped).map(|record: Record| record.metadata).map_err(StoreError::damaged)
}

impl Store {
    /// Adds a mapping table, or replaces the one for the same publisher.
    pub async fn put_mapping(
        &self,
        table: &StoredMapping,
        digest: Digest,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO mappings (publisher, added, digest, text) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (publisher) DO UPDATE SET added = $2, digest = $3, text = $4";
        let query = Sql::new(sql).bind(table.publisher.as_deref().unwrap_or(DEFAULT));
        let query = query.bind(table.added).bind(digest.to_string()).bind(&table.text);
        query.execute(&self.writer).await?;
        Ok(())
    }

    /// Removes and returns a publisher's mapping table, or the default one.
    pub async fn remove_mapping(
        &self,
        publisher: Option<&str>,
    ) -> Result<Option<StoredMapping>, StoreError> {
        let sql = "DELETE FROM mappings WHERE publisher = $1 RETURNING publisher, added, text";
        let query = Sql::new(sql).bind(publisher.unwrap_or(DEFAULT));
        Ok(query.fetch_all(&self.writer).await?.pop().map(mapping_from_row))
    }

    /// Returns all mapping tables, the default first.
    pub async fn mappings(&self) -> Result<Vec<StoredMapping>, StoreError> {
        let query = Sql::new("SELECT publisher, added, text FROM mappings ORDER BY publisher");
        Ok(query.fetch_all(&self.readers).await?.into_iter().map(mapping_from_row).collect())
    }

    /// Returns the mapping table that applies to a publisher: its own, or else the default.
    pub async fn mapping_for(&self, publisher: &str) -> Result<Option<StoredMapping>, StoreError> {
        let sql = "SELECT publisher, added, text FROM mappings WHERE publisher IN ($1, '') \
                   ORDER BY publisher DESC LIMIT 1";
        let row = Sql::new(sql).bind(publisher).fetch_optional(&self.readers).await?;
        Ok(row.map(mapping_from_row))
    }

    /// Counts the library's objects of one publisher, or of all publishers that use the default
    /// table. Returns their number, and how many of them are outdated.
    pub async fn count_loaded(&self, publisher: Option<&str>) -> Result<(u64, u64), StoreError> {
        let mut sql = Sql::new("SELECT COUNT(*), COUNT(CASE WHEN ");
        sql.push(OUTDATED).push(" THEN 1 END) FROM records WHERE shelf = 2 AND member ");
        match publisher {
            Some(publisher) => sql.push("= ").push_bind(publisher),
            None => sql.push("NOT IN (SELECT publisher FROM mappings)"),
        };
        let (all, outdated): (i64, i64) = sql.fetch_one(&self.readers).await?;
        Ok((all as u64, outdated as u64))
    }

    /// Returns an object's entry in the library.
    pub async fn library_entry(&self, key: &ObjectKey) -> Result<Option<LibraryEntry>, StoreError> {
        let select = format!(
            "SELECT precedence, CASE WHEN {OUTDATED} THEN 1 ELSE 0 END, mapped FROM records WHERE "
        );
        let sql = in_library(&select, key);
        let holding = |(precedence, outdated, mapped): (i64, i64, Option<Vec<u8>>)| {
            let mapped = mapped.as_deref().map(metadata).transpose()?;
            Ok(LibraryEntry { version: (precedence / 2) as u32, outdated: outdated == 1, mapped })
        };
        sql.fetch_optional(&self.readers).await?.map(holding).transpose()
    }

    /// Returns the converted metadata, with its size in bytes, of each of these records that has
    /// any.
    pub(crate) async fn mapped_by_id(
        &self,
        ids: &[u64],
    ) -> Result<HashMap<u64, (Metadata, usize)>, StoreError> {
        let mut sql =
            Sql::new("SELECT id, mapped FROM records WHERE mapped IS NOT NULL AND id IN ");
        sql.push_list(ids.iter().map(|id| *id as i64));
        let rows: Vec<(i64, Vec<u8>)> = sql.fetch_all(&self.readers).await?;
        rows.iter()
            .map(|(id, mapped)| Ok((*id as u64, (metadata(mapped)?, mapped.len()))))
            .collect()
    }

    /// Makes a record the library's version of its object. `mapped` is the digest of a mapping
    /// table and the metadata that it produced.
    ///
    /// Returns `false` if the record has meanwhile left both the inbox and the library, or if the
    /// library has a later version.
    pub async fn load(
        &self,
        signed: &SignedRecord,
        mapped: Option<(Digest, &Metadata)>,
    ) -> Result<bool, StoreError> {
        let key = signed.record.key();
        let precedence = signed.record.precedence() as i64;
        let signer = self.signers.id(&signed.sealed.signer, &self.writer).await?;
        let mut transaction = self.writer.begin().await?;
        let sql = "SELECT shelf, precedence FROM records \
                   WHERE shelf IN (1, 2) AND axoid = $1 AND member || '' = $2";
        let query = Sql::new(sql).bind(key.axoid.to_bytes()).bind(&key.member);
        let held: Vec<(i64, i64)> = query.fetch_all(&mut transaction).await?;
        let is_later = |(collection, at): &(i64, i64)| {
            *collection == Collection::Library as i64 && *at > precedence
        };
        if held.iter().any(is_later) || held.iter().all(|(_, at)| *at != precedence) {
            return Ok(false);
        }
        // Even the same version gets a new row, because the index notices a change by its new id.
        remove(&mut transaction, &key).await?;
        let entry = NewRecord { seq: 0, signed, signer, current: true };
        insert(&mut transaction, Collection::Library, &[entry]).await?;
        if let Some((digest, metadata)) = mapped {
            let record = Record { metadata: metadata.clone(), ..signed.record.clone() };
            let mut sql = Sql::new("UPDATE records SET mapping = ");
            sql.push_bind(digest.to_string()).push(", mapped = ");
            sql.push_bind(cbor::encode(&record).to_vec()).push(" WHERE ");
            push_objects(&mut sql, Collection::Library, &key.member, &[key.axoid]);
            sql.execute(&mut transaction).await?;
        }
        self.commit(transaction).await.map(|()| true)
    }

    /// Removes an object from the library.
    pub async fn unload(&self, key: &ObjectKey) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        remove(&mut transaction, key).await?;
        self.commit(transaction).await
    }
}

/// Builds the statement `start`, followed by the condition that a row is this object's record in
/// the library.
fn in_library(start: &str, key: &ObjectKey) -> Sql {
    let mut sql = Sql::new(start.to_owned());
    push_objects(&mut sql, Collection::Library, &key.member, &[key.axoid]);
    sql
}

async fn remove(tx: &mut Transaction, key: &ObjectKey) -> Result<(), StoreError> {
    retire(tx, in_library("", key)).await?;
    in_library("DELETE FROM records WHERE ", key).execute(tx).await.map(drop)
}
