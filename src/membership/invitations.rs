//! Making, listing and cancelling invitations, on the authority's node.

use std::time::Duration;

use axep_certs::{Invitation, Role};
use axep_core::object::{format_rfc3339, unix_time};
use axep_store::StoredInvitation;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::service::MembershipService;
use super::time::unix_seconds;
use crate::error::Error;

/// An invitation that has just been made.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Invite {
    /// The line to give to `axep join`. It is a secret until it has been used.
    pub invitation: String,
    /// The name that it grants.
    pub name: String,
    /// The role that it grants.
    pub role: Role,
    /// Where the joining node will look for the authority.
    pub address: String,
    /// When it expires, in RFC 3339.
    pub expires: String,
    /// Whether it has voided an earlier invitation for the name.
    #[serde(default)]
    pub replaced: bool,
}

/// An invitation that can still be used. The authority does not keep its secret.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OpenInvitation {
    /// The name that it grants.
    pub name: String,
    /// The role that it grants.
    pub role: Role,
    /// When it expires, in RFC 3339.
    pub expires: String,
}

impl MembershipService {
    /// Creates a single-use invitation that is valid for `lifetime`, and names `address` as the
    /// authority's. It voids any earlier one for the name.
    pub async fn invite(
        &self,
        name: &str,
        role: Role,
        lifetime: Duration,
        address: String,
    ) -> Result<Invite, Error> {
        axep_certs::check_name(name)?;
        let register = self.register()?;
        let _permit = register.signing_lock.acquire().await;
        register.check_name_is_free(name).await?;

        let invitation = Invitation::new(&self.identity, name, role, &address, lifetime);
        let invitation = invitation.map_err(Error::usage)?;
        let replaced = self.invitations().await?.iter().any(|open| open.name == name);
        let expires = unix_seconds(invitation.expires);
        let invited = StoredInvitation { name: name.to_owned(), role, expires, certificate: None };
        self.store.invite(&invitation.secret_digest(), &invited).await?;
        let invitation = invitation.to_string();
        let expires = format_rfc3339(expires);
        Ok(Invite { invitation, name: invited.name, role, address, expires, replaced })
    }

    /// The invitations that can still be used, by name.
    pub async fn invitations(&self) -> Result<Vec<OpenInvitation>, Error> {
        let register = self.register()?;
        let mut open = Vec::new();
        for StoredInvitation { name, role, expires, .. } in
            self.store.open_invitations(unix_time()).await?
        {
            if register.active_member(&name).await?.is_none() {
                open.push(OpenInvitation { name, role, expires: format_rfc3339(expires) });
            }
        }
        Ok(open)
    }

    /// Voids the invitations for a name, and returns them.
    pub async fn cancel_invitations(&self, name: &str) -> Result<Vec<OpenInvitation>, Error> {
        axep_certs::check_name(name)?;
        let register = self.register()?;
        let _permit = register.signing_lock.acquire().await;
        if register.active_member(name).await?.is_some() {
            let why = format!("{name} has joined already: `axep revoke {name}` removes the member");
            return Err(Error::conflict(why));
        }
        let mut cancelled = self.invitations().await?;
        cancelled.retain(|open| open.name == name);
        if cancelled.is_empty() {
            let why = format!("there is no invitation for {name}: `axep invitations` lists them");
            return Err(Error::not_found(why));
        }
        self.store.cancel_invitations(name).await?;
        Ok(cancelled)
    }
}
