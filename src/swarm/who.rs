//! The other end of a stream.

use std::fmt;
use std::net::SocketAddr;

/// Who a peer is, as far as the caller has established it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Who {
    /// A member, by its certified name.
    Member(String),
    /// Anyone else, by the address at the far end of the stream.
    Outsider(SocketAddr),
}

impl Who {
    /// The same, with an IPv4 address that came as `::ffff:a.b.c.d` in its own form.
    pub(super) fn canonical(self) -> Self {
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
            Self::Member(name) => name.fmt(f),
            Self::Outsider(address) => address.fmt(f),
        }
    }
}
