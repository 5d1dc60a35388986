//! What the authority puts in a certificate, and what a signature proves.

use std::time::{Duration, SystemTime};

use axep_certs::{Certificate, Error, Identity, Key, NameError, Role, check_name, same_key};
use x509_parser::parse_x509_certificate;

use crate::{DAY, admit, films, misissue, subject};

#[test]
fn names_are_short_lower_case_and_safe_in_paths() {
    for name in ["a", "7", "studio-b", "hub_1.acme", &"x".repeat(63)] {
        assert_eq!(check_name(name), Ok(()));
    }
    assert_eq!(check_name(""), Err(NameError::Length(0)));
    assert_eq!(check_name(&"x".repeat(64)), Err(NameError::Length(64)));
    assert_eq!(check_name(".."), Err(NameError::Start('.')));
    for c in ['A', '/', ' ', '|', 'é', '\u{1b}'] {
        assert_eq!(check_name(&format!("a{c}")), Err(NameError::Character(c)));
    }
}

#[test]
fn a_certificate_carries_name_role_network_and_expiry() {
    let authority = films();
    for (role, publishes) in [(Role::Hub, true), (Role::Leaf, true), (Role::Consumer, false)] {
        let before = SystemTime::now();
        let identity = admit(&authority, "b", role);
        let after = SystemTime::now();
        let member = identity.member();
        assert_eq!((&*member.name, member.role, &*member.network), ("b", role, "films"));
        assert_eq!(member.role.may_publish(), publishes);
        // A certificate's dates are rounded down to whole seconds.
        let earliest = before + DAY - Duration::from_secs(1);
        assert!((earliest..=after + DAY).contains(&member.expires));
    }
}

#[test]
fn a_request_gets_neither_the_name_nor_the_powers_it_asks_for() {
    let authority = films();
    let key = Key::generate().unwrap();
    let mut greedy = subject("acme", "hub", "music");
    greedy.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    greedy.key_usages = vec![rcgen::KeyUsagePurpose::KeyCertSign];
    greedy.subject_alt_names = vec![rcgen::SanType::DnsName("acme.example".try_into().unwrap())];
    let request = greedy.serialize_request(&rcgen::KeyPair::from_pem(&key.to_pem()).unwrap());

    let certificate = authority.issue(request.unwrap().der(), "b", Role::Consumer, DAY).unwrap();
    let (_, x509) = parse_x509_certificate(certificate.der()).unwrap();
    assert_eq!(x509.subject().to_string(), "O=films, OU=consumer, CN=b");
    assert!(!x509.is_ca());
    assert!(!x509.key_usage().unwrap().unwrap().value.key_cert_sign());
    assert!(x509.subject_alternative_name().unwrap().is_none());
}

#[test]
fn a_request_must_be_signed_by_its_own_ed25519_key() {
    let authority = films();
    let mut forged = Key::generate().unwrap().request().unwrap();
    *forged.last_mut().unwrap() ^= 1;
    let ecdsa = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let ecdsa = rcgen::CertificateParams::default().serialize_request(&ecdsa).unwrap();
    for request in [&forged[..], ecdsa.der(), b"", b"not a request"] {
        assert!(matches!(authority.issue(request, "b", Role::Leaf, DAY), Err(Error::BadRequest)));
    }
}

#[test]
fn a_bad_name_or_an_endless_validity_is_not_issued() {
    let authority = films();
    let request = Key::generate().unwrap().request().unwrap();
    assert!(matches!(authority.issue(&request, "B", Role::Leaf, DAY), Err(Error::Name(_))));
    for validity in [DAY * 365 * 9000, Duration::MAX] {
        assert!(matches!(
            authority.issue(&request, "b", Role::Leaf, validity),
            Err(Error::Lifetime)
        ));
    }
}

#[test]
fn each_certificate_has_its_own_serial_and_the_authority_may_revoke_it() {
    let authority = films();
    let request = Key::generate().unwrap().request().unwrap();
    let serial = || {
        let certificate = authority.issue(&request, "b", Role::Leaf, DAY).unwrap();
        parse_x509_certificate(certificate.der()).unwrap().1.raw_serial().to_vec()
    };
    assert_ne!(serial(), serial());
    let (_, x509) = parse_x509_certificate(authority.certificate().der()).unwrap();
    assert!(x509.key_usage().unwrap().unwrap().value.crl_sign());
}

