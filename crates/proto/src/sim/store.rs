//! A node's database and index in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::record::{LogEntry, ObjectId, axoid_of, keys_of};
use crate::hub::IndexUpdate;
use crate::log::{BatchAppender, EntryVerdict, Log, RecordState};

pub const QUOTA: u64 = 1000;

/// A record on a node's disk.
#[derive(Clone, Copy)]
pub struct StoredRecord {
    pub entry: LogEntry,
    /// Whether a search finds it.
    pub is_live: bool,
    /// When it was stored.
    pub since: Instant,
}

/// What a node has stored of one publisher.
#[derive(Clone, Default)]
pub struct StoredLog {
    pub log: Log,
    pub lease: Option<u64>,
    /// The records that have a sequence number, in that order.
    pub entries: Vec<LogEntry>,
    /// The newest record of each object.
    pub newest: BTreeMap<u32, StoredRecord>,
    /// The latest retraction of each object. Its `seq` is its number in the order of arrival.
    pub retractions: BTreeMap<u32, StoredRecord>,
    last_retraction: u64,
}

/// Entries of one log, as in [`LogBatch`](crate::messages::LogBatch).
#[derive(Default)]
pub struct Batch {
    pub log: u64,
    pub after: u64,
    pub entries: Vec<LogEntry>,
}

impl StoredLog {
    pub fn live(&self) -> impl Iterator<Item = &StoredRecord> {
        self.newest.values().filter(|record| record.is_live)
    }

    /// The entries after `seq`.
    pub fn entries_after(&self, seq: u64) -> &[LogEntry] {
        &self.entries[self.entries.partition_point(|entry| entry.seq <= seq)..]
    }

    /// The last entry up to `seq`.
    pub fn entry_up_to(&self, seq: u64) -> Option<&LogEntry> {
        self.entries.iter().rfind(|entry| entry.seq <= seq)
    }

    /// Every record, whether or not it has a sequence number.
    pub fn records(&self) -> impl Iterator<Item = LogEntry> {
        let kept = self.newest.values().chain(self.retractions.values());
        self.entries.iter().copied().chain(kept.map(|record| record.entry))
    }

    pub fn append(&mut self, now: Instant, batch: &Batch) -> BatchAppender {
        if self.log.id != batch.log {
            self.end_lease(&[]);
            self.log = Log { id: batch.log, ..self.log };
        }
        let mut intake = BatchAppender::new(self.log, batch.after, QUOTA);
        for entry in &batch.entries {
            let held = self.newest.get(&entry.object);
            let is_rival = held.is_some_and(|held| {
                held.entry.precedence == entry.precedence && held.entry.mark() != entry.mark()
            });
            let is_live = !entry.is_withdrawal() && !is_rival;
            let state = RecordState { precedence: entry.precedence, is_live };
            let held = held.map(|held| RecordState {
                precedence: held.entry.precedence,
                is_live: held.is_live,
            });
            if intake.accept(entry.position(), state, held) == EntryVerdict::Newest {
                self.newest
                    .insert(entry.object, StoredRecord { entry: *entry, is_live, since: now });
            }
            self.entries
                .retain(|old| (old.object, old.precedence) != (entry.object, entry.precedence));
            self.entries.push(*entry);
        }
        self.entries.sort_by_key(|entry| entry.seq);
        self.log = intake.log;
        batch.entries.iter().for_each(|entry| _ = self.note_retraction(now, entry));
        intake.log = self.log;
        intake
    }

    /// Stores a retraction that has come from another hub.
    pub fn merge_retraction(&mut self, now: Instant, entry: &LogEntry) {
        let held = self.newest.get(&entry.object).copied();
        if self.note_retraction(now, entry)
            && held.is_none_or(|held| held.entry.precedence <= entry.precedence)
        {
            self.log.objects += u64::from(held.is_none());
            self.log.live -= u64::from(held.is_some_and(|held| held.is_live));
            self.entries
                .retain(|old| (old.object, old.precedence) != (entry.object, entry.precedence));
            self.newest
                .insert(entry.object, StoredRecord { entry: *entry, is_live: false, since: now });
        }
    }

    fn note_retraction(&mut self, now: Instant, entry: &LogEntry) -> bool {
        let before = self.retractions.get(&entry.object).map_or(0, |known| known.entry.precedence);
        let is_later = entry.is_retraction() && entry.precedence > before;
        if is_later {
            self.last_retraction += 1;
            self.log.retractions.raise(axoid_of(entry.object), before, entry.precedence);
            let entry = LogEntry { seq: self.last_retraction, ..*entry };
            self.retractions
                .insert(entry.object, StoredRecord { entry, is_live: false, since: now });
        }
        is_later
    }

    /// Drops the records, except for the retractions and the `spared` objects.
    pub fn end_lease(&mut self, spared: &[u64]) {
        self.newest.retain(|object, record| record.is_live && spared.contains(&u64::from(*object)));
        let live = self.newest.len() as u64;
        for (object, retraction) in &self.retractions {
            self.newest.entry(*object).or_insert(*retraction);
        }
        self.log = self.log.ended(self.newest.len() as u64, live);
        self.lease = None;
        self.entries.clear();
    }
}

/// What survives a hub's crash.
#[derive(Default)]
pub struct MemoryStore {
    pub logs: BTreeMap<usize, StoredLog>,
    /// The changes since the last index update, if there are any.
    changes: Option<IndexUpdate>,
}

impl MemoryStore {
    /// The records that a search can find.
    pub fn live(&self) -> impl Iterator<Item = (ObjectId, &StoredRecord)> {
        self.logs.iter().flat_map(|(publisher, stored)| {
            stored.live().map(|record| ((*publisher, record.entry.object), record))
        })
    }

    /// The summary keys of all records.
    pub fn keys(&self) -> BTreeSet<u64> {
        self.live().flat_map(|(object, _)| keys_of(object)).collect()
    }

    /// Lets `work` change what is stored of a publisher, and notes the effect on the index.
    pub fn write<T>(&mut self, publisher: usize, work: impl FnOnce(&mut StoredLog) -> T) -> T {
        let stored = self.logs.entry(publisher).or_default();
        let marks = |stored: &StoredLog| {
            BTreeSet::from_iter(
                stored.live().map(|record| (record.entry.object, record.entry.mark())),
            )
        };
        let before = marks(stored);
        let result = work(stored);
        let after = marks(stored);
        let changes = self.changes.get_or_insert_default();
        changes.removed += before.difference(&after).count() as u64;
        let added = after.difference(&before);
        changes.keys.extend(added.flat_map(|(object, _)| keys_of((publisher, *object))));
        result
    }

    pub fn has_changes(&self) -> bool {
        self.changes.is_some()
    }

    pub fn update_index(&mut self) -> IndexUpdate {
        let remaining = self.logs.values().map(|stored| stored.log.live).sum();
        IndexUpdate { remaining, ..self.changes.take().unwrap_or_default() }
    }
}
