//! Events for rules to act on. Each is written in the transaction of what it tells of, so a crash
//! loses none.

use std::path::PathBuf;

use axep_core::object::{Axoid, Grant, InfoHash, Metadata, Record, time_text, unix_time};
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, watch};

use super::rules::{from_json, to_json};
use super::{Sql, Store, StoreError, Transaction, draw};

/// Events that a rule keeps for a receiver that does not take them. Beyond these the oldest go.
const MAX_NOTICES: i64 = 100_000;

/// Events that an onlooker may be behind before it misses some.
pub(super) const MAX_UNSEEN: usize = 256;

/// What has happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// A followed channel has announced a version, or an outside feed an item.
    NewVersion,
    /// A followed channel has announced a withdrawal.
    Withdrawn,
    /// A download has been verified.
    TransferDone,
    /// A download has stopped, and not because it was cancelled.
    TransferFailed,
}

/// An event, as a webhook or a command is told of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub event: EventKind,
    /// In RFC 3339.
    pub time: String,
    /// This and the next two are missing for what comes from outside the network.
    pub axoid: Option<Axoid>,
    pub version: Option<u32>,
    pub publisher: Option<String>,
    pub metadata: Metadata,
    pub grants: Vec<Grant>,
    /// The name of the file or folder.
    pub name: Option<String>,
    pub size: Option<u64>,
    pub info_hash: Option<InfoHash>,
    /// The enclosure of an outside item, or the URL of a file.
    pub url: Option<String>,
    /// Where a finished download is.
    pub path: Option<PathBuf>,
    /// Why a download has failed.
    pub error: Option<String>,
}

impl Event {
    /// An event of this moment, with what `record` says if there is one.
    pub fn new(event: EventKind, record: Option<&Record>) -> Self {
        let content = record.and_then(|record| record.content.as_ref());
        Self {
            event,
            time: time_text(unix_time()),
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
        }
    }
}

/// An event that a rule has yet to tell of.
pub struct Notice {
    /// The event's number, which is never used twice.
    pub id: i64,
    pub event: Event,
    pub failures: u32,
    /// When it is to be tried next.
    pub due: i64,
}

impl Store {
    /// Fires after events have been written.
    pub fn happened(&self) -> watch::Receiver<()> {
        self.happened.subscribe()
    }

    /// The events from now on, with their numbers.
    pub fn look_on(&self) -> broadcast::Receiver<(i64, Event)> {
        self.onlookers.subscribe()
    }

    /// Commits `transaction` together with the events that it gives rise to.
    pub(super) async fn commit_with(
        &self,
        mut transaction: Transaction,
        events: &[Event],
    ) -> Result<(), StoreError> {
        let first = draw(&mut transaction, "last_event", events.len()).await?;
        for (id, event) in (first..).zip(events) {
            let body = to_json(event)?;
            let query = Sql::new("INSERT INTO events (id, body) VALUES ($1, $2)");
            query.bind(id).bind(body).execute(&mut transaction).await?;
        }
        transaction.commit().await?;
        self.happened.send_if_modified(|()| !events.is_empty());
        if self.onlookers.receiver_count() > 0 {
            (first..)
                .zip(events)
                .for_each(|(id, event)| _ = self.onlookers.send((id, event.clone())));
        }
        Ok(())
    }

    /// The oldest events that have not been handed out, with their numbers.
    pub async fn events(&self, limit: u32) -> Result<Vec<(i64, Event)>, StoreError> {
        let query = Sql::new("SELECT id, body FROM events ORDER BY id LIMIT $1");
        let rows: Vec<(i64, String)> =
            query.bind(i64::from(limit)).fetch_all(&self.readers).await?;
        rows.iter().map(|(id, body)| Ok((*id, from_json(body)?))).collect()
    }

    /// Gives each rule its `shares` of the events up to number `last`, and forgets all of those.
    /// Says how many older notices had to make room.
    pub async fn hand_out(
        &self,
        shares: &[(&str, Vec<i64>)],
        last: i64,
    ) -> Result<u64, StoreError> {
        let (mut transaction, mut dropped) = (self.writer.begin().await?, 0);
        for (rule, events) in shares.iter().filter(|(_, events)| !events.is_empty()) {
            for id in events {
                let sql = "INSERT INTO notices (rule, event, body) \
                           SELECT $1, id, body FROM events WHERE id = $2";
                Sql::new(sql).bind(*rule).bind(*id).execute(&mut transaction).await?;
            }
            let sql = "DELETE FROM notices WHERE rule = $1 AND event <= \
                       (SELECT event FROM notices WHERE rule = $1 ORDER BY event DESC LIMIT 1 OFFSET $2)";
            let query = Sql::new(sql).bind(*rule).bind(MAX_NOTICES);
            dropped += query.execute(&mut transaction).await?;
        }
        let query = Sql::new("DELETE FROM events WHERE id <= $1");
        query.bind(last).execute(&mut transaction).await?;
        transaction.commit().await?;
        Ok(dropped)
    }

    /// A rule's notices in the order that they are due. Those never tried come first, oldest first.
    pub async fn notices(&self, rule: &str, limit: u32) -> Result<Vec<Notice>, StoreError> {
        let sql = "SELECT event, body, failures, due FROM notices WHERE rule = $1 \
                   ORDER BY due, event LIMIT $2";
        let query = Sql::new(sql).bind(rule).bind(i64::from(limit));
        let notice = |(id, body, failures, due): (i64, String, i64, i64)| {
            Ok(Notice { id, event: from_json(&body)?, failures: failures as u32, due })
        };
        query.fetch_all(&self.readers).await?.into_iter().map(notice).collect()
    }

    /// How many notices a rule has.
    pub async fn count_notices(&self, rule: &str) -> Result<u64, StoreError> {
        let query = Sql::new("SELECT COUNT(*) FROM notices WHERE rule = $1").bind(rule);
        query.fetch_one(&self.readers).await.map(i64::cast_unsigned)
    }

    /// Forgets a notice that has been received, or counts a failure and notes when to `retry`.
    pub async fn note_try(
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
    async fn events_go_once_handed_out_and_a_rule_keeps_only_so_many() {
        let scratch = crate::tests::Scratch::new();
        let store = scratch.open().await.unwrap();
        store.put_rule("deaf", &(), 0).await.unwrap();
        let backlog = "WITH RECURSIVE n (i) AS (SELECT CAST(1 AS BIGINT) UNION SELECT i + 1 FROM n WHERE i < $1) \
                       INSERT INTO notices (rule, event, body, due) SELECT 'deaf', -i, '', 1 FROM n";
        Sql::new(backlog).bind(MAX_NOTICES).execute(&store.writer).await.unwrap();
        let events = vec![Event::new(EventKind::TransferDone, None); 3];
        store.commit_with(store.writer.begin().await.unwrap(), &events).await.unwrap();

        assert_eq!(store.hand_out(&[], 1).await.unwrap(), 0);
        assert_eq!(store.events(9).await.unwrap().len(), 2);
        assert_eq!(store.hand_out(&[("deaf", vec![3])], 3).await.unwrap(), 1);
        assert!(store.events(9).await.unwrap().is_empty());
        assert_eq!(store.notices("deaf", 1).await.unwrap()[0].id, 3);
        assert_eq!(store.count_notices("deaf").await.unwrap(), MAX_NOTICES as u64);
        store.remove_rule("deaf").await.unwrap();
        assert_eq!(store.count_notices("deaf").await.unwrap(), 0);
    }
}
