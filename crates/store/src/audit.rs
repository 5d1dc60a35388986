//! The audit log: who has published, fetched, joined and been refused. Rows are only ever added.

use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axep_core::object::{Axoid, InfoHash, Record, time_text, unix_time};
use axep_core::tasks::lock;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore};

use super::sieve::{Counted, Sieve, WINDOW};
use super::{Sql, Store, StoreError, Transaction, draw};

/// Characters that are kept of a cause, which may quote a peer.
const MAX_DETAIL: usize = 300;

/// A larger batch of records, as an import makes them, is one entry.
const MAX_LISTED: usize = 100;

/// Between two writes, each of which waits for the disk.
const REST: Duration = Duration::from_millis(200);

/// What somebody has done.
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
    /// Asked for something, and was turned away.
    Refused,
}

impl AuditAction {
    const ALL: [Self; 5] =
        [Self::Published, Self::Withdrew, Self::Fetched, Self::Joined, Self::Refused];

    /// The word by which it is stored and shown.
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
    /// Counts from 1, without gaps.
    pub number: u64,
    /// When, or when first, in RFC 3339.
    pub time: String,
    /// A member's certified name, or the address of somebody who has shown none.
    pub who: String,
    /// What happened.
    pub action: AuditAction,
    /// The object, if it concerns one.
    pub axoid: Option<Axoid>,
    /// Its version.
    pub version: Option<u32>,
    /// The cause of a refusal, or more about the rest.
    pub detail: String,
    /// How many such events this entry stands for.
    pub count: u64,
}

/// Which entries of the audit log to read.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditFilter {
    /// Only those of this member or address.
    pub who: Option<String>,
    /// Only those of this kind.
    pub action: Option<AuditAction>,
    /// The first ones after this number, instead of the latest.
    pub after: Option<u64>,
    /// The most to give: 100 by default, and no more than 10,000.
    pub limit: Option<u32>,
}

/// An entry that is yet to be written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AuditEvent {
    pub(super) action: AuditAction,
    pub(super) by_stranger: bool,
    who: String,
    object: Option<(Axoid, u32)>,
    /// Its object is looked up when it is written.
    swarm: Option<InfoHash>,
    detail: String,
}

impl AuditEvent {
    /// Something that the member `who` has done.
    pub fn new(action: AuditAction, who: &str, detail: impl ToString) -> Self {
        let detail = detail.to_string().chars().take(MAX_DETAIL).collect();
        Self { action, by_stranger: false, who: who.to_owned(), object: None, swarm: None, detail }
    }

    /// The same for somebody who is known by an address alone.
    pub fn of_stranger(action: AuditAction, at: IpAddr, detail: impl ToString) -> Self {
        Self { by_stranger: true, ..Self::new(action, &at.to_canonical().to_string(), detail) }
    }

    /// Says which version it concerns.
    pub fn about(self, record: &Record) -> Self {
        Self { object: Some((record.axoid, record.version)), ..self }
    }

    /// Says which swarm it concerns.
    pub fn in_swarm(self, hash: InfoHash) -> Self {
        Self { swarm: Some(hash), ..self }
    }
}

/// What waits to be written.
pub(super) struct Pending {
    sieve: Mutex<Sieve>,
    noted: Notify,
    /// Whoever has this has taken entries from the sieve that may not be in the database yet.
    turn: Semaphore,
}

impl Default for Pending {
    fn default() -> Self {
        Self { sieve: Mutex::default(), noted: Notify::new(), turn: Semaphore::new(1) }
    }
}

async fn write(within: &mut Transaction, entries: &[Counted]) -> Result<(), StoreError> {
    let first = draw(within, "last_audit", entries.len()).await?;
    for (number, (deed, time, count)) in (first..).zip(entries) {
        let mut object = deed.object.map(|(axoid, version)| (axoid.to_bytes(), i64::from(version)));
        let mut detail = deed.detail.clone();
        if let Some(hash) = deed.swarm {
            let sql = "SELECT axoid, precedence / 2 FROM records WHERE info_hash = $1 ORDER BY id LIMIT 1";
            object = Sql::new(sql).bind(hash.to_string()).fetch_optional(&mut *within).await?;
            detail = format!("{detail} ({hash})");
        }
        let (axoid, version) = object.unzip();
        let sql = "INSERT INTO audit (number, time, who, action, axoid, version, detail, count) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
        let query = Sql::new(sql).bind(number).bind(*time).bind(&deed.who);
        let query = query.bind(deed.action.as_str()).bind(axoid).bind(version);
        query.bind(detail).bind(*count as i64).execute(&mut *within).await?;
    }
    Ok(())
}

