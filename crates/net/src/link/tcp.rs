//! TLS on TCP. One port carries links, swarms, rendezvous, HTTP and joining, selected by ALPN.
//!
//! Every TCP stream to or from a member, relayed or not, is authenticated by the same function.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axep_certs::{Identity, JOIN_ALPN, Member};
use rustls::pki_types::ServerName;
use rustls::server::Acceptor;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor, TlsConnector, TlsStream, server};

use super::address::{connect, host_of, tune_socket};
use super::{
    LINK_ALPN, LinkError, PendingLink, Proxy, Rendezvous, SWARM_ALPN, Transport,
    with_handshake_timeout,
};

const RENDEZVOUS_ALPN: &[u8] = b"axep-meet/1";
const HTTP_ALPN: &[u8] = b"http/1.1";

/// A bidirectional byte stream.
pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Duplex for T {}

/// A stream to a member, under mutual TLS.
pub type MemberStream = Box<dyn Duplex>;

/// An accepted TCP connection, by protocol.
pub enum IncomingTcp {
    /// A member that wants a link.
    Link(PendingLink),
    /// A member that asks this hub for a rendezvous, or that opens a reverse connection.
    Rendezvous(Rendezvous),
    /// A member that speaks BitTorrent.
    Swarm(Member, MemberStream),
    /// A member that speaks HTTP.
    Http(Member, MemberStream),
    /// A client without a certificate, which may only present an invitation.
    Joining(Box<server::TlsStream<TcpStream>>),
}

/// This node's TLS settings for TCP, and its proxy.
#[derive(Clone)]
pub struct TcpEndpoint {
    members: Arc<ServerConfig>,
    joining: Option<Arc<ServerConfig>>,
    client: Arc<ClientConfig>,
    proxy: Option<Arc<Proxy>>,
}

impl TcpEndpoint {
    /// Creates the TLS settings. Only a node that admits members accepts clients without a
    /// certificate.
    pub fn new(identity: &Identity, admits_members: bool) -> io::Result<Self> {
        let members = identity.server_config(&[SWARM_ALPN, HTTP_ALPN, LINK_ALPN, RENDEZVOUS_ALPN]);
        let joining = admits_members.then(|| identity.joining_server_config()).transpose();
        Ok(Self {
            members: Arc::new(members.map_err(io::Error::other)?),
            joining: joining.map_err(io::Error::other)?.map(Arc::new),
            client: Arc::new(identity.client_config(&[]).map_err(io::Error::other)?),
            proxy: None,
        })
    }

    /// Makes outgoing connections use `proxy`.
    pub fn with_proxy(self, proxy: Option<Proxy>) -> Self {
        Self { proxy: proxy.map(Arc::new), ..self }
    }

    /// The proxy of outgoing connections, if there is one.
    pub fn proxy(&self) -> Option<&Proxy> {
        self.proxy.as_deref()
    }

    /// Whether a connection to `address` goes through the proxy.
    pub fn is_proxied(&self, address: &str) -> bool {
        self.proxy().is_some_and(|proxy| proxy.applies_to(address))
    }

    /// Runs the TLS handshake of an incoming connection.
    pub async fn accept(&self, stream: TcpStream) -> Result<IncomingTcp, LinkError> {
        let remote = stream.peer_addr()?;
        with_handshake_timeout(async {
            tune_socket(&stream)?;
            let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
            let wants_to_join =
                start.client_hello().alpn().is_some_and(|mut all| all.any(|p| p == JOIN_ALPN));
            if wants_to_join && let Some(config) = &self.joining {
                return Ok(IncomingTcp::Joining(Box::new(
                    start.into_stream(config.clone()).await?,
                )));
            }
            let stream = start.into_stream(self.members.clone()).await;
            let stream = stream.map_err(LinkError::handshake)?;
            let alpn = stream.get_ref().1.alpn_protocol().map(<[u8]>::to_vec);
            let (member, stream) = self.authenticate(stream.into())?;
            Ok(match alpn.as_deref() {
                Some(SWARM_ALPN) => IncomingTcp::Swarm(member, stream),
                Some(RENDEZVOUS_ALPN) => {
                    IncomingTcp::Rendezvous(Rendezvous { member, remote, stream })
                }
                Some(LINK_ALPN) => {
                    IncomingTcp::Link(PendingLink::over_tls(member, stream, remote, Transport::Tcp))
                }
                _ => IncomingTcp::Http(member, stream),
            })
        })
        .await
        .inspect_err(
            |error| tracing::debug!(peer = %remote, %error, "incoming TLS handshake failed"),
        )
    }

