//! Lets the hubs that send hints see which new entries of a log are restricted, and to whom.
//!
//! A hint follows from a log's growth, which every hub sees in the summaries. So the hub that holds
//! the log adds keys for each restricted entry, which last until the hints have been given. Without
//! them the hint goes to every follower, who then finds nothing.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use axep_core::object::SignedRecord;
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::holding::log_key;
use axep_proto::summary::{Probe, named_key};

use super::Hub;

/// How long those keys are carried over into a rebuilt filter.
const KEY_LIFETIME: Duration = Duration::from_secs(60);
const MAX_KEYS: usize = 20_000;

/// The most new entries of one log that are tested. More count as unrestricted.
const MAX_ENTRIES: u64 = 256;

/// These stand in for a reader to say that an entry is restricted. A false positive would cost an
/// ordinary entry its hint, which three keys make a matter of one in a million.
const MARKERS: [&str; 3] = ["!1", "!2", "!3"];

/// The keys of recent restricted entries, oldest first.
#[derive(Default)]
pub struct RestrictedKeys(VecDeque<(Instant, u64)>);

/// New entries of a log on one hub.
pub struct NewEntries {
    pub hub: Name,
    pub log: u64,
    pub entries: RangeInclusive<u64>,
}

fn entry_key(log: u64, seq: u64, reader: &str) -> u64 {
    named_key("entry", &[&log.to_be_bytes(), &seq.to_be_bytes(), reader.as_bytes()].concat())
}

impl RestrictedKeys {
    /// The keys that are still needed.
    pub fn keys(&mut self) -> impl ExactSizeIterator<Item = u64> {
        while self.0.pop_front_if(|(since, _)| since.elapsed() > KEY_LIFETIME).is_some() {}
        self.0.iter().map(|(_, key)| *key)
    }
}

impl Hub {
    /// Adds the keys of restricted entries. Call it before they are appended to the log `id`.
    pub fn mark_restricted(&self, id: u64, entries: &[(u64, SignedRecord)]) {
        let mut restricted_keys = lock(&self.restricted_keys);
        let mut keys = Vec::new();
        let room = MAX_KEYS - restricted_keys.keys().len();
        for (seq, SignedRecord { record, .. }) in entries {
            let fits = keys.len() + record.to.len() + 1 + MARKERS.len() <= room;
            if fits && !record.to.is_empty() {
                let log = log_key(&record.member, id);
                let readers = record.to.iter().chain([&record.member]);
                let names = readers.map(String::as_str).chain(MARKERS);
                keys.extend(names.map(|name| entry_key(log, *seq, name)));
            }
        }
        let now = Instant::now();
        restricted_keys.0.extend(keys.iter().map(|key| (now, *key)));
        drop(restricted_keys);
        if !keys.is_empty() {
            self.add_keys(keys);
        }
    }

    /// Whether all the new entries are restricted.
    pub(super) fn is_restricted(&self, new: &NewEntries) -> bool {
        new.entries.end() - new.entries.start() < MAX_ENTRIES
            && new
                .entries
                .clone()
                .all(|seq| MARKERS.iter().all(|marker| self.has_entry_key(new, seq, marker)))
    }

    /// Whether `member` may see one of the new entries.
    pub(super) fn is_visible_to(&self, new: &NewEntries, member: &str) -> bool {
        new.entries.clone().any(|seq| self.has_entry_key(new, seq, member))
    }

    fn has_entry_key(&self, new: &NewEntries, seq: u64, reader: &str) -> bool {
        let probe = Probe::key(entry_key(new.log, seq, reader));
        self.router.with(|router, _| router.may_match(&new.hub, &probe))
    }
}