/// Notes new records of one member, in the transaction that takes them in. Unless they are the
/// node's `own`, those that are restricted are not named.
pub(super) async fn note_signed(
    within: &mut Transaction,
    records: &[&Record],
    own: bool,
) -> Result<(), StoreError> {
    let (time, mut entries) = (unix_time(), Vec::new());
    for (action, withdrawn) in [(AuditAction::Published, false), (AuditAction::Withdrew, true)] {
        let records: Vec<_> = records.iter().filter(|r| r.withdrawn == withdrawn).collect();
        if records.len() > MAX_LISTED {
            let batch = AuditEvent::new(action, &records[0].member, "records in one batch");
            entries.push((batch, time, records.len() as u64));
            continue;
        }
        entries.extend(records.into_iter().map(|record| {
            let deed = |detail: &str| AuditEvent::new(action, &record.member, detail);
            let deed = match Vec::from_iter(record.to.iter().cloned()).join(", ") {
                to if to.is_empty() => deed(if record.open { "open" } else { "" }).about(record),
                to if own => deed(&format!("only for {to}")).about(record),
                _ => deed("a restricted object"),
            };
            (deed, time, 1)
        }));
    }
    if entries.is_empty() { Ok(()) } else { write(within, &entries).await }
}

impl Store {
    /// Adds to the audit log without waiting. [`Store::keep_auditing`] writes it.
    pub fn audit(&self, deed: AuditEvent) {
        let time = unix_time();
        if lock(&self.pending.sieve).add(Instant::now(), time, deed) {
            self.pending.noted.notify_one();
        }
    }

    /// Writes entries as they come, until `stop`.
    pub async fn keep_auditing(self, stop: tokio_util::sync::CancellationToken) {
        let due = || async {
            tokio::time::sleep(REST).await;
            let _ = tokio::time::timeout(WINDOW / 10, self.pending.noted.notified()).await;
        };
        while stop.run_until_cancelled(due()).await.is_some() {
            if let Err(error) = self.write_audit(false).await {
                tracing::error!("the audit log is falling behind: {error}");
            }
        }
    }

    /// Writes what waits, and `with_repeats` also what is still being counted.
    pub async fn write_audit(&self, with_repeats: bool) -> Result<(), StoreError> {
        let _turn = self.pending.turn.acquire().await;
        let entries = lock(&self.pending.sieve).take(Instant::now(), with_repeats);
        if entries.is_empty() {
            return Ok(());
        }
        let written = async {
            let mut transaction = self.writer.begin().await?;
            write(&mut transaction, &entries).await?;
            transaction.commit().await
        };
        let written = written.await;
        written.inspect_err(|_| lock(&self.pending.sieve).put_back(entries))
    }

    /// Entries of the audit log, oldest first.
    pub async fn audit_entries(&self, filter: &AuditFilter) -> Result<Vec<AuditEntry>, StoreError> {
        let mut sql = Sql::new(
            "SELECT number, time, who, action, axoid, version, detail, count FROM audit WHERE number > ",
        );
        sql.push_bind(i64::try_from(filter.after.unwrap_or(0)).unwrap_or(i64::MAX));
        if let Some(who) = &filter.who {
            sql.push(" AND who = ").push_bind(who.as_str());
        }
        if let Some(action) = filter.action {
            sql.push(" AND action = ").push_bind(action.as_str());
        }
        sql.push(if filter.after.is_some() { " ORDER BY number" } else { " ORDER BY number DESC" });
        sql.push(" LIMIT ").push_bind(i64::from(filter.limit.unwrap_or(100).min(10_000)));
        type Row = (i64, i64, String, String, Option<Vec<u8>>, Option<i64>, String, i64);
        let entry = |(number, time, who, action, axoid, version, detail, count): Row| {
            let known = AuditAction::ALL.into_iter().find(|known| known.as_str() == action);
            Ok(AuditEntry {
                number: number as u64,
                time: time_text(time),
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
