//! The one place that decides whether a certificate is a member's, for links and for records.

mod current_list;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::signature::{ED25519, ParsedPublicKey};
use current_list::Lists;
pub use current_list::{Changes, REVOCATIONS_FILE};
use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use tokio::sync::watch;
use webpki::{EndEntityCert, KeyUsage};

use crate::certificate::CertificateFields;
use crate::{Certificate, Error, Member};

/// The prefix of the signed bytes in a renewal request, so that its signature is valid for nothing
/// else.
pub(crate) const RENEWAL_CONTEXT: &[u8] = b"axep renewal 1\0";

/// Verifies that certificates belong to a network's members. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Trust(pub(crate) Arc<Root>);

#[derive(Debug)]
pub(crate) struct Root {
    anchor: TrustAnchor<'static>,
    network: String,
    pub(crate) public_key: [u8; 32],
    pub(crate) lists: watch::Sender<Lists>,
    /// The certificates that were found revoked by their name, by serial number.
    unlisted: Mutex<BTreeMap<Vec<u8>, SystemTime>>,
    pub(crate) saving: Mutex<()>,
}

impl Trust {
    pub(crate) fn new(authority: &[u8]) -> Result<Self, Error> {
        let fields = CertificateFields::read(authority)?;
        let network = fields.authority_network()?;
        let public_key = fields.public_key;
        let der = CertificateDer::from(authority);
        let anchor = webpki::anchor_from_trusted_cert(&der).or(Err(Error::NotAuthority))?;
        Ok(Self(Arc::new(Root {
            anchor: anchor.to_owned(),
            network,
            public_key,
            lists: watch::Sender::default(),
            unlisted: Mutex::default(),
            saving: Mutex::default(),
        })))
    }

    /// Trusts the authority that has this certificate. No revocation is known at first.
    pub fn of_authority(authority: &Certificate) -> Result<Self, Error> {
        Self::new(authority.der())
    }

    /// Whether the authority itself made `signature` over `message`.
    #[must_use]
    pub fn is_signed_by_authority(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = ParsedPublicKey::new(&ED25519, self.0.public_key);
        key.is_ok_and(|key| key.verify_sig(message, signature).is_ok())
    }

    /// Checks that the authority issued `certificate` to a member, and has not revoked it.
    ///
    /// The dates are not checked, because a record outlives the certificate that signed it.
    pub fn verify_signer(&self, certificate: &Certificate) -> Result<Signer, Error> {
        let fields = CertificateFields::read(certificate.der())?;
        let member = fields.member()?;
        let start = fields.not_before.duration_since(UNIX_EPOCH).unwrap_or_default();
        let start = UnixTime::since_unix_epoch(start);
        self.verify(&certificate.der().into(), start, KeyUsage::client_auth()).map_err(
            |refusal| match refusal {
                CertificateError::Revoked => Error::Revoked(member.name.clone()),
                _ => Error::OtherAuthority,
            },
        )?;
        let key =
            ParsedPublicKey::new(&ED25519, fields.public_key).or(Err(Error::BadCertificate))?;
        Ok(Signer(Arc::new(Verified { member, key })))
    }

    /// Verifies a [renewal request](crate::Identity::renewal_request), and returns the certificate
    /// of its sender.
    pub fn verify_renewal(&self, request: &[u8]) -> Result<Certificate, Error> {
        let (signature, der) = request.split_first_chunk::<64>().ok_or(Error::BadRequest)?;
        let certificate = Certificate::from_der(der);
        let signer = self.verify_signer(&certificate)?;
        let signed = signer.verify(&[RENEWAL_CONTEXT, der].concat(), signature);
        signed.then_some(certificate).ok_or(Error::BadRequest)
    }

    /// Checks signature, dates, usage, name, role, network and revocation. The error determines the
    /// TLS alert.
    pub(crate) fn verify(
        &self,
        der: &CertificateDer<'_>,
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<Member, CertificateError> {
        let algorithms = [webpki::aws_lc_rs::ED25519];
        let anchors = std::slice::from_ref(&self.0.anchor);
        // There are no intermediates, because the authority signs every member's certificate
        // itself.
        EndEntityCert::try_from(der)
            .or(Err(CertificateError::BadEncoding))?
            .verify_for_usage(&algorithms, anchors, &[], now, usage, None, None)
            .map_err(refusal)?;
        let member = Member::of_peer(std::slice::from_ref(der))
            .ok()
            .filter(|member| member.network == self.0.network)
            .ok_or(CertificateError::ApplicationVerificationFailure)?;
        if self.is_revoked(&member) { Err(CertificateError::Revoked) } else { Ok(member) }
    }
}

fn refusal(error: webpki::Error) -> CertificateError {
    match error {
        webpki::Error::CertExpired { time, not_after } => {
            CertificateError::ExpiredContext { time, not_after }
        }
        webpki::Error::CertNotValidYet { time, not_before } => {
            CertificateError::NotValidYetContext { time, not_before }
        }
        // Another authority with the same network name shows up as a wrong signature.
        webpki::Error::UnknownIssuer | webpki::Error::InvalidSignatureForPublicKey => {
            CertificateError::UnknownIssuer
        }
        _ => CertificateError::ApplicationVerificationFailure,
    }
}

/// A certified member with its parsed public key. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Signer(Arc<Verified>);

#[derive(Debug)]
struct Verified {
    member: Member,
    key: ParsedPublicKey,
}

impl Signer {
    /// The member that signs with this key.
    pub fn member(&self) -> &Member {
        &self.0.member
    }

    /// Whether this member made `signature` over `message`.
    #[must_use]
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.key.verify_sig(message, signature).is_ok()
    }
}
