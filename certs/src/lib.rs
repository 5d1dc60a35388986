//! Membership of an axep network: the authority, invitations, revocation and TLS configuration.
//!
//! One [`Authority`] certifies every member directly. A certificate holds an Ed25519 key and names
//! the member (CN), its [`Role`] (OU) and the network (O). A member's [`Identity`] signs its records
//! and configures mutual TLS 1.3, and its [`Trust`] checks what other members signed, also against the
//! authority's [`Revocations`].
//!
//! ```
//! use std::time::Duration;
//!
//! use axep_certs::{Authority, Identity, Key, Role};
//!
//! let authority = Authority::create("films")?;
//! let key = Key::generate()?;
//! let year = Duration::from_secs(365 * 24 * 60 * 60);
//! let certificate = authority.issue(&key.request()?, "studio-b", Role::Leaf, year)?;
//! let identity = Identity::new(key, certificate, authority.certificate().clone())?;
//!
//! let signature = identity.sign(b"a record");
//! let signer = identity.trust().verify_signer(identity.certificate())?;
//! assert_eq!(signer.member().name, "studio-b");
//! assert!(signer.verify(b"a record", &signature));
//! # Ok::<(), axep_certs::Error>(())
//! ```

mod authority;
mod certificate;
mod dates;
mod error;
mod files;
mod identity;
mod invitation;
mod key;
mod member;
mod name;
mod revocations;
mod serial;
mod tls;
mod trust;

pub use authority::{Authority, same_key};
pub use certificate::Certificate;
pub use dates::DateMismatch;
pub use error::Error;
pub use files::write_atomically;
pub use identity::Identity;
pub use invitation::Invitation;
pub use key::{Key, request_from_pem, request_to_pem};
pub use member::{Member, Role};
pub use name::{NameError, check_name};
pub use revocations::{MAX_LIST_BYTES, Revocations};
pub use tls::JOIN_ALPN;
pub use trust::{Changes, REVOCATIONS_FILE, Signer, Trust};
