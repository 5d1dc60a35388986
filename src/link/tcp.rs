//! TLS on TCP. One port carries swarms, members' HTTP and joining, told apart by ALPN.

use std::io;
use std::sync::Arc;

use axep_certs::{Identity, JOIN_ALPN, Member};
use rustls::pki_types::ServerName;
use rustls::server::Acceptor;
use rustls::{ClientConfig, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{LazyConfigAcceptor, TlsConnector, client, server};

use super::address::first_to_answer;
use super::{LinkError, in_time};

/// The BitTorrent wire inside mutual TLS.
const SWARM_ALPN: &[u8] = b"axep-bt/1";
const HTTP_ALPN: &[u8] = b"http/1.1";

/// What a caller has come for.
pub enum Arrival {
    /// A member that speaks BitTorrent.
    Swarm(Member, server::TlsStream<TcpStream>),
    /// A member that speaks HTTP.
    Http(Member, server::TlsStream<TcpStream>),
    /// Somebody without a certificate, who may show an invitation and do nothing else.
    Joining(server::TlsStream<TcpStream>),
}

/// This node's TLS settings for TCP.
#[derive(Clone)]
pub struct Tcp {
    members: Arc<ServerConfig>,
    joining: Option<Arc<ServerConfig>>,
    swarm: Arc<ClientConfig>,
}

impl Tcp {
    /// Only a node that `admits` new members talks to a caller without a certificate.
    pub fn new(identity: &Identity, admits: bool) -> io::Result<Self> {
        let members = identity.server_config(&[SWARM_ALPN, HTTP_ALPN]).map_err(io::Error::other)?;
        let joining = admits.then(|| identity.joining_server_config()).transpose();
        let swarm = identity.client_config(&[SWARM_ALPN]).map_err(io::Error::other)?;
        Ok(Self {
            members: Arc::new(members),
            joining: joining.map_err(io::Error::other)?.map(Arc::new),
            swarm: Arc::new(swarm),
        })
    }

    /// Shakes hands with a caller.
    pub async fn accept(&self, stream: TcpStream) -> Result<Arrival, LinkError> {
        in_time(async {
            stream.set_nodelay(true)?;
            let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
            let joins =
                start.client_hello().alpn().is_some_and(|mut all| all.any(|p| p == JOIN_ALPN));
            if let (true, Some(config)) = (joins, &self.joining) {
                return Ok(Arrival::Joining(start.into_stream(config.clone()).await?));
            }
            let stream = start.into_stream(self.members.clone()).await;
            let stream = stream.map_err(LinkError::handshake)?;
            let session = stream.get_ref().1;
            let member = peer(session)?;
            Ok(match session.alpn_protocol() {
                Some(SWARM_ALPN) => Arrival::Swarm(member, stream),
                _ => Arrival::Http(member, stream),
            })
        })
        .await
    }

    /// Connects to the member at `address` to speak BitTorrent.
    pub async fn dial_swarm(
        &self,
        address: &str,
    ) -> Result<(Member, client::TlsStream<TcpStream>), LinkError> {
        in_time(async {
            let connect = |address| async move { Ok(TcpStream::connect(address).await?) };
            let stream = first_to_answer(address, connect).await?;
            stream.set_nodelay(true)?;
            let name = ServerName::from(stream.peer_addr()?.ip());
            let stream = TlsConnector::from(self.swarm.clone()).connect(name, stream).await;
            let stream = stream.map_err(LinkError::handshake)?;
            Ok((peer(stream.get_ref().1)?, stream))
        })
        .await
    }
}

fn peer(session: &rustls::CommonState) -> Result<Member, LinkError> {
    Member::of_peer(session.peer_certificates().unwrap_or_default()).map_err(LinkError::handshake)
}
