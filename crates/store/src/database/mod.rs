//! The node's SQL database, which is the source of truth for everything but content.
//!
//! [`Store`] has the queries of all subjects as its methods, and each subject's are in one module:
//!
//! | module | tables |
//! | --- | --- |
//! | [`records`] | the three collections, publishers' logs, signers and mapping tables |
//! | [`transfers`] | held content, unfinished downloads, swarm settings and download counts |
//! | [`feeds`] | followed channels and feeds, and their news |
//! | [`rules`] | rules, their runs, and the events that they act on |
//! | [`oai`] | datestamps and tombstones for OAI-PMH |
//! | [`ledger`] | requests, licences and deliveries, and the messages that they cause |
//! | [`mail`] | the outbox, and the messages and keys that a hub holds |
//! | [`bulletins`] | takedowns and revoked licences |
//! | [`audit`] | the audit log |
//! | [`members`] | the member register and invitations |
//! | [`hubs`] | the hubs that the node has seen |
//! | [`saved_queries`] | the operators' saved queries |
//!
//! The other modules concern the database as a whole.

pub mod audit;
pub mod bulletins;
pub mod feeds;
mod health;
pub mod hubs;
mod integrity;
pub mod ledger;
pub mod mail;
pub mod members;
pub mod oai;
mod open;
mod outage;
pub mod read_only;
pub mod records;
pub mod rules;
mod saved_queries;
#[cfg(test)]
mod tests;
pub mod transfers;

use std::sync::Arc;

use axep_core::object::Axoid;
use tokio::sync::{broadcast, watch};

use self::audit::AuditQueue;
use self::records::signers::Signers;
use self::rules::events::NodeEvent;
use crate::error::StoreError;
use crate::sql::{Pool, Sql, Transaction};

/// A node's SQL database. Clones share its connections.
#[derive(Clone)]
pub struct Store {
    /// A single connection, so that transactions run one at a time and ids rise in commit order.
    writer: Pool,
    readers: Pool,
    signers: Arc<Signers>,
    /// Signalled after records or held content have changed.
    records_changed: watch::Sender<()>,
    /// Signalled after the ledger or the outbox has changed.
    ledger_changed: watch::Sender<()>,
    /// Signalled after events have been queued for the rules.
    events_queued: watch::Sender<()>,
    /// Sends each event, with its id, to live subscribers.
    subscribers: broadcast::Sender<(i64, NodeEvent)>,
    audit_queue: Arc<AuditQueue>,
}

impl Store {
    /// Returns a receiver that is signalled after records or held content have changed.
    pub fn watch_records(&self) -> watch::Receiver<()> {
        self.records_changed.subscribe()
    }

    /// Commits a change to records or held content, and signals the watchers.
    async fn commit(&self, transaction: Transaction) -> Result<(), StoreError> {
        transaction.commit().await?;
        self.records_changed.send_replace(());
        Ok(())
    }

    /// Flushes the audit log, waits for running statements and closes the database.
    pub async fn close(&self) {
        self.stop_waiting();
        if let Err(error) = self.flush_audit(true).await {
            tracing::error!(%error, "cannot write the last entries of the audit log");
        }
        self.readers.close().await;
        self.writer.close().await;
    }
}

/// Reserves `count` consecutive numbers from a counter, and returns the first.
async fn allocate_ids(
    tx: &mut Transaction,
    counter: &str,
    count: usize,
) -> Result<i64, StoreError> {
    let sql = "UPDATE counters SET value = value + $1 WHERE name = $2 RETURNING value";
    let query = Sql::new(sql).bind(count as i64).bind(counter);
    let last: i64 = query.fetch_one(&mut *tx).await?;
    Ok(last - count as i64 + 1)
}

/// Reads the [stamp](Store::stamp).
async fn read_stamp(pool: &Pool) -> Result<Option<i64>, StoreError> {
    Sql::new("SELECT value FROM counters WHERE name = 'stamp'").fetch_optional(pool).await
}

/// Parses an AXOID as the database stores it.
fn parse_axoid(bytes: &[u8]) -> Result<Axoid, StoreError> {
    Axoid::from_bytes(bytes).ok_or_else(|| StoreError::damaged("an AXOID"))
}
