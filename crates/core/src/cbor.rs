//! CBOR, the encoding of records and overlay payloads. Unknown map keys are ignored, so that
//! releases can mix.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Payloads nest six levels deep. The remaining levels are for later releases.
const MAX_DEPTH: usize = 32;

/// Limits memory use: a value of one byte may take a hundred once it is decoded. The largest
/// ANNOUNCE and the longest response to WHO have fewer values than this.
const MAX_VALUES: usize = 1 << 20;

/// The input is not the CBOR encoding of the expected type.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(String);

/// Encodes `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("our types encode, and a Vec takes any write");
    bytes.into()
}

/// Decodes untrusted input, within limits on its depth and its number of values.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    if bytes.len() > MAX_VALUES && value_headers(bytes).nth(MAX_VALUES).is_some() {
        return Err(DecodeError(format!("it has more than {MAX_VALUES} values")));
    }
    decode_trusted(bytes)
}

/// Yields once for the header of each value (RFC 8949, section 3), and skips the content of
/// strings.
fn value_headers(mut rest: &[u8]) -> impl Iterator<Item = ()> {
    std::iter::from_fn(move || {
        let (first, after) = rest.split_first()?;
        let is_string = matches!(first >> 5, 2 | 3);
        let info = first & 31;
        let argument_bytes = if (24..28).contains(&info) { 1 << (info - 24) } else { 0 };
        let (argument, after) = after.split_at_checked(argument_bytes)?;
        let immediate = if info < 24 { info.into() } else { 0 };
        let length =
            argument.iter().fold(immediate, |length: u64, byte| length << 8 | u64::from(*byte));
        rest = if is_string { after.get(length.try_into().ok()?..)? } else { after };
        Some(())
    })
}

/// Decodes what this node has written itself. Unlike [`decode`], it accepts any number of values.
pub fn decode_trusted<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    use ciborium::de::Error;
    ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH).map_err(|error| {
        DecodeError(match error {
            Error::Io(_) => "it ends too early".to_owned(),
            Error::Syntax(at) => format!("byte {at} is not CBOR"),
            // The cause is truncated, because it may quote a whole string.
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
        assert_eq!(value_headers(&mixed).count(), 9);
        assert!(decode::<Value>(&mixed).is_ok());
        let many = encode(&vec![0u8; MAX_VALUES]);
        assert!(decode::<Vec<u8>>(&many).unwrap_err().to_string().contains("values"));
    }
}
