//! Loading objects from the inbox into the library, through the mapping table for each publisher.

use std::sync::Arc;

use axep_catalog::mapping::MappingTable;
use axep_core::object::{Metadata, ObjectKey, SignedRecord, format_rfc3339, unix_time};
use axep_store::{Collection, Store, StoreError, StoredMapping};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::search::{FoundRecord, Hit, SearchService, Source, single_match};
use crate::transfers::Transfers;

/// A mapping table, and how many of the library's objects it applies to.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Mapping {
    /// The publisher whose objects it maps. The default table, for all publishers without their
    /// own, has none.
    pub publisher: Option<String>,
    /// When it was added, in RFC 3339.
    pub added: String,
    /// The table as it was written.
    pub table: String,
    /// The library's objects of that publisher, or of all without a table of their own.
    pub objects: u64,
    /// Those of them that were loaded before the table last changed.
    pub outdated: u64,
}

/// What the library has of an object.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Loaded {
    /// The version that was loaded.
    pub version: u32,
    /// The fields by which the library knows it.
    pub metadata: Metadata,
    /// Whether a mapping table made them. Otherwise they are as they were signed.
    pub mapped: bool,
    /// Whether its publisher's table has changed since.
    pub outdated: bool,
}

/// Loads objects from the inbox into the library, and keeps the mapping tables.
#[derive(Clone)]
pub struct Library {
    pub store: Store,
    pub search: SearchService,
    pub transfers: Arc<Transfers>,
}

impl Library {
    /// Loads the newest version of an object from the inbox, through the table for its publisher.
    pub async fn load(&self, id: &str, from: Option<&str>) -> Result<Hit, Error> {
        let store = &self.store;
        let Some(signed) =
            self.newest_in(&[Collection::Inbox, Collection::Library], id, from).await?
        else {
            let by = from.map(|member| format!(" by {member}")).unwrap_or_default();
            return Err(Error::not_found(format!(
                "the inbox has no object {id}{by}: fetch it with `axep get` first"
            )));
        };
        let record = &signed.record;
        let axoid = signed.record.axoid;
        let held = store.library_entry(&record.key()).await?;
        if let Some(held) = held.filter(|held| held.version == record.version && !held.outdated) {
            return Ok(in_library(signed, held.mapped));
        }
        if let Some(content) = &record.content
            && store.is_evicted(&content.info_hash).await?
        {
            return Err(Error::conflict(format!(
                "the files of {axoid} have been evicted: fetch them with `axep get` first"
            )));
        }
        let table = store.mapping_for(&record.member).await?;
        let table =
            table.map(|stored| MappingTable::parse(&stored.text).map_err(StoreError::damaged));
        let table = table.transpose()?;
        let mapped = table.as_ref().map(|table| table.apply(record)).transpose();
        let mapped =
            mapped.map_err(|why| Error::failed(format!("cannot load {axoid}, as {why}")))?;
        if !store
            .load(&signed, table.as_ref().map(MappingTable::digest).zip(mapped.as_ref()))
            .await?
        {
            return Err(Error::conflict(format!("{axoid} changed while it was loaded: try again")));
        }
        Ok(in_library(signed, mapped))
    }

    /// Whether the library has a hit's object, at that version or a later one and as the present
    /// table maps it.
    pub async fn is_loaded(&self, hit: &Hit) -> Result<bool, Error> {
        let key = ObjectKey { member: hit.publisher.clone(), axoid: hit.axoid };
        let held = self.store.library_entry(&key).await?;
        Ok(held.is_some_and(|held| held.version >= hit.version && !held.outdated))
    }

    /// Takes an object out of the library.
    pub async fn unload(&self, id: &str, from: Option<&str>) -> Result<Hit, Error> {
        let signed = self.newest_in(&[Collection::Library], id, from).await?.ok_or_else(|| {
            Error::not_found(format!(
                "the library has no object {id}: see `axep list --source library`"
            ))
        })?;
        let store = &self.store;
        let key = signed.record.key();
        let mapped = store.library_entry(&key).await?.and_then(|held| held.mapped);
        store.unload(&key).await?;
        Ok(in_library(signed, mapped))
    }

    /// What the library has of an object.
    pub async fn loaded(&self, key: &ObjectKey) -> Result<Option<Loaded>, Error> {
        let store = &self.store;
        let signed = store.versions(Collection::Library, key).await?.pop();
        Ok(store.library_entry(key).await?.zip(signed).map(|(held, signed)| Loaded {
            version: held.version,
            mapped: held.mapped.is_some(),
            metadata: held.mapped.unwrap_or(signed.record.metadata),
            outdated: held.outdated,
        }))
    }

    /// The newest record in these collections of the one object that `id` names there.
    async fn newest_in(
        &self,
        collections: &[Collection],
        id: &str,
        from: Option<&str>,
    ) -> Result<Option<SignedRecord>, Error> {
        let pattern = id.parse()?;
        let store = &self.store;
        let mut keys = Vec::new();
        let mut records = Vec::new();
        for collection in collections {
            keys.extend(store.objects(*collection, from, &pattern).await?);
        }
        keys.sort();
        keys.dedup();
        let Some(key) = single_match(&pattern, keys)? else { return Ok(None) };
        for collection in collections {
            records.extend(store.versions(*collection, &key).await?.pop());
        }
        Ok(records.into_iter().max_by_key(|signed| signed.record.precedence()))
    }

    /// Sets the table, in TOML or AXMEDIS XML, for a publisher or else the default one.
    pub async fn add_mapping(
        &self,
        publisher: Option<&str>,
        table: &str,
    ) -> Result<Mapping, Error> {
        publisher.map(axep_certs::check_name).transpose()?;
        let digest = MappingTable::parse(table).map_err(Error::usage)?.digest();
        let stored = StoredMapping {
            publisher: publisher.map(str::to_owned),
            added: unix_time(),
            text: table.to_owned(),
        };
        self.store.put_mapping(&stored, digest).await?;
        self.mapping(stored).await
    }

    /// The mapping tables, the default first.
    pub async fn mappings(&self) -> Result<Vec<Mapping>, Error> {
        let mut mappings = Vec::new();
        for stored in self.store.mappings().await? {
            mappings.push(self.mapping(stored).await?);
        }
        Ok(mappings)
    }

    /// Removes the table for a publisher, or else the default one.
    pub async fn remove_mapping(&self, publisher: Option<&str>) -> Result<Mapping, Error> {
        publisher.map(axep_certs::check_name).transpose()?;
        let Some(stored) = self.store.remove_mapping(publisher).await? else {
            let table =
                publisher.map_or("default table".into(), |name| format!("table for {name}"));
            return Err(Error::not_found(format!("there is no {table}: see `axep mapping list`")));
        };
        self.mapping(stored).await
    }

    async fn mapping(&self, stored: StoredMapping) -> Result<Mapping, Error> {
        let StoredMapping { publisher, added, text } = stored;
        let (objects, outdated) = self.store.count_loaded(publisher.as_deref()).await?;
        Ok(Mapping { publisher, added: format_rfc3339(added), table: text, objects, outdated })
    }
}

fn in_library(signed: SignedRecord, mapped: Option<Metadata>) -> Hit {
    Hit::new(FoundRecord { mapped, ..FoundRecord::local(signed, Source::Library) })
}
