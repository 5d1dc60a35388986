//! Resumption tokens. Each holds all that its next page needs, so none expires.
//!
//! They are encrypted, since a place in the list would tell an outsider how much is for members.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use axep_core::cbor;
use data_encoding::BASE64URL_NOPAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub struct Tokens(LessSafeKey);

/// With this cipher one nonce shows only whether two tokens are equal, as the same page's should be.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; _])
}

impl Tokens {
    pub fn new(secret: &[u8]) -> Option<Self> {
        UnboundKey::new(&AES_256_GCM_SIV, secret).map(LessSafeKey::new).map(Self).ok()
    }

    /// A token that is good for the list `list` only.
    pub fn seal(&self, list: &str, place: &impl Serialize) -> String {
        let mut bytes = cbor::encode(place).to_vec();
        let sealed = self.0.seal_in_place_append_tag(nonce(), Aad::from(list), &mut bytes);
        sealed.expect("it fails only on gigabytes");
        BASE64URL_NOPAD.encode(&bytes)
    }

    pub fn open<T: DeserializeOwned>(&self, list: &str, token: &str) -> Option<T> {
        let mut bytes = BASE64URL_NOPAD.decode(token.as_bytes()).ok()?;
        cbor::decode(self.0.open_in_place(nonce(), Aad::from(list), &mut bytes).ok()?).ok()
    }
}
