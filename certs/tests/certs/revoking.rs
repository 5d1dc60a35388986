//! Revocation lists and renewals.

use std::time::{Duration, SystemTime};

use axep_certs::{
    Authority, Error, Identity, Key, MAX_LIST_BYTES, Member, Revocations, Role, Trust,
};
use rustls::CertificateError;

use crate::{DAY, Refused, admit, films, handshake};

/// Issues the next list of an authority that keeps its lists in `trust`.
fn revoke(authority: &Authority, trust: &Trust, who: &[&Identity]) -> Revocations {
    let members: Vec<_> = who.iter().map(|identity| identity.member().clone()).collect();
    authority.revoke(trust, &members, DAY).unwrap();
    trust.revocations().unwrap()
}

#[test]
fn existing_tls_configurations_reject_a_revoked_member_on_both_sides() {
    let films = films();
    let [hub, studio, other] =
        ["hub", "studio", "other"].map(|name| admit(&films, name, Role::Hub));
    let client = hub.client_config(&[]).unwrap();
    let server = hub.server_config(&[]).unwrap();
    let list = revoke(&films, &films.trust().unwrap(), &[&studio]);
    assert!(hub.trust().adopt(list.der()).unwrap());

    let as_client = handshake(studio.client_config(&[]).unwrap(), server.clone());
    assert_eq!(as_client.unwrap_err(), Refused::by_server(CertificateError::Revoked));
    let as_server = handshake(client, studio.server_config(&[]).unwrap());
    assert_eq!(as_server.unwrap_err(), Refused::by_client(CertificateError::Revoked));
    assert!(matches!(hub.trust().verify_signer(studio.certificate()), Err(Error::Revoked(_))));
    handshake(other.client_config(&[]).unwrap(), server).unwrap();
}

#[test]
fn an_older_foreign_damaged_or_huge_list_does_not_replace_the_current_one() {
    let other = films();
    let films = films();
    let authority_trust = films.trust().unwrap();
    let hub = admit(&films, "hub", Role::Hub);
    let older = revoke(&films, &authority_trust, &[]);
    let newer = revoke(&films, &authority_trust, &[&admit(&films, "studio", Role::Leaf)]);
    let trust = hub.trust();
    assert!(trust.adopt(newer.der()).unwrap() && !trust.adopt(newer.der()).unwrap());

    assert!(matches!(trust.adopt(older.der()), Err(Error::OlderList { .. })));
    let foreign = revoke(&other, &other.trust().unwrap(), &[&hub]);
    assert!(matches!(trust.adopt(foreign.der()), Err(Error::ForeignList)));
    assert!(matches!(trust.adopt(&vec![0; MAX_LIST_BYTES + 1]), Err(Error::LongList)));
    assert!(matches!(trust.adopt(hub.certificate().der()), Err(Error::BadList)));
    let next = revoke(&films, &authority_trust, &[]);
    for length in 0..next.der().len() {
        assert!(trust.adopt(&next.der()[..length]).is_err());
    }
    assert_eq!(trust.revocations().unwrap().der(), newer.der());
}

#[test]
fn an_authority_that_has_forgotten_a_revocation_cannot_undo_it_and_learns_it_again() {
    let films = films();
    let [hub, first, second] =
        ["hub", "first", "second"].map(|name| admit(&films, name, Role::Hub));
    let lost = revoke(&films, &films.trust().unwrap(), &[&first]);
    hub.trust().adopt(lost.der()).unwrap();

    let restored = films.trust().unwrap();
    let forgetful = revoke(&films, &restored, &[&second]);
    assert!(matches!(hub.trust().adopt(forgetful.der()), Err(Error::ShorterList)));
    assert!(restored.adopt(lost.der()).is_err() && restored.has_diverged());
    assert!(hub.trust().adopt(revoke(&films, &restored, &[]).der()).unwrap());
    assert!(hub.trust().is_revoked(first.member()) && hub.trust().is_revoked(second.member()));
    assert!(!restored.has_diverged());
}

#[test]
fn a_restored_authority_numbers_above_all_that_it_has_issued_however_fast() {
    let films = films();
    let lost = films.trust().unwrap();
    let last = (0..50).map(|_| revoke(&films, &lost, &[]).number()).max();
    assert!(Some(revoke(&films, &films.trust().unwrap(), &[]).number()) > last);
}

