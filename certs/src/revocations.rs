//! The revocation list: an X.509 CRL that names every certificate of every revoked member.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::pem::PemObject;

use crate::certificate::{CLOCK_SKEW, pem, system_time};
use crate::{Certificate, Error, Member, serial};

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

    /// Whether it is dated in the future, as a list is that a wrong clock has issued.
    pub fn is_postdated(&self) -> bool {
        self.issued() > SystemTime::now() + CLOCK_SKEW
    }

    /// The number of entries: revoked certificates, and revoked names.
    pub fn count(&self) -> usize {
        self.0.serials.len()
    }

    /// Whether the list has this serial number. A certificate can also be revoked by its name.
    pub fn names(&self, serial: &[u8]) -> bool {
        self.0.serials.contains_key(serial)
    }

    /// Whether this certificate is revoked.
    pub fn names_certificate(&self, certificate: &Certificate) -> bool {
        certificate.member().is_ok_and(|member| self.revoked_at(&member).is_some())
    }

    /// When a member's certificate was revoked, if it was.
    pub fn revoked_at(&self, member: &Member) -> Option<SystemTime> {
        let by_name = || {
            let own = serial::generation(&member.serial);
            self.name_entries(&member.name).find(|(starts, _)| *starts > own).map(|(_, at)| at)
        };
        self.0.serials.get(&member.serial).copied().or_else(by_name)
    }

    /// The generation of `name` that this list does not revoke.
    pub(crate) fn generation_of(&self, name: &str) -> u32 {
        self.name_entries(name).last().map_or(0, |(starts, _)| starts)
    }

    /// For each revocation of a name, in order: the generation that it starts, and its time.
    fn name_entries(&self, name: &str) -> impl Iterator<Item = (u32, SystemTime)> {
        let serials = &self.0.serials;
        // Most lists revoke no name, and then nothing has to be hashed.
        let has_any = serials.keys().next().is_some_and(|it| it.starts_with(&[serial::NAME_TAG]));
        let range = has_any.then(|| serial::for_name(name, 0)..=serial::for_name(name, u32::MAX));
        let entries = range.into_iter().flat_map(|range| serials.range(range));
        entries.map(|(entry, at)| (serial::generation(entry), *at))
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
