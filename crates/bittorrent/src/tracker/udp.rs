//! The tracker over UDP (BEP 15).
//!
//! The source address of a datagram can be spoofed. An address that has not proven that it receives
//! our replies is therefore sent only a connection id, which is no longer than the request.

use std::hash::{Hash, Hasher};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use axep_core::object::InfoHash;
use axep_core::tasks::{Tasks, blocking, cores};
use siphasher::sip::SipHasher24;
use tokio_util::sync::CancellationToken;

use super::announce::{Family, PeerContact, TrackerRefusal};
use super::open::{MAX_SCRAPE, OpenTracker};
use super::table::Seconds;
use super::udp_wire;
use super::udp_wire::{MAX_DATAGRAM, UdpAction, UdpRequest};

/// A connection id is valid in the period in which it was issued and in the next, so for at least
/// BEP 15's two minutes.
pub const ID_PERIOD: Seconds = 120;

/// How soon a stop is noticed, and how long a socket that fails is left alone.
const SOCKET_TIMEOUT: Duration = Duration::from_millis(100);

/// Beyond this many, threads only wait for the one socket.
const MAX_THREADS: usize = 4;

impl OpenTracker {
    /// Answers announces and scrapes on `socket` until `tasks` stop.
    ///
    /// It uses blocking threads, because an event loop's notification costs more than answering a
    /// datagram.
    pub fn serve_udp(&self, socket: UdpSocket, tasks: &Tasks) -> io::Result<()> {
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        socket.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        let responder = Responder::new(self.clone());
        for _ in 0..cores().min(MAX_THREADS) {
            let responder = responder.clone();
            let socket = socket.try_clone()?;
            let stop = tasks.stopping().child_token();
            tasks.spawn_critical_draining("UDP tracker", async move {
                // A runtime that ends waits for its threads.
                let _stop_if_dropped = stop.clone().drop_guard();
                blocking(move || responder.serve(&socket, &stop)).await;
            });
        }
        Ok(())
    }
}

/// Turns requests into replies, in buffers that it keeps. Clones honour each other's ids.
#[derive(Clone)]
pub struct Responder {
    tracker: OpenTracker,
    secret: [u8; 16],
    chosen: Vec<PeerContact>,
    out: Vec<u8>,
}

impl Responder {
    pub fn new(tracker: OpenTracker) -> Self {
        Self { tracker, secret: rand::random(), chosen: Vec::new(), out: Vec::new() }
    }

    fn serve(mut self, socket: &UdpSocket, stop: &CancellationToken) {
        use ErrorKind::{ConnectionReset, Interrupted, TimedOut, WouldBlock};
        let mut datagram = vec![0; MAX_DATAGRAM];
        while !stop.is_cancelled() {
            match socket.recv_from(&mut datagram) {
                Ok((length, from)) => {
                    if let Some(reply) =
                        self.reply(self.tracker.now(), from.ip(), &datagram[..length])
                    {
                        // A client asks again if a reply is lost, here or on the way.
                        let _ = socket.send_to(reply, from);
                    }
                }
                Err(error) if matches!(error.kind(), WouldBlock | TimedOut | Interrupted) => {}
                // Windows reports here that an earlier reply found nobody listening.
                Err(error) if error.kind() == ConnectionReset => {}
                Err(error) => {
                    tracing::debug!("the tracker cannot receive a datagram: {error}");
                    thread::sleep(SOCKET_TIMEOUT);
                }
            }
        }
    }

    /// The reply to a datagram from `ip`, if it is to have one.
    pub fn reply(&mut self, now: Seconds, ip: IpAddr, datagram: &[u8]) -> Option<&[u8]> {
        let UdpRequest { connection, transaction, action } = UdpRequest::parse(datagram)?;
        let period = now / ID_PERIOD;
        let id = |period| connection_id(&self.secret, ip, period);
        let tracker = &self.tracker;
        let out = &mut self.out;
        out.clear();
        match action {
            UdpAction::Connect => udp_wire::put_connected(out, transaction, id(period)),
            _ if connection != id(period) && connection != id(period.wrapping_sub(1)) => {
                return None;
            }
            UdpAction::Announce(announce, wanted) => {
                let family = Some(Family::of(ip));
                let peers = &mut self.chosen;
                match tracker.announce(ip, &announce, wanted, family, peers) {
                    Ok(counts) => {
                        udp_wire::put_announced(
                            out,
                            transaction,
                            tracker.interval(),
                            counts,
                            peers,
                        );
                    }
                    Err(refusal) => udp_wire::put_refusal(out, transaction, refusal),
                }
            }
            UdpAction::Scrape(_) if tracker.bans().has_address(ip) => {
                udp_wire::put_refusal(out, transaction, TrackerRefusal::Banned);
            }
            UdpAction::Scrape(hashes) => {
                let counts = |hash: &[u8; 20]| tracker.scrape(&InfoHash(*hash)).unwrap_or_default();
                udp_wire::put_scraped(out, transaction, hashes.iter().take(MAX_SCRAPE).map(counts));
            }
        }
        Some(out)
    }
}

/// A keyed hash, so that no id has to be stored. The port is left out because clients use one id
/// from several sockets.
fn connection_id(secret: &[u8; 16], ip: IpAddr, period: Seconds) -> u64 {
    let mut hasher = SipHasher24::new_with_key(secret);
    (ip, period).hash(&mut hasher);
    hasher.finish()
}
