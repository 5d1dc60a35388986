//! Many sealed records in one message, with each signer's certificate written once.

use axep_certs::Certificate;
use bytes::Bytes;
use hashlink::LinkedHashMap;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::SealedRecord;

/// Limits a signature (64 bytes) and its certificate (about 500) together. They need a limit of
/// their own, because only record bodies count towards the size of a page.
const MAX_PROOF_BYTES: usize = 2048;

/// Sealed records, each with a note of type `N` that the signature does not cover.
#[derive(Clone, Debug)]
pub struct Bundle<N>(pub Vec<(N, SealedRecord)>);

impl<N> Default for Bundle<N> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

#[derive(Serialize, Deserialize)]
struct PackedBundle<N> {
    signers: Vec<Certificate>,
    records: Vec<PackedRecord<N>>,
}

#[derive(Serialize, Deserialize)]
struct PackedRecord<N> {
    body: Bytes,
    signature: Bytes,
    signer: usize,
    note: N,
}

impl<N: Serialize> Serialize for Bundle<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut signers = LinkedHashMap::new();
        let records = self.0.iter().map(|(note, sealed)| {
            let signer = signers.get(&sealed.signer).copied().unwrap_or_else(|| {
                signers.insert(&sealed.signer, signers.len());
                signers.len() - 1
            });
            PackedRecord {
                body: sealed.body.clone(),
                signature: sealed.signature.clone(),
                signer,
                note,
            }
        });
        let records = records.collect();
        PackedBundle { signers: signers.keys().copied().cloned().collect(), records }
            .serialize(serializer)
    }
}

impl<'de, N: Deserialize<'de>> Deserialize<'de> for Bundle<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let PackedBundle { signers, records } = PackedBundle::deserialize(deserializer)?;
        let unpack = |PackedRecord::<N> { body, signature, signer, note }| {
            let signer: Option<&Certificate> = signers.get(signer);
            let signer = signer.ok_or_else(|| D::Error::custom("a record's signer is missing"))?;
            if signature.len() + signer.der().len() > MAX_PROOF_BYTES {
                return Err(D::Error::custom("a record's signature or signer is too long"));
            }
            Ok((note, SealedRecord { body, signature, signer: signer.clone() }))
        };
        records.into_iter().map(unpack).collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cbor;

    #[test]
    fn records_keep_their_signers_and_a_certificate_is_sent_once() {
        let sealed = |signer: u8| SealedRecord {
            body: Bytes::from_static(b"body"),
            signature: Bytes::from_static(b"signature"),
            signer: Certificate::from_der(vec![signer; 1000]),
        };
        let bundle = Bundle(vec![(1, sealed(1)), (2, sealed(2)), (3, sealed(1))]);
        let bytes = cbor::encode(&bundle);
        assert!(bytes.len() < 2500);
        assert_eq!(cbor::decode::<Bundle<u8>>(&bytes).unwrap().0, bundle.0);
        let padded = SealedRecord { signature: vec![0; MAX_PROOF_BYTES].into(), ..sealed(1) };
        assert!(cbor::decode::<Bundle<u8>>(&cbor::encode(&Bundle(vec![(1, padded)]))).is_err());
    }
}
