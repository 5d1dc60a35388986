//! The table `ledger`: a member's requests, licences and deliveries.
//!
//! The parts that own those define their entries. A change is committed together with the messages,
//! events and audit entries that it causes, so a crash never separates them.

use axep_core::cbor;
use axep_core::object::{Axoid, Digest, InfoHash};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::audit::{self, AuditEvent};
use super::mail::{self, OutgoingMessage};
use super::rules::events::NodeEvent;
use super::transfers::{DownloadCounts, count_downloads};
use crate::database::Store;
use crate::error::StoreError;
use crate::sql::Sql;

/// The [kind](LedgerEntry::KIND) of deliveries. While one is pending, its object's snapshots are kept.
pub const DELIVERY_KIND: &str = "delivery";

/// A kind of entry. It is stored in CBOR, so its field names are part of the stored format.
pub trait LedgerEntry: Serialize + DeserializeOwned {
    /// The name under which entries of this kind are stored.
    const KIND: &str;

    /// What the entry is found by.
    fn key(&self) -> LedgerKey;
}

/// The columns of an entry. `id` and `member` together are unique within its kind.
pub struct LedgerKey {
    /// Its ID.
    pub id: String,
    /// The other party.
    pub member: String,
    /// The object that it concerns.
    pub axoid: Option<Axoid>,
    /// Whether something has yet to happen to it.
    pub is_pending: bool,
    /// What lists are ordered by.
    pub time: i64,
}

/// Which entries to read. The default selects all.
#[derive(Clone, Copy, Default)]
pub struct LedgerFilter<'a> {
    /// Only those whose ID starts with this.
    pub id: Option<&'a str>,
    /// Only those with this other party.
    pub member: Option<&'a str>,
    /// Only those about this object.
    pub axoid: Option<Axoid>,
    /// Only those that are pending.
    pub only_pending: bool,
}

impl<'a> LedgerFilter<'a> {
    /// The entries that are pending.
    pub const PENDING: Self = Self { id: None, member: None, axoid: None, only_pending: true };

    /// The entries whose ID starts with `id`.
    pub fn id(id: &'a str) -> Self {
        Self { id: Some(id), ..Self::default() }
    }

    /// The entries about an object.
    pub fn object(axoid: Axoid) -> Self {
        Self { axoid: Some(axoid), ..Self::default() }
    }

    /// Narrows the filter to one other party.
    pub fn with(self, member: &'a str) -> Self {
        Self { member: Some(member), ..self }
    }

    fn select(self, columns: &str, kind: &str) -> Sql {
        let mut sql = Sql::new(format!("SELECT {columns} FROM ledger WHERE kind = "));
        sql.push_bind(kind);
        if let Some(id) = self.id {
            sql.push(" AND id >= ").push_bind(id).push(" AND id < ").push_bind(format!("{id}~"));
        }
        if let Some(member) = self.member {
            sql.push(" AND member = ").push_bind(member);
        }
        if let Some(axoid) = self.axoid {
            sql.push(" AND axoid = ").push_bind(axoid.to_bytes());
        }
        if self.only_pending {
            sql.push(" AND pending = 1");
        }
        sql
    }
}

/// Changes that are committed together.
#[derive(Default)]
pub struct LedgerChange {
    /// An entry without a body is deleted.
    entries: Vec<(&'static str, LedgerKey, Option<Bytes>)>,
    /// Messages to send.
    pub outbox: Vec<OutgoingMessage>,
    /// Messages that their recipients have acknowledged.
    pub acknowledged: Vec<(String, Digest)>,
    /// Events for the rules.
    pub events: Vec<NodeEvent>,
    /// Entries for the audit log.
    pub audit: Vec<AuditEvent>,
    /// Swarms in which a member has completed a download.
    pub downloads: Vec<InfoHash>,
}

impl LedgerChange {
    /// Adds or replaces an entry.
    pub fn put<T: LedgerEntry>(&mut self, entry: &T) {
        self.entries.push((T::KIND, entry.key(), Some(cbor::encode(entry))));
    }

