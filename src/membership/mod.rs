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

/// Checks signatures without a node, against the certificate of a network's authority in PEM.
pub fn offline_verifier(
    authority: &str,
) -> Result<axep_core::object::Verifier, crate::error::Error> {
    let certificate = axep_certs::Certificate::from_pem(authority);
    let trust =
        certificate.and_then(|it| axep_certs::Trust::of_authority(&it)).map_err(|error| {
            crate::error::Error::usage(format!(
                "the authority's certificate cannot be used: {error}"
            ))
        })?;
    Ok(axep_core::object::Verifier::new(trust))
}
