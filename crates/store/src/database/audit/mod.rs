//! The audit log: who has published, downloaded, joined or been refused. Rows are never changed,
//! and only [`Store::prune_audit`] deletes them.
//!
//! Publications are logged in the transaction that stores their records. All other events pass
//! through a throttle, and a background task writes them.

mod throttle;

use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axep_core::object::{Axoid, InfoHash, Record, format_rfc3339, unix_time};
use axep_core::tasks::lock;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use throttle::{AuditThrottle, CountedEvent, WINDOW};
use tokio::sync::{Notify, Semaphore};

use super::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// The most characters of an entry's detail that are stored. A detail may quote a peer.
const MAX_DETAIL: usize = 300;

/// A batch with more records than this, as an import makes, is logged as one entry.
const MAX_LISTED: usize = 100;

/// The minimum time between two writes, each of which waits for the disk.
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);

const SELECT_ENTRIES: &str =
    "SELECT number, time, who, action, axoid, version, detail, count FROM audit";

/// The kind of event that an audit entry records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AuditAction {
    /// Signed a version.
    Published,
    /// Signed a withdrawal.
    Withdrew,
    /// Downloaded content.
    Fetched,
    /// Became a member.
    Joined,
    /// Made a request that was refused.
    Refused,
}

impl AuditAction {
    const ALL: [Self; 5] =
        [Self::Published, Self::Withdrew, Self::Fetched, Self::Joined, Self::Refused];

    /// The name under which the action is stored and shown.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Published => "published",
            Self::Withdrew => "withdrew",
            Self::Fetched => "fetched",
            Self::Joined => "joined",
            Self::Refused => "refused",
        }
    }
}

/// One entry of the audit log.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditEntry {
    /// The entry's number. Numbers count from 1 without gaps, and pruning does not change them.
    pub number: u64,
    /// When the event first happened, in RFC 3339.
    pub time: String,
    /// A member's certified name, or the address of an unauthenticated client.
    pub who: String,
    /// What happened.
    pub action: AuditAction,
    /// The object that the event concerns, if any.
    pub axoid: Option<Axoid>,
    /// The version of that object.
    pub version: Option<u32>,
    /// The reason for a refusal, or more about any other event.
    pub detail: String,
    /// How many identical events this entry stands for.
    pub count: u64,
}

/// Which entries of the audit log to read.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditFilter {
    /// Only entries of this member or address.
    pub who: Option<String>,
    /// Only entries with this action.
    pub action: Option<AuditAction>,
    /// Return the first entries after this number, instead of the latest.
    pub after: Option<u64>,
    /// The most entries to return: 100 by default, and 10,000 at most.
    pub limit: Option<u32>,
}

/// An event that has yet to be written to the audit log.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AuditEvent {
    pub(crate) action: AuditAction,
    pub(crate) is_unauthenticated: bool,
    who: String,
    object: Option<(Axoid, u32)>,
    /// The object that has this content is looked up when the event is written.
    swarm: Option<InfoHash>,
    detail: String,
}

impl AuditEvent {
    /// An action of the member `who`.
    pub fn new(action: AuditAction, who: &str, detail: impl ToString) -> Self {
        let detail = detail.to_string().chars().take(MAX_DETAIL).collect();
        Self {
            action,
            is_unauthenticated: false,
            who: who.to_owned(),
            object: None,
            swarm: None,
            detail,
        }
    }

    /// An action of an unauthenticated client, which is known only by its address.
    pub fn from_address(action: AuditAction, address: IpAddr, detail: impl ToString) -> Self {
        Self {
            is_unauthenticated: true,
            ..Self::new(action, &address.to_canonical().to_string(), detail)
        }
    }

    /// Names the object and version that the event concerns.
    pub fn for_record(self, record: &Record) -> Self {
        Self { object: Some((record.axoid, record.version)), ..self }
    }

    /// Names the swarm that the event concerns.
    pub fn in_swarm(self, hash: InfoHash) -> Self {
        Self { swarm: Some(hash), ..self }
    }
}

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
    let first = allocate_ids(tx, "last_audit", entries.len()).await?;
    for (number, CountedEvent { event, time, count }) in (first..).zip(entries) {
        let mut object =
            event.object.map(|(axoid, version)| (axoid.to_bytes(), i64::from(version)));
        let mut detail = event.detail.clone();
        if let Some(hash) = event.swarm {
            let sql = "SELECT axoid, precedence / 2 FROM records WHERE info_hash = $1 ORDER BY id LIMIT 1";
            object = Sql::new(sql).bind(hash.to_string()).fetch_optional(&mut *tx).await?;
            detail = format!("{detail} ({hash})");
        }
        let (axoid, version) = object.unzip();
        let sql = "INSERT INTO audit (number, time, who, action, axoid, version, detail, count) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
        let query = Sql::new(sql).bind(number).bind(*time).bind(&event.who);
        let query = query.bind(event.action.as_str()).bind(axoid).bind(version);
        query.bind(detail).bind(*count as i64).execute(&mut *tx).await?;
    }
    Ok(())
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
                event(if record.open { "open" } else { "" }).for_record(record)
            } else if own {
                event(&format!("only for {recipients}")).for_record(record)
            } else {
                event("a restricted object")
            };
            CountedEvent { event, time, count: 1 }
        }));
    }
    if entries.is_empty() { Ok(()) } else { insert_entries(tx, &entries).await }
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
        type Row = (i64, i64, String, String, Option<Vec<u8>>, Option<i64>, String, i64);
        let entry = |(number, time, who, action, axoid, version, detail, count): Row| {
            let known = AuditAction::ALL.into_iter().find(|known| known.as_str() == action);
            Ok(AuditEntry {
                number: number as u64,
                time: format_rfc3339(time),
                who,
                action: known.ok_or_else(|| StoreError::damaged("an action in the audit log"))?,
                axoid: axoid.as_deref().and_then(Axoid::from_bytes),
                version: version.map(|version| version as u32),
                detail,
                count: count as u64,
            })
        };
        let mut rows = sql.fetch_all::<Row>(&self.readers).await?;
        rows.sort_by_key(|row| row.0);
        rows.into_iter().map(entry).collect()
    }
}
