//! The hash functions of BagIt and ASC MHL.

use std::io::{self, Read};

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA224, SHA256, SHA384, SHA512};
use axep_core::object::Digester;
use data_encoding::HEXLOWER;
use md5::{Digest, Md5};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::Xxh3;
use xxhash_rust::xxh64::Xxh64;

/// A C4 ID (SMPTE ST 2114) is `c4` and a SHA-512 in base 58, padded to this length.
const C4_DIGITS: usize = 88;

/// In the order in which ASC MHL lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    C4,
    Md5,
    Sha1,
    Xxh128,
    Xxh3,
    Xxh64,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

const NAMES: [(Algorithm, &str); 10] = [
    (Algorithm::C4, "c4"),
    (Algorithm::Md5, "md5"),
    (Algorithm::Sha1, "sha1"),
    (Algorithm::Xxh128, "xxh128"),
    (Algorithm::Xxh3, "xxh3"),
    (Algorithm::Xxh64, "xxh64"),
    (Algorithm::Sha224, "sha224"),
    (Algorithm::Sha256, "sha256"),
    (Algorithm::Sha384, "sha384"),
    (Algorithm::Sha512, "sha512"),
];

enum Hasher {
    Sha(Context),
    Md5(Md5),
    Xxh3(Box<Xxh3>),
    Xxh64(Xxh64),
}

impl Algorithm {
    pub fn named(name: &str) -> Option<Self> {
        NAMES.iter().find(|(_, known)| *known == name).map(|(algorithm, _)| *algorithm)
    }

    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// Whether two checksums are the same. Case matters only in a C4 ID.
    pub fn agrees(self, one: &str, other: &str) -> bool {
        if self == Self::C4 { one == other } else { one.eq_ignore_ascii_case(other) }
    }

    fn start(self) -> Hasher {
        match self {
            Self::Md5 => Hasher::Md5(Md5::new()),
            Self::Xxh128 | Self::Xxh3 => Hasher::Xxh3(Box::default()),
            Self::Xxh64 => Hasher::Xxh64(Xxh64::new(0)),
            Self::Sha1 => Hasher::Sha(Context::new(&SHA1_FOR_LEGACY_USE_ONLY)),
            Self::Sha224 => Hasher::Sha(Context::new(&SHA224)),
            Self::Sha256 => Hasher::Sha(Context::new(&SHA256)),
            Self::Sha384 => Hasher::Sha(Context::new(&SHA384)),
            Self::Sha512 | Self::C4 => Hasher::Sha(Context::new(&SHA512)),
        }
    }

    fn finish(self, hasher: Hasher) -> String {
        match hasher {
            Hasher::Sha(hash) if self == Self::C4 => {
                format!("c4{:1>C4_DIGITS$}", bs58::encode(hash.finish()).into_string())
            }
            Hasher::Sha(hash) => HEXLOWER.encode(hash.finish().as_ref()),
            Hasher::Md5(hash) => HEXLOWER.encode(&hash.finalize()),
            Hasher::Xxh3(hash) if self == Self::Xxh128 => format!("{:032x}", hash.digest128()),
            Hasher::Xxh3(hash) => format!("{:016x}", hash.digest()),
            Hasher::Xxh64(hash) => format!("{:016x}", hash.digest()),
        }
    }

    /// The checksum of some bytes.
    pub fn of(self, bytes: &[u8]) -> String {
        let mut hasher = self.start();
        hasher.update(bytes);
        self.finish(hasher)
    }
}

impl Hasher {
    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha(hash) => hash.update(bytes),
            Self::Md5(hash) => hash.update(bytes),
            Self::Xxh3(hash) => hash.update(bytes),
            Self::Xxh64(hash) => hash.update(bytes),
        }
    }
}

/// Reads a file once, and returns its checksum by each algorithm. Blocks.
pub fn hash_file(
    file: impl Read,
    algorithms: &[Algorithm],
    stop: &CancellationToken,
) -> io::Result<Vec<String>> {
    let mut hashers = Vec::from_iter(algorithms.iter().map(|algorithm| algorithm.start()));
    read_chunks(file, stop, |chunk| hashers.iter_mut().for_each(|hasher| hasher.update(chunk)))?;
    Ok(algorithms.iter().zip(hashers).map(|(algorithm, hasher)| algorithm.finish(hasher)).collect())
}

/// Reads a file, and returns its SHA-256. Blocks.
pub fn sha256(file: impl Read, stop: &CancellationToken) -> io::Result<axep_core::object::Digest> {
    let mut hash = Digester::default();
    read_chunks(file, stop, |chunk| hash.update(chunk)).map(|()| hash.finish())
}

fn read_chunks(
    mut file: impl Read,
    stop: &CancellationToken,
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    let mut chunk = Vec::new();
    while file.by_ref().take(256 << 10).read_to_end(&mut chunk)? > 0 {
        if stop.is_cancelled() {
            return Err(io::Error::other("the work was cancelled"));
        }
        take(&chunk);
        chunk.clear();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksums_of_asc_mhl_are_those_of_its_reference_tool() {
        assert_eq!(Algorithm::Xxh128.of(b"a\n"), "5c73e7e3dcbb0395e841f27363849a18");
        assert_eq!(
            Algorithm::C4.of(b"a\n"),
            "c41Shy18FZhatSXQUeMY2uNTk1DzWeA6H4fX1argjohqPE4dzAjSnFBSjM7HjnhYVhTc9pZWz5hXzpahcYKmb98kyj"
        );
        assert!(NAMES.iter().all(|(algorithm, name)| algorithm.name() == *name));
    }
}
