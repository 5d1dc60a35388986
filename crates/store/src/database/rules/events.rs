//! The queue of events that rules act on, and each rule's queue of notifications.
//!
//! An event is written in the same transaction as the change that it reports, so a crash loses
//! none.

use std::path::PathBuf;

use axep_core::object::{Axoid, Grant, InfoHash, Metadata, Record, format_rfc3339, unix_time};
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, watch};

use super::{from_json, to_json};
use crate::database::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// The most notifications that a rule keeps for a receiver that is down. Beyond that, the oldest
/// are dropped.
const MAX_NOTIFICATIONS: i64 = 100_000;

/// How many events a subscriber may fall behind before it misses some.
pub(crate) const MAX_SUBSCRIBER_LAG: usize = 256;

/// The kind of a [`NodeEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// A followed channel has announced a version, or an external feed has a new item.
    NewVersion,
    /// A followed channel has announced a withdrawal.
    Withdrawn,
    /// A download has been verified.
    TransferDone,
    /// A download has failed. A cancelled download causes no event.
    TransferFailed,
    /// A member has asked this one for a licence.
    Requested,
    /// This member has given or got a licence.
    Licensed,
    /// A member has offered this one a delivery.
    DeliveryOffered,
    /// A delivery from or to this member has its receipt.
    Received,
    /// A request or a delivery from or to this member has been declined.
    Declined,
    /// A delivery from or to this member has ended without an answer, or has been cancelled.
    Expired,
}

/// An event, in the form in which a webhook or a command receives it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeEvent {
    /// What has happened.
    pub event: EventKind,
    /// When it happened, in RFC 3339.
    pub time: String,
    /// The object. It is `None` for anything from outside the network.
    pub axoid: Option<Axoid>,
    /// The object's version.
    pub version: Option<u32>,
    /// The member that published the object.
    pub publisher: Option<String>,
    /// The object's metadata, or the title of an external item.
    pub metadata: Metadata,
    /// The rights that the publisher offers.
    pub grants: Vec<Grant>,
    /// The name of the file or folder.
    pub name: Option<String>,
    /// The size of the content in bytes.
    pub size: Option<u64>,
    /// The info-hash of the content.
    pub info_hash: Option<InfoHash>,
    /// The enclosure of an external item, or the URL of a file.
    pub url: Option<String>,
    /// Where a finished download is.
    pub path: Option<PathBuf>,
    /// Why a download has failed.
    pub error: Option<String>,
    /// The ID of the request that it concerns.
    #[serde(default)]
    pub request: Option<String>,
    /// The ID of the delivery that it concerns.
    #[serde(default)]
    pub delivery: Option<String>,
    /// The buyer or the recipient.
    #[serde(default)]
    pub member: Option<String>,
    /// The grant that was asked for or given.
    #[serde(default)]
    pub grant: Option<Grant>,
    /// What the other party has written.
    #[serde(default)]
    pub note: Option<String>,
}

impl NodeEvent {
    /// An event at the current time, with the details of `record` if there is one.
    pub fn new(event: EventKind, record: Option<&Record>) -> Self {
        let content = record.and_then(|record| record.content.as_ref());
        Self {
            event,
            time: format_rfc3339(unix_time()),
            axoid: record.map(|record| record.axoid),
            version: record.map(|record| record.version),
            publisher: record.map(|record| record.member.clone()),
            metadata: record.map(|record| record.metadata.clone()).unwrap_or_default(),
            name: content.map(|content| content.name.clone()),
            grants: record.map(|record| record.grants.clone()).unwrap_or_default(),
            size: content.map(|content| content.size),
            info_hash: content.map(|content| content.info_hash),
            url: None,
            path: None,
            error: None,
            request: None,
            delivery: None,
            member: None,
            grant: None,
            note: None,
        }
    }
}

/// An event that a rule has yet to deliver.
pub struct Notification {
    /// The event's id, which is never reused.
    pub id: i64,
    /// The event to deliver.
    pub event: NodeEvent,
    /// The number of failed attempts.
    pub failures: u32,
    /// When the next attempt is due, in seconds since 1970.
    pub due: i64,
}

impl Store {
    /// Returns a receiver that is signalled after events have been queued.
    pub fn watch_events(&self) -> watch::Receiver<()> {
        self.events_queued.subscribe()
    }

    /// Subscribes to all future events, each with its id.
    pub fn subscribe(&self) -> broadcast::Receiver<(i64, NodeEvent)> {
        self.subscribers.subscribe()
    }

    /// Commits `transaction` together with the events that it causes.
    pub(crate) async fn commit_with_events(
        &self,
        mut transaction: Transaction,
        events: &[NodeEvent],
    ) -> Result<(), StoreError> {
        let first = allocate_ids(&mut transaction, "last_event", events.len()).await?;
        for (id, event) in (first..).zip(events) {
            let body = to_json(event)?;
            let query = Sql::new("INSERT INTO events (id, body) VALUES ($1, $2)");
            query.bind(id).bind(body).execute(&mut transaction).await?;
        }
        transaction.commit().await?;
        self.events_queued.send_if_modified(|()| !events.is_empty());
        if self.subscribers.receiver_count() > 0 {
            for (id, event) in (first..).zip(events) {
                let _ = self.subscribers.send((id, event.clone()));
            }
        }
        Ok(())
    }

