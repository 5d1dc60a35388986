//! The envelope of every response, which holds either a value or a refusal.

use axep_core::cbor;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::MAX_REASON_CHARS;

/// Why a peer did not do what it was asked.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    /// One of the constants below, or one that a later release has added.
    pub code: String,
    /// The reason, for people to read.
    pub message: String,
}

impl Refusal {
    /// The request cannot be read, or breaks a limit.
    pub const INVALID: &str = "invalid";
    /// The requester's role does not allow it.
    pub const FORBIDDEN: &str = "forbidden";
    /// The requester is over its rate limit, or the peer is overloaded. The request may be retried
    /// shortly.
    pub const BUSY: &str = "busy";
    /// The lease has ended.
    pub const NO_LEASE: &str = "no-lease";
    /// The peer failed.
    pub const FAILED: &str = "failed";

    /// A refusal with one of the codes above.
    pub fn new(code: &str, message: impl ToString) -> Self {
        Self { code: code.to_owned(), message: message.to_string() }
    }

    /// A refusal with the code [`Refusal::INVALID`].
    pub fn invalid(cause: impl ToString) -> Self {
        Self::new(Self::INVALID, cause)
    }

    /// A refusal with the code [`Refusal::FAILED`].
    pub fn failed(cause: impl ToString) -> Self {
        Self::new(Self::FAILED, cause)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply<T> {
    Ok(T),
    Refused(Refusal),
}

/// The payload of a response.
pub fn reply<T: Serialize>(result: Result<T, Refusal>) -> Bytes {
    cbor::encode(&result.map_or_else(Reply::Refused, Reply::Ok))
}

/// The payload of a response that refuses.
pub fn refuse(refusal: Refusal) -> Bytes {
    reply::<()>(Err(refusal))
}

/// Reads what [`reply`] wrote.
pub fn read_reply<T: DeserializeOwned>(payload: &[u8]) -> Result<T, Refusal> {
    let refusal = match cbor::decode(payload) {
        Ok(Reply::Ok(value)) => return Ok(value),
        Ok(Reply::Refused(Refusal { code, message })) => Refusal::new(
            &format!("{code:.MAX_REASON_CHARS$}"),
            format!("{message:.MAX_REASON_CHARS$}"),
        ),
        Err(error) => Refusal::failed(format!("its answer cannot be read: {error}")),
    };
    Err(refusal)
}

/// Reads the payload of a request.
pub fn read_request<T: DeserializeOwned>(payload: &[u8]) -> Result<T, Refusal> {
    cbor::decode(payload).map_err(|error| Refusal::invalid(format!("malformed request: {error}")))
}
