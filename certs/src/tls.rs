//! TLS 1.3 between members. A peer is known by its certified name, never by its host name.
//!
//! Resumption is off on both sides, because a resumed session skips the certificate check.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, NoClientAuth, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, PeerIncompatible,
    ServerConfig, SignatureScheme,
};
use sha2::{Digest, Sha256};
use webpki::KeyUsage;

use crate::{Error, Identity, Trust};

/// The ALPN name under which a node that has no certificate yet asks for one.
pub const JOIN_ALPN: &[u8] = b"axep-join/1";

static ED25519_ONLY: WebPkiSupportedAlgorithms = WebPkiSupportedAlgorithms {
    all: &[webpki::aws_lc_rs::ED25519],
    mapping: &[(SignatureScheme::ED25519, &[webpki::aws_lc_rs::ED25519])],
};

impl Identity {
    /// The TLS configuration for accepting members, over TCP or QUIC. A client must present a
    /// current certificate.
    pub fn server_config(&self, alpn: &[&[u8]]) -> Result<ServerConfig, Error> {
        let verifier = Arc::new(ClientVerifier(self.trust().clone()));
        server(OwnCertResolver::new(self, None)?, verifier, alpn)
    }

    /// The TLS configuration for connecting to members, over TCP or QUIC.
    ///
    /// Any current member is accepted under any host name. To learn which one answered, use
    /// [`Member::of_peer`](crate::Member::of_peer).
    pub fn client_config(&self, alpn: &[&[u8]]) -> Result<ClientConfig, Error> {
        client(Some(self), ServerVerifier::Member(self.trust().clone()), alpn)
    }

    /// The TLS configuration for accepting holders of an [`Invitation`](crate::Invitation), under
    /// [`JOIN_ALPN`].
    ///
    /// It asks for no client certificate, so serve nothing but joining on such a connection.
    pub fn joining_server_config(&self) -> Result<ServerConfig, Error> {
        let resolver = OwnCertResolver::new(self, Some(self.authority().to_rustls()))?;
        server(resolver, Arc::new(NoClientAuth), &[JOIN_ALPN])
    }
}

pub(crate) fn joining_client(authority: [u8; 32], issuer: &str) -> Result<ClientConfig, Error> {
    client(None, ServerVerifier::Issuer { authority, name: issuer.to_owned() }, &[JOIN_ALPN])
}

/// The provider is chosen explicitly, so that a process-wide default makes no difference.
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn server(
    resolver: Arc<OwnCertResolver>,
    verifier: Arc<dyn ClientCertVerifier>,
    alpn: &[&[u8]],
) -> Result<ServerConfig, Error> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(Error::crypto)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(resolver);
    config.alpn_protocols = alpn.iter().map(|name| name.to_vec()).collect();
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

fn client(
    own: Option<&Identity>,
    verifier: ServerVerifier,
    alpn: &[&[u8]],
) -> Result<ClientConfig, Error> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(Error::crypto)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match own {
        Some(own) => builder.with_client_cert_resolver(OwnCertResolver::new(own, None)?),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = alpn.iter().map(|name| name.to_vec()).collect();
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Resolves this side's certificate chain. It is looked up for each handshake, so a renewal takes
/// effect at once.
#[derive(Debug)]
struct OwnCertResolver {
    own: Identity,
    authority: Option<CertificateDer<'static>>,
    key: Arc<dyn SigningKey>,
}

impl OwnCertResolver {
    fn new(own: &Identity, authority: Option<CertificateDer<'static>>) -> Result<Arc<Self>, Error> {
        let key = provider().key_provider.load_private_key(own.key().to_rustls());
        Ok(Arc::new(Self { own: own.clone(), authority, key: key.map_err(Error::crypto)? }))
    }

    fn current_chain(&self) -> Arc<CertifiedKey> {
        let chain = [self.own.certificate().to_rustls()].into_iter().chain(self.authority.clone());
        Arc::new(CertifiedKey::new(chain.collect(), self.key.clone()))
    }
}

impl ResolvesServerCert for OwnCertResolver {
    fn resolve(&self, _hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current_chain())
    }
}

impl ResolvesClientCert for OwnCertResolver {
    fn resolve(&self, _hints: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current_chain())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// Decides which servers a client accepts.
#[derive(Debug)]
enum ServerVerifier {
    /// Any member.
    Member(Trust),
    /// The one member that wrote an invitation, under the authority with this fingerprint.
    Issuer { authority: [u8; 32], name: String },
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self {
            Self::Member(trust) => {
                trust.verify(end_entity, now, KeyUsage::server_auth())?;
            }
            Self::Issuer { authority, name } => {
                let trust = intermediates
                    .iter()
                    .find(|der| Sha256::digest(der)[..] == authority[..])
                    .and_then(|der| Trust::new(der).ok())
                    .ok_or(CertificateError::UnknownIssuer)?;
                if trust.verify(end_entity, now, KeyUsage::server_auth())?.name != *name {
                    return Err(CertificateError::NotValidForName.into());
                }
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _cert: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, cert, signature, &ED25519_ONLY)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ED25519_ONLY.supported_schemes()
    }
}

/// Accepts any member, and rejects a client without a certificate.
#[derive(Debug)]
struct ClientVerifier(Trust);

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        // A member has one certificate, so it needs no help in choosing.
        &[]
    }

    fn verify_client_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.0.verify(end_entity, now, KeyUsage::client_auth())?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _cert: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, cert, signature, &ED25519_ONLY)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ED25519_ONLY.supported_schemes()
    }
}
