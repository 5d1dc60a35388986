//! A Bloom filter of a hub's keys, and its form on the wire.

use std::hash::{Hash, Hasher};

use bloomfilter::Bloom;

use super::Probe;
use super::keys::revision_keys;

/// The largest summary on the wire: some ten million keys, or three million catalogue records.
const MAX_BYTES: usize = 12 << 20;
/// What the `bloomfilter` crate writes before the bits.
const HEADER_BYTES: usize = 45;
/// Each hash function costs time in every probe. This crate's filters use seven.
const MAX_HASH_FUNCTIONS: u32 = 16;
/// Ten bits a key and seven hash functions give 0.8% false positives.
const BITS_PER_KEY: usize = 10;
/// Smaller filters would save nothing worth having.
const MIN_KEYS: usize = 64;
const MAX_KEYS: usize = (MAX_BYTES - HEADER_BYTES) * 8 / BITS_PER_KEY;
/// These take 32 KiB, which stay in the processor's cache.
const MAX_RECENT_KEYS: usize = 4096;
/// The seed is fixed, so that equal keys give equal bytes. Its halves key two hash functions and
/// must differ.
const SEED: &[u8; 32] = b"axep summary 1 aaxep summary 1 b";

/// Hashes as eight big-endian bytes. A `u64` would hash in the machine's own order.
#[derive(Clone)]
struct PortableKey(u64);

impl Hash for PortableKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0.to_be_bytes());
    }
}

/// Tells whether a hub may have a hit for a query, or certainly has none.
#[derive(Clone, Debug)]
pub struct BloomFilter {
    filter: Bloom<PortableKey>,
    /// Recently inserted keys, each in the slot of its low bits. Records share most of their keys,
    /// so this cache saves most accesses to the filter. A peer's filter has no slots.
    recent: Vec<u64>,
}

/// Bytes that are not a usable summary.
#[derive(Debug, thiserror::Error)]
pub enum BloomFilterError {
    /// It is over the size limit.
    #[error("the summary has {0} bytes, which is over the limit of {MAX_BYTES}")]
    TooLarge(usize),
    /// It has no bits.
    #[error("the summary has an empty bitmap")]
    Empty,
    /// It would be slow to probe.
    #[error("the summary has {0} hash functions, which is over the limit of {MAX_HASH_FUNCTIONS}")]
    TooManyHashFunctions(u32),
    /// Its header is wrong.
    #[error("the summary is malformed ({0})")]
    Malformed(&'static str),
}

impl BloomFilter {
    /// A filter with only the [`revision_keys`], which gives about 1% false positives once it holds this
    /// many different keys.
    ///
    /// It is never larger than a peer accepts: beyond that size the rate rises instead.
    pub fn with_capacity(keys: usize) -> Self {
        let keys = keys.clamp(MIN_KEYS, MAX_KEYS);
        let filter = Bloom::new_with_seed(keys * BITS_PER_KEY / 8, keys, SEED);
        let slots = (keys / MIN_KEYS).next_power_of_two().clamp(2, MAX_RECENT_KEYS);
        let mut empty = Self {
            filter: filter.expect("a filter with a seed needs nothing that can fail"),
            // Each slot starts with a key that belongs in another.
            recent: (1..=slots as u64).collect(),
        };
        empty.insert_all(revision_keys());
        empty
    }

    /// Adds a key, and says whether that changed the filter.
    pub fn insert(&mut self, key: u64) -> bool {
        let slot = key as usize & self.recent.len().wrapping_sub(1);
        let seen =
            self.recent.get_mut(slot).is_some_and(|last| std::mem::replace(last, key) == key);
        !seen && !self.filter.check_and_set(&PortableKey(key))
    }

    /// Adds keys that do not repeat. It does not read the old bits, which lets the processor
    /// overlap the cache misses of a large filter.
    pub fn insert_all(&mut self, keys: &[u64]) {
        keys.iter().for_each(|&key| self.filter.set(&PortableKey(key)));
    }

    /// False only if the probe needs a key that was never inserted.
    pub fn may_match(&self, probe: &Probe) -> bool {
        probe.passes(&|key| self.filter.check(&PortableKey(key)))
    }

    /// The form on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.filter.to_bytes()
    }

    /// The same without a copy.
    pub fn as_bytes(&self) -> &[u8] {
        self.filter.as_slice()
    }

    /// The length of [`BloomFilter::to_bytes`].
    pub fn byte_len(&self) -> usize {
        self.filter.as_slice().len()
    }

    /// Reads a peer's filter.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BloomFilterError> {
        if bytes.len() > MAX_BYTES {
            return Err(BloomFilterError::TooLarge(bytes.len()));
        }
        let filter = Bloom::from_slice(bytes).map_err(BloomFilterError::Malformed)?;
        match filter.number_of_hash_functions() {
            _ if bytes.len() == HEADER_BYTES => Err(BloomFilterError::Empty),
            count if count > MAX_HASH_FUNCTIONS => {
                Err(BloomFilterError::TooManyHashFunctions(count))
            }
            _ => Ok(Self { filter, recent: Vec::new() }),
        }
    }
}
