//! The error type for keys, certificates and invitations.

use std::io;
use std::path::PathBuf;

use crate::NameError;

/// An error. Each message is complete: it includes its cause and says what to do next.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A member's or network's name is not allowed.
    #[error(transparent)]
    Name(#[from] NameError),
    /// The text names no role.
    #[error("{0:?} is not a role; use hub, leaf or consumer")]
    Role(String),
    /// The text is not `HOST:PORT`.
    #[error("{0:?} is not an address that others can connect to; write it as HOST:PORT")]
    Address(String),
    /// A certificate or invitation would expire after the latest date that can be expressed.
    #[error("that lifetime ends after the year 9999; choose a shorter one")]
    Lifetime,
    /// A file could not be read.
    #[error(
        "cannot read {path}: {cause}; check that its folder is a home made by `axep init` or \
         `axep join`"
    )]
    Read {
        /// The file.
        path: PathBuf,
        /// The underlying error.
        cause: io::Error,
    },
    /// A file or folder could not be written.
    #[error("cannot write {path}: {cause}; check the folder's permissions and free space")]
    Write {
        /// The file or folder.
        path: PathBuf,
        /// The underlying error.
        cause: io::Error,
    },
    /// A file was read, but its contents are unusable.
    #[error("cannot use {path}: {cause}")]
    Content {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: Box<Error>,
    },
    /// Saving would destroy the key of another authority.
    #[error("{0} already holds the key of another authority; choose another folder")]
    Occupied(PathBuf),
    /// The text is not a private key of the kind used here.
    #[error("this is not an Ed25519 private key in PEM form; restore the key from a backup")]
    BadKey,
    /// The bytes are not a certificate of the kind used here.
    #[error("this is not an Ed25519 X.509 certificate; use the one that the authority issued")]
    BadCertificate,
    /// The bytes are not a certificate request, or its signature is wrong.
    #[error("the certificate request is not signed by its own Ed25519 key; make a new request")]
    BadRequest,
    /// A certificate was given as an authority's but is not one.
    #[error("this is not an authority's certificate; use the authority.pem of the network")]
    NotAuthority,
    /// A certificate is missing, or does not describe a member.
    #[error("there is no certificate with a member's name and role; join with an invitation")]
    NotMember,
    /// A certificate was not signed by the authority.
    #[error("the certificate is not from this network's authority; join with an invitation")]
    OtherAuthority,
    /// A certificate is for another key than the one given with it.
    #[error("the certificate is for another key; restore the two from the same backup")]
    OtherKey,
    /// The text holds no certificate request.
    #[error("this is not a certificate request in PEM form; make one with `axep ca request`")]
    NotRequest,
    /// The certificate of this member is on the revocation list.
    #[error("this certificate of {0} has been revoked; it needs a new key and a new admission")]
    Revoked(String),
    /// A certificate cannot replace the one in use, for this reason.
    #[error("the certificate cannot replace the one in use, since it {0}; ask for another")]
    NoSuccessor(&'static str),
    /// The bytes are not a revocation list.
    #[error("this is not an X.509 revocation list; copy revocations.pem from another member")]
    BadList,
    /// A revocation list is over [`MAX_LIST_BYTES`](crate::MAX_LIST_BYTES).
    #[error("a revocation list cannot be longer than 1 MiB; create a new network")]
    LongList,
    /// A revocation list was not signed by the authority.
    #[error("the revocation list is not signed by this network's authority; use one that is")]
    ForeignList,
    /// A revocation list is not newer than the current one.
    #[error("the revocation list {offered} is not newer than the current list {held}; keep that")]
    OlderList {
        /// The number of the offered list.
        offered: u64,
        /// The number of the current list.
        held: u64,
    },
    /// A newer revocation list would readmit a revoked member.
    #[error(
        "the revocation list leaves out certificates that are revoked already; give the authority \
         this node's revocations.pem, and have it issue another"
    )]
    ShorterList,
    /// The text does not begin as an invitation does.
    #[error("this is not an invitation; paste the line starting `axep1-` that `axep invite` gave")]
    NotInvitation,
    /// An invitation was altered or truncated.
    #[error("the invitation is damaged or cut short; copy the whole line again")]
    DamagedInvitation,
    /// The cryptographic library failed for a reason that no input explains.
    #[error("the cryptographic library failed: {0}; try again, and report it if it persists")]
    Crypto(String),
}

impl Error {
    /// Keeps the libraries' error types out of the public interface.
    pub(crate) fn crypto(cause: impl std::fmt::Display) -> Self {
        Self::Crypto(cause.to_string())
    }

    pub(crate) fn in_file(self, path: impl Into<PathBuf>) -> Self {
        Self::Content { path: path.into(), cause: Box::new(self) }
    }
}
