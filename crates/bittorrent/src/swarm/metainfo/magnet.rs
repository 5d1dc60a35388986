//! Magnet links (BEP 9), for v1 and v2 torrents.

use std::fmt;
use std::str::FromStr;

use axep_core::object::{Digest, InfoHash};
use data_encoding::BASE32;
use url::form_urlencoded;

use crate::swarm::metainfo::parse::truncated;
use crate::swarm::metainfo::torrent_file::{MAX_URL_BYTES, MAX_URLS};

/// What precedes a v2 info-hash. The digits are the multihash header of SHA-256.
const V2_PREFIX: &str = "urn:btmh:1220";

/// A torrent by its info-hash, with hints on where to find it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Magnet {
    /// The torrent's info-hash.
    pub info_hash: InfoHash,
    /// For a v2 torrent, the whole hash of which `info_hash` is the start.
    pub v2_hash: Option<Digest>,
    /// The display name, for use until the metainfo arrives. It is unverified.
    pub name: Option<String>,
    /// Announce URLs.
    pub trackers: Vec<String>,
    /// Web seed URLs (BEP 19).
    pub web_seeds: Vec<String>,
    /// Peers, as `HOST:PORT`.
    pub peers: Vec<String>,
}

/// Text that is not a usable magnet link.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MagnetError {
    /// The text does not start with `magnet:?`.
    #[error("a magnet link starts with \"magnet:?\"")]
    Scheme,
    /// No info-hash, or a malformed one.
    #[error(
        "the magnet link needs xt=urn:btih: and 40 hexadecimal or 32 base32 digits, or xt={V2_PREFIX} and 64"
    )]
    Hash,
}

impl Magnet {
    /// A link without hints.
    pub fn new(info_hash: InfoHash) -> Self {
        Self {
            info_hash,
            v2_hash: None,
            name: None,
            trackers: Vec::new(),
            web_seeds: Vec::new(),
            peers: Vec::new(),
        }
    }
}

impl FromStr for Magnet {
    type Err = MagnetError;

    fn from_str(text: &str) -> Result<Self, MagnetError> {
        let query = after(text.trim(), "magnet:?").ok_or(MagnetError::Scheme)?;
        let values = |wanted: &'static str| {
            form_urlencoded::parse(query.as_bytes())
                // A repeated key may be numbered, as in `tr.1`.
                .filter(move |(key, _)| {
                    key.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.') == wanted
                })
                .map(|(_, value)| value.into_owned())
                .filter(|value| (1..=MAX_URL_BYTES).contains(&value.len()))
                .take(MAX_URLS)
        };
        let v1_hash = values("xt").find_map(|urn| info_hash(after(&urn, "urn:btih:")?));
        let v2_hash = values("xt").find_map(|urn| after(&urn, V2_PREFIX)?.parse().ok());
        let v2_hash = v2_hash.filter(|_| v1_hash.is_none());
        Ok(Self {
            info_hash: v1_hash.or(v2_hash.map(truncated)).ok_or(MagnetError::Hash)?,
            v2_hash,
            name: values("dn").next(),
            trackers: values("tr").collect(),
            web_seeds: values("ws").collect(),
            peers: values("x.pe").collect(),
        })
    }
}

impl fmt::Display for Magnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.v2_hash {
            Some(hash) => write!(f, "magnet:?xt={V2_PREFIX}{hash}")?,
            None => write!(f, "magnet:?xt=urn:btih:{}", self.info_hash)?,
        }
        // Not every client reads `+` as a space, or unescapes the address of a peer.
        for (key, values, kept) in [
            ("dn", self.name.as_slice(), ""),
            ("tr", &self.trackers, ""),
            ("ws", &self.web_seeds, ""),
            ("x.pe", &self.peers, ":[]"),
        ] {
            for value in values {
                write!(f, "&{key}=")?;
                value.bytes().try_for_each(|byte| match char::from(byte) {
                    c if c.is_ascii_alphanumeric() || "-._~".contains(c) || kept.contains(c) => {
                        write!(f, "{c}")
                    }
                    _ => write!(f, "%{byte:02X}"),
                })?;
            }
        }
        Ok(())
    }
}

/// What follows `prefix`, in whichever case that is written.
fn after<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn info_hash(digits: &str) -> Option<InfoHash> {
    digits.parse().ok().or_else(|| {
        let bytes = BASE32.decode(digits.to_ascii_uppercase().as_bytes()).ok()?;
        bytes.try_into().ok().map(InfoHash)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_survives_being_written_and_read() {
        let magnet = Magnet {
            name: Some("a b+c&é".into()),
            trackers: vec!["udp://t.test:1/a?k=1&l=2".into()],
            web_seeds: vec!["http://w.test/a%20b".into()],
            peers: vec!["[::1]:7".into()],
            ..Magnet::new(InfoHash([0x2b; 20]))
        };
        let text = magnet.to_string();
        assert!(text.contains("&dn=a%20b%2Bc%26%C3%A9&") && text.ends_with("&x.pe=[::1]:7"));
        assert_eq!(text.parse(), Ok(magnet));
    }

    #[test]
    fn the_hash_may_be_hexadecimal_or_base32_in_either_case() {
        for digits in ["ff".repeat(20), "FF".repeat(20), "7".repeat(32)] {
            let text = format!("MAGNET:?xt=urn:btmh:1220aa&xt.2=URN:BTIH:{digits}&tr.1=x");
            let magnet: Magnet = text.parse().unwrap();
            assert_eq!((magnet.info_hash.0, magnet.trackers), ([0xff; 20], vec!["x".into()]));
        }
        let lower = format!("magnet:?xt=urn:btih:{}", "a".repeat(32));
        assert_eq!(lower.parse(), Ok(Magnet::new(InfoHash([0; 20]))));
    }

    #[test]
    fn a_v2_link_names_its_swarm_by_the_start_of_its_hash() {
        let text = format!("magnet:?xt=urn:btmh:1220{}{}", "ab".repeat(20), "cd".repeat(12));
        let magnet: Magnet = text.parse().unwrap();
        assert_eq!((magnet.info_hash.0, magnet.to_string()), ([0xab; 20], text));
    }

    #[test]
    fn a_link_without_a_hash_says_what_is_wrong() {
        assert_eq!("magnet:?xt=urn:btmh:1220aa".parse::<Magnet>(), Err(MagnetError::Hash));
        assert_eq!("magnet:?xt=urn:btih:abc".parse::<Magnet>(), Err(MagnetError::Hash));
        assert_eq!("http://a.test/".parse::<Magnet>(), Err(MagnetError::Scheme));
    }
}
