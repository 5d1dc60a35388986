//! Signing and verifying records.

use std::sync::{Arc, Mutex};

use axep_certs::{Certificate, Identity, Signer, Trust};
use bytes::Bytes;
use hashlink::LruCache;

use super::{Axoid, ObjectKey, Record};
use crate::cbor;
use crate::tasks::lock;

/// This prefix separates record signatures from everything else that the same key signs.
const SIGNATURE_CONTEXT: &[u8] = b"axep record 1\0";

/// The largest encoded record. It has room for a long description and thousands of subjects, and
/// sixteen such records still fit in a page.
pub const MAX_RECORD_BYTES: usize = 256 << 10;

/// The number of publishers whose verified certificate is cached.
const SIGNER_CACHE_SIZE: usize = 4096;

/// A record as it is sent and stored. The bytes stay as signed, so fields that this release does
/// not know survive the trip.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SealedRecord {
    /// The record, in CBOR.
    pub body: Bytes,
    /// Ed25519, over a fixed context and the body.
    pub signature: Bytes,
    /// The publisher's certificate.
    pub signer: Certificate,
}

/// A record whose signature has been made or checked by this node.
#[derive(Clone, Debug)]
pub struct SignedRecord {
    /// The decoded record.
    pub record: Record,
    /// The signed bytes, with their signature and certificate.
    pub sealed: SealedRecord,
}

/// The keys of a record that say which object and version it is. They are much cheaper to decode
/// than the whole record.
#[derive(Clone, Debug, serde::Deserialize)]
pub struct RecordHeader {
    member: String,
    axoid: Axoid,
    version: u32,
    /// As [`Record::withdrawn`].
    #[serde(default)]
    pub withdrawn: bool,
    /// As [`Record::requires`].
    #[serde(default)]
    pub requires: Vec<String>,
}

impl RecordHeader {
    /// As [`Record::key`].
    pub fn key(&self) -> ObjectKey {
        ObjectKey { member: self.member.clone(), axoid: self.axoid }
    }

    /// As [`Record::precedence`].
    pub fn precedence(&self) -> u64 {
        super::record::precedence(self.version, self.withdrawn)
    }
}

/// Why a record is not accepted.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    /// It is over [`MAX_RECORD_BYTES`].
    #[error("the record takes {0} bytes and the limit is {MAX_RECORD_BYTES}: shorten its metadata")]
    TooLarge(usize),
    /// The body is not a record.
    #[error("the record is malformed: {0}")]
    Malformed(String),
    /// The network's authority did not issue the signer's certificate.
    #[error("the record's signer is not a member: {0}")]
    UntrustedSigner(String),
    /// It requires features that only a later release has.
    #[error("the record needs {0:?}, which this release of axep lacks: upgrade")]
    TooNew(Vec<String>),
    /// The signature does not fit the body.
    #[error("the record does not match its signature")]
    Altered,
    /// The signer is not the member that the record names, or is a consumer.
    #[error("{signer} may not sign a record of {member:?}")]
    WrongSigner {
        /// The certified name.
        signer: String,
        /// The name in the record.
        member: String,
    },
}

impl SealedRecord {
    /// Signs the body of a record with this member's key.
    pub fn sign(body: Bytes, identity: &Identity) -> Result<Self, RecordError> {
        let signature = identity.sign(&Self::message(&body)?).into();
        Ok(Self { body, signature, signer: identity.certificate().clone() })
    }

    /// A fingerprint that distinguishes this record from any other with the same sequence number in
    /// a publisher's log.
    pub fn fingerprint(&self) -> u64 {
        self.signature.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }

    /// Decodes the body without verifying the signature.
    pub fn decode_unverified(&self) -> Result<Record, RecordError> {
        cbor::decode(&self.body).map_err(|error| RecordError::Malformed(error.to_string()))
    }

    /// Decodes the header without verifying the signature.
    pub fn header(&self) -> Result<RecordHeader, RecordError> {
        cbor::decode(&self.body).map_err(|error| RecordError::Malformed(error.to_string()))
    }

    fn message(body: &[u8]) -> Result<Vec<u8>, RecordError> {
        if body.len() > MAX_RECORD_BYTES {
            return Err(RecordError::TooLarge(body.len()));
        }
        Ok([SIGNATURE_CONTEXT, body].concat())
    }
}

impl SignedRecord {
    /// Signs `record` with this member's key.
    pub fn sign(record: Record, identity: &Identity) -> Result<Self, RecordError> {
        if !record.to.is_empty() || !record.terms.is_empty() {
            record.check_restrictions()?;
        }
        Ok(Self { sealed: SealedRecord::sign(cbor::encode(&record), identity)?, record })
    }
}

/// Checks records against the network's authority.
#[derive(Clone)]
pub struct Verifier {
    trust: Trust,
    signers: Arc<Mutex<LruCache<Certificate, Signer>>>,
}

impl Verifier {
    /// Creates a verifier for the network of `trust`.
    pub fn new(trust: Trust) -> Self {
        Self { trust, signers: Arc::new(Mutex::new(LruCache::new(SIGNER_CACHE_SIZE))) }
    }

