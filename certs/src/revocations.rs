//! The revocation list: an X.509 CRL that names every certificate of every revoked member.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::pem::PemObject;

use crate::certificate::{pem, system_time};
use crate::{Certificate, Error, Member};

/// The largest revocation list, in bytes. It has room for about 29,000 certificates.
pub const MAX_LIST_BYTES: usize = 1 << 20;

/// A revocation list whose signature a [`Trust`](crate::Trust) has checked. It is cheap to clone.
#[derive(Clone)]
pub struct Revocations(Arc<List>);

struct List {
    der: Vec<u8>,
    number: u64,
    issued: SystemTime,
    expires: SystemTime,
    /// When each serial number was revoked.
    serials: BTreeMap<Vec<u8>, SystemTime>,
}

impl Revocations {
    /// Reads a list that the authority with this public key has signed.
    pub(crate) fn read(der: &[u8], authority: &[u8; 32]) -> Result<Self, Error> {
        if der.len() > MAX_LIST_BYTES {
            return Err(Error::LongList);
        }
        let Ok(([], crl)) = x509_parser::parse_x509_crl(der) else { return Err(Error::BadList) };
        UnparsedPublicKey::new(&ED25519, authority)
            .verify(crl.tbs_cert_list.as_ref(), crl.signature_value.as_ref())
            .or(Err(Error::ForeignList))?;
        let read = || {
            let serials = crl.iter_revoked_certificates().map(|entry| {
                Some((entry.raw_serial().to_vec(), system_time(entry.revocation_date)?))
            });
            Some(List {
                der: der.to_vec(),
                number: crl.crl_number()?.try_into().ok()?,
                issued: system_time(crl.last_update())?,
                expires: system_time(crl.next_update()?)?,
                serials: serials.collect::<Option<_>>()?,
            })
        };
        read().map(|list| Self(Arc::new(list))).ok_or(Error::BadList)
    }

    /// The DER bytes of the first list in PEM text, unchecked.
    pub fn der_in(pem: &str) -> Result<Vec<u8>, Error> {
        let der = CertificateRevocationListDer::from_pem_slice(pem.as_bytes());
        der.map(|der| der.to_vec()).or(Err(Error::BadList))
    }

    /// The DER bytes.
    pub fn der(&self) -> &[u8] {
        &self.0.der
    }

    /// The list as PEM text.
    pub fn to_pem(&self) -> String {
        pem("X509 CRL", self.der())
    }

    /// The CRL number, which rises with every list that the authority issues.
    pub fn number(&self) -> u64 {
        self.0.number
    }

    /// When it was issued.
    pub fn issued(&self) -> SystemTime {
        self.0.issued
    }

    /// When the next list is due. This one stays in effect until a newer one arrives.
    pub fn expires(&self) -> SystemTime {
        self.0.expires
    }

    /// The number of revoked certificates.
    pub fn count(&self) -> usize {
        self.0.serials.len()
    }

    /// Whether the certificate with this serial number is revoked.
    pub fn names(&self, serial: &[u8]) -> bool {
        self.0.serials.contains_key(serial)
    }

    /// Whether this certificate is revoked.
    pub fn names_certificate(&self, certificate: &Certificate) -> bool {
        certificate.member().is_ok_and(|member| self.names(&member.serial))
    }

    /// When a member's certificate was revoked, if it was.
    pub fn revoked_at(&self, member: &Member) -> Option<SystemTime> {
        self.0.serials.get(&member.serial).copied()
    }

    /// Whether this list revokes every certificate that `other` does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.0.serials.keys().all(|serial| self.names(serial))
    }

    /// Whether this list would replace `other`.
    pub(crate) fn supersedes(&self, other: &Self) -> bool {
        self.number() > other.number() && self.covers(other)
    }

    pub(crate) fn serials(&self) -> &BTreeMap<Vec<u8>, SystemTime> {
        &self.0.serials
    }
}

impl fmt::Debug for Revocations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Revocations({}, {} certificates)", self.number(), self.count())
    }
}
