//! The certificate authority: the one key that admits members to a network.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams,
    CertificateSigningRequestParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, PKCS_ED25519, PublicKeyData, RevokedCertParams,
    SignatureAlgorithm,
};
use time::OffsetDateTime;

use crate::certificate::{CLOCK_SKEW, CertificateFields};
use crate::files::{self, AUTHORITY_FILE};
use crate::{Certificate, Error, Key, Member, Revocations, Role, Trust, check_name, serial};

const KEY_FILE: &str = "authority-key.pem";

/// Every member pins the authority's certificate, so its expiry would end the network.
const AUTHORITY_VALIDITY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// The largest certificate request, in bytes. Those of axep have about 130; the rest is room for
/// other tools' requests.
const MAX_REQUEST: usize = 4096;

/// A network's authority, with its private key.
#[derive(Clone, Debug)]
pub struct Authority {
    key: Key,
    certificate: Certificate,
    network: String,
}

impl Authority {
    /// Founds a network with a new key and a self-signed certificate.
    pub fn create(network: &str) -> Result<Self, Error> {
        check_name(network)?;
        let key = Key::generate()?;
        let mut params = common_params(network, 0, SystemTime::now(), AUTHORITY_VALIDITY)?;
        // The space keeps this name distinct from every member's name.
        params.distinguished_name.push(DnType::CommonName, "axep authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let signed = params.self_signed(key.pair()).map_err(Error::crypto)?;
        let certificate = Certificate::from_der(signed.der().as_ref());
        Ok(Self { key, certificate, network: network.to_owned() })
    }

    /// Whether `dir` holds an authority's key.
    pub fn exists(dir: impl AsRef<Path>) -> bool {
        dir.as_ref().join(KEY_FILE).exists()
    }

    /// Reads `authority-key.pem` and `authority.pem` from `dir`.
    pub fn load(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let key = files::load(&dir.as_ref().join(KEY_FILE), Key::from_pem)?;
        let path = dir.as_ref().join(AUTHORITY_FILE);
        let certificate = files::load(&path, Certificate::from_pem)?;
        Self::from_parts(key, certificate).map_err(|error| error.in_file(path))
    }

    /// Writes `authority.pem` and `authority-key.pem` (mode 0600) into `dir`, creating it if
    /// needed. It refuses to replace the key of another authority, which could not be recovered.
    pub fn save(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let dir = dir.as_ref();
        let key = self.key.to_pem();
        if Self::exists(dir) && files::load(&dir.join(KEY_FILE), Key::from_pem)?.to_pem() != key {
            return Err(Error::Occupied(dir.to_owned()));
        }
        // The key is written last, so that `exists` is true only of a complete authority.
        files::save(dir, AUTHORITY_FILE, &self.certificate.to_pem(), false)?;
        files::save(dir, KEY_FILE, &key, true)
    }

    /// The certificate that every member trusts.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Makes a 64-byte Ed25519 signature, which [`Trust::is_signed_by_authority`] checks.
    ///
    /// The same key signs certificates, so start each message with a fixed label for its purpose.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.key.sign(message)
    }

    /// Certifies the key that signed a request as the member `name`, from now for `validity`.
    ///
    /// Only the public key is taken from the request. Whatever else it asks for is left out.
    pub fn issue(
        &self,
        request_der: &[u8],
        name: &str,
        role: Role,
        validity: Duration,
    ) -> Result<Certificate, Error> {
        self.issue_under(&self.trust()?, request_der, name, role, validity)
    }

    /// Like [`Authority::issue`], but the certificate is valid even if the list in `trust` has
    /// [revoked the name](Authority::revoke_name).
    pub fn issue_under(
        &self,
        trust: &Trust,
        request_der: &[u8],
        name: &str,
        role: Role,
        validity: Duration,
    ) -> Result<Certificate, Error> {
        check_name(name)?;
        let public_key = verified_request_key(request_der).ok_or(Error::BadRequest)?;
        let generation = generation_of(trust, name);
        let params = common_params(&self.network, generation, SystemTime::now(), validity)?;
        self.certify(params, &public_key, name, role)
    }

    /// Certifies the key, name and role of `certificate` again, from now for `validity`. The caller
    /// has checked that it is genuine.
    pub fn renew(
        &self,
        certificate: &Certificate,
        validity: Duration,
    ) -> Result<Certificate, Error> {
        self.renew_at(certificate, SystemTime::now(), validity)
    }

    /// Like [`Authority::renew`], on a clock that says `now`.
    pub fn renew_at(
        &self,
        certificate: &Certificate,
        now: SystemTime,
        validity: Duration,
    ) -> Result<Certificate, Error> {
        let fields = CertificateFields::read(certificate.der())?;
        let Member { name, role, serial: held, .. } = fields.member()?;
        let params = common_params(&self.network, serial::generation(&held), now, validity)?;
        self.certify(params, &CertifiedKey(fields.public_key), &name, role)
    }

    /// Creates a [`Trust`] in this authority that has no revocation list yet.
    pub fn trust(&self) -> Result<Trust, Error> {
        Trust::new(self.certificate.der())
    }

    /// Issues the next revocation list, and makes it the current one in `trust`. It lists every
    /// certificate that `trust` has seen revoked, and the certificates of `members`.
    ///
    /// Entries are never dropped, because a record outlives the certificate that signed it.
    pub fn revoke(
        &self,
        trust: &Trust,
        members: &[Member],
        validity: Duration,
    ) -> Result<(), Error> {
        self.issue_list(trust, members.iter().map(|member| member.serial.clone()), validity)
    }

