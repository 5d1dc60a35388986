//! The identities of peers and web seeds.

use std::fmt;
use std::net::SocketAddr;

use axep_net::http::redacted_origin;
use tracing::field::DisplayValue;

/// A peer's identity, as the application has established it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PeerIdentity {
    /// A peer that the application has authenticated, by its name.
    Authenticated(String),
    /// An anonymous peer, by its socket address.
    Anonymous(SocketAddr),
}

impl PeerIdentity {
    /// The key for connection limits: an authenticated name, an IPv4 address or an IPv6 /64.
    pub(crate) fn source(&self) -> Self {
        match self {
            Self::Anonymous(at) => Self::Anonymous((axep_webcache::source(at.ip()), 0).into()),
            authenticated => authenticated.clone(),
        }
    }

    /// The same identity, with an IPv4-mapped IPv6 address converted to IPv4.
    pub(crate) fn canonical(self) -> Self {
        match self {
            Self::Anonymous(mut address) => {
                address.set_ip(address.ip().to_canonical());
                Self::Anonymous(address)
            }
            authenticated => authenticated,
        }
    }
}

impl fmt::Display for PeerIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Authenticated(name) => name.fmt(f),
            Self::Anonymous(address) => address.fmt(f),
        }
    }
}

/// A peer or a web seed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RemoteIdentity {
    Peer(PeerIdentity),
    /// A web seed, by the name under which it was added.
    WebSeed(String),
}

impl RemoteIdentity {
    /// The key for bans. It leaves out the port, which an anonymous peer can change at will.
    pub fn ban_key(&self) -> Self {
        match self {
            Self::Peer(PeerIdentity::Anonymous(address)) => {
                Self::Peer(PeerIdentity::Anonymous((address.ip().to_canonical(), 0).into()))
            }
            other => other.clone(),
        }
    }

    /// The address, if this is an anonymous peer.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Peer(PeerIdentity::Anonymous(address)) => Some(*address),
            _ => None,
        }
    }

    /// The value of the log field `peer`: the address of an anonymous peer.
    pub fn log_address(&self) -> Option<DisplayValue<SocketAddr>> {
        self.address().map(tracing::field::display)
    }

    /// The value of the log field `member`: the name of an authenticated peer.
    pub fn log_name(&self) -> Option<DisplayValue<&str>> {
        match self {
            Self::Peer(PeerIdentity::Authenticated(name)) => {
                Some(tracing::field::display(name.as_str()))
            }
            _ => None,
        }
    }

    /// The value of the log field `web_seed`: only the server, since the URL may hold a secret.
    pub fn log_site(&self) -> Option<DisplayValue<String>> {
        match self {
            Self::WebSeed(url) => Some(tracing::field::display(redacted_origin(url))),
            Self::Peer(_) => None,
        }
    }
}

impl From<&PeerIdentity> for RemoteIdentity {
    fn from(who: &PeerIdentity) -> Self {
        Self::Peer(who.clone().canonical())
    }
}

impl fmt::Display for RemoteIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Peer(who) => who.fmt(f),
            Self::WebSeed(name) => name.fmt(f),
        }
    }
}
