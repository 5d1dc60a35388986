//! Binds the members' port, and resolves and connects to `HOST:PORT` addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::LinkError;

/// The delay between attempts on a host's addresses, as RFC 8305 (Happy Eyeballs) suggests.
const CONNECTION_ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// A free TCP port is rarely taken on UDP, so a few tries find one that is free on both.
const FREE_PORT_ATTEMPTS: usize = 16;

/// This receive buffer absorbs a burst from thousands of leaves. The system may lower it.
const UDP_BUFFER_BYTES: usize = 4 << 20;

/// The sockets of the members' port, which has the same number on TCP and on UDP.
pub struct MemberSockets {
    /// Accepts TCP connections.
    pub tcp: TcpListener,
    /// Carries QUIC in both directions.
    pub udp: UdpSocket,
    /// Where both are bound.
    pub address: SocketAddr,
}

impl MemberSockets {
    /// Binds both. `[::]` means every address, also on a machine without IPv6.
    pub fn bind(mut address: SocketAddr) -> io::Result<Self> {
        if address.ip().is_unspecified() && Socket::new(Domain::IPV6, Type::DGRAM, None).is_err() {
            address.set_ip(Ipv4Addr::UNSPECIFIED.into());
        }
        let mut result = Self::bind_once(address);
        for _ in 1..FREE_PORT_ATTEMPTS {
            if result.is_ok() || address.port() != 0 {
                break;
            }
            result = Self::bind_once(address);
        }
        result
    }

    fn bind_once(address: SocketAddr) -> io::Result<Self> {
        let open = |kind| {
            let socket = Socket::new(Domain::for_address(address), kind, None)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_nonblocking(true)?;
            io::Result::Ok(socket)
        };
        let tcp = open(Type::STREAM)?;
        // On Windows the same option would let a second process take the port.
        #[cfg(unix)]
        tcp.set_reuse_address(true)?;
        tcp.bind(&address.into())?;
        tcp.listen(1024)?;
        let tcp = TcpListener::from(tcp);
        let address = tcp.local_addr()?;
        let udp = open(Type::DGRAM)?;
        if let Err(error) = udp.set_recv_buffer_size(UDP_BUFFER_BYTES) {
            tracing::debug!(%error, "the UDP receive buffer keeps its default size");
        }
        udp.bind(&address.into())?;
        Ok(Self { tcp, udp: udp.into(), address })
    }
}

/// Whether `address` ends in a port.
pub fn has_port(address: &str) -> bool {
    address.parse::<IpAddr>().is_err() && port_of(address).is_some()
}

/// The port of `HOST:PORT`.
pub fn port_of(address: &str) -> Option<u16> {
    address.rsplit_once(':')?.1.parse().ok()
}

/// Replaces a wildcard host in `claimed` with the address that the peer was `observed` at.
pub fn with_observed_host(claimed: &str, observed: IpAddr) -> String {
    match claimed.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_unspecified() => {
            SocketAddr::new(observed.to_canonical(), address.port()).to_string()
        }
        _ => claimed.to_owned(),
    }
}

/// Replaces a wildcard host in `address` with the host of `known`.
pub fn on_host_of(address: &str, known: &str) -> String {
    match (address.parse::<SocketAddr>(), known.rsplit_once(':')) {
        (Ok(any), Some((host, _))) if any.ip().is_unspecified() => format!("{host}:{}", any.port()),
        _ => address.to_owned(),
    }
}

/// The address at which a program on the same machine reaches the listener on `listen`.
pub fn dialable(listen: &str) -> String {
    with_observed_host(listen, Ipv4Addr::LOCALHOST.into())
}

/// The host of `HOST:PORT`, without brackets.
pub(super) fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

/// A TCP connection to `HOST:PORT`.
pub(super) async fn connect(address: &str) -> Result<TcpStream, LinkError> {
    let attempt = |address| async move { Ok(TcpStream::connect(address).await?) };
    let stream = connect_first(address, attempt).await?;
    tune_socket(&stream)?;
    Ok(stream)
}

