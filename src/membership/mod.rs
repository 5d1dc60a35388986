//! Certificates over time: founding and joining a network, admission, renewal and revocation.
//!
//! `enrolment` and `credentials` are the member's side, `register` and `admission` the authority's,
//! and `offline` is an authority without a node. [`MembershipService`] runs all that on a node.

pub mod admission;
mod credentials;
mod enrolment;
mod offline;
mod register;
mod service;
mod setup;
pub mod time;

pub use admission::Invite;
pub use credentials::Installed;
pub use offline::OfflineAuthority;
pub use register::{Certified, RevocationList, Revoked};
pub use service::{MembershipService, OverlayHandle};
pub use setup::Membership;
