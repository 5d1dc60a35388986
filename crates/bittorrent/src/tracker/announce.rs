//! What a peer and a tracker tell each other, whichever protocol carries it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use axep_core::object::InfoHash;

/// Why a peer announces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AnnounceEvent {
    /// The interval has passed.
    #[default]
    None,
    /// It joins the swarm.
    Started,
    /// It has just finished downloading.
    Completed,
    /// It leaves the swarm.
    Stopped,
}

/// What a peer says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announce {
    /// The swarm.
    pub info_hash: InfoHash,
    /// The id that it uses in handshakes.
    pub peer_id: [u8; 20],
    /// A number that only trackers see, by which some know a peer whose address has changed.
    pub key: u32,
    /// Where it listens, or 0 if it does not.
    pub port: u16,
    /// Bytes sent since it started.
    pub uploaded: u64,
    /// Bytes received since it started.
    pub downloaded: u64,
    /// Bytes that it lacks. A seed says 0.
    pub left: u64,
    /// Why it announces.
    pub event: AnnounceEvent,
}

/// A tracker's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AnnounceResponse {
    /// When to announce again.
    pub interval: Duration,
    /// Others in the swarm.
    pub peers: Vec<SocketAddr>,
}

/// The size of a swarm, and how often its content was downloaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SwarmCounts {
    pub seeds: u32,
    pub leeches: u32,
    pub downloads: u64,
}

/// A peer as it appears in announce responses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerContact {
    pub ip: IpAddr,
    pub port: u16,
    pub id: [u8; 20],
}

impl PeerContact {
    /// Appends the compact form of BEP 23 or BEP 7: the address, then the port.
    pub fn put_compact(&self, out: &mut Vec<u8>) {
        match self.ip {
            IpAddr::V4(ip) => out.extend_from_slice(&ip.octets()),
            IpAddr::V6(ip) => out.extend_from_slice(&ip.octets()),
        }
        out.extend_from_slice(&self.port.to_be_bytes());
    }
}

/// A version of IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(ip: IpAddr) -> Self {
        if ip.to_canonical().is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The bytes of one peer in compact form.
    pub fn compact_size(self) -> usize {
        match self {
            Self::V4 => 6,
            Self::V6 => 18,
        }
    }

    /// The peers of a compact list. Bytes that are left over are ignored.
    pub fn read_compact(self, list: &[u8]) -> impl Iterator<Item = SocketAddr> {
        list.chunks_exact(self.compact_size()).filter_map(move |peer| {
            let (ip, port) = peer.split_last_chunk()?;
            let ip = match self {
                Self::V4 => IpAddr::from(<[u8; 4]>::try_from(ip).ok()?),
                Self::V6 => IpAddr::from(<[u8; 16]>::try_from(ip).ok()?),
            };
            Some(SocketAddr::new(ip, u16::from_be_bytes(*port)))
        })
    }
}

/// Why a tracker refuses a request. The message is sent to the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TrackerRefusal {
    /// Unknown, unlisted and banned torrents share one message, so that it reveals nothing about
    /// them.
    #[error("this tracker does not track that torrent")]
    NotTracked,
    #[error("this tracker has banned your address")]
    Banned,
    #[error("this tracker has no room for another swarm: try again later")]
    Full,
    #[error("the request has no valid {0}")]
    Malformed(&'static str),
}
