//! `init`, `invite`, `invitations`, `revoke` and `members`: the commands of the authority's node.

use std::path::Path;
use std::time::Duration;

use axep_certs::Role;
use clap::Subcommand;

use super::membership::{member_table, next_step, revoked_line};
use super::outcome::Outcome;
use super::output::{Output, note};
use crate::api::Client;
use crate::api::routes::network::{Invitation, Revocation};
use crate::home::{Home, Setting};
use crate::membership::{Certified, Invite, OpenInvitation, Revoked};

#[derive(Subcommand)]
pub enum InvitationsCommand {
    /// Void the invitation for a name
    #[command(after_help = "Example: axep invitations cancel studio-b")]
    Cancel {
        /// The name that it grants
        name: String,
    },
}

pub fn init(
    home: &Path,
    name: &str,
    network: Option<String>,
    host: Option<String>,
    mut settings: Vec<Setting>,
    out: &mut Output,
) -> Outcome {
    settings.extend(host.map(|host| Setting::new("advertise", host)).transpose()?);
    let made = Home::init(home, name, network.as_deref().unwrap_or(name), &settings)?;
    out.result(&made, |out| {
        out.line(format!(
            "Created the network {}, with {} as its authority and first hub.",
            made.network, made.name
        ))?;
        out.line(next_step(&made))
    })
}

pub async fn invite(
    node: &Client,
    name: String,
    role: Role,
    expires: Duration,
    out: &mut Output,
) -> Outcome {
    let request = Invitation { name, role, expires_in_s: Some(expires.as_secs().max(1)) };
    let invite: Invite = node.post(&["invitations"], &request).await?;
    let done = out.result(&invite, |out| out.line(&invite.invitation))?;
    if !out.json {
        note(format!(
            "Give this line to {} for `axep join`. It works once, until {}.",
            invite.name, invite.expires
        ));
        if invite.replaced {
            note(format!("The earlier invitation for {} no longer works.", invite.name));
        }
        if invite.address.parse().is_ok_and(|at: std::net::SocketAddr| at.ip().is_loopback()) {
            note(format!(
                "It points to {}, so it works on this machine only. Set `advertise` to invite other machines.",
                invite.address
            ));
        }
    }
    Ok(done)
}

pub async fn invitations(
    node: &Client,
    command: Option<InvitationsCommand>,
    out: &mut Output,
) -> Outcome {
    if let Some(InvitationsCommand::Cancel { name }) = command {
        let cancelled: Vec<OpenInvitation> = node.delete(&["invitations", &name], &()).await?;
        return out
            .result(&cancelled, |out| out.line(format!("Cancelled the invitation for {name}.")));
    }
    let open: Vec<OpenInvitation> = node.get(&["invitations"], &()).await?;
    let rows = open.iter().map(|it| [it.name.clone(), it.role.to_string(), it.expires.clone()]);
    out.result(&open, |out| {
        if open.is_empty() {
            return out.line("No invitation is open.");
        }
        out.table(["NAME", "ROLE", "EXPIRES"], rows)
    })
}

pub async fn revoke(node: &Client, name: String, by_name: bool, out: &mut Output) -> Outcome {
    let revoked: Revoked = node.post(&["revocations"], &Revocation { name, by_name }).await?;
    out.result(&revoked, |out| out.line(revoked_line(&revoked)))
}

pub async fn members(node: &Client, out: &mut Output) -> Outcome {
    member_table(&node.get::<Vec<Certified>>(&["members"], &()).await?, out)
}
