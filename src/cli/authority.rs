//! `init`, `invite`, `revoke` and `members`: the commands of a node that is the network's authority.

use std::path::Path;
use std::time::Duration;

use axep_certs::Role;

use super::membership::{member_table, next_step, revoked_line};
use super::outcome::Outcome;
use super::output::{Output, note};
use crate::api::Client;
use crate::api::routes::network::{Invitation, Name};
use crate::home::{Home, Setting};
use crate::membership::{Certified, Invite, Revoked};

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
        if invite.address.parse().is_ok_and(|at: std::net::SocketAddr| at.ip().is_loopback()) {
            note(format!(
                "It points to {}, so it works on this machine only. Set `advertise` to invite other machines.",
                invite.address
            ));
        }
    }
    Ok(done)
}

pub async fn revoke(node: &Client, name: String, out: &mut Output) -> Outcome {
    let revoked: Revoked = node.post(&["revocations"], &Name { name }).await?;
    out.result(&revoked, |out| out.line(revoked_line(&revoked)))
}

pub async fn members(node: &Client, out: &mut Output) -> Outcome {
    member_table(&node.get::<Vec<Certified>>(&["members"], &()).await?, out)
}
