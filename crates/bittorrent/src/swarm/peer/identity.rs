//! The other end of a stream.

use std::fmt;
use std::net::SocketAddr;

/// Who a peer is, as far as the caller has established it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Who {
    /// A member, by its certified name.
    TestClient(String),
    /// Anyone else, by the address at the far end of the stream.
    Outsider(SocketAddr),
}

impl Who {
    /// What places are shared out by: a member, or all that one outsider commonly has.
    pub(crate) fn source(&self) -> Self {
        match self {
            Self::Outsider(at) => Self::Outsider((axep_webcache::source(at.ip()), 0).into()),
            member => member.clone(),
        }
    }

    /// The same, with an IPv4 address that came as `::ffff:a.b.c.d` in its own form.
    pub(crate) fn canonical(self) -> Self {
        match self {
            Self::Outsider(mut address) => {
                address.set_ip(address.ip().to_canonical());
                Self::Outsider(address)
            }
            member => member,
        }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TestClient(name) => name.fmt(f),
            Self::Outsider(address) => address.fmt(f),
        }
    }
}

/// Someone that data comes from or goes to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remote {
    Peer(Who),
    /// A web seed, by the name under which it was added.
    Source(String),
}

impl Remote {
    /// What a ban attaches to. An outsider can have another port for the asking.
    pub fn ban_key(&self) -> Self {
        match self {
            Self::Peer(Who::Outsider(address)) => {
                Self::Peer(Who::Outsider((address.ip().to_canonical(), 0).into()))
            }
            other => other.clone(),
        }
    }

    /// The address, if this is an outsider.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Peer(Who::Outsider(address)) => Some(*address),
            _ => None,
        }
    }
}

impl From<&Who> for Remote {
    fn from(who: &Who) -> Self {
        Self::Peer(who.clone().canonical())
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Peer(who) => who.fmt(f),
            Self::Source(name) => name.fmt(f),
        }
    }
}
