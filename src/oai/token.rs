//! Resumption tokens. Each holds all that its next page needs, so none expires.
//!
//! They are encrypted, because a position in the list would reveal the number of members-only records.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use axep_core::cbor;
use data_encoding::BASE64URL_NOPAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub struct Tokens(LessSafeKey);

/// AES-GCM-SIV tolerates a fixed nonce: it reveals only whether two tokens are equal, which the
/// tokens of one page should be anyway.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; _])
}

impl Tokens {
    pub fn new(secret: &[u8]) -> Option<Self> {
        UnboundKey::new(&AES_256_GCM_SIV, secret).map(LessSafeKey::new).map(Self).ok()
    }

    /// A token that is valid for the list `list` only.
    pub fn seal(&self, list: &str, cursor: &impl Serialize) -> String {
        let mut bytes = cbor::encode(cursor).to_vec();
        let sealed = self.0.seal_in_place_append_tag(nonce(), Aad::from(list), &mut bytes);
        sealed.expect("it fails only on gigabytes");
        BASE64URL_NOPAD.encode(&bytes)
    }

    pub fn open<T: DeserializeOwned>(&self, list: &str, token: &str) -> Option<T> {
        let mut bytes = BASE64URL_NOPAD.decode(token.as_bytes()).ok()?;
        cbor::decode(self.0.open_in_place(nonce(), Aad::from(list), &mut bytes).ok()?).ok()
    }
}
