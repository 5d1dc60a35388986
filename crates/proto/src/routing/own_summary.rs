//! A hub's own summary: what has changed since its last advert, and when it needs rebuilding.

use std::collections::BTreeSet;
use std::sync::Arc;

use axep_core::object::Digest;

use super::summary::{
    MAX_FIELD_BYTES, MAX_FIELDS, MAX_HOLDINGS, Summary, SummaryDelta, pack, pack_holdings,
};
use crate::holding::{Holding, Holdings, LeaseState};
use crate::summary::BloomFilter;

/// The capacity of the smallest filter, which takes some 600 bytes.
const MIN_CAPACITY: usize = 512;

/// The capacity of the largest filter, which is just under what a peer accepts. Beyond it, the
/// false positive rate rises instead.
const MAX_CAPACITY: usize = 10_000_000;

/// A delta crosses every link of the mesh, while a whole summary reaches each hub once. So a delta
/// is worth sending only while it is at most this fraction of the whole.
const DELTA_SHARE: usize = 8;
const SMALL_DELTA_BYTES: usize = 2 << 10;
pub const MAX_DELTA_BYTES: usize = 256 << 10;

/// A filter with room to grow by half.
pub struct SizedFilter {
    bloom: BloomFilter,
    keys: usize,
    room: usize,
}

impl SizedFilter {
    /// A filter of `keys`, which should not repeat.
    pub fn of(keys: &[u64]) -> Self {
        let (capacity, room) = capacity_and_room(keys.len());
        let mut bloom = BloomFilter::with_capacity(capacity);
        bloom.insert_all(keys);
        Self { bloom, keys: keys.len(), room }
    }
}

/// The largest filter never counts as full, since building it again would give the same.
fn capacity_and_room(keys: usize) -> (usize, usize) {
    match (keys * 3 / 2).max(MIN_CAPACITY) {
        MAX_CAPACITY.. => (MAX_CAPACITY, usize::MAX),
        capacity => (capacity, capacity - keys),
    }
}

/// The summary that a hub gives out.
pub struct OwnSummary {
    /// It has the same content as the copy of a hub that has applied every delta.
    pub(super) summary: Summary,
    /// The digest of the last revision.
    digest: Digest,
    /// The custom fields in use. No delta removes a name, so the summary may have more.
    fields: BTreeSet<String>,
    /// How many keys the filter has, stale ones included.
    keys: usize,
    /// How many more keys fit the filter.
    room: usize,
    /// The changes for the next advert. `None` means that it has to announce a whole new summary.
    unsent: Option<UnsentChanges>,
    /// The oldest filter that has been replaced since [`super::Router::replaced_filters`] was
    /// called.
    pub(super) replaced_filter: Option<Arc<BloomFilter>>,
}

#[derive(Default)]
struct UnsentChanges {
    keys: Vec<u64>,
    holdings: Holdings,
    fields: BTreeSet<String>,
}

impl OwnSummary {
    pub(super) fn new() -> Self {
        let SizedFilter { bloom, keys, room } = SizedFilter::of(&[]);
        let summary = Summary::empty(0, bloom);
        Self {
            digest: summary.digest(),
            summary,
            fields: BTreeSet::new(),
            keys,
            room,
            unsent: None,
            replaced_filter: None,
        }
    }