    /// Like [`Authority::revoke`], but the list also revokes every other certificate that has been
    /// issued for `name` so far, whether or not this authority has a record of it.
    pub fn revoke_name(
        &self,
        trust: &Trust,
        name: &str,
        members: &[Member],
        validity: Duration,
    ) -> Result<(), Error> {
        let serials = members.iter().map(|member| member.serial.clone());
        let generations = members.iter().map(|member| serial::generation(&member.serial));
        let next = generations.fold(generation_of(trust, name), u32::max).saturating_add(1);
        self.issue_list(trust, serials.chain([serial::for_name(name, next)]), validity)
    }

    fn issue_list(
        &self,
        trust: &Trust,
        added: impl Iterator<Item = Vec<u8>>,
        validity: Duration,
    ) -> Result<(), Error> {
        let known = known_lists(trust);
        let now = SystemTime::now();
        let mut serials: BTreeMap<_, _> = added.map(|serial| (serial, now)).collect();
        serials.extend(trust.unlisted());
        serials.extend(known.iter().flat_map(|list| list.serials().clone()));
        let entry = |(serial, at): (Vec<u8>, SystemTime)| RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: at.into(),
            reason_code: None,
            invalidity_date: None,
        };
        // The number is at least the current time, so it rises even if the last list was lost.
        // Issuing a list takes over a microsecond, so only a wrong clock puts numbers ahead.
        let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let number =
            known.iter().map(|list| list.number().saturating_add(1)).fold(micros, u64::max);
        let params = CertificateRevocationListParams {
            this_update: now.into(),
            next_update: end_after(now.into(), validity)?,
            crl_number: number.into(),
            issuing_distribution_point: None,
            revoked_certs: serials.into_iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        let list = params.signed_by(&self.issuer()?).map_err(Error::crypto)?;
        trust.adopt(list.der()).map(drop)
    }

    fn issuer(&self) -> Result<Issuer<'static, &KeyPair>, Error> {
        Issuer::from_ca_cert_der(&self.certificate.der().into(), self.key.pair())
            .map_err(Error::crypto)
    }

    fn certify(
        &self,
        mut params: CertificateParams,
        public_key: &impl PublicKeyData,
        name: &str,
        role: Role,
    ) -> Result<Certificate, Error> {
        params.distinguished_name.push(DnType::OrganizationalUnitName, role.as_str());
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let signed = params.signed_by(public_key, &self.issuer()?).map_err(Error::crypto)?;
        Ok(Certificate::from_der(signed.der().as_ref()))
    }

    fn from_parts(key: Key, certificate: Certificate) -> Result<Self, Error> {
        let fields = CertificateFields::read(certificate.der())?;
        let network = fields.authority_network()?;
        key.check_certified_by(&fields)?;
        Ok(Self { key, certificate, network })
    }
}

/// The lists that the next one has to cover.
fn known_lists(trust: &Trust) -> Vec<Revocations> {
    let lists = trust.0.lists.borrow();
    lists.diverged.iter().chain(&lists.current).cloned().collect()
}

fn generation_of(trust: &Trust, name: &str) -> u32 {
    known_lists(trust).iter().map(|list| list.generation_of(name)).max().unwrap_or(0)
}

/// Whether a request is signed by the key that `cert` certifies.
///
/// This lets a node whose join succeeded, but whose reply was lost, get the same certificate again.
pub fn same_key(cert: &Certificate, request_der: &[u8]) -> bool {
    match (CertificateFields::read(cert.der()), verified_request_key(request_der)) {
        (Ok(fields), Some(key)) => key.der_bytes() == fields.public_key,
        _ => false,
    }
}

/// Returns the Ed25519 key of a request, if that key signed the request.
fn verified_request_key(request_der: &[u8]) -> Option<rcgen::PublicKey> {
    if request_der.len() > MAX_REQUEST {
        return None;
    }
    let key = CertificateSigningRequestParams::from_der(&request_der.into()).ok()?.public_key;
    (key.algorithm() == &PKCS_ED25519 && key.der_bytes().len() == 32).then_some(key)
}

/// The parameters that all certificates share: the dates, the network, and a random serial number
/// by which a revocation list can name the certificate.
fn common_params(
    network: &str,
    generation: u32,
    now: SystemTime,
    validity: Duration,
) -> Result<CertificateParams, Error> {
    // A machine without a battery starts in 1970, and an earlier date could not be read back.
    let now = OffsetDateTime::from(now).max(OffsetDateTime::UNIX_EPOCH + CLOCK_SKEW);
    let mut params = CertificateParams::default();
    params.not_before = now - CLOCK_SKEW;
    params.not_after = end_after(now, validity)?;
    params.serial_number = Some(serial::for_certificate(generation)?.into());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, network);
    Ok(params)
}

fn end_after(now: OffsetDateTime, validity: Duration) -> Result<OffsetDateTime, Error> {
    let end = validity.try_into().ok().and_then(|validity| now.checked_add(validity));
    end.filter(|end| end.year() <= 9999).ok_or(Error::Lifetime)
}

/// The Ed25519 key in a certificate.
struct CertifiedKey([u8; 32]);

impl PublicKeyData for CertifiedKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}
