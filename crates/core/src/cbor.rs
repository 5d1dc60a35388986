//! CBOR, the encoding of records and overlay payloads. Unknown map keys are ignored, so that
//! releases can mix.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Our payloads nest six deep. The rest is room for later releases.
const MAX_DEPTH: usize = 32;

/// A value of one byte may take a hundred once it is read. The largest ANNOUNCE and the longest
/// answer to WHO have fewer than this.
const MAX_VALUES: usize = 1 << 20;

/// Bytes that are not the expected value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(String);

/// The encoding of `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("our types encode, and a Vec takes any write");
    bytes.into()
}

/// The value that `bytes` encode, whoever has written them.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    if bytes.len() > MAX_VALUES && heads(bytes).nth(MAX_VALUES).is_some() {
        return Err(DecodeError(format!("it has more than {MAX_VALUES} values")));
    }
    decode_own(bytes)
}

/// Steps over the head of each value (RFC 8949, section 3), and over the bytes of each string.
fn heads(mut rest: &[u8]) -> impl Iterator<Item = ()> {
    std::iter::from_fn(move || {
        let (first, after) = rest.split_first()?;
        let (is_string, short) = (matches!(first >> 5, 2 | 3), first & 31);
        let width = if (24..28).contains(&short) { 1 << (short - 24) } else { 0 };
        let (argument, after) = after.split_at_checked(width)?;
        let short = if short < 24 { short.into() } else { 0 };
        let length =
            argument.iter().fold(short, |length: u64, byte| length << 8 | u64::from(*byte));
        rest = if is_string { after.get(length.try_into().ok()?..)? } else { after };
        Some(())
    })
}

/// The same as [`decode`] for what this node has written itself, which may have more values.
pub fn decode_own<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    use ciborium::de::Error;
    ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH).map_err(|error| {
        DecodeError(match error {
            Error::Io(_) => "it ends too early".to_owned(),
            Error::Syntax(at) => format!("byte {at} is not CBOR"),
            // It may quote a whole string.
            Error::Semantic(_, cause) => format!("{cause:.300}"),
            Error::RecursionLimitExceeded => format!("it nests deeper than {MAX_DEPTH}"),
        })
    })
}

#[cfg(test)]
mod tests {
    use ciborium::{Value, cbor};

    use super::*;

    #[test]
    fn values_are_counted_and_the_bytes_of_a_string_are_not() {
        let long = Value::Bytes(vec![0; 2 * MAX_VALUES]);
        let mixed = encode(&cbor!({ "a" => [1, -300, 1.5, u64::MAX, "x", long] }).unwrap());
        assert_eq!(heads(&mixed).count(), 9);
        assert!(decode::<Value>(&mixed).is_ok());
        let many = encode(&vec![0u8; MAX_VALUES]);
        assert!(decode::<Vec<u8>>(&many).unwrap_err().to_string().contains("values"));
    }
}