    /// The summary with all changes so far.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    pub(super) fn fields(&self) -> &BTreeSet<String> {
        &self.fields
    }

    /// Adds keys to the filter.
    pub fn add_keys(&mut self, keys: impl IntoIterator<Item = u64>) {
        let mut keys = keys.into_iter().peekable();
        if keys.peek().is_none() {
            return;
        }
        let filter = Arc::make_mut(&mut self.summary.filter);
        for key in keys.filter(|key| filter.insert(*key)) {
            self.keys += 1;
            self.room = self.room.saturating_sub(1);
            if let Some(unsent) = &mut self.unsent {
                unsent.keys.push(key);
            }
        }
    }

    /// Whether the filter has passed the load that it was sized for.
    pub fn is_full(&self) -> bool {
        self.room == 0
    }

    /// The share of the filter's keys that `rebuilt`, a filter of the keys in use, lacks.
    pub fn stale_share(&self, rebuilt: &SizedFilter) -> f64 {
        self.keys.saturating_sub(rebuilt.keys) as f64 / self.keys.max(1) as f64
    }

    /// Replaces the filter with one that has been rebuilt.
    pub fn replace_filter(&mut self, filter: SizedFilter) {
        let old = std::mem::replace(&mut self.summary.filter, Arc::new(filter.bloom));
        self.replaced_filter.get_or_insert(old);
        self.keys = filter.keys;
        self.room = filter.room;
        self.unsent = None;
    }

    pub(super) fn set_holdings(&mut self, mut holdings: Holdings) {
        if holdings.len() > MAX_HOLDINGS {
            holdings.retain(|_, holding| holding.lease_state() != LeaseState::Ended);
        }
        let before = &self.summary.holdings;
        if let Some(unsent) = &mut self.unsent {
            let gone = before.keys().filter(|key| !holdings.contains_key(key));
            unsent.holdings.extend(gone.map(|key| (*key, Holding::default())));
            unsent
                .holdings
                .extend(holdings.iter().filter(|(key, held)| before.get(key) != Some(held)));
        }
        self.summary.holdings = Arc::new(holdings);
    }

    /// Sets the custom fields in use.
    pub fn set_fields(&mut self, fields: impl IntoIterator<Item = String>) {
        let fields = fields.into_iter().filter(|name| name.len() <= MAX_FIELD_BYTES);
        self.fields = fields.take(MAX_FIELDS).collect();
        let room = MAX_FIELDS - self.summary.fields.len();
        let added =
            Vec::from_iter(self.fields.difference(&self.summary.fields).take(room).cloned());
        if let Some(unsent) = &mut self.unsent {
            unsent.fields.extend(added.iter().cloned());
        }
        self.summary.fields.extend(added);
    }

    /// Makes the next advert announce a whole new summary.
    pub(super) fn discard_delta(&mut self) {
        self.unsent = None;
    }

    /// Whether there are changes that have not been advertised.
    pub fn has_changed(&self) -> bool {
        self.unsent.as_ref().is_none_or(|unsent| {
            !(unsent.keys.is_empty() && unsent.holdings.is_empty() && unsent.fields.is_empty())
        })
    }

    /// Makes the changes so far into `revision`, and gives the delta if one is worth sending.
    pub(super) fn revise(&mut self, revision: u64) -> Option<SummaryDelta> {
        let base = std::mem::replace(&mut self.summary.revision, revision);
        let delta = self.take_delta(base);
        if delta.is_none() {
            self.summary.fields.clone_from(&self.fields);
        }
        self.digest = self.summary.digest();
        delta
    }

    fn take_delta(&mut self, base: u64) -> Option<SummaryDelta> {
        let UnsentChanges { keys, holdings, fields } =
            self.unsent.replace(UnsentChanges::default())?;
        let delta =
            SummaryDelta { base, keys: pack(keys), holdings: pack_holdings(&holdings), fields };
        let worth = self.summary.byte_len() / DELTA_SHARE;
        (delta.byte_len() <= worth.clamp(SMALL_DELTA_BYTES, MAX_DELTA_BYTES)).then_some(delta)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_is_full_only_while_a_larger_one_can_be_built() {
        assert_eq!(capacity_and_room(0), (512, 512));
        assert_eq!(capacity_and_room(6_000_000), (9_000_000, 3_000_000));
        assert_eq!(capacity_and_room(7_000_000), (10_000_000, usize::MAX));
    }

    #[test]
    fn a_filter_built_at_once_is_the_one_that_single_keys_give() {
        let keys = Vec::from_iter(0..300);
        let mut own = OwnSummary::new();
        own.add_keys(keys.clone());
        assert_eq!(SizedFilter::of(&keys).bloom.to_bytes(), own.summary.filter.to_bytes());
    }
}
