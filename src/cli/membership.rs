//! `init`, `join`, `invite`, `revoke` and `members`.

use std::path::Path;
use std::time::Duration;

use axep_certs::Role;

use super::input::read_input;
use super::outcome::Outcome;
use super::output::{Output, counted, note};
use crate::api::Client;
use crate::api::routes::network::{Invitation, Name};
use crate::node::{Certified, Home, Invite, Membership, Revoked, Setting};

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

pub async fn join(
    home: &Path,
    invitation: String,
    settings: &[Setting],
    out: &mut Output,
) -> Outcome {
    let invitation = if invitation == "-" { read_input()? } else { invitation };
    let made = Home::join(home, &invitation, settings).await?;
    out.result(&made, |out| {
        out.line(format!(
            "Joined the network {} as the {} {}.",
            made.network, made.role, made.name
        ))?;
        out.line(next_step(&made))
    })
}

fn next_step(made: &Membership) -> String {
    format!("Start it with `axep --home {} run`.", made.home.display())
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

pub fn revoked_line(Revoked { name, certificates, .. }: &Revoked) -> String {
    format!("Revoked {name} and its {}.", counted(*certificates, "certificate"))
}

pub async fn members(node: &Client, out: &mut Output) -> Outcome {
    member_table(&node.get::<Vec<Certified>>(&["members"], &()).await?, out)
}

pub fn member_table(members: &[Certified], out: &mut Output) -> Outcome {
    let rows = members.iter().map(|member| {
        let certificate = match &member.revoked {
            Some(at) => format!("revoked {at}"),
            None => format!("until {}", member.expires),
        };
        [member.name.clone(), member.role.to_string(), member.joined.clone(), certificate]
    });
    out.result(&members, |out| out.table(["NAME", "ROLE", "JOINED", "CERTIFICATE"], rows))
}
