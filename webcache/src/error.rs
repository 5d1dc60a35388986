//! The error type for running and querying a WebCache.

/// An error. Each message is complete: it includes its cause and says what to do next.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No TLS configuration could be made from the member's identity.
    #[error(transparent)]
    Identity(#[from] axep_certs::Error),
    /// The HTTP client could not be set up.
    #[error("cannot set up an HTTPS client: {0}; try again, and report it if it persists")]
    Setup(String),
    /// The text is not `HOST:PORT`.
    #[error("{0:?} is not HOST:PORT; write it like hub.example:4444 or [2001:db8::1]:4444")]
    Address(String),
    /// The text is not the URL of a WebCache.
    #[error("{0:?} is not the URL of a WebCache; write it like https://hub.example:4444/gwc")]
    Url(String),
    /// No reply came: the WebCache is down or slow, or one side refused the other's certificate.
    #[error(
        "cannot reach the WebCache at {url}: {cause}; check that it is running and belongs to \
         this network"
    )]
    Unreachable {
        /// The WebCache.
        url: String,
        /// What happened instead of a reply.
        cause: String,
    },
    /// The WebCache ended the handshake because this member is on its revocation list.
    #[error("the WebCache at {0} says that this node's certificate has been revoked")]
    Revoked(String),
    /// The WebCache refused to list this hub.
    #[error("the WebCache at {url} refused: {reason}")]
    Refused {
        /// The WebCache.
        url: String,
        /// The reason that it gave, sanitized for printing.
        reason: String,
    },
    /// A member replied, but not as a WebCache does.
    #[error("{url} sent {reply}; check that this is the URL of a WebCache, which ends in /gwc")]
    Unexpected {
        /// The URL that was requested.
        url: String,
        /// What was wrong with the reply.
        reply: String,
    },
}
