//! A bare stream of zeros over TCP or QUIC, to choose between the two.
//!
//! Each end is this program in another process, since they stand on different hosts.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axep_certs::Identity;
use quinn::congestion::BbrConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use tokio::io::{self, AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::{TcpListener, TcpStream};

/// The first argument that leads here.
pub const COMMAND: &str = "--bare-stream";

const ALPN: &[&[u8]] = &[b"bare"];

/// More than the link holds, so that only congestion control limits.
pub const WINDOW: u32 = 32 << 20;

/// The arguments are `send` or `receive`, `tcp`, `quic-cubic` or `quic-bbr`, the sender's address,
/// the bytes, and a member's home. The sender says `ready`, and the receiver `done SECONDS`.
#[tokio::main]
pub async fn run(args: &[String]) {
    let [role, transport, address, bytes, home] = args else { panic!("{args:?} are not five") };
    let (address, bytes): (SocketAddr, u64) = (address.parse().unwrap(), bytes.parse().unwrap());
    let mut zeros = io::repeat(0).take(bytes);
    let mut sink = io::sink();
    let identity = Identity::load(home).unwrap();
    let start = Instant::now();
    let received = match (&**role, &**transport) {
        ("send", "tcp") => {
            let listener = TcpListener::bind(address).await.unwrap();
            println!("ready");
            io::copy(&mut zeros, &mut listener.accept().await.unwrap().0).await.unwrap();
            return;
        }
        ("send", _) => {
            let tls = QuicServerConfig::try_from(identity.server_config(ALPN).unwrap()).unwrap();
            let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
            config.transport_config(quic(transport));
            let endpoint = quinn::Endpoint::server(config, address).unwrap();
            println!("ready");
            let connection = endpoint.accept().await.unwrap().await.unwrap();
            let mut stream = connection.open_uni().await.unwrap();
            io::copy(&mut zeros, &mut stream).await.unwrap();
            stream.shutdown().await.unwrap();
            connection.closed().await;
            return;
        }
        (_, "tcp") => io::copy(&mut TcpStream::connect(address).await.unwrap(), &mut sink).await,
        _ => {
            let tls = QuicClientConfig::try_from(identity.client_config(ALPN).unwrap()).unwrap();
            let mut config = quinn::ClientConfig::new(Arc::new(tls));
            config.transport_config(quic(transport));
            let endpoint = quinn::Endpoint::client(([0, 0, 0, 0], 0).into()).unwrap();
            let connection = endpoint.connect_with(config, address, "axep").unwrap().await.unwrap();
            io::copy(&mut connection.accept_uni().await.unwrap(), &mut sink).await
        }
    };
    assert_eq!(received.unwrap(), bytes);
    println!("done {}", start.elapsed().as_secs_f64());
}

fn quic(transport: &str) -> Arc<quinn::TransportConfig> {
    let mut config = quinn::TransportConfig::default();
    config.stream_receive_window(WINDOW.into()).send_window(WINDOW.into());
    if transport == "quic-bbr" {
        config.congestion_controller_factory(Arc::new(BbrConfig::default()));
    }
    Arc::new(config)
}
