//! The keys with which a hub signs its adverts and verifies those of others.

use std::time::SystemTime;

use axep_certs::{Certificate, Identity, Role, Signer};
use axep_core::object::Digest;
use hashlink::LruCache;

use super::MAX_HUBS;
use crate::Name;

/// Why a signature does not count.
#[derive(Debug, PartialEq, Eq)]
pub enum SignatureError {
    /// The certificate is the hub's, but has been revoked.
    Revoked {
        /// Its serial number.
        serial: Vec<u8>,
    },
    /// The hub did not sign this, for the reason given.
    Forged(&'static str),
}

/// Signs for one hub, and verifies for all.
pub trait Keyring: Send {
    /// The hub's name.
    fn name(&self) -> Name;

    /// The hub's newest certificate, and its serial number.
    fn certificate(&self) -> (Certificate, Vec<u8>);

    /// Signs `message` with the key of that certificate.
    fn sign(&self, message: &[u8]) -> Vec<u8>;

    /// Checks that `signer` is a certificate of the hub named `hub`, and that its key has signed
    /// `message`. Returns its serial number.
    ///
    /// The dates are not checked, since an advert may outlive its certificate, and this hub's clock
    /// may be wrong.
    fn verify(
        &mut self,
        hub: &str,
        signer: &Certificate,
        message: &[u8],
        signature: &[u8],
    ) -> Result<Vec<u8>, SignatureError>;

    /// Whether a certificate that has been verified is neither revoked nor expired by now.
    fn is_in_force(&self, signer: &Certificate) -> bool;
}

/// A real hub's keyring. It follows renewals and revocations by itself.
pub struct CertifiedKeyring {
    identity: Identity,
    /// Certificates whose chain has been checked, which takes longer than checking an advert.
    signers: LruCache<Certificate, Signer>,
}

impl CertifiedKeyring {
    /// The keyring of the hub that has this identity.
    pub fn new(identity: Identity) -> Self {
        Self { identity, signers: LruCache::new(MAX_HUBS) }
    }
}

const NOT_THE_HUBS: SignatureError = SignatureError::Forged("the certificate is not that hub's");
const ALTERED: SignatureError = SignatureError::Forged("the signature does not match");

impl Keyring for CertifiedKeyring {
    fn name(&self) -> Name {
        self.identity.member().name.as_str().into()
    }

    fn certificate(&self) -> (Certificate, Vec<u8>) {
        (self.identity.certificate().clone(), self.identity.member().serial.clone())
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.identity.sign(message)
    }

    fn verify(
        &mut self,
        hub: &str,
        certificate: &Certificate,
        message: &[u8],
        signature: &[u8],
    ) -> Result<Vec<u8>, SignatureError> {
        let trust = self.identity.trust();
        let cached = self.signers.get(certificate).filter(|it| !trust.is_revoked(it.member()));
        let is_the_hub =
            |member: &axep_certs::Member| member.name == hub && member.role == Role::Hub;
        let signer = match cached.cloned().map_or_else(|| trust.verify_signer(certificate), Ok) {
            Ok(signer) => signer,
            Err(axep_certs::Error::Revoked(_)) => {
                let member = certificate.member().ok().filter(is_the_hub).ok_or(NOT_THE_HUBS)?;
                return Err(SignatureError::Revoked { serial: member.serial });
            }
            Err(_) => return Err(SignatureError::Forged("the certificate is not of this network")),
        };
        self.signers.insert(certificate.clone(), signer.clone());
        if !is_the_hub(signer.member()) {
            return Err(NOT_THE_HUBS);
        }
        signer.verify(message, signature).then(|| signer.member().serial.clone()).ok_or(ALTERED)
    }

    fn is_in_force(&self, signer: &Certificate) -> bool {
        signer.member().is_ok_and(|member| {
            !self.identity.trust().is_revoked(&member) && SystemTime::now() < member.expires
        })
    }
}

/// A keyring for simulations. Anybody can make its signatures, but they cost only a hash, depend on
/// no random key, and take as many bytes as real ones.
pub(crate) struct SimulatedKeyring(pub Name);

impl SimulatedKeyring {
    const CERTIFICATE_BYTES: usize = 408;
    const SERIAL: [u8; 16] = [1; 16];

    fn certificate_of(hub: &str) -> Certificate {
        let mut der = vec![0; Self::CERTIFICATE_BYTES];
        der[..hub.len()].copy_from_slice(hub.as_bytes());
        Certificate::from_der(der)
    }
}

impl Keyring for SimulatedKeyring {
    fn name(&self) -> Name {
        self.0.clone()
    }

    fn certificate(&self) -> (Certificate, Vec<u8>) {
        (Self::certificate_of(&self.0), Self::SERIAL.into())
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        Digest::of(message).0.repeat(2)
    }

    fn verify(
        &mut self,
        hub: &str,
        signer: &Certificate,
        message: &[u8],
        signature: &[u8],
    ) -> Result<Vec<u8>, SignatureError> {
        if *signer != Self::certificate_of(hub) {
            return Err(NOT_THE_HUBS);
        }
        (self.sign(message) == signature).then(|| Self::SERIAL.into()).ok_or(ALTERED)
    }

    fn is_in_force(&self, _: &Certificate) -> bool {
        true
    }
}