    /// Connects to the member at `address` for a link.
    pub async fn dial_link(&self, address: &str) -> Result<PendingLink, LinkError> {
        let (member, stream, remote) = self.dial(address, LINK_ALPN).await?;
        let transport = if self.is_proxied(address) { Transport::Proxy } else { Transport::Tcp };
        Ok(PendingLink::over_tls(member, stream, remote, transport))
    }

    /// Connects to the member at `address` for a rendezvous.
    pub async fn dial_rendezvous(&self, address: &str) -> Result<Rendezvous, LinkError> {
        let (member, stream, remote) = self.dial(address, RENDEZVOUS_ALPN).await?;
        Ok(Rendezvous { member, remote, stream })
    }

    /// Runs the client's handshake for BitTorrent with the member at the other end of a relay.
    pub async fn dial_relayed(
        &self,
        relay: MemberStream,
    ) -> Result<(Member, MemberStream), LinkError> {
        with_handshake_timeout(self.handshake(relay, "", SWARM_ALPN)).await
    }

    /// Runs the server's handshake with the member at the other end of a relay.
    pub async fn accept_relayed(
        &self,
        relay: MemberStream,
    ) -> Result<(Member, MemberStream), LinkError> {
        with_handshake_timeout(async {
            let stream = TlsAcceptor::from(self.members.clone()).accept(relay).await;
            self.authenticate(stream.map_err(LinkError::handshake)?.into())
        })
        .await
    }

    /// Connects to the member at `address`. The socket address that it returns may be the proxy's.
    async fn dial(
        &self,
        address: &str,
        alpn: &[u8],
    ) -> Result<(Member, MemberStream, SocketAddr), LinkError> {
        with_handshake_timeout(async {
            let stream = self.open(address).await?;
            let remote = stream.peer_addr()?;
            let (member, stream) = self.handshake(stream, address, alpn).await?;
            Ok((member, stream, remote))
        })
        .await
    }

    /// Opens a TCP connection to `address`, through the proxy if that applies.
    pub(super) async fn open(&self, address: &str) -> Result<TcpStream, LinkError> {
        match self.proxy().filter(|proxy| proxy.applies_to(address)) {
            Some(proxy) => proxy.tunnel(address).await,
            None => connect(address).await,
        }
    }

    /// Runs the client's handshake. Members are identified by their certified name, so the host of
    /// `address` is sent only for proxies that require SNI.
    pub(super) async fn handshake(
        &self,
        stream: impl Duplex,
        address: &str,
        alpn: &[u8],
    ) -> Result<(Member, MemberStream), LinkError> {
        let host = host_of(address).to_owned();
        let name = ServerName::try_from(host).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let connector = TlsConnector::from(self.client.clone());
        let stream = connector.with_alpn(vec![alpn.to_vec()]).connect(name, stream).await;
        self.authenticate(stream.map_err(LinkError::handshake)?.into())
    }

    /// The member at the other end of a finished handshake.
    fn authenticate(
        &self,
        stream: TlsStream<impl Duplex>,
    ) -> Result<(Member, MemberStream), LinkError> {
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        Ok((Member::of_peer(chain).map_err(LinkError::handshake)?, Box::new(stream)))
    }
}
