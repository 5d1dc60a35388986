//! The crate through its public interface, with real handshakes in memory.

mod files;
mod handshakes;
mod invitations;
mod issuing;
mod revoking;

use std::sync::Arc;
use std::time::Duration;

use axep_certs::{Authority, Identity, Key, Role};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection,
};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

fn films() -> Authority {
    Authority::create("films").unwrap()
}

fn admit(authority: &Authority, name: &str, role: Role) -> Identity {
    let key = Key::generate().unwrap();
    let certificate = authority.issue(&key.request().unwrap(), name, role, DAY).unwrap();
    Identity::new(key, certificate, authority.certificate().clone()).unwrap()
}

/// Signs, with the authority's own key, a certificate that `Authority::issue` never would.
fn misissue(authority: &Authority, key: &Key, params: &rcgen::CertificateParams) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    authority.save(dir.path()).unwrap();
    let pem = std::fs::read_to_string(dir.path().join("authority-key.pem")).unwrap();
    let signing = rcgen::KeyPair::from_pem(&pem).unwrap();
    let issuer = rcgen::Issuer::from_ca_cert_pem(&authority.certificate().to_pem(), signing);
    let subject = rcgen::KeyPair::from_pem(&key.to_pem()).unwrap();
    params.signed_by(&subject, &issuer.unwrap()).unwrap().der().to_vec()
}

fn subject(name: &str, role: &str, network: &str) -> rcgen::CertificateParams {
    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    params.distinguished_name.push(rcgen::DnType::OrganizationalUnitName, role);
    params.distinguished_name.push(rcgen::DnType::OrganizationName, network);
    params
}

/// The side that aborted a handshake, and why.
#[derive(Debug, PartialEq)]
enum Refused {
    ByClient(rustls::Error),
    ByServer(rustls::Error),
}

impl Refused {
    fn by_client(error: CertificateError) -> Self {
        Self::ByClient(error.into())
    }

    fn by_server(error: CertificateError) -> Self {
        Self::ByServer(error.into())
    }
}

/// Runs a handshake until neither side has more to send. Returns the client, then the server.
fn handshake(
    client: impl Into<Arc<ClientConfig>>,
    server: impl Into<Arc<ServerConfig>>,
) -> Result<(Connection, Connection), Refused> {
    let host = "any.example".try_into().unwrap();
    let mut client = Connection::from(ClientConnection::new(client.into(), host).unwrap());
    let mut server = Connection::from(ServerConnection::new(server.into()).unwrap());
    while client.wants_write() || server.wants_write() {
        deliver(&mut client, &mut server).map_err(Refused::ByServer)?;
        deliver(&mut server, &mut client).map_err(Refused::ByClient)?;
    }
    assert!(!client.is_handshaking() && !server.is_handshaking());
    Ok((client, server))
}

fn deliver(from: &mut Connection, to: &mut Connection) -> Result<(), rustls::Error> {
    let mut wire = Vec::new();
    while from.wants_write() {
        from.write_tls(&mut wire).unwrap();
    }
    let mut unread = wire.as_slice();
    while !unread.is_empty() {
        to.read_tls(&mut unread).unwrap();
        to.process_new_packets()?;
    }
    Ok(())
}
