//! Fixed-size hashes: hexadecimal in text formats, raw bytes in binary ones.
//!
//! Info-hashes come from the `sha1` crate. Bulk hashing, of pieces and files, uses AWS-LC, which
//! measured faster: it has vector code for processors without SHA instructions.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest::{self, Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha1::{Digest as _, Sha1};

/// Text that is not a hash of the expected length.
#[derive(Debug, thiserror::Error)]
#[error("expected {0} hexadecimal digits")]
pub struct HexError(usize);

macro_rules! hash_type {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, schemars::JsonSchema)]
        pub struct $name(#[schemars(with = "String")] pub [u8; $len]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&HEX.encode(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = HexError;

            fn from_str(text: &str) -> Result<Self, HexError> {
                let bytes = HEX.decode(text.as_bytes()).ok();
                bytes.and_then(|b| b.try_into().ok()).map(Self).ok_or(HexError($len * 2))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serializer.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
                } else {
                    serde_bytes::deserialize(deserializer).map(Self)
                }
            }
        }
    };
}

hash_type!(
    /// The SHA-1 of a torrent's info dictionary: the name of its swarm.
    InfoHash, 20
);
hash_type!(
    /// A SHA-256.
    Digest, 32
);

impl InfoHash {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha1::digest(bytes).into())
    }
}

impl Digest {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(to_array(digest::digest(&SHA256, bytes)))
    }

    /// The first eight bytes, as a compact and portable stand-in for what was hashed.
    pub fn short(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_be_bytes([a, b, c, d, e, f, g, h])
    }
}

/// The SHA-1 by which a torrent checks one of its pieces.
pub fn piece_hash(piece: &[u8]) -> [u8; 20] {
    to_array(digest::digest(&SHA1_FOR_LEGACY_USE_ONLY, piece))
}

/// Computes a [`Digest`] incrementally.
#[derive(Clone)]
pub struct Digester(Context);

impl Default for Digester {
    fn default() -> Self {
        Self(Context::new(&SHA256))
    }
}

impl Digester {
    /// Hashes the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// Returns the hash of all bytes so far.
    pub fn finish(self) -> Digest {
        Digest(to_array(self.0.finish()))
    }
}

fn to_array<const LEN: usize>(hash: digest::Digest) -> [u8; LEN] {
    hash.as_ref().try_into().expect("each type has the length of its algorithm's hashes")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_match_the_standard_test_vectors() {
        assert_eq!(InfoHash::of(b"abc").to_string(), "a9993e364706816aba3e25717850c26c9cd0d89d");
        assert_eq!(piece_hash(b"abc"), InfoHash::of(b"abc").0);
        let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(Digest::of(b"abc").to_string(), sha256);
        let mut digester = Digester::default();
        ["a", "", "bc"].iter().for_each(|part| digester.update(part.as_bytes()));
        assert_eq!(digester.finish().to_string(), sha256);
    }
}