    /// Accepts a record that a member who may publish signed under its own name.
    pub fn verify(&self, sealed: SealedRecord) -> Result<SignedRecord, RecordError> {
        let signed = self.verify_any_release(sealed)?;
        let unknown = signed.record.unknown_features();
        if unknown.is_empty() { Ok(signed) } else { Err(RecordError::TooNew(unknown)) }
    }

    /// Like [`Self::verify`], but it also accepts a record with
    /// [unknown features](Record::unknown_features). The caller must show that to nobody.
    pub fn verify_any_release(&self, sealed: SealedRecord) -> Result<SignedRecord, RecordError> {
        let signer = self.signer(&sealed.signer);
        let signer = signer.map_err(|error| RecordError::UntrustedSigner(error.to_string()))?;
        if !signer.verify(&SealedRecord::message(&sealed.body)?, &sealed.signature) {
            return Err(RecordError::Altered);
        }
        let record = sealed.decode_unverified()?;
        let member = signer.member();
        if member.name != record.member || !member.role.may_publish() {
            let signer = format!("the {} {}", member.role, member.name);
            return Err(RecordError::WrongSigner { signer, member: record.member });
        }
        match record.check_restrictions() {
            Ok(()) | Err(RecordError::TooNew(_)) => {}
            Err(error) => return Err(error),
        }
        // No node signs an empty grant. It would take one byte on the wire and 144 in memory.
        if record.grants.iter().any(|grant| grant.action.is_empty()) {
            return Err(RecordError::Malformed("a grant has no action".into()));
        }
        Ok(SignedRecord { record, sealed })
    }

    /// The authority and the revocations that records are checked against.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    pub(crate) fn signer(&self, certificate: &Certificate) -> Result<Signer, axep_certs::Error> {
        if let Some(signer) = lock(&self.signers).get(certificate)
            && !self.trust.is_revoked(signer.member())
        {
            return Ok(signer.clone());
        }
        let signer = self.trust.verify_signer(certificate)?;
        lock(&self.signers).insert(certificate.clone(), signer.clone());
        Ok(signer)
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;

    use super::*;
    use crate::fixture::TestNetwork;

    fn sealed(by: &Identity, member: &str) -> SealedRecord {
        SignedRecord::sign(Record::new(member, Axoid::random(), 0), by).unwrap().sealed
    }

    #[test]
    fn only_an_unaltered_record_of_a_publishing_member_verifies() {
        let network = TestNetwork::new();
        let studio = network.member("studio", Role::Leaf);
        let verifier = Verifier::new(studio.trust().clone());
        assert_eq!(verifier.verify(sealed(&studio, "studio")).unwrap().record.member, "studio");

        let altered =
            SealedRecord { body: sealed(&studio, "studio").body, ..sealed(&studio, "studio") };
        assert!(matches!(verifier.verify(altered), Err(RecordError::Altered)));

        let invented = sealed(&network.member("hub", Role::Hub), "studio");
        assert!(matches!(verifier.verify(invented), Err(RecordError::WrongSigner { .. })));

        let by_consumer = sealed(&network.member("viewer", Role::Consumer), "viewer");
        assert!(matches!(verifier.verify(by_consumer), Err(RecordError::WrongSigner { .. })));

        let foreign = sealed(&TestNetwork::new().member("studio", Role::Leaf), "studio");
        assert!(matches!(verifier.verify(foreign), Err(RecordError::UntrustedSigner(_))));

        let blank = Record { grants: vec![Default::default()], ..crate::fixture::full_record() };
        let blank = SignedRecord::sign(blank, &studio).unwrap().sealed;
        assert!(matches!(verifier.verify(blank), Err(RecordError::Malformed(_))));

        let later = Record {
            requires: vec!["embargo".into()],
            ..Record::new("studio", Axoid::random(), 0)
        };
        let later = SignedRecord::sign(later, &studio).unwrap().sealed;
        assert!(matches!(verifier.verify(later.clone()), Err(RecordError::TooNew(_))));
        let opaque = verifier.verify_any_release(later).unwrap();
        assert_eq!(opaque.record.unknown_features(), ["embargo"]);
    }

    #[test]
    fn a_cached_signer_is_rejected_once_it_is_revoked() {
        let network = TestNetwork::new();
        let studio = network.member("studio", Role::Leaf);
        let verifier = Verifier::new(studio.trust().clone());
        verifier.verify(sealed(&studio, "studio")).unwrap();
        network.revoke(&studio, verifier.trust());
        let error = verifier.verify(sealed(&studio, "studio")).unwrap_err();
        assert!(error.to_string().contains("revoked"), "{error}");
        verifier.verify(sealed(&network.member("studio", Role::Leaf), "studio")).unwrap();
    }

    #[test]
    fn an_oversized_record_is_not_signed() {
        let studio = TestNetwork::new().member("studio", Role::Leaf);
        let mut record = Record::new("studio", Axoid::random(), 0);
        record.metadata.add("description", &"x".repeat(MAX_RECORD_BYTES)).unwrap();
        assert!(matches!(SignedRecord::sign(record, &studio), Err(RecordError::TooLarge(_))));
    }
}
