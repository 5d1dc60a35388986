//! The audit log: who has published, downloaded, joined or been refused. Rows are never changed,
//! and only [`Store::prune_audit`] deletes them.
//!
//! Publications, licences and deliveries are logged in the transaction that stores them. All other
//! events pass through a throttle, and a background task writes them.

mod entry;
mod throttle;

use std::sync::Mutex;
use std::time::{Duration, Instant};

use axep_core::object::{Axoid, Record, format_rfc3339, unix_time};
use axep_core::tasks::lock;
pub use entry::{AuditAction, AuditEntry, AuditEvent, AuditFilter, acting_as, acting_operator};
use throttle::{AuditThrottle, CountedEvent, WINDOW};
use tokio::sync::{Notify, Semaphore};

use super::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// A batch with more records than this, as an import makes, is logged as one entry.
const MAX_LISTED: usize = 100;

/// The minimum time between two writes, each of which waits for the disk.
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);

const SELECT_ENTRIES: &str = "SELECT number, time, who, action, axoid, version, detail, count, bytes, complete, operator, \
     hash FROM audit";

/// The events that have yet to be written.
pub(crate) struct AuditQueue {
    throttle: Mutex<AuditThrottle>,
    added: Notify,
    /// A flush holds this permit while it has entries that may not be in the database yet.
    flush_permit: Semaphore,
}

impl Default for AuditQueue {
    fn default() -> Self {
        Self { throttle: Mutex::default(), added: Notify::new(), flush_permit: Semaphore::new(1) }
    }
}

async fn insert_entries(tx: &mut Transaction, entries: &[CountedEvent]) -> Result<(), StoreError> {
    if entries.is_empty() {
        return Ok(());
    }
    let first = allocate_ids(tx, "last_audit", entries.len()).await?;
    let mut head: String = Sql::new("SELECT hash FROM audit_head").fetch_one(&mut *tx).await?;
    for (number, CountedEvent { event, time, count }) in (first..).zip(entries) {
        let mut object = event.object;
        let mut detail = event.detail.clone();
        if let Some(hash) = event.swarm {
            // Versions that differ only in their metadata share a swarm.
            let sql = "SELECT axoid, precedence / 2 FROM records WHERE info_hash = $1 \
                       ORDER BY precedence DESC, id LIMIT 1";
            let query = Sql::new(sql).bind(hash.to_string());
            let found: Option<(Vec<u8>, i64)> = query.fetch_optional(&mut *tx).await?;
            object = found
                .and_then(|(id, version)| Some((Axoid::from_bytes(&id)?, Some(version as u32))));
            detail = format!("{detail} ({hash})");
        }
        let AuditEvent { bytes, complete, .. } = *event;
        let entry = AuditEntry {
            number: number as u64,
            time: format_rfc3339(*time),
            who: event.who.clone(),
            action: event.action,
            axoid: object.map(|(axoid, _)| axoid),
            version: object.and_then(|(_, version)| version),
            detail,
            count: *count,
            bytes,
            complete,
            operator: event.operator.clone(),
            hash: None,
        };
        head = entry.hash_after(&head);
        let mut sql = Sql::new(
            "INSERT INTO audit (number, time, who, action, axoid, version, detail, count, bytes, \
             complete, operator, hash)",
        );
        sql.push_rows([[
            number.into(),
            (*time).into(),
            entry.who.into(),
            entry.action.as_str().into(),
            entry.axoid.map(|axoid| axoid.to_bytes()).into(),
            entry.version.into(),
            entry.detail.into(),
            (*count as i64).into(),
            bytes.map(u64::cast_signed).into(),
            complete.map(i64::from).into(),
            entry.operator.into(),
            head.as_str().into(),
        ]]);
        sql.execute(&mut *tx).await?;
    }
    Sql::new("UPDATE audit_head SET hash = $1").bind(head).execute(&mut *tx).await.map(drop)
}

/// Logs events in the transaction that causes them.
pub(crate) async fn log_events(
    tx: &mut Transaction,
    events: &[AuditEvent],
) -> Result<(), StoreError> {
    let time = unix_time();
    let entries = events.iter().map(|event| CountedEvent { event: event.clone(), time, count: 1 });
    insert_entries(tx, &Vec::from_iter(entries)).await
}

/// Switches the trigger by which PostgreSQL protects the log. The table is locked until the
/// transaction ends, so no other session finds the trigger off.
async fn set_append_only(tx: &mut Transaction, is_on: bool) -> Result<(), StoreError> {
    let Transaction::Postgres(server) = tx else { return Ok(()) };
    let switch = if is_on { "ENABLE" } else { "DISABLE" };
    server.session()?.script(&format!("ALTER TABLE audit {switch} TRIGGER append_only")).await
}

