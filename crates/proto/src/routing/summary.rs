//! What a hub tells all others about its records: a Bloom filter of what they say, how much of
//! each publisher's log it holds, and the custom fields in use.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::holding::{Holding, Holdings};
use crate::summary::BloomFilter;

/// The most logs that one hub may hold, which is ten times the default number of leaves.
pub const MAX_HOLDINGS: usize = 100_000;

/// The most custom field names that a hub advertises. They serve only to point out typos.
pub const MAX_FIELDS: usize = 500;
const MAX_FIELD_BYTES: usize = 128;

/// A message from another hub that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

impl Malformed {
    fn summary(cause: impl std::fmt::Display) -> Self {
        Self(format!("malformed summary: {cause}"))
    }
}

/// One revision of a hub's summary.
#[derive(Clone, Debug)]
pub struct Summary {
    pub revision: u64,
    /// Shared with the jobs that are encoding it, and copied only if it changes meanwhile.
    pub filter: Arc<BloomFilter>,
    /// Shared with the queries in progress, which judge coverage by the state at their start.
    pub holdings: Arc<Holdings>,
    pub fields: BTreeSet<String>,
}

/// The change from revision `base` to that of the advert that carries it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SummaryDelta {
    pub base: u64,
    /// Keys to insert into the filter, 8 bytes each.
    pub keys: Bytes,
    /// Pairs of log key and holding, 8 bytes each. A holding of 0 means that the log is no longer
    /// held.
    pub holdings: Bytes,
    /// Field names that are new.
    pub fields: BTreeSet<String>,
}

/// A whole summary on the wire.
#[derive(Debug, Serialize, Deserialize)]
pub struct WireSummary {
    revision: u64,
    filter: Bytes,
    holdings: Bytes,
    fields: BTreeSet<String>,
}

/// Numbers as big-endian bytes.
pub fn pack(numbers: impl IntoIterator<Item = u64>) -> Bytes {
    numbers.into_iter().flat_map(u64::to_be_bytes).collect()
}

/// Holdings as big-endian bytes.
pub fn pack_holdings(holdings: &Holdings) -> Bytes {
    pack(holdings.iter().flat_map(|(key, holding)| [*key, holding.0]))
}

fn unpack(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes)
}

impl SummaryDelta {
    /// Rejects a delta whose lists end in the middle of a number.
    pub fn check(&self) -> Result<(), Malformed> {
        if !self.keys.len().is_multiple_of(8) || !self.holdings.len().is_multiple_of(16) {
            return Err(Malformed::summary("a list of keys is cut short"));
        }
        Ok(())
    }

    /// The logs whose holding has changed, with the new one.
    pub fn holdings(&self) -> impl Iterator<Item = (u64, Holding)> {
        let mut numbers = unpack(&self.holdings);
        std::iter::from_fn(move || Some((numbers.next()?, Holding(numbers.next()?))))
    }

    pub fn byte_len(&self) -> usize {
        self.keys.len() + self.holdings.len() + self.fields.iter().map(String::len).sum::<usize>()
    }
}

impl Summary {
    /// The summary of a hub that holds nothing.
    pub fn empty(revision: u64, filter: BloomFilter) -> Self {
        Self {
            revision,
            filter: Arc::new(filter),
            holdings: Arc::default(),
            fields: BTreeSet::new(),
        }
    }

    /// Applies a delta that has been checked, which leads to `revision`.
    pub fn apply(&mut self, revision: u64, delta: &SummaryDelta) -> Result<(), Malformed> {
        if !delta.keys.is_empty() {
            let filter = Arc::make_mut(&mut self.filter);
            for key in unpack(&delta.keys) {
                filter.insert(key);
            }
        }
        for (key, held) in delta.holdings() {
            let holdings = Arc::make_mut(&mut self.holdings);
            match held {
                Holding(0) => holdings.remove(&key),
                _ => holdings.insert(key, held),
            };
            if holdings.len() > MAX_HOLDINGS {
                return Err(Malformed::summary(format!("it holds more than {MAX_HOLDINGS} logs")));
            }
        }
        let room = MAX_FIELDS.saturating_sub(self.fields.len());
        let names = delta.fields.iter().filter(|name| name.len() <= MAX_FIELD_BYTES);
        self.fields.extend(names.take(room).cloned());
        self.revision = revision;
        Ok(())
    }

    pub fn to_wire(&self) -> WireSummary {
        WireSummary {
            revision: self.revision,
            filter: self.filter.to_bytes().into(),
            holdings: pack_holdings(&self.holdings),
            fields: self.fields.clone(),
        }
    }

    pub fn from_wire(
        WireSummary { revision, filter, holdings, fields }: WireSummary,
    ) -> Result<Self, Malformed> {
        let filter = BloomFilter::from_bytes(&filter).map_err(Malformed::summary)?;
        let rest = SummaryDelta { holdings, fields, ..SummaryDelta::default() };
        rest.check()?;
        let mut summary = Self::empty(revision, filter);
        summary.apply(revision, &rest)?;
        Ok(summary)
    }

    /// The bytes of its filter and holdings.
    pub fn byte_len(&self) -> usize {
        self.filter.byte_len() + self.holdings.len() * 16
    }
}