/// Sets the socket options of a connection between peers. Nagle's algorithm is off, because peers
/// batch their own messages.
///
/// On Linux it selects BBR, because the default congestion control is very slow over a long link
/// with occasional loss. If BBR is not loaded or not allowed, the default stays.
pub fn tune_socket(stream: &TcpStream) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_congestion(b"bbr");
    stream.set_nodelay(true)
}

/// Returns the first of two attempts to succeed, or else both errors. `second` starts when `first`
/// has failed or has run for `head_start`.
pub async fn with_fallback<T, A, B>(
    first: impl Future<Output = Result<T, A>>,
    head_start: Duration,
    second: impl Future<Output = Result<T, B>>,
) -> Result<T, (A, B)> {
    let mut first = pin!(first);
    let mut second = pin!(second);
    let outcome = match tokio::time::timeout(head_start, &mut first).await {
        Ok(outcome) => outcome,
        Err(_slow) => tokio::select! {
            biased;
            outcome = &mut first => outcome,
            outcome = &mut second => return match outcome {
                Ok(done) => Ok(done),
                Err(b) => first.await.map_err(|a| (a, b)),
            },
        },
    };
    match outcome {
        Ok(done) => Ok(done),
        Err(a) => second.await.map_err(|b| (a, b)),
    }
}

/// Tries the addresses of a host in staggered parallel, and returns the first success. A failed TLS
/// handshake ends all attempts.
pub(super) async fn connect_first<T, F: Future<Output = Result<T, LinkError>>>(
    address: &str,
    attempt: impl Fn(SocketAddr) -> F,
) -> Result<T, LinkError> {
    let resolved = tokio::net::lookup_host(address).await.map_err(LinkError::Resolve)?;
    let mut attempts = FuturesUnordered::new();
    for (index, address) in (0..).zip(resolved) {
        let attempt = attempt(address);
        attempts.push(async move {
            if index > 0 {
                tokio::time::sleep(CONNECTION_ATTEMPT_DELAY * index).await;
            }
            attempt.await.inspect_err(|error| {
                tracing::debug!(peer = %address, %error, "connection attempt failed");
            })
        });
    }
    let mut failure = LinkError::Resolve(io::ErrorKind::NotFound.into());
    while let Some(result) = attempts.next().await {
        match result {
            Ok(connected) => return Ok(connected),
            Err(error @ LinkError::Handshake(_)) => return Err(error),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wildcard_host_is_replaced_by_the_observed_one() {
        let seen = "::ffff:192.0.2.7".parse().unwrap();
        assert_eq!(with_observed_host("[::]:4444", seen), "192.0.2.7:4444");
        assert_eq!(with_observed_host("hub.example:4444", seen), "hub.example:4444");
    }

    #[tokio::test]
    async fn the_fallback_is_used_only_when_the_first_attempt_fails_or_hangs() {
        let never = Duration::from_secs(600);
        let soon = Duration::from_millis(1);
        let ready = std::future::ready::<Result<u8, u8>>;
        let hanging = std::future::pending::<Result<u8, u8>>;
        assert_eq!(with_fallback(ready(Ok(1)), never, ready(Ok(2))).await, Ok(1));
        assert_eq!(with_fallback(ready(Err(1)), never, ready(Ok(2))).await, Ok(2));
        assert_eq!(with_fallback(hanging(), soon, ready(Ok(2))).await, Ok(2));
        assert_eq!(with_fallback(ready(Err(1)), never, ready(Err(2))).await, Err((1, 2)));
    }

    #[test]
    fn a_bare_ipv6_address_has_no_port() {
        assert!(has_port("[::1]:80") && has_port("hub.example:80"));
        assert!(!has_port("::1") && !has_port("[::1]") && !has_port("hub.example"));
    }
}