/// Logs new records of one member, in the transaction that stores them.
///
/// A restricted object is named only if it is the node's `own`.
pub(crate) async fn log_records(
    tx: &mut Transaction,
    records: &[&Record],
    own: bool,
) -> Result<(), StoreError> {
    let time = unix_time();
    let mut entries = Vec::new();
    for (action, withdrawn) in [(AuditAction::Published, false), (AuditAction::Withdrew, true)] {
        let records: Vec<_> = records.iter().filter(|r| r.withdrawn == withdrawn).collect();
        if records.len() > MAX_LISTED {
            let batch = AuditEvent::new(action, &records[0].member, "records in one batch");
            entries.push(CountedEvent { event: batch, time, count: records.len() as u64 });
            continue;
        }
        entries.extend(records.into_iter().map(|record| {
            let event = |detail: &str| AuditEvent::new(action, &record.member, detail);
            let recipients = Vec::from_iter(record.to.iter().cloned()).join(", ");
            let event = if recipients.is_empty() {
                let audience = if record.terms.licensed && !withdrawn { "licensed" } else { "" };
                event(if record.open { "open" } else { audience }).for_record(record)
            } else if own {
                event(&format!("only for {recipients}")).for_record(record)
            } else {
                event("a restricted object")
            };
            CountedEvent { event, time, count: 1 }
        }));
    }
    insert_entries(tx, &entries).await
}

impl Store {
    /// Queues an event for the audit log. [`Store::run_audit_writer`] writes it.
    pub fn audit(&self, event: AuditEvent) {
        let time = unix_time();
        if lock(&self.audit_queue.throttle).add(Instant::now(), time, event) {
            self.audit_queue.added.notify_one();
        }
    }

    /// Writes queued audit events until `stop` is cancelled.
    pub async fn run_audit_writer(self, stop: tokio_util::sync::CancellationToken) {
        let due = || async {
            tokio::time::sleep(FLUSH_INTERVAL).await;
            let _ = tokio::time::timeout(WINDOW / 10, self.audit_queue.added.notified()).await;
        };
        while stop.run_until_cancelled(due()).await.is_some() {
            if let Err(error) = self.flush_audit(false).await {
                tracing::error!(%error, "cannot write the audit log; retrying");
            }
        }
    }

    /// Writes the queued audit events. If `with_repeats` is set, it also writes the repeats that
    /// are still being counted.
    pub async fn flush_audit(&self, with_repeats: bool) -> Result<(), StoreError> {
        let _permit = self.audit_queue.flush_permit.acquire().await;
        let entries = lock(&self.audit_queue.throttle).take(Instant::now(), with_repeats);
        if entries.is_empty() {
            return Ok(());
        }
        let written = async {
            let mut transaction = self.writer.begin().await?;
            insert_entries(&mut transaction, &entries).await?;
            transaction.commit().await
        };
        let written = written.await;
        written.inspect_err(|_| lock(&self.audit_queue.throttle).enqueue(entries))
    }

    /// Returns the audit entries that `filter` selects, oldest first.
    pub async fn audit_entries(&self, filter: &AuditFilter) -> Result<Vec<AuditEntry>, StoreError> {
        let mut sql = Sql::new(SELECT_ENTRIES);
        sql.push(" WHERE number > ");
        sql.push_bind(i64::try_from(filter.after.unwrap_or(0)).unwrap_or(i64::MAX));
        if let Some(who) = &filter.who {
            sql.push(" AND who = ").push_bind(who.as_str());
        }
        if let Some(action) = filter.action {
            sql.push(" AND action = ").push_bind(action.as_str());
        }
        sql.push(if filter.after.is_some() { " ORDER BY number" } else { " ORDER BY number DESC" });
        sql.push(" LIMIT ").push_bind(i64::from(filter.limit.unwrap_or(100).min(10_000)));
        self.read_audit(sql).await
    }

    /// Returns the first `limit` entries that are dated before the Unix time `cutoff`.
    pub async fn audit_before(
        &self,
        cutoff: i64,
        limit: u32,
    ) -> Result<Vec<AuditEntry>, StoreError> {
        let mut sql = Sql::new(SELECT_ENTRIES);
        sql.push(" WHERE time < ").push_bind(cutoff);
        sql.push(" ORDER BY number LIMIT ").push_bind(limit);
        self.read_audit(sql).await
    }

    /// Deletes what [`Store::audit_before`] has returned for `cutoff`, given its last number.
    pub async fn prune_audit(&self, cutoff: i64, last: u64) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        set_append_only(&mut transaction, false).await?;
        let delete = Sql::new("DELETE FROM audit WHERE number <= $1 AND time < $2");
        delete.bind(last as i64).bind(cutoff).execute(&mut transaction).await?;
        set_append_only(&mut transaction, true).await?;
        transaction.commit().await
    }

    async fn read_audit(&self, sql: Sql) -> Result<Vec<AuditEntry>, StoreError> {
        type Number = Option<i64>;
        type Text = Option<String>;
        type Row = (
            i64,
            i64,
            String,
            String,
            Option<Vec<u8>>,
            Number,
            String,
            i64,
            Number,
            Number,
            Text,
            Text,
        );
        let entry = |row: Row| {
            let (
                number,
                time,
                who,
                action,
                axoid,
                version,
                detail,
                count,
                bytes,
                complete,
                operator,
                hash,
            ) = row;
            Ok(AuditEntry {
                number: number as u64,
                time: format_rfc3339(time),
                who,
                action: serde_json::from_value(action.into()).map_err(StoreError::damaged)?,
                axoid: axoid.as_deref().and_then(Axoid::from_bytes),
                version: version.map(|version| version as u32),
                detail,
                count: count as u64,
                bytes: bytes.map(i64::cast_unsigned),
                complete: complete.map(|complete| complete > 0),
                operator,
                hash,
            })
        };
        let mut rows = sql.fetch_all::<Row>(&self.readers).await?;
        rows.sort_by_key(|row| row.0);
        rows.into_iter().map(entry).collect()
    }
}
