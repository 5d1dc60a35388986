//! A hub's database and index in memory. A record is reduced to its precedence and two summary
//! keys.

use std::collections::{BTreeMap, BTreeSet};

use axep_core::cbor;
use axep_core::object::InfoHash;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::hub::IndexUpdate;
use crate::log::{BatchAppender, EntryVerdict, Log, Position};
use crate::summary::named_key;

/// The id of every log.
pub const LOG_ID: u64 = 1;

/// A leaf publishes under its own number, and a hub under its number plus this.
pub const HUB_PUBLISHERS: usize = 1 << 30;

pub const QUOTA: u64 = 1000;

/// A leaf's number and that of one of its objects.
pub type ObjectId = (usize, u32);

/// What a search is for. Each object is under one topic.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum SearchTarget {
    Object(ObjectId),
    Topic(u64),
}

pub const TOPICS: u64 = 200;

pub fn topic_of((leaf, object): ObjectId) -> u64 {
    (leaf as u64 * 31 + u64::from(object) * 17) % TOPICS
}

impl SearchTarget {
    pub fn key(self) -> u64 {
        named_key("simulated", &cbor::encode(&self))
    }

    pub fn matches(self, object: ObjectId) -> bool {
        match self {
            Self::Object(target) => target == object,
            Self::Topic(topic) => topic == topic_of(object),
        }
    }
}

fn keys_of(object: ObjectId) -> [u64; 2] {
    [SearchTarget::Object(object).key(), SearchTarget::Topic(topic_of(object)).key()]
}

pub fn publisher_name(publisher: usize) -> Name {
    match publisher.checked_sub(HUB_PUBLISHERS) {
        Some(hub) => format!("h{hub}").into(),
        None => format!("l{publisher}").into(),
    }
}

pub fn publisher_number(name: &str) -> usize {
    let number: usize = name[1..].parse().expect("the simulator made this name");
    if name.starts_with('h') { HUB_PUBLISHERS + number } else { number }
}

pub fn info_hash_of((publisher, object): ObjectId) -> InfoHash {
    let mut bytes = [0; 20];
    bytes[..8].copy_from_slice(&(publisher as u64).to_be_bytes());
    bytes[8..12].copy_from_slice(&object.to_be_bytes());
    InfoHash(bytes)
}

/// A record, as far as routing and leases care.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LogEntry {
    pub seq: u64,
    pub object: u32,
    /// It is even for a version and odd for a withdrawal.
    pub precedence: u64,
}

impl LogEntry {
    /// The entry that follows `log` and publishes `object`, or withdraws it if it is published.
    pub fn toggle(log: &[Self], object: u32) -> Self {
        let last = log.iter().rfind(|entry| entry.object == object);
        Self {
            seq: log.len() as u64 + 1,
            object,
            precedence: last.map_or(2, |last| last.precedence + 1),
        }
    }

    pub fn is_live(&self) -> bool {
        self.precedence.is_multiple_of(2)
    }
}

/// What a hub has stored of one publisher's log.
#[derive(Default)]
pub struct StoredLog {
    pub log: Log,
    pub lease: Option<u64>,
    /// All entries up to the log's position.
    pub entries: Vec<LogEntry>,
    /// The newest record of each object.
    pub newest: BTreeMap<u32, LogEntry>,
}

/// What survives a hub's crash.
#[derive(Default)]
pub struct MemoryStore {
    pub logs: BTreeMap<usize, StoredLog>,
    /// The changes since the last index update, if there are any.
    changes: Option<IndexUpdate>,
}

impl MemoryStore {
    /// The objects that a search can find.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.logs.keys().flat_map(|publisher| {
            self.records_of(*publisher).map(|entry| (*publisher, entry.object))
        })
    }

    /// A publisher's current records, without its withdrawals.
    pub fn records_of(&self, publisher: usize) -> impl Iterator<Item = &LogEntry> {
        let newest =
            self.logs.get(&publisher).into_iter().flat_map(|stored| stored.newest.values());
        newest.filter(|entry| entry.is_live())
    }

    /// The summary keys of all records.
    pub fn keys(&self) -> BTreeSet<u64> {
        self.objects().flat_map(keys_of).collect()
    }

    /// Stores entries of a publisher's log that follow number `after`.
    pub fn append(
        &mut self,
        publisher: usize,
        lease: Option<u64>,
        after: u64,
        entries: &[LogEntry],
    ) -> BatchAppender {
        let stored = self.logs.entry(publisher).or_default();
        let changes = self.changes.get_or_insert_default();
        let mut intake = BatchAppender::new(Log { id: LOG_ID, ..stored.log }, after, QUOTA);
        for entry in entries {
            let held = stored.newest.get(&entry.object).copied();
            let position = Position { seq: entry.seq, mark: entry.seq };
            if intake.accept(position, entry.precedence, held.map(|held| held.precedence))
                == EntryVerdict::Newest
            {
                stored.newest.insert(entry.object, *entry);
                changes.removed += u64::from(held.is_some_and(|held| held.is_live()));
                if entry.is_live() {
                    changes.keys.extend(keys_of((publisher, entry.object)));
                }
            }
            if intake.log.position.seq > stored.entries.len() as u64 {
                stored.entries.push(*entry);
            }
        }
        stored.log = intake.log;
        stored.lease = lease;
        intake
    }

    /// Stores single records of a hub's own log, which are current as of the entry `as_of`.
    pub fn append_borrowed(&mut self, lender: usize, as_of: u64, entries: &[LogEntry]) -> Log {
        self.append(lender, None, u64::MAX, entries);
        let stored = self.logs.entry(lender).or_default();
        stored.log.ended_at = as_of;
        stored.log
    }

    /// Drops a publisher's records, except for its withdrawals and the `spared` objects.
    pub fn end_lease(&mut self, publisher: usize, spared: &[u64]) -> Log {
        let stored = self.logs.entry(publisher).or_default();
        let before = stored.newest.len();
        stored
            .newest
            .retain(|object, entry| !entry.is_live() || spared.contains(&u64::from(*object)));
        let dropped = (before - stored.newest.len()) as u64;
        self.changes.get_or_insert_default().removed += dropped;
        stored.log = stored.log.ended(stored.log.live - dropped);
        stored.lease = None;
        stored.entries.clear();
        stored.log
    }

    pub fn has_changes(&self) -> bool {
        self.changes.is_some()
    }

    pub fn update_index(&mut self) -> IndexUpdate {
        let remaining = self.logs.values().map(|stored| stored.log.live).sum();
        IndexUpdate { remaining, ..self.changes.take().unwrap_or_default() }
    }
}