    /// Returns the oldest events that have not been dispatched, with their ids.
    pub async fn pending_events(&self, limit: u32) -> Result<Vec<(i64, NodeEvent)>, StoreError> {
        let query = Sql::new("SELECT id, body FROM events ORDER BY id LIMIT $1");
        let rows: Vec<(i64, String)> =
            query.bind(i64::from(limit)).fetch_all(&self.readers).await?;
        rows.iter().map(|(id, body)| Ok((*id, from_json(body)?))).collect()
    }

    /// Queues for each rule the events that `recipients` lists for it, and deletes all events up to
    /// the id `last`. Returns how many older notifications were dropped to make room.
    pub async fn dispatch_events(
        &self,
        recipients: &[(&str, Vec<i64>)],
        last: i64,
    ) -> Result<u64, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let mut dropped = 0;
        for (rule, events) in recipients.iter().filter(|(_, events)| !events.is_empty()) {
            for id in events {
                let sql = "INSERT INTO notices (rule, event, body) \
                           SELECT $1, id, body FROM events WHERE id = $2";
                Sql::new(sql).bind(*rule).bind(*id).execute(&mut transaction).await?;
            }
            let sql = "DELETE FROM notices WHERE rule = $1 AND event <= \
                       (SELECT event FROM notices WHERE rule = $1 ORDER BY event DESC LIMIT 1 OFFSET $2)";
            let query = Sql::new(sql).bind(*rule).bind(MAX_NOTIFICATIONS);
            dropped += query.execute(&mut transaction).await?;
        }
        let query = Sql::new("DELETE FROM events WHERE id <= $1");
        query.bind(last).execute(&mut transaction).await?;
        transaction.commit().await?;
        Ok(dropped)
    }

    /// Returns a rule's notifications in the order in which they are due. Those that were never
    /// attempted come first, oldest first.
    pub async fn notifications(
        &self,
        rule: &str,
        limit: u32,
    ) -> Result<Vec<Notification>, StoreError> {
        let sql = "SELECT event, body, failures, due FROM notices WHERE rule = $1 \
                   ORDER BY due, event LIMIT $2";
        let query = Sql::new(sql).bind(rule).bind(i64::from(limit));
        let notification = |(id, body, failures, due): (i64, String, i64, i64)| {
            Ok(Notification { id, event: from_json(&body)?, failures: failures as u32, due })
        };
        query.fetch_all(&self.readers).await?.into_iter().map(notification).collect()
    }

    /// Counts a rule's notifications.
    pub async fn count_notifications(&self, rule: &str) -> Result<u64, StoreError> {
        let query = Sql::new("SELECT COUNT(*) FROM notices WHERE rule = $1").bind(rule);
        query.fetch_one(&self.readers).await.map(i64::cast_unsigned)
    }

    /// Records an attempt to deliver a notification. With a time in `retry` it counts a failure and
    /// postpones the notification; without one it deletes it as delivered.
    pub async fn record_attempt(
        &self,
        rule: &str,
        id: i64,
        retry: Option<i64>,
    ) -> Result<(), StoreError> {
        let postpone = "UPDATE notices SET failures = failures + 1, due = $1 \
                        WHERE rule = $2 AND event = $3";
        let query = match retry {
            Some(due) => Sql::new(postpone).bind(due),
            None => Sql::new("DELETE FROM notices WHERE rule = $1 AND event = $2"),
        };
        query.bind(rule).bind(id).execute(&self.writer).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn dispatched_events_are_deleted_and_a_rules_queue_is_limited() {
        let scratch = crate::database::tests::Scratch::new();
        let store = scratch.open().await.unwrap();
        store.put_rule("deaf", &(), 0).await.unwrap();
        let backlog = "WITH RECURSIVE n (i) AS (SELECT CAST(1 AS BIGINT) UNION SELECT i + 1 FROM n WHERE i < $1) \
                       INSERT INTO notices (rule, event, body, due) SELECT 'deaf', -i, '', 1 FROM n";
        Sql::new(backlog).bind(MAX_NOTIFICATIONS).execute(&store.writer).await.unwrap();
        let events = vec![NodeEvent::new(EventKind::TransferDone, None); 3];
        store.commit_with_events(store.writer.begin().await.unwrap(), &events).await.unwrap();

        assert_eq!(store.dispatch_events(&[], 1).await.unwrap(), 0);
        assert_eq!(store.pending_events(9).await.unwrap().len(), 2);
        assert_eq!(store.dispatch_events(&[("deaf", vec![3])], 3).await.unwrap(), 1);
        assert!(store.pending_events(9).await.unwrap().is_empty());
        assert_eq!(store.notifications("deaf", 1).await.unwrap()[0].id, 3);
        assert_eq!(store.count_notifications("deaf").await.unwrap(), MAX_NOTIFICATIONS as u64);
        store.remove_rule("deaf").await.unwrap();
        assert_eq!(store.count_notifications("deaf").await.unwrap(), 0);
    }
}
