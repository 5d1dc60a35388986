//! X.509 certificates: their encodings, and the fields that a network gives meaning to.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::{BASE64, HEXLOWER};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::time::ASN1Time;
use x509_parser::x509::AttributeTypeAndValue;

use crate::{Error, Member, check_name};

/// A certificate is backdated by this much, so that a peer whose clock is behind accepts it at
/// once.
pub(crate) const CLOCK_SKEW: Duration = Duration::from_secs(60 * 60);

/// Bytes that fill one 64-column line of PEM.
const PEM_LINE: usize = 48;

pub(crate) fn pem(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(PEM_LINE).map(|line| BASE64.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}

/// A certificate, which is cheap to clone. It is not verified; use a [`Trust`](crate::Trust) for
/// that.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Certificate(Arc<[u8]>);

impl Certificate {
    /// Wraps DER bytes without parsing them.
    pub fn from_der(der: impl Into<Vec<u8>>) -> Self {
        Self(der.into().into())
    }

    /// The DER bytes.
    pub fn der(&self) -> &[u8] {
        &self.0
    }

    /// Reads the first certificate in PEM text.
    pub fn from_pem(pem: &str) -> Result<Self, Error> {
        let der =
            CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|_| Error::BadCertificate)?;
        CertificateFields::read(&der)?;
        Ok(Self::from_der(der.as_ref()))
    }

    /// The certificate as PEM text.
    pub fn to_pem(&self) -> String {
        pem("CERTIFICATE", self.der())
    }

    /// Reads every certificate in PEM text.
    pub fn all_in(pem: &str) -> Result<Vec<Self>, Error> {
        let read = |der: Result<CertificateDer, _>| {
            let der = der.or(Err(Error::BadCertificate))?;
            CertificateFields::read(&der).map(|_| Self::from_der(der.as_ref()))
        };
        CertificateDer::pem_slice_iter(pem.as_bytes()).map(read).collect()
    }

    /// The member that the certificate claims to be for. This verifies nothing.
    pub fn member(&self) -> Result<Member, Error> {
        CertificateFields::read(self.der())?.member()
    }

    /// Whether both certificates are for the same key.
    pub fn shares_key_with(&self, other: &Self) -> bool {
        let key =
            |of: &Self| CertificateFields::read(of.der()).ok().map(|fields| fields.public_key);
        key(self).is_some_and(|own| Some(own) == key(other))
    }

    /// SHA-256 of the DER bytes.
    pub fn fingerprint(&self) -> [u8; 32] {
        Sha256::digest(self.der()).into()
    }

    pub(crate) fn to_rustls(&self) -> CertificateDer<'static> {
        self.0.to_vec().into()
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Certificate({})", HEXLOWER.encode(&self.fingerprint()))
    }
}

impl Serialize for Certificate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Certificate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        serde_bytes::ByteBuf::deserialize(deserializer).map(|der| Self::from_der(der.into_vec()))
    }
}

impl Member {
    /// Reads the member from a peer's chain, of which the first certificate is its own.
    ///
    /// This verifies nothing: the chain must come from a finished handshake that used one of this
    /// crate's TLS configurations.
    pub fn of_peer(chain: &[CertificateDer<'_>]) -> Result<Self, Error> {
        CertificateFields::read(chain.first().ok_or(Error::NotMember)?)?.member()
    }
}

/// The fields of a certificate. Its signature has not been checked.
pub(crate) struct CertificateFields {
    pub(crate) public_key: [u8; 32],
    pub(crate) not_before: SystemTime,
    expires: SystemTime,
    serial: Vec<u8>,
    is_authority: bool,
    name: Option<String>,
    role: Option<String>,
    network: Option<String>,
}

impl CertificateFields {
    pub(crate) fn read(der: &[u8]) -> Result<Self, Error> {
        let Ok(([], x509)) = x509_parser::parse_x509_certificate(der) else {
            return Err(Error::BadCertificate);
        };
        let key = x509.public_key();
        if key.algorithm.algorithm != OID_SIG_ED25519 {
            return Err(Error::BadCertificate);
        }
        let subject = x509.subject();
        Ok(Self {
            public_key: key
                .subject_public_key
                .as_ref()
                .try_into()
                .or(Err(Error::BadCertificate))?,
            not_before: system_time(x509.validity().not_before).ok_or(Error::BadCertificate)?,
            expires: system_time(x509.validity().not_after).ok_or(Error::BadCertificate)?,
            serial: x509.raw_serial().to_vec(),
            is_authority: x509.is_ca(),
            name: single_name(subject.iter_common_name()),
            role: single_name(subject.iter_organizational_unit()),
            network: single_name(subject.iter_organization()),
        })
    }

    /// The member that the certificate describes. An authority is never a member.
    pub(crate) fn member(&self) -> Result<Member, Error> {
        let role = self.role.as_deref().and_then(|role| role.parse().ok());
        match (self.name.clone(), role, self.network.clone()) {
            (Some(name), Some(role), Some(network)) if !self.is_authority => {
                let issued = self.not_before + CLOCK_SKEW;
                let serial = self.serial.clone();
                Ok(Member { name, role, network, issued, expires: self.expires, serial })
            }
            _ => Err(Error::NotMember),
        }
    }

    /// The network of which this is the authority.
    pub(crate) fn authority_network(&self) -> Result<String, Error> {
        match &self.network {
            Some(network) if self.is_authority => Ok(network.clone()),
            _ => Err(Error::NotAuthority),
        }
    }
}

pub(crate) fn system_time(time: ASN1Time) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_secs(time.timestamp().try_into().ok()?))
}

/// Reads an attribute that must be a valid name. A repeated attribute counts as missing, because
/// two readers might each pick a different value.
fn single_name<'a, 'der: 'a>(
    mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'der>>,
) -> Option<String> {
    let name = values.next()?.as_str().ok()?;
    (values.next().is_none() && check_name(name).is_ok()).then(|| name.to_owned())
}