    /// Deletes an entry.
    pub fn delete<T: LedgerEntry>(&mut self, entry: &T) {
        self.entries.push((T::KIND, entry.key(), None));
    }

    fn is_empty(&self) -> bool {
        let Self { entries, outbox, acknowledged, events, audit, downloads } = self;
        entries.len()
            + outbox.len()
            + acknowledged.len()
            + events.len()
            + audit.len()
            + downloads.len()
            == 0
    }
}

impl Store {
    /// Returns a receiver that is signalled after the ledger or the outbox has changed.
    pub fn watch_ledger(&self) -> watch::Receiver<()> {
        self.ledger_changed.subscribe()
    }

    /// Returns the entries that `filter` selects, oldest first.
    pub async fn ledger<T: LedgerEntry>(
        &self,
        filter: LedgerFilter<'_>,
    ) -> Result<Vec<T>, StoreError> {
        let mut sql = filter.select("body", T::KIND);
        sql.push(" ORDER BY time, id, member");
        let bodies = sql.fetch_all::<Vec<u8>>(&self.readers).await?;
        bodies.iter().map(|body| cbor::decode_trusted(body).map_err(StoreError::damaged)).collect()
    }

    /// Returns the entry with exactly this ID and other party.
    pub async fn ledger_entry<T: LedgerEntry>(
        &self,
        id: &str,
        member: &str,
    ) -> Result<Option<T>, StoreError> {
        let sql = "SELECT body FROM ledger WHERE kind = $1 AND id = $2 AND member = $3";
        let query = Sql::new(sql).bind(T::KIND).bind(id).bind(member);
        let body = query.fetch_optional::<Vec<u8>>(&self.readers).await?;
        body.map(|body| cbor::decode_trusted(&body).map_err(StoreError::damaged)).transpose()
    }

    /// Counts the entries that `filter` selects, and are not dated before `since`.
    pub async fn count_ledger<T: LedgerEntry>(
        &self,
        filter: LedgerFilter<'_>,
        since: i64,
    ) -> Result<u64, StoreError> {
        let mut sql = filter.select("COUNT(*)", T::KIND);
        sql.push(" AND time >= ").push_bind(since);
        sql.fetch_one(&self.readers).await.map(i64::cast_unsigned)
    }

    /// Commits a change.
    pub async fn change_ledger(&self, change: &LedgerChange) -> Result<(), StoreError> {
        if change.is_empty() {
            return Ok(());
        }
        let mut tx = self.writer.begin().await?;
        for (kind, key, body) in &change.entries {
            let start = |sql| Sql::new(sql).bind(*kind).bind(&key.id).bind(&key.member);
            let query = match body {
                None => start("DELETE FROM ledger WHERE kind = $1 AND id = $2 AND member = $3"),
                Some(body) => start(
                    "INSERT INTO ledger (kind, id, member, axoid, pending, time, body) \
                     VALUES ($1, $2, $3, $4, $5, $6, $7) \
                     ON CONFLICT (kind, id, member) DO UPDATE SET pending = $5, time = $6, body = $7",
                )
                .bind(key.axoid.map(|axoid| axoid.to_bytes()))
                .bind(i64::from(key.is_pending))
                .bind(key.time)
                .bind(&body[..]),
            };
            query.execute(&mut tx).await?;
        }
        mail::update_outbox(&mut tx, &change.outbox, &change.acknowledged).await?;
        audit::log_events(&mut tx, &change.audit).await?;
        for hash in &change.downloads {
            let one = DownloadCounts { by_members: 1, by_outsiders: 0 };
            count_downloads(hash, one).execute(&mut tx).await?;
        }
        self.commit_with_events(tx, &change.events).await?;
        self.ledger_changed.send_replace(());
        Ok(())
    }
}
