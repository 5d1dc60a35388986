//! CBOR, the encoding of records and overlay payloads. Unknown map keys are ignored, so that
//! releases can mix.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Our payloads nest six deep. The rest is room for later releases.
const MAX_DEPTH: usize = 32;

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

/// The value that `bytes` encode.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    use ciborium::de::Error;
    ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH).map_err(|error| {
        DecodeError(match error {
            Error::Io(_) => "it ends too early".to_owned(),
            Error::Syntax(at) => format!("byte {at} is not CBOR"),
            Error::Semantic(_, cause) => cause,
            Error::RecursionLimitExceeded => format!("it nests deeper than {MAX_DEPTH}"),
        })
    })
}
