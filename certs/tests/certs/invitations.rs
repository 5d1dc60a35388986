//! The invitation line, and which servers its holder accepts.

use std::time::Duration;

use axep_certs::{Error, Identity, Invitation, JOIN_ALPN, Key, Role};
use rustls::CertificateError::{NotValidForName, UnknownIssuer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::{DAY, Refused, admit, films, handshake};

fn invite(issuer: &Identity) -> Invitation {
    Invitation::new(issuer, "studio-b", Role::Leaf, "hub.acme.example:4444", DAY).unwrap()
}

fn invitation() -> Invitation {
    invite(&admit(&films(), "acme", Role::Hub))
}

#[test]
fn an_invitation_is_one_shell_safe_line_that_reads_back() {
    let invitation = invitation();
    let line = invitation.to_string();
    assert!(line.strip_prefix("axep1-").unwrap().bytes().all(|byte| byte.is_ascii_alphanumeric()));
    assert_eq!(line.parse::<Invitation>().unwrap(), invitation);
}

#[test]
fn quotes_and_line_breaks_do_no_harm() {
    let invitation = invitation();
    let line = invitation.to_string();
    let (head, tail) = line.split_at(72);
    for pasted in
        [format!(" '{line}'\n"), format!("“{head}\r\n  {tail}”"), format!("> {head}\n> {tail}")]
    {
        assert_eq!(pasted.parse::<Invitation>().unwrap(), invitation);
    }
}

#[test]
fn every_single_character_change_and_every_truncation_is_refused() {
    let line = invitation().to_string();
    for at in 0..line.len() {
        let head = &line[..at];
        let tail = &line[at + 1..];
        assert!(head.parse::<Invitation>().is_err(), "cut at {at}");
        for c in ('!'..='~').chain(['é']).filter(|&c| !line[at..].starts_with(c)) {
            assert!(format!("{head}{c}{tail}").parse::<Invitation>().is_err(), "{c} at {at}");
        }
    }
    assert!(matches!(line[..100].parse::<Invitation>(), Err(Error::DamagedInvitation)));
    assert!(matches!("hello".parse::<Invitation>(), Err(Error::NotInvitation)));
}

#[test]
fn a_good_checksum_does_not_excuse_bad_fields() {
    let mut bad_name = invitation();
    let mut bad_address = invitation();
    bad_name.network = "\u{1b}[2J".to_owned();
    bad_address.address = "hub/path?:4444".to_owned();
    for forged in [bad_name, bad_address] {
        assert!(matches!(forged.to_string().parse::<Invitation>(), Err(Error::DamagedInvitation)));
    }
}

#[test]
fn an_invitation_needs_a_valid_name_address_and_lifetime() {
    let hub = admit(&films(), "acme", Role::Hub);
    let new = |name, address, lifetime| Invitation::new(&hub, name, Role::Leaf, address, lifetime);
    new("b", "[::1]:4444", DAY).unwrap();
    assert!(matches!(new("Studio B", "hub:4444", DAY), Err(Error::Name(_))));
    assert!(matches!(new("b", "hub", DAY), Err(Error::Address(_))));
    assert!(matches!(new("b", "hub:4444", Duration::MAX), Err(Error::Lifetime)));
}

#[test]
fn secrets_are_fresh_and_stay_out_of_debug_output() {
    let hub = admit(&films(), "acme", Role::Hub);
    assert_ne!(invite(&hub).secret_digest(), invite(&hub).secret_digest());
    assert!(!format!("{:?}", invite(&hub)).contains("secret"));
    assert_eq!(format!("{:?}", Key::generate().unwrap()), "Key { .. }");
}

#[test]
fn the_holder_reaches_the_issuer_and_receives_the_authority() {
    let hub = admit(&films(), "acme", Role::Hub);
    let client = invite(&hub).client_config();
    let server = hub.joining_server_config();
    let (client, server) = handshake(client.unwrap(), server.unwrap()).unwrap();
    assert_eq!(client.alpn_protocol(), Some(JOIN_ALPN));
    assert_eq!(client.peer_certificates().unwrap()[1].as_ref(), hub.authority().der());
    assert!(server.peer_certificates().is_none());
}

#[test]
fn a_server_under_another_authority_is_refused() {
    let impostor = admit(&films(), "acme", Role::Hub).joining_server_config().unwrap();
    let refused = handshake(invitation().client_config().unwrap(), impostor).unwrap_err();
    assert_eq!(refused, Refused::by_client(UnknownIssuer));
}

#[test]
fn showing_the_pinned_authority_without_its_signature_is_refused() {
    let hub = admit(&films(), "acme", Role::Hub);
    let outsider = admit(&films(), "acme", Role::Hub);
    let resolver = outsider.client_config(&[]).unwrap().client_auth_cert_resolver;
    let mut presented = CertifiedKey::clone(&resolver.resolve(&[], &[]).unwrap());
    presented.cert.push(hub.authority().der().to_vec().into());
    let mut impostor = outsider.joining_server_config().unwrap();
    impostor.cert_resolver = std::sync::Arc::new(SingleCertAndKey::from(presented));
    let refused = handshake(invite(&hub).client_config().unwrap(), impostor).unwrap_err();
    assert_eq!(refused, Refused::by_client(UnknownIssuer));
}

#[test]
fn a_member_other_than_the_issuer_is_refused() {
    let authority = films();
    let invitation = invite(&admit(&authority, "acme", Role::Hub));
    let other = admit(&authority, "other", Role::Hub).joining_server_config().unwrap();
    let refused = handshake(invitation.client_config().unwrap(), other).unwrap_err();
    assert_eq!(refused, Refused::by_client(NotValidForName));
}
