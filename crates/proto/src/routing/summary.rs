//! What a hub tells all others about its records: a Bloom filter of what they say, how much of
//! each publisher's log it holds, and the custom fields in use.

use std::collections::BTreeSet;
use std::sync::Arc;

use axep_core::cbor;
use axep_core::object::{Digest, Digester};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::raw_map::{RawEntry, RawMap, concat};
use crate::holding::{Holding, Holdings};
use crate::summary::keys::KEYS_VERSION;
use crate::summary::{BloomFilter, Probe};

/// The most logs that one hub may hold, which is ten times the default number of leaves.
pub const MAX_HOLDINGS: usize = 100_000;

/// The most custom field names that a hub advertises. They serve only to point out typos.
pub const MAX_FIELDS: usize = 500;
pub const MAX_FIELD_BYTES: usize = 128;

/// The most bytes under the keys of a later release. With them the largest summary still fits one
/// message, and has fewer values than a decoder accepts.
const MAX_UNKNOWN_BYTES: usize = 512 << 10;
const MAX_UNKNOWN_KEYS: usize = 100;

/// The start of what a summary's digest is made of, so that it stands for nothing else.
const DIGEST_PREFIX: &[u8] = b"axep summary 1\0";

/// A message from another hub that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

impl Malformed {
    fn summary(cause: impl std::fmt::Display) -> Self {
        Self(format!("malformed summary: {cause}"))
    }

    pub(super) fn not_a_plain_map() -> Self {
        Self::summary("it is not a short map with text keys and definite lengths")
    }
}

/// One revision of a hub's summary.
#[derive(Clone, Debug)]
pub struct Summary {
    pub revision: u64,
    /// The version of the folding and the keys that the filter was made with.
    pub version: u64,
    /// Shared with the jobs that are encoding it, and copied only if it changes meanwhile.
    pub filter: Arc<BloomFilter>,
    /// Shared with the queries in progress, which judge coverage by the state at their start.
    pub holdings: Arc<Holdings>,
    pub fields: BTreeSet<String>,
    /// The keys of a later release, which are passed on as they came. No delta changes them.
    pub(super) unknown: Vec<RawEntry>,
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
struct WireSummary {
    revision: u64,
    filter: Bytes,
    holdings: Bytes,
    fields: BTreeSet<String>,
    #[serde(default = "unnamed_version")]
    version: u64,
}

const KNOWN_KEYS: [&str; 5] = ["revision", "filter", "holdings", "fields", "version"];

/// The version of hubs that name none.
fn unnamed_version() -> u64 {
    1
}

/// Numbers as big-endian bytes.
pub fn pack(numbers: impl IntoIterator<Item = u64>) -> Bytes {
    numbers.into_iter().flat_map(u64::to_be_bytes).collect()
}

/// Holdings as big-endian bytes.
pub fn pack_holdings(holdings: &Holdings) -> Bytes {
    pack(holdings.iter().flat_map(|(key, holding)| [*key, holding.0]))
}

/// The numbers that [`pack`] has written.
pub fn unpack(bytes: &[u8]) -> impl Iterator<Item = u64> {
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
            version: KEYS_VERSION,
            filter: Arc::new(filter),
            holdings: Arc::default(),
            fields: BTreeSet::new(),
            unknown: Vec::new(),
        }
    }

    /// False only if the hub certainly has no hit. Keys of another version rule nothing out.
    pub fn may_match(&self, probe: &Probe) -> bool {
        self.version != KEYS_VERSION || self.filter.may_match(probe)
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

    /// What the hub signs in its advert. It depends only on the content, so it also holds for a copy
    /// to which a neighbour has applied deltas.
    pub fn digest(&self) -> Digest {
        let mut digester = Digester::default();
        digester.update(DIGEST_PREFIX);
        digester.update(&pack([self.revision, self.version]));
        let holdings = self.packed_holdings();
        let fields = cbor::encode(&self.fields);
        for part in [self.filter.as_bytes(), &holdings, &fields, &concat(&[], &self.unknown)] {
            digester.update(&(part.len() as u64).to_be_bytes());
            digester.update(part);
        }
        digester.finish()
    }

    /// A holding of 0 is left out, since no copy keeps one.
    fn packed_holdings(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.holdings.len() * 16);
        for (key, holding) in self.holdings.iter().filter(|(_, holding)| holding.0 != 0) {
            bytes.extend_from_slice(&key.to_be_bytes());
            bytes.extend_from_slice(&holding.0.to_be_bytes());
        }
        bytes.into()
    }

    /// The form on the wire.
    pub fn encode(&self) -> Bytes {
        let mut entries = RawMap::of(&WireSummary {
            revision: self.revision,
            filter: self.filter.to_bytes().into(),
            holdings: self.packed_holdings(),
            fields: self.fields.clone(),
            version: self.version,
        });
        entries.0.extend(self.unknown.iter().cloned());
        entries.encode()
    }

    /// Reads a summary that a neighbour has sent.
    pub fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let WireSummary { revision, filter, holdings, fields, version } = cbor::decode(bytes)?;
        let filter = BloomFilter::from_bytes(&filter).map_err(Malformed::summary)?;
        let rest = SummaryDelta { holdings, fields, ..SummaryDelta::default() };
        rest.check()?;
        let entries = RawMap::parse(bytes).ok_or_else(Malformed::not_a_plain_map)?.0;
        let unknown = entries.iter().filter(|it| !KNOWN_KEYS.iter().any(|key| it.has_key(key)));
        let unknown_bytes: usize = unknown.clone().map(|entry| entry.bytes().len()).sum();
        if unknown.clone().count() > MAX_UNKNOWN_KEYS || unknown_bytes > MAX_UNKNOWN_BYTES {
            return Err(Malformed::summary(format!(
                "it has more than {MAX_UNKNOWN_KEYS} unknown keys, or {MAX_UNKNOWN_BYTES} bytes of them"
            )));
        }
        let unknown = unknown.map(RawEntry::detached).collect();
        let mut summary = Self { version, unknown, ..Self::empty(revision, filter) };
        summary.apply(revision, &rest)?;
        Ok(summary)
    }

    /// The bytes of its filter, holdings and unknown keys.
    pub fn byte_len(&self) -> usize {
        let unknown: usize = self.unknown.iter().map(|entry| entry.bytes().len()).sum();
        self.filter.byte_len() + self.holdings.len() * 16 + unknown
    }
}