#[test]
fn a_repeated_request_is_recognised_by_its_key() {
    let key = Key::generate().unwrap();
    let certificate = films().issue(&key.request().unwrap(), "b", Role::Leaf, DAY).unwrap();
    assert!(same_key(&certificate, &key.request().unwrap()));
    assert!(!same_key(&certificate, &Key::generate().unwrap().request().unwrap()));
    assert!(!same_key(&certificate, b"not a request"));
}

#[test]
fn an_identity_needs_parts_that_belong_together() {
    let authority = films();
    let key = Key::generate().unwrap();
    let own = authority.issue(&key.request().unwrap(), "b", Role::Leaf, DAY).unwrap();
    let join =
        |key: &Key, root: &Certificate| Identity::new(key.clone(), own.clone(), root.clone());
    assert!(matches!(
        join(&Key::generate().unwrap(), authority.certificate()),
        Err(Error::OtherKey)
    ));
    assert!(matches!(join(&key, films().certificate()), Err(Error::OtherAuthority)));
    assert!(matches!(join(&key, &own), Err(Error::NotAuthority)));
}

#[test]
fn a_signature_holds_for_one_member_and_one_message() {
    let authority = films();
    let hub = admit(&authority, "acme", Role::Hub);
    let leaf = admit(&authority, "b", Role::Leaf);
    let signer = hub.trust().verify_signer(leaf.certificate()).unwrap();
    assert!(signer.verify(b"record", &leaf.sign(b"record")));
    assert!(!signer.verify(b"altered", &leaf.sign(b"record")));
    assert!(!signer.verify(b"record", &hub.sign(b"record")));
    assert!(!signer.verify(b"record", b""));
}

#[test]
fn a_signer_outlives_its_certificate() {
    let authority = films();
    let mut past = subject("b", "leaf", "films");
    past.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let expired = Certificate::from_der(misissue(&authority, &Key::generate().unwrap(), &past));
    let signer = admit(&authority, "acme", Role::Hub).trust().verify_signer(&expired).unwrap();
    assert!(signer.member().expires < SystemTime::now());
}

#[test]
fn an_altered_truncated_or_extended_certificate_is_no_signer() {
    let hub = admit(&films(), "acme", Role::Hub);
    let der = hub.certificate().der();
    let refused = |der: &[u8]| hub.trust().verify_signer(&Certificate::from_der(der)).is_err();
    for at in 0..der.len() {
        let mut altered = der.to_vec();
        altered[at] ^= 1;
        assert!(refused(&altered) && refused(&der[..at]), "byte {at}");
    }
    assert!(refused(&[der, &[0]].concat()));
}

#[test]
fn a_certificate_travels_as_a_byte_string() {
    let certificate = films().certificate().clone();
    let value = ciborium::Value::serialized(&certificate).unwrap();
    assert_eq!(value.as_bytes().unwrap(), certificate.der());
    assert_eq!(value.deserialized::<Certificate>().unwrap(), certificate);
}

#[test]
fn a_valid_certificate_replaces_a_postdated_one_and_not_the_reverse() {
    let authority = films();
    let dir = tempfile::tempdir().unwrap();
    let studio = admit(&authority, "studio", Role::Leaf);
    let issued_at = |now| authority.renew_at(studio.certificate(), now, DAY).unwrap();
    let future = issued_at(SystemTime::now() + 200 * DAY);
    let refusal = studio.renew(future.clone(), dir.path()).unwrap_err().to_string();
    assert!(refusal.contains("clock"), "{refusal}");

    studio.save(dir.path()).unwrap();
    std::fs::write(dir.path().join("certificate.pem"), future.to_pem()).unwrap();
    let locked_out = Identity::load(dir.path()).unwrap();
    assert!(locked_out.member().needs_renewal());
    assert!(locked_out.renew(issued_at(SystemTime::UNIX_EPOCH), dir.path()).is_err());
    locked_out.renew(issued_at(SystemTime::now()), dir.path()).unwrap();
    assert!(!locked_out.member().needs_renewal());
}
