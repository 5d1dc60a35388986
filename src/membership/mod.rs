//! Certificates over time: founding and joining a network, admission, renewal and revocation.
//!
//! `enrolment`, `credentials` and `replacement` are the member's side. `register`, `invitations` and
//! `admission` are the authority's, and `offline` is an authority without a node.
//! [`MembershipService`] runs all that on a node.

pub mod admission;
mod credentials;
mod enrolment;
mod invitations;
mod offline;
mod register;
mod replacement;
mod service;
mod setup;
pub mod time;

pub use credentials::Installed;
pub use invitations::{Invite, OpenInvitation};
pub use offline::OfflineAuthority;
pub use register::{Certified, RevocationList, Revoked};
pub use service::{MembershipService, OverlayHandle};
pub use setup::Membership;
