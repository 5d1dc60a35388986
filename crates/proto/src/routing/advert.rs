//! An advert on the wire, and its signature.
//!
//! A signed advert is the map that hubs without signatures read, with more keys. The signature
//! covers every entry before it. Only `lost_ms`, which another hub adds, may follow it.

use std::collections::BTreeMap;

use axep_certs::Certificate;
use axep_core::object::Digest;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::own_summary::MAX_DELTA_BYTES;
use super::raw_map::{MAX_ENTRIES, RawEntry, RawMap, concat};
use super::signing::{Keyring, SignatureError};
use super::summary::{Malformed, SummaryDelta};
use crate::Name;
use crate::messages::MAX_ADDRESS_BYTES;
use crate::topology::MAX_HUB_LINKS;

/// The start of what is signed, so that the signature is valid for nothing else.
const SIGNATURE_PREFIX: &[u8] = b"axep advert 1\0";

/// This leaves room for the keys of a later release.
const MAX_ADVERT_BYTES: usize = 2 * MAX_DELTA_BYTES;

/// The most that `lost_ms` adds to an advert, with a byte for a longer map header.
const LOST_MS_BYTES: usize = 18;

/// What a hub says of itself to all others.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Advert {
    pub hub: Name,
    /// This rises with every advert. It is 0 for a hub that is known only from what others say.
    pub seq: u64,
    pub address: String,
    /// The serial number of a certificate of the hub, by which all can tell that it is revoked.
    #[serde(with = "serde_bytes", skip_serializing_if = "Vec::is_empty")]
    pub serial: Vec<u8>,
    /// The hubs that it is linked to.
    pub links: Vec<Name>,
    /// The revision of its summary.
    pub revision: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delta: Option<SummaryDelta>,
    /// The hub has shut down, so its summary is final.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stopped: bool,
    /// For how long the sender has not been able to reach the hub. This is not signed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost_ms: Option<u64>,
}

impl Advert {
    /// Reads an advert, signed or not. It rejects exactly what a hub without signatures does. Such
    /// a hub forwards all else, and must not lose its link for that.
    pub fn decode(payload: &[u8]) -> Result<Self, Malformed> {
        if payload.len() > MAX_ADVERT_BYTES {
            return Err(Malformed(format!("an advert has more than {MAX_ADVERT_BYTES} bytes")));
        }
        let advert: Self = axep_core::cbor::decode(payload)?;
        advert.check().map(|()| advert)
    }

    fn check(&self) -> Result<(), Malformed> {
        let mut names = self.links.iter().chain([&self.hub]);
        if self.links.len() > MAX_HUB_LINKS || names.any(|n| axep_certs::check_name(n).is_err()) {
            return Err(Malformed("an advert has a bad name or too many links".into()));
        }
        if self.seq == 0 || self.address.len() > MAX_ADDRESS_BYTES || self.serial.len() > 20 {
            return Err(Malformed("an advert has a bad number or address".into()));
        }
        if self.delta.as_ref().is_some_and(|delta| delta.byte_len() > MAX_DELTA_BYTES) {
            return Err(Malformed(format!("a delta has more than {MAX_DELTA_BYTES} bytes")));
        }
        self.delta.as_ref().map_or(Ok(()), SummaryDelta::check)
    }
}

/// The hubs that are asked for a signed advert, each with a `seq` that this has to exceed.
pub type ResendRequests = BTreeMap<Name, u64>;

/// An advert that has a signature, which may be false.
pub struct SignedAdvert {
    /// The signed entries, followed by the signature.
    entries: RawMap,
    signature: Bytes,
    pub signer: Certificate,
    /// The digest of the summary at the advert's revision.
    pub digest: Digest,
    pub resend: ResendRequests,
}

impl SignedAdvert {
    /// The payload of a hub's own advert.
    pub fn sign(
        advert: Advert,
        digest: Digest,
        resend: &ResendRequests,
        keyring: &dyn Keyring,
    ) -> Bytes {
        let (signer, serial) = keyring.certificate();
        let mut entries = RawMap::of(&Advert { serial, ..advert });
        entries.0.extend([RawEntry::new("digest", &digest), RawEntry::new("signer", &signer)]);
        if !resend.is_empty() {
            entries.0.push(RawEntry::new("resend", resend));
        }
        append_signature(entries, keyring)
    }

    /// Finds the signature of a payload that [`Advert::decode`] has accepted, if it has one.
    pub fn parse(payload: &Bytes) -> Result<Option<Self>, &'static str> {
        let Some(mut entries) = RawMap::parse(payload) else { return Ok(None) };
        let Some(at) = entries.0.iter().position(|entry| entry.has_key("signature")) else {
            return Ok(None);
        };
        let unsigned = entries.0.split_off(at + 1);
        if !unsigned.iter().all(|entry| entry.has_key("lost_ms")) {
            return Err("a key follows the signature");
        }
        // The next hub has to accept the advert with the `lost_ms` that this one may add.
        let bytes: usize = entries.0.iter().map(|entry| entry.bytes().len()).sum();
        let is_full =
            entries.0.len() as u64 == MAX_ENTRIES || 1 + bytes + LOST_MS_BYTES > MAX_ADVERT_BYTES;
        if is_full || entries.find("lost_ms").is_some() {
            return Err("it leaves no room for lost_ms");
        }
        Ok(Some(Self {
            signature: entries.get("signature").ok_or("its signature is malformed")?,
            signer: entries.get("signer").ok_or("it has no certificate")?,
            digest: entries.get("digest").ok_or("it has no digest of its summary")?,
            resend: entries.get("resend").unwrap_or_default(),
            entries,
        }))
    }

    /// Checks that `hub` has signed it, and returns the serial number of the certificate.
    pub fn verify(&self, hub: &str, keyring: &mut dyn Keyring) -> Result<Vec<u8>, SignatureError> {
        let message = concat(SIGNATURE_PREFIX, &self.entries.0[..self.entries.0.len() - 1]);
        keyring.verify(hub, &self.signer, &message, &self.signature)
    }

    /// The payload as its hub sent it.
    pub fn payload(&self) -> Bytes {
        self.entries.encode()
    }
}

/// Signs all of `entries`, and returns the payload.
pub fn append_signature(mut entries: RawMap, keyring: &dyn Keyring) -> Bytes {
    let signature = keyring.sign(&concat(SIGNATURE_PREFIX, &entries.0));
    entries.0.push(RawEntry::new("signature", &Bytes::from(signature)));
    entries.encode()
}

/// Adds to a [`SignedAdvert::payload`] for how long its hub has been unreachable, if it is.
pub fn with_lost_ms(payload: &Bytes, lost_ms: Option<u64>) -> Bytes {
    let added = lost_ms.and_then(|lost_ms| {
        let mut entries = RawMap::parse(payload)?;
        entries.0.push(RawEntry::new("lost_ms", &lost_ms));
        Some(entries.encode())
    });
    added.unwrap_or_else(|| payload.clone())
}
