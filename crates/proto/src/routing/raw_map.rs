//! A CBOR map whose entries keep their bytes, so that signatures hold and unknown keys survive.

use axep_core::cbor;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most entries in a map. Its length then fits one byte, also with a few entries added.
pub const MAX_ENTRIES: u64 = 200;

const BYTE_STRING: u8 = 2;
const TEXT: u8 = 3;
const ARRAY: u8 = 4;
const MAP: u8 = 5;
const TAG: u8 = 6;

/// A key and its value, as they were encoded.
#[derive(Clone, Debug)]
pub struct RawEntry {
    bytes: Bytes,
    key_start: usize,
    value_start: usize,
}

impl RawEntry {
    pub fn new(key: &str, value: &(impl Serialize + ?Sized)) -> Self {
        Self::encoded(key, &cbor::encode(value))
    }

    /// An entry whose value is CBOR already.
    pub fn encoded(key: &str, value: &[u8]) -> Self {
        let head = cbor::encode(key);
        let bytes = [&head, value].concat().into();
        Self { bytes, key_start: head.len() - key.len(), value_start: head.len() }
    }

    pub fn has_key(&self, key: &str) -> bool {
        self.bytes[self.key_start..self.value_start] == *key.as_bytes()
    }

    pub fn value(&self) -> Bytes {
        self.bytes.slice(self.value_start..)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A copy that does not keep the whole message in memory.
    pub fn detached(&self) -> Self {
        Self { bytes: Bytes::copy_from_slice(&self.bytes), ..*self }
    }
}

/// The entries of a map, in their order.
#[derive(Clone, Debug, Default)]
pub struct RawMap(pub Vec<RawEntry>);

impl RawMap {
    /// Splits a map whose keys are text and whose lengths are all definite. Nothing may follow it.
    pub fn parse(bytes: &Bytes) -> Option<Self> {
        let mut at = 0;
        let (MAP, count @ ..=MAX_ENTRIES) = read_head(bytes, &mut at)? else { return None };
        let mut entries = Vec::with_capacity(count as usize);
        for _ in 0..count {
            let start = at;
            let (TEXT, length) = read_head(bytes, &mut at)? else { return None };
            let key_start = at - start;
            advance(bytes, &mut at, length)?;
            let value_start = at - start;
            skip_value(bytes, &mut at)?;
            entries.push(RawEntry { bytes: bytes.slice(start..at), key_start, value_start });
        }
        (at == bytes.len()).then_some(Self(entries))
    }

    /// The fields of a struct.
    pub fn of(value: &impl Serialize) -> Self {
        Self::parse(&cbor::encode(value)).expect("a struct encodes as a map with text keys")
    }

    pub fn find(&self, key: &str) -> Option<&RawEntry> {
        self.0.iter().find(|entry| entry.has_key(key))
    }

    /// The value of `key`, unless it is missing or has another type.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        cbor::decode(&self.find(key)?.value()).ok()
    }

    pub fn encode(&self) -> Bytes {
        let head: &[u8] = match self.0.len() as u8 {
            count @ ..24 => &[MAP << 5 | count],
            count => &[MAP << 5 | 24, count],
        };
        concat(head, &self.0).into()
    }
}

/// The bytes of `entries` after `prefix`.
pub fn concat(prefix: &[u8], entries: &[RawEntry]) -> Vec<u8> {
    let parts = std::iter::once(prefix).chain(entries.iter().map(RawEntry::bytes));
    Vec::from_iter(parts).concat()
}

/// Reads the major type and the argument of a value (RFC 8949, section 3).
fn read_head(bytes: &[u8], at: &mut usize) -> Option<(u8, u64)> {
    let first = advance(bytes, at, 1)?[0];
    let argument = match first & 31 {
        info @ ..24 => info.into(),
        info @ 24..28 => {
            let digits = advance(bytes, at, 1 << (info - 24))?;
            digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit))
        }
        _ => return None,
    };
    Some((first >> 5, argument))
}

fn advance<'a>(bytes: &'a [u8], at: &mut usize, length: u64) -> Option<&'a [u8]> {
    let taken = bytes.get(*at..)?.get(..length.try_into().ok()?)?;
    *at += taken.len();
    Some(taken)
}

fn skip_value(bytes: &[u8], at: &mut usize) -> Option<()> {
    let mut pending = 1u64;
    while pending > 0 {
        let inner = match read_head(bytes, at)? {
            (BYTE_STRING | TEXT, length) => advance(bytes, at, length).map(|_| 0)?,
            (ARRAY, count) => count,
            (MAP, count) => count.checked_mul(2)?,
            (TAG, _) => 1,
            _ => 0,
        };
        pending = (pending - 1).checked_add(inner)?;
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_keep_bytes_that_no_encoder_here_would_write() {
        // The first key and its number are longer than they need to be. The second has a tag.
        let odd = Bytes::from_static(b"\xa2\x78\x01a\x19\0\x07\x61b\xc1\x82\xa1\x01\xf9\0\0\x41x");
        let map = RawMap::parse(&odd).unwrap();
        assert_eq!((map.get::<u64>("a"), map.get::<u64>("b")), (Some(7), None));
        assert_eq!(map.encode(), odd);
        let long = RawMap(Vec::from_iter((0..30).map(|n| RawEntry::new(&n.to_string(), &n))));
        assert_eq!(RawMap::parse(&long.encode()).unwrap().get("29"), Some(29));
    }

    #[test]
    fn what_cannot_be_split_exactly_is_rejected() {
        for bytes in [
            &b"\xbf\x61a\x01\xff"[..],
            b"\xa1\x61a\x9f\xff",
            b"\xa1\x41a\x01",
            b"\xa1\x61a\x01\x01",
            b"\xa1\x61a\x5b\xff\xff\xff\xff\xff\xff\xff\xff",
            b"\xa1\x61a\xbb\xff\xff\xff\xff\xff\xff\xff\xff",
            b"\xbb\xff\xff\xff\xff\xff\xff\xff\xff",
        ] {
            assert!(RawMap::parse(&Bytes::from_static(bytes)).is_none(), "{bytes:?}");
        }
    }
}
