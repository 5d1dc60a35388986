//! `join`, and the output that the online and the offline authority's commands share.

use std::path::Path;

use super::input::read_input;
use super::outcome::Outcome;
use super::output::{Output, counted};
use crate::home::{Home, Setting};
use crate::membership::{Certified, Membership, Revoked};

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

pub fn next_step(made: &Membership) -> String {
    format!("Start it with `axep --home {} run`.", made.home.display())
}

pub fn revoked_line(Revoked { name, certificates, by_name, .. }: &Revoked) -> String {
    if *by_name {
        return format!("Revoked {name} and every certificate that has been issued for that name.");
    }
    format!("Revoked {name} and its {}.", counted(*certificates, "certificate"))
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
