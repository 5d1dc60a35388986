//! A member's own key and certificate, with the authority that it trusts.

use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::certificate::CertificateFields;
use crate::files::{self, AUTHORITY_FILE};
use crate::trust::RENEWAL_CONTEXT;
use crate::{Certificate, Error, Key, Member, Trust};

const KEY_FILE: &str = "key.pem";
const CERTIFICATE_FILE: &str = "certificate.pem";

/// Everything that a node needs to authenticate itself and others. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Identity(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    key: Key,
    first: CertificateVersion,
    renewing: Mutex<()>,
    authority: Certificate,
    trust: Trust,
}

/// A certificate, linked to the one that has replaced it. Old ones are never freed, so that
/// references to them stay valid.
#[derive(Debug)]
struct CertificateVersion {
    certificate: Certificate,
    member: Member,
    next: OnceLock<Box<CertificateVersion>>,
}

impl Identity {
    /// Checks that `authority` issued `certificate` for `key`.
    ///
    /// An expired certificate is accepted, so that its holder can still read and report it. Peers
    /// refuse it; see [`Member::expires`].
    pub fn new(key: Key, certificate: Certificate, authority: Certificate) -> Result<Self, Error> {
        let trust = Trust::new(authority.der())?;
        let member = trust.verify_signer(&certificate)?.member().clone();
        key.check_certified_by(&CertificateFields::read(certificate.der())?)?;
        let first = CertificateVersion { certificate, member, next: OnceLock::new() };
        Ok(Self(Arc::new(Inner { key, first, renewing: Mutex::default(), authority, trust })))
    }

    /// Reads `key.pem`, `certificate.pem` and `authority.pem` from `dir`, and `revocations.pem` if it
    /// is there.
    pub fn load(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let dir = dir.as_ref();
        let key = files::load(&dir.join(KEY_FILE), Key::from_pem)?;
        let certificate = files::load(&dir.join(CERTIFICATE_FILE), Certificate::from_pem)?;
        let authority = files::load(&dir.join(AUTHORITY_FILE), Certificate::from_pem)?;
        let identity = Self::new(key, certificate, authority).map_err(|error| match error {
            Error::NotAuthority => error.in_file(dir.join(AUTHORITY_FILE)),
            _ => error.in_file(dir.join(CERTIFICATE_FILE)),
        })?;
        identity.trust().load_revocations(dir)?;
        Ok(identity)
    }

    /// Writes `key.pem` (mode 0600), `authority.pem`, any `revocations.pem` and, last,
    /// `certificate.pem` into `dir`, creating it if needed.
    pub fn save(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let dir = dir.as_ref();
        files::save(dir, KEY_FILE, &self.0.key.to_pem(), true)?;
        files::save(dir, AUTHORITY_FILE, &self.0.authority.to_pem(), false)?;
        self.trust().save_revocations(dir)?;
        files::save(dir, CERTIFICATE_FILE, &self.certificate().to_pem(), false)
    }

    /// Builds a request for renewal: a signature over the current certificate, followed by that
    /// certificate.
    pub fn renewal_request(&self) -> Vec<u8> {
        let der = self.certificate().der();
        [&self.sign(&[RENEWAL_CONTEXT, der].concat()), der].concat()
    }

    /// Writes a [succeeding](Member::succeeds) certificate for the same key, name and role into
    /// `dir`. From then on every clone and every TLS configuration of this identity uses it.
    pub fn renew(&self, certificate: Certificate, dir: impl AsRef<Path>) -> Result<(), Error> {
        let _guard = self.0.renewing.lock().unwrap_or_else(PoisonError::into_inner);
        let latest = self.latest();
        let member = self.trust().verify_signer(&certificate)?.member().clone();
        if !certificate.shares_key_with(&latest.certificate) {
            return Err(Error::NoSuccessor("is for another key"));
        }
        if (&member.name, member.role) != (&latest.member.name, latest.member.role) {
            return Err(Error::NoSuccessor("has another name or role"));
        }
        if !member.succeeds(&latest.member) {
            return Err(Error::NoSuccessor(if member.is_not_yet_valid() {
                "is not valid yet, so the clock of the authority or of this machine is wrong"
            } else {
                "is not newer"
            }));
        }
        files::save(dir.as_ref(), CERTIFICATE_FILE, &certificate.to_pem(), false)?;
        latest.next.get_or_init(|| {
            Box::new(CertificateVersion { certificate, member, next: OnceLock::new() })
        });
        Ok(())
    }

    fn latest(&self) -> &CertificateVersion {
        let mut latest = &self.0.first;
        while let Some(next) = latest.next.get() {
            latest = next;
        }
        latest
    }

    /// The member that this identity belongs to.
    pub fn member(&self) -> &Member {
        &self.latest().member
    }

    /// This member's newest certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.latest().certificate
    }

    /// The authority's certificate.
    pub fn authority(&self) -> &Certificate {
        &self.0.authority
    }

    /// The [`Trust`] that checks other members' certificates.
    pub fn trust(&self) -> &Trust {
        &self.0.trust
    }

    /// Makes a 64-byte Ed25519 signature.
    ///
    /// The same key signs TLS handshakes, so start each message with a fixed label for its purpose,
    /// and never sign bytes that a peer chose in full.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.0.key.sign(message)
    }

    /// A secret for the purpose that `label` names. It stays the same as long as the key does, and
    /// reveals nothing about the key or about the secrets of other labels.
    pub fn derive_secret(&self, label: &[u8]) -> [u8; 32] {
        self.0.key.derive_secret(label)
    }

    pub(crate) fn key(&self) -> &Key {
        &self.0.key
    }
}
