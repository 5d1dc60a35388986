//! The Bloom filter of a hub's records, its keys, and the probe that tests a query against it.

mod bloom;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzzing;
pub mod keys;
mod plain_keys;
mod probe;
pub mod terms;

pub use bloom::{BloomFilter, BloomFilterError};
pub use keys::named_key;
pub use probe::Probe;
