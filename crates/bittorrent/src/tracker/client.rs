//! Announcing to a tracker over HTTP or UDP, and uploading a torrent to one of ours.

use std::collections::HashSet;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use axep_net::http::Egress;
use axep_net::link::{read_body, root_cause};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::announce::Family;
pub(crate) use super::announce::{Announce, AnnounceEvent, AnnounceResponse};
use super::http_wire;
use super::open::MAX_INTERVAL;
use super::udp_wire::{MAX_DATAGRAM, UdpAction, UdpReply, UdpRequest};

/// The timeout of a whole announce, after which the caller should try the next tracker.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(20);

/// Allows for a torrent of several MiB on a slow line.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// The first UDP retransmission delay, which then doubles. With BEP 15's 15 s, one lost datagram
/// would delay a download noticeably.
const FIRST_RESEND: Duration = Duration::from_secs(1);

/// Peers asked for: more than a torrent connects to, since some will be gone.
const WANTED_PEERS: usize = 100;

/// Peers taken from one reply.
const MAX_PEERS: usize = 500;

/// Several times what that many peers take as dictionaries.
const MAX_REPLY_BYTES: usize = 256 << 10;

/// Addresses of one UDP tracker that are tried.
const MAX_ADDRESSES: usize = 4;

/// The most characters of a tracker's failure reason that go into an error.
const MAX_REASON: usize = 300;

/// Keeps a tracker that asks for no pause at all from making us spin.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// Why a request to a tracker failed. The message does not name the tracker.
#[derive(Debug, thiserror::Error)]
pub enum AnnounceError {
    /// The URL is not a tracker's. Retrying will not help.
    #[error("that is not a tracker's URL: give http://…, https://… or udp://HOST:PORT")]
    Url,
    /// The network or the tracker is down.
    #[error("the tracker cannot be reached ({0})")]
    Unreachable(String),
    /// The tracker did not answer. It may be down or behind a firewall.
    #[error("the tracker did not answer in time")]
    Timeout,
    /// The tracker refused the request, with this reason.
    #[error("the tracker refused: {0}")]
    Refused(String),
    /// An HTTP status without a reason.
    #[error("the tracker answered with HTTP status {0}: check its URL")]
    Status(u16),
    /// The answer is too long, or not in the protocol.
    #[error("the response is not a tracker's: check the URL")]
    Unreadable,
}

impl AnnounceError {
    fn refused(reason: &[u8]) -> Self {
        let reason = String::from_utf8_lossy(reason);
        Self::Refused(reason.chars().filter(|c| !c.is_control()).take(MAX_REASON).collect())
    }
}

impl From<io::Error> for AnnounceError {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

impl From<reqwest::Error> for AnnounceError {
    fn from(error: reqwest::Error) -> Self {
        // The URL may hold a passkey.
        Self::Unreachable(root_cause(&error.without_url()))
    }
}

/// How trackers are reached. Some addresses may be blocked. Errors are messages for the user.
pub(crate) trait TrackerTransport: Sync {
    /// Sends a GET.
    fn fetch(&self, url: Url) -> impl Future<Output = Result<reqwest::Response, String>> + Send;

    /// Fails with the reason if `address` is blocked.
    fn may_call(&self, address: SocketAddr) -> impl Future<Output = Result<(), String>> + Send;
}

impl TrackerTransport for Egress {
    async fn fetch(&self, url: Url) -> Result<reqwest::Response, String> {
        self.send(self.get(url.as_str())).await
    }

    async fn may_call(&self, address: SocketAddr) -> Result<(), String> {
        Egress::check_address(self, address).await
    }
}

#[cfg(test)]
impl TrackerTransport for reqwest::Client {
    async fn fetch(&self, url: Url) -> Result<reqwest::Response, String> {
        self.get(url).send().await.map_err(|error| root_cause(&error.without_url()))
    }

