//! TLS on TCP. One port carries links, swarms, meetings, HTTP and joining, told apart by ALPN.
//!
//! Every such stream to or from a member, whichever way it came, ends its handshake in [`Tcp::certified`].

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

use super::address::{connect, host_of, tune};
use super::line::Line;
use super::{Greeting, LINK_ALPN, LinkError, Meeting, Proxy, SWARM_ALPN, Transport, in_time};

const MEETING_ALPN: &[u8] = b"axep-meet/1";
const HTTP_ALPN: &[u8] = b"http/1.1";

/// Bytes in both directions.
pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Duplex for T {}

/// A stream to a member, under mutual TLS.
pub type Stream = Box<dyn Duplex>;

/// What a caller has come for.
pub enum Arrival {
    /// A member that wants a link.
    Link(Greeting),
    /// A member that calls another through this hub, or that connects back.
    Meeting(Meeting),
    /// A member that speaks BitTorrent.
    Swarm(Member, Stream),
    /// A member that speaks HTTP.
    Http(Member, Stream),
    /// Somebody without a certificate, who may show an invitation and do nothing else.
    Joining(Box<server::TlsStream<TcpStream>>),
}

/// This node's TLS settings for TCP, and its proxy.
#[derive(Clone)]
pub struct Tcp {
    members: Arc<ServerConfig>,
    joining: Option<Arc<ServerConfig>>,
    client: Arc<ClientConfig>,
    proxy: Option<Arc<Proxy>>,
}

impl Tcp {
    /// Only a node that `admits` new members talks to a caller without a certificate.
    pub fn new(identity: &Identity, admits: bool) -> io::Result<Self> {
        let members = identity.server_config(&[SWARM_ALPN, HTTP_ALPN, LINK_ALPN, MEETING_ALPN]);
        let joining = admits.then(|| identity.joining_server_config()).transpose();
        Ok(Self {
            members: Arc::new(members.map_err(io::Error::other)?),
            joining: joining.map_err(io::Error::other)?.map(Arc::new),
            client: Arc::new(identity.client_config(&[]).map_err(io::Error::other)?),
            proxy: None,
        })
    }

    /// The same, dialling through `proxy`.
    pub fn through(self, proxy: Option<Proxy>) -> Self {
        Self { proxy: proxy.map(Arc::new), ..self }
    }

    pub fn proxy(&self) -> Option<&Proxy> {
        self.proxy.as_deref()
    }

    /// Whether a connection to `address` goes through the proxy.
    pub fn is_proxied(&self, address: &str) -> bool {
        self.proxy().is_some_and(|proxy| proxy.serves(address))
    }

    /// Shakes hands with a caller.
    pub async fn accept(&self, stream: TcpStream) -> Result<Arrival, LinkError> {
        in_time(async {
            tune(&stream)?;
            let from = stream.peer_addr()?;
            let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
            let joins =
                start.client_hello().alpn().is_some_and(|mut all| all.any(|p| p == JOIN_ALPN));
            if let (true, Some(config)) = (joins, &self.joining) {
                return Ok(Arrival::Joining(Box::new(start.into_stream(config.clone()).await?)));
            }
            let stream = start.into_stream(self.members.clone()).await;
            let stream = stream.map_err(LinkError::handshake)?;
            let alpn = stream.get_ref().1.alpn_protocol().map(<[u8]>::to_vec);
            let (member, stream) = self.certified(stream.into())?;
            Ok(match alpn.as_deref() {
                Some(SWARM_ALPN) => Arrival::Swarm(member, stream),
                Some(MEETING_ALPN) => Arrival::Meeting(Meeting { member, remote: from, stream }),
                Some(LINK_ALPN) => {
                    Arrival::Link(Greeting::new(member, Line::tls(stream, from, Transport::Tcp)))
                }
                _ => Arrival::Http(member, stream),
            })
        })
        .await
    }

    /// Connects to the member at `address` for a link.
    pub async fn dial_link(&self, address: &str) -> Result<Greeting, LinkError> {
        let ((member, stream), remote) = self.dial(address, LINK_ALPN).await?;
        let transport = if self.is_proxied(address) { Transport::Proxy } else { Transport::Tcp };
        Ok(Greeting::new(member, Line::tls(stream, remote, transport)))
    }

    /// Connects to the member at `address` for a meeting.
    pub async fn dial_meeting(&self, address: &str) -> Result<Meeting, LinkError> {
        let ((member, stream), remote) = self.dial(address, MEETING_ALPN).await?;
        Ok(Meeting { member, remote, stream })
    }

    /// Shakes hands for BitTorrent with the member at the far end of a relay.
    pub async fn dial_within(&self, relay: Stream) -> Result<(Member, Stream), LinkError> {
        in_time(self.shake_hands(relay, "", SWARM_ALPN)).await
    }

    /// The other end of [`Tcp::dial_within`].
    pub async fn accept_within(&self, relay: Stream) -> Result<(Member, Stream), LinkError> {
        in_time(async {
            let stream = TlsAcceptor::from(self.members.clone()).accept(relay).await;
            self.certified(stream.map_err(LinkError::handshake)?.into())
        })
        .await
    }

    /// The member at `address`, and the far end of the socket, which may be the proxy.
    async fn dial(
        &self,
        address: &str,
        alpn: &[u8],
    ) -> Result<((Member, Stream), SocketAddr), LinkError> {
        in_time(async {
            let stream = self.open(address).await?;
            let remote = stream.peer_addr()?;
            Ok((self.shake_hands(stream, address, alpn).await?, remote))
        })
        .await
    }

    /// A socket that leads to `address`, before any handshake.
    pub(super) async fn open(&self, address: &str) -> Result<TcpStream, LinkError> {
        match self.proxy().filter(|proxy| proxy.serves(address)) {
            Some(proxy) => proxy.tunnel(address).await,
            None => connect(address).await,
        }
    }

    /// Members are known by their certified name. The host of `address` is only for proxies that
    /// insist on one.
    pub(super) async fn shake_hands(
        &self,
        stream: impl Duplex,
        address: &str,
        alpn: &[u8],
    ) -> Result<(Member, Stream), LinkError> {
        let host = host_of(address).to_owned();
        let name = ServerName::try_from(host).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let connector = TlsConnector::from(self.client.clone());
        let stream = connector.with_alpn(vec![alpn.to_vec()]).connect(name, stream).await;
        self.certified(stream.map_err(LinkError::handshake)?.into())
    }

    /// The member at the other end of a finished handshake.
    fn certified(&self, stream: TlsStream<impl Duplex>) -> Result<(Member, Stream), LinkError> {
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        Ok((Member::of_peer(chain).map_err(LinkError::handshake)?, Box::new(stream)))
    }
}
