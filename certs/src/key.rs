//! Private keys, and the requests that ask an authority to certify one.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::hmac;
use aws_lc_rs::signature::Ed25519KeyPair;
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ED25519};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateSigningRequestDer, PrivateKeyDer, PrivatePkcs8KeyDer};

use crate::Error;
use crate::certificate::{CertificateFields, pem};

/// An Ed25519 private key, cheap to clone.
#[derive(Clone)]
pub struct Key(Arc<ParsedKey>);

/// One key, parsed once for each library that signs with it.
struct ParsedKey {
    certificates: KeyPair,
    messages: Ed25519KeyPair,
}

impl Key {
    /// Generates a key from the system's randomness.
    pub fn generate() -> Result<Self, Error> {
        // Version 1 of PKCS #8 is the one that every OpenSSL reads.
        let pkcs8 = Ed25519KeyPair::generate().and_then(|pair| pair.to_pkcs8v1());
        Self::from_pkcs8(&pkcs8.map_err(Error::crypto)?.as_ref().into())
    }

    /// Reads a PKCS #8 key from PEM text.
    pub fn from_pem(pem: &str) -> Result<Self, Error> {
        Self::from_pkcs8(
            &PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).or(Err(Error::BadKey))?,
        )
    }

    /// The key as PEM text, unencrypted.
    pub fn to_pem(&self) -> String {
        self.pair().serialize_pem()
    }

    /// A PKCS #10 request in DER. It holds only the public key, because the authority chooses the
    /// rest.
    pub fn request(&self) -> Result<Vec<u8>, Error> {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        Ok(params.serialize_request(self.pair()).map_err(Error::crypto)?.der().to_vec())
    }

    /// HMAC-SHA-256 of `label` under the private key.
    pub(crate) fn derive_secret(&self, label: &[u8]) -> [u8; 32] {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.pair().serialized_der());
        let mut secret = [0; 32];
        secret.copy_from_slice(hmac::sign(&key, label).as_ref());
        secret
    }

    fn from_pkcs8(der: &PrivatePkcs8KeyDer<'_>) -> Result<Self, Error> {
        let certificates = KeyPair::from_pkcs8_der_and_sign_algo(der, &PKCS_ED25519);
        let messages = Ed25519KeyPair::from_pkcs8(der.secret_pkcs8_der());
        match (certificates, messages) {
            (Ok(certificates), Ok(messages)) => {
                Ok(Self(Arc::new(ParsedKey { certificates, messages })))
            }
            _ => Err(Error::BadKey),
        }
    }

    pub(crate) fn pair(&self) -> &KeyPair {
        &self.0.certificates
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.0.messages.sign(message).as_ref().to_vec()
    }

    pub(crate) fn to_rustls(&self) -> PrivateKeyDer<'static> {
        PrivatePkcs8KeyDer::from(self.pair().serialize_der()).into()
    }

    pub(crate) fn check_certified_by(&self, fields: &CertificateFields) -> Result<(), Error> {
        if self.pair().public_key_raw() == fields.public_key {
            Ok(())
        } else {
            Err(Error::OtherKey)
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}

/// A request as PEM text.
pub fn request_to_pem(der: &[u8]) -> String {
    pem("CERTIFICATE REQUEST", der)
}

/// The DER bytes of the first request in PEM text, unchecked.
pub fn request_from_pem(pem: &str) -> Result<Vec<u8>, Error> {
    let der = CertificateSigningRequestDer::from_pem_slice(pem.as_bytes());
    der.map(|der| der.to_vec()).or(Err(Error::NotRequest))
}

/// Returns cryptographically secure random bytes.
pub(crate) fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(Error::crypto)?;
    Ok(bytes)
}
