//! The library, which holds one version of each object, and its mapping tables.

use std::collections::HashMap;

use axep_core::cbor;
use axep_core::object::{Digest, Metadata, ObjectKey, Record, SignedRecord};

use super::journal::{Entry, insert};
use super::records::push_objects;
use super::{Collection, Sql, Store, StoreError, Transaction, retire};

/// The key of the table for publishers without one of their own. No member has this name.
const DEFAULT: &str = "";

/// Whether the table in force for a row of `records` is another than the row went through.
const OUTDATED: &str = "COALESCE(mapping, '') <> COALESCE((SELECT digest FROM mappings \
                        WHERE publisher IN (member, '') ORDER BY publisher DESC LIMIT 1), '')";

/// A mapping table as it was written.
pub struct StoredTable {
    /// Whose objects it is for, unless it is the default.
    pub publisher: Option<String>,
    /// Seconds since 1970.
    pub added: i64,
    pub text: String,
}

/// What the library has of an object.
pub struct Holding {
    pub version: u32,
    /// Whether its publisher's table has changed since it was loaded.
    pub outdated: bool,
    /// What a table made of its metadata, if one applied.
    pub mapped: Option<Metadata>,
}

fn table((publisher, added, text): (String, i64, String)) -> StoredTable {
    StoredTable { publisher: (publisher != DEFAULT).then_some(publisher), added, text }
}

fn metadata(mapped: &[u8]) -> Result<Metadata, StoreError> {
    cbor::decode(mapped).map(|record: Record| record.metadata).map_err(StoreError::damaged)
}

impl Store {
    /// Adds a table, or replaces the one for the same publisher.
    pub async fn put_table(&self, table: &StoredTable, digest: Digest) -> Result<(), StoreError> {
        let sql = "INSERT INTO mappings (publisher, added, digest, text) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (publisher) DO UPDATE SET added = $2, digest = $3, text = $4";
        let query = Sql::new(sql).bind(table.publisher.as_deref().unwrap_or(DEFAULT));
        let query = query.bind(table.added).bind(digest.to_string()).bind(&table.text);
        query.execute(&self.writer).await?;
        Ok(())
    }

    /// Removes a publisher's table or the default one, and gives it.
    pub async fn remove_table(&self, of: Option<&str>) -> Result<Option<StoredTable>, StoreError> {
        let sql = "DELETE FROM mappings WHERE publisher = $1 RETURNING publisher, added, text";
        let query = Sql::new(sql).bind(of.unwrap_or(DEFAULT));
        Ok(query.fetch_all(&self.writer).await?.pop().map(table))
    }

    /// All tables, the default first.
    pub async fn tables(&self) -> Result<Vec<StoredTable>, StoreError> {
        let query = Sql::new("SELECT publisher, added, text FROM mappings ORDER BY publisher");
        Ok(query.fetch_all(&self.readers).await?.into_iter().map(table).collect())
    }

    /// The table in force for a publisher: its own, or else the default.
    pub async fn table_for(&self, publisher: &str) -> Result<Option<StoredTable>, StoreError> {
        let sql = "SELECT publisher, added, text FROM mappings WHERE publisher IN ($1, '') \
                   ORDER BY publisher DESC LIMIT 1";
        Ok(Sql::new(sql).bind(publisher).fetch_optional(&self.readers).await?.map(table))
    }

    /// Counts the library's objects of a publisher, or of all that have no table of their own, and
    /// the outdated ones among them.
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

    /// What the library has of an object.
    pub async fn holding(&self, key: &ObjectKey) -> Result<Option<Holding>, StoreError> {
        let select = format!(
            "SELECT precedence, CASE WHEN {OUTDATED} THEN 1 ELSE 0 END, mapped FROM records WHERE "
        );
        let sql = in_library(&select, key);
        let holding = |(precedence, outdated, mapped): (i64, i64, Option<Vec<u8>>)| {
            let mapped = mapped.as_deref().map(metadata).transpose()?;
            Ok(Holding { version: (precedence / 2) as u32, outdated: outdated == 1, mapped })
        };
        sql.fetch_optional(&self.readers).await?.map(holding).transpose()
    }

    /// The mapped metadata, with its size in bytes, of those of these records that have any.
    pub async fn mapped_by_id(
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

    /// Makes a record the library's version of its object, wrapped in what the table with this
    /// digest has made of it. Says whether it did: it does not if the record has meanwhile left
    /// both shelves, or if the library has got a later one.
    pub async fn load(
        &self,
        signed: &SignedRecord,
        mapped: Option<(Digest, &Metadata)>,
    ) -> Result<bool, StoreError> {
        let (key, precedence) = (signed.record.key(), signed.record.precedence() as i64);
        let signer = self.signers.id(&signed.sealed.signer, &self.writer).await?;
        let mut transaction = self.writer.begin().await?;
        let sql = "SELECT shelf, precedence FROM records \
                   WHERE shelf IN (1, 2) AND axoid = $1 AND member || '' = $2";
        let query = Sql::new(sql).bind(key.axoid.to_bytes()).bind(&key.member);
        let held: Vec<(i64, i64)> = query.fetch_all(&mut transaction).await?;
        let is_later =
            |(shelf, at): &(i64, i64)| *shelf == Collection::Library as i64 && *at > precedence;
        if held.iter().any(is_later) || held.iter().all(|(_, at)| *at != precedence) {
            return Ok(false);
        }
        // Even the same version gets a new row, since the index knows a change by its new id.
        remove(&mut transaction, &key).await?;
        let entry = Entry { seq: 0, signed, signer, current: true };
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

    /// Takes an object out of the library.
    pub async fn unload(&self, key: &ObjectKey) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        remove(&mut transaction, key).await?;
        self.commit(transaction).await
    }
}

/// A statement that ends in the condition that a row is the library's record of this object.
fn in_library(start: &str, key: &ObjectKey) -> Sql {
    let mut sql = Sql::new(start.to_owned());
    push_objects(&mut sql, Collection::Library, &key.member, &[key.axoid]);
    sql
}

async fn remove(within: &mut Transaction, key: &ObjectKey) -> Result<(), StoreError> {
    retire(within, in_library("", key)).await?;
    in_library("DELETE FROM records WHERE ", key).execute(within).await.map(drop)
}