    async fn may_call(&self, _: SocketAddr) -> Result<(), String> {
        Ok(())
    }
}

/// Announces to the tracker at `url`. Each peer is given once, and can be dialled as it is.
pub(crate) async fn announce(
    http: &impl TrackerTransport,
    url: &str,
    announce: &Announce,
) -> Result<AnnounceResponse, AnnounceError> {
    let url = Url::parse(url).map_err(|_| AnnounceError::Url)?;
    let wanted = if announce.event == AnnounceEvent::Stopped { 0 } else { WANTED_PEERS };
    let asking = async {
        match url.scheme() {
            "http" | "https" => over_http(http, url, announce, wanted).await,
            "udp" => over_udp(http, &url, announce, wanted).await,
            _ => Err(AnnounceError::Url),
        }
    };
    let answer = timeout(ANNOUNCE_TIMEOUT, asking).await.map_err(|_| AnnounceError::Timeout)??;
    let mut seen = HashSet::new();
    let peers = answer.peers.iter().map(|at| SocketAddr::new(at.ip().to_canonical(), at.port()));
    let peers = peers.filter(|at| is_dialable(at) && seen.insert(*at)).take(MAX_PEERS).collect();
    Ok(AnnounceResponse { interval: answer.interval.clamp(MIN_INTERVAL, MAX_INTERVAL), peers })
}

fn is_dialable(peer: &SocketAddr) -> bool {
    let ip = peer.ip();
    peer.port() != 0 && !ip.is_unspecified() && !ip.is_multicast() && ip != Ipv4Addr::BROADCAST
}

/// Puts a `.torrent` file into the catalogue of the `axep tracker` at `announce_url`.
pub async fn upload(
    http: &reqwest::Client,
    announce_url: &str,
    torrent: impl AsRef<[u8]>,
    token: Option<&str>,
) -> Result<(), AnnounceError> {
    // Such a tracker has the same port number for both protocols.
    let url = match announce_url.strip_prefix("udp://") {
        Some(rest) => Url::parse(&format!("http://{rest}")),
        None => Url::parse(announce_url),
    };
    let url = url.and_then(|url| url.join("torrents")).ok();
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
    let mut request = http.post(url.ok_or(AnnounceError::Url)?).body(torrent.as_ref().to_vec());
    if let Some(token) = token {
        request = request.bearer_auth(token);
    }
    let sending = async {
        let response = request.header("content-type", "application/x-bittorrent").send().await?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let problem = serde_json::from_slice::<serde_json::Value>(&body(response).await?);
        Err(match problem.unwrap_or_default()["error"].as_str() {
            Some(reason) => AnnounceError::refused(reason.as_bytes()),
            None => AnnounceError::Status(status.as_u16()),
        })
    };
    timeout(UPLOAD_TIMEOUT, sending).await.map_err(|_| AnnounceError::Timeout)?
}

async fn body(mut response: reqwest::Response) -> Result<Vec<u8>, AnnounceError> {
    read_body(&mut response, MAX_REPLY_BYTES).await?.ok_or(AnnounceError::Unreadable)
}

async fn over_http(
    http: &impl TrackerTransport,
    mut url: Url,
    announce: &Announce,
    wanted: usize,
) -> Result<AnnounceResponse, AnnounceError> {
    let own = url.query().filter(|own| !own.is_empty()).map(|own| format!("{own}&"));
    url.set_query(Some(&(own.unwrap_or_default() + &http_wire::announce_query(announce, wanted))));
    let response = http.fetch(url).await.map_err(AnnounceError::Unreachable)?;
    let status = response.status();
    match http_wire::parse_reply(&body(response).await?) {
        Some(Err(reason)) => Err(AnnounceError::refused(reason)),
        _ if !status.is_success() => Err(AnnounceError::Status(status.as_u16())),
        Some(Ok(answer)) => Ok(answer),
        None => Err(AnnounceError::Unreadable),
    }
}

async fn over_udp(
    transport: &impl TrackerTransport,
    url: &Url,
    announce: &Announce,
    wanted: usize,
) -> Result<AnnounceResponse, AnnounceError> {
    let (host, port) = url.host_str().zip(url.port()).ok_or(AnnounceError::Url)?;
    let addresses = tokio::net::lookup_host(format!("{host}:{port}")).await?;
    // Connecting leaves no trace at a tracker, so all of its addresses can be tried at once.
    let mut tries = FuturesUnordered::new();
    for address in addresses.take(MAX_ADDRESSES) {
        tries.push(connect(transport, address));
    }
    let (socket, connection) = loop {
        match tries.next().await.ok_or(AnnounceError::Url)? {
            Err(_) if !tries.is_empty() => {}
            outcome => break outcome?,
        }
    };
    drop(tries);
    let family = Family::of(socket.peer_addr()?.ip());
    let action = UdpAction::Announce(*announce, Some(wanted));
    exchange(&socket, UdpRequest { connection, transaction: rand::random(), action }, |reply| {
        let UdpReply::Announced { interval, peers } = reply else { return None };
        let interval = Duration::from_secs(interval.into());
        Some(AnnounceResponse { interval, peers: family.read_compact(peers).collect() })
    })
    .await
}

/// A socket that hears only the tracker at `address`, and a connection id from it.
async fn connect(
    transport: &impl TrackerTransport,
    mut address: SocketAddr,
) -> Result<(UdpSocket, u64), AnnounceError> {
    address.set_ip(address.ip().to_canonical());
    transport.may_call(address).await.map_err(AnnounceError::Unreachable)?;
    let socket = match address {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
    };
    socket.connect(address).await?;
    let connection = exchange(&socket, UdpRequest::connect(rand::random()), |reply| match reply {
        UdpReply::Connected(connection) => Some(connection),
        _ => None,
    });
    let connection = connection.await?;
    Ok((socket, connection))
}

/// Sends `request` until it is answered. The caller limits the time.
async fn exchange<T>(
    socket: &UdpSocket,
    request: UdpRequest<'_>,
    read: impl Fn(UdpReply<'_>) -> Option<T>,
) -> Result<T, AnnounceError> {
    let bytes = request.to_bytes();
    let mut datagram = vec![0; MAX_DATAGRAM];
    let mut wait = FIRST_RESEND;
    loop {
        socket.send(&bytes).await?;
        let resend = Instant::now() + wait;
        while let Ok(length) = timeout_at(resend, socket.recv(&mut datagram)).await {
            match UdpReply::parse(&datagram[..length?], request.transaction) {
                Some(UdpReply::Refused(reason)) => return Err(AnnounceError::refused(reason)),
                Some(reply) => return read(reply).ok_or(AnnounceError::Unreadable),
                None => {}
            }
        }
        wait *= 2;
    }
}