#[test]
fn an_authority_whose_clock_was_behind_supersedes_the_networks_list() {
    let films = films();
    let [hub, studio] = ["hub", "studio"].map(|name| admit(&films, name, Role::Hub));
    let restored = films.trust().unwrap();
    let low = revoke(&films, &restored, &[&studio]);
    let high = revoke(&films, hub.trust(), &[]);
    assert!(hub.trust().adopt(low.der()).is_err() && restored.adopt(high.der()).is_err());
    assert!(restored.has_diverged());
    assert!(hub.trust().adopt(revoke(&films, &restored, &[]).der()).unwrap());
    assert!(hub.trust().is_revoked(studio.member()) && !restored.has_diverged());
}

#[test]
fn an_expired_list_is_stored_and_stays_in_effect() {
    let films = films();
    let home = tempfile::tempdir().unwrap();
    let [hub, studio, other] =
        ["hub", "studio", "other"].map(|name| admit(&films, name, Role::Hub));
    films.revoke(hub.trust(), &[studio.member().clone()], Duration::from_secs(1)).unwrap();
    hub.save(&home).unwrap();
    while SystemTime::now() <= hub.trust().revocations().unwrap().expires() {
        std::thread::sleep(Duration::from_millis(50));
    }
    let server = Identity::load(&home).unwrap().server_config(&[]).unwrap();
    handshake(other.client_config(&[]).unwrap(), server.clone()).unwrap();
    assert!(handshake(studio.client_config(&[]).unwrap(), server).is_err());
}

#[test]
fn a_renewed_certificate_is_stored_and_existing_tls_configurations_present_it() {
    let films = films();
    let home = tempfile::tempdir().unwrap();
    let hub = admit(&films, "hub", Role::Hub);
    let studio = admit(&films, "studio", Role::Leaf);
    studio.save(&home).unwrap();
    let client = studio.client_config(&[]).unwrap();
    let first = studio.certificate().clone();
    let mut request = studio.renewal_request();
    let next = films.renew(&hub.trust().verify_renewal(&request).unwrap(), DAY * 2).unwrap();
    studio.renew(next.clone(), &home).unwrap();

    let (_, server) = handshake(client, hub.server_config(&[]).unwrap()).unwrap();
    assert_eq!(
        Member::of_peer(server.peer_certificates().unwrap()).unwrap(),
        next.member().unwrap()
    );
    assert_eq!(Identity::load(&home).unwrap().certificate(), &next);
    for unsuitable in [first, films.renew(hub.certificate(), DAY * 3).unwrap()] {
        assert!(matches!(studio.renew(unsuitable, &home), Err(Error::NoSuccessor(_))));
    }
    request[0] ^= 1;
    assert!(matches!(hub.trust().verify_renewal(&request), Err(Error::BadRequest)));
}

#[test]
fn revoking_a_name_covers_its_unknown_certificates_and_not_the_next_admission() {
    let authority = films();
    let [studio, other] = ["studio", "other"].map(|name| admit(&authority, name, Role::Leaf));
    let trust = authority.trust().unwrap();
    let readmit = || {
        let request = Key::generate().unwrap().request().unwrap();
        authority.issue_under(&trust, &request, "studio", Role::Leaf, DAY).unwrap()
    };
    authority.revoke_name(&trust, "studio", &[], DAY).unwrap();
    assert!(trust.verify_signer(other.certificate()).is_ok() && !trust.has_unlisted());
    assert!(trust.verify_signer(studio.certificate()).is_err() && trust.has_unlisted());

    // An older release goes by serial numbers, so the next list has the one that was seen.
    authority.revoke(&trust, &[], DAY).unwrap();
    assert!(trust.revocations().unwrap().names(&studio.member().serial) && !trust.has_unlisted());

    let renewed = authority.renew(&readmit(), DAY).unwrap();
    assert!(trust.verify_signer(&renewed).is_ok());
    authority.revoke_name(&trust, "studio", &[], DAY).unwrap();
    assert!(trust.verify_signer(&renewed).is_err() && trust.verify_signer(&readmit()).is_ok());
}
