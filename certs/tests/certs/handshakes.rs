//! Which peers mutual TLS accepts.

use std::sync::Arc;

use axep_certs::{Identity, Key, Member, Role};
use rustls::CertificateError::{ApplicationVerificationFailure, ExpiredContext, UnknownIssuer};
use rustls::Error::InvalidCertificate;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::time_provider::TimeProvider;
use rustls::{CertificateError, ClientConfig, HandshakeKind, ProtocolVersion, ServerConfig};

use crate::{DAY, Refused, admit, films, handshake, misissue, subject};

const ALPN: &[&[u8]] = &[b"test/1"];

fn client(identity: &Identity) -> ClientConfig {
    identity.client_config(ALPN).unwrap()
}

fn server(identity: &Identity) -> ServerConfig {
    identity.server_config(ALPN).unwrap()
}

/// Presents `der` to `member` first as a client's certificate, then as a server's.
fn assert_refused_both_ways(member: &Identity, der: &[u8], key: &Key, why: CertificateError) {
    let key = PrivateKeyDer::from_pem_slice(key.to_pem().as_bytes()).unwrap();
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).unwrap();
    let presented =
        Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![der.to_vec().into()], key)));

    let mut impostor = client(member);
    impostor.client_auth_cert_resolver = presented.clone();
    assert_eq!(handshake(impostor, server(member)).unwrap_err(), Refused::by_server(why.clone()));

    let mut impostor = server(member);
    impostor.cert_resolver = presented;
    assert_eq!(handshake(client(member), impostor).unwrap_err(), Refused::by_client(why));
}

#[test]
fn members_learn_each_others_name_and_role() {
    let authority = films();
    let hub = admit(&authority, "acme", Role::Hub);
    let leaf = admit(&authority, "b", Role::Leaf);
    let (outgoing, listener) = handshake(client(&leaf), server(&hub)).unwrap();
    assert_eq!(&Member::of_peer(outgoing.peer_certificates().unwrap()).unwrap(), hub.member());
    assert_eq!(&Member::of_peer(listener.peer_certificates().unwrap()).unwrap(), leaf.member());
    assert_eq!(outgoing.alpn_protocol(), Some(ALPN[0]));
    assert_eq!(outgoing.protocol_version(), Some(ProtocolVersion::TLSv1_3));
}

#[test]
fn a_client_without_a_certificate_is_refused() {
    let hub = admit(&films(), "acme", Role::Hub);
    let invitation = axep_certs::Invitation::new(&hub, "b", Role::Leaf, "hub:1", DAY).unwrap();
    let mut anonymous = client(&hub);
    anonymous.client_auth_cert_resolver =
        invitation.client_config().unwrap().client_auth_cert_resolver;
    let refused = handshake(anonymous, server(&hub)).unwrap_err();
    assert_eq!(refused, Refused::ByServer(rustls::Error::NoCertificatesPresented));
}

#[test]
fn another_authority_is_refused_both_ways_even_under_the_same_network_name() {
    let hub = admit(&films(), "acme", Role::Hub);
    for other in [films(), axep_certs::Authority::create("music").unwrap()] {
        let key = Key::generate().unwrap();
        let certificate = other.issue(&key.request().unwrap(), "acme", Role::Hub, DAY).unwrap();
        assert_refused_both_ways(&hub, certificate.der(), &key, UnknownIssuer);
    }
}

#[test]
fn a_members_certificate_is_useless_without_its_key() {
    let hub = admit(&films(), "acme", Role::Hub);
    let key = Key::generate().unwrap();
    assert_refused_both_ways(&hub, hub.certificate().der(), &key, CertificateError::BadSignature);
}

#[test]
fn a_certificate_without_a_valid_name_role_and_network_is_refused_both_ways() {
    let authority = films();
    let hub = admit(&authority, "acme", Role::Hub);
    let key = Key::generate().unwrap();
    for params in [
        subject("b\u{1b}[2J", "leaf", "films"),
        subject("b", "admin", "films"),
        subject("b", "leaf", "music"),
        rcgen::CertificateParams::default(),
    ] {
        let der = misissue(&authority, &key, &params);
        assert_refused_both_ways(&hub, &der, &key, ApplicationVerificationFailure);
    }
}

#[test]
fn the_authority_itself_is_not_a_member() {
    let authority = films();
    let dir = tempfile::tempdir().unwrap();
    authority.save(dir.path()).unwrap();
    let pem = std::fs::read_to_string(dir.path().join("authority-key.pem")).unwrap();
    let hub = admit(&authority, "acme", Role::Hub);
    let key = Key::from_pem(&pem).unwrap();
    let der = authority.certificate().der();
    assert_refused_both_ways(&hub, der, &key, ApplicationVerificationFailure);
    assert!(hub.trust().verify_signer(authority.certificate()).is_err());
}

/// A clock that is this many seconds ahead.
#[derive(Debug)]
struct Ahead(i64);

impl TimeProvider for Ahead {
    fn current_time(&self) -> Option<UnixTime> {
        let seconds = UnixTime::now().as_secs().checked_add_signed(self.0)?;
        Some(UnixTime::since_unix_epoch(std::time::Duration::from_secs(seconds)))
    }
}

#[test]
fn an_expired_certificate_is_refused_both_ways() {
    let hub = admit(&films(), "acme", Role::Hub);
    let later = Arc::new(Ahead(2 * 24 * 60 * 60));
    let mut late_client = client(&hub);
    let mut late_server = server(&hub);
    late_client.time_provider = later.clone();
    late_server.time_provider = later;
    assert!(matches!(
        handshake(late_client, server(&hub)),
        Err(Refused::ByClient(InvalidCertificate(ExpiredContext { .. })))
    ));
    assert!(matches!(
        handshake(client(&hub), late_server),
        Err(Refused::ByServer(InvalidCertificate(ExpiredContext { .. })))
    ));
}

#[test]
fn a_new_certificate_is_accepted_by_a_slow_clock() {
    let hub = admit(&films(), "acme", Role::Hub);
    let mut slow = server(&hub);
    slow.time_provider = Arc::new(Ahead(-10 * 60));
    handshake(client(&hub), slow).unwrap();
}

#[test]
fn sessions_are_never_resumed_even_for_a_willing_client() {
    let hub = admit(&films(), "acme", Role::Hub);
    let mut willing = client(&hub);
    willing.resumption = rustls::client::Resumption::default();
    let willing = Arc::new(willing);
    let listener = Arc::new(server(&hub));
    for _ in 0..2 {
        let (_, accepted) = handshake(willing.clone(), listener.clone()).unwrap();
        assert_eq!(accepted.handshake_kind(), Some(HandshakeKind::Full));
    }
}

#[test]
fn quic_accepts_the_configurations() {
    let hub = admit(&films(), "acme", Role::Hub);
    quinn::crypto::rustls::QuicClientConfig::try_from(client(&hub)).unwrap();
    quinn::crypto::rustls::QuicServerConfig::try_from(server(&hub)).unwrap();
}
