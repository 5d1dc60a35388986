//! `ca`: the commands of an offline certificate authority, and those of its members.

use std::path::{Path, PathBuf};

use axep_certs::{Role, write_atomically};
use axep_store::FileError;
use clap::Subcommand;
use serde_json::json;

use super::input::read_input;
use super::membership::{member_table, revoked_line};
use super::outcome::{Failure, Outcome};
use super::output::{Output, counted, note};
use crate::api::Client;
use crate::api::routes::network::Pem;
use crate::error::Error;
use crate::home::{Home, Setting, read_text};
use crate::membership::{Installed, OfflineAuthority};

#[derive(Subcommand)]
pub enum Command {
    /// Create a network whose authority is this folder, without a node
    #[command(after_help = "Example: axep --home /media/vault/films ca init films")]
    Init {
        /// The network's name
        network: String,
    },
    #[command(flatten)]
    OnAuthority(AuthorityCommand),
    /// On a member's machine: write a request for `ca sign`. The key stays in the home
    #[command(after_help = "Example: axep ca request -o studio.csr")]
    Request {
        /// Create a new key, for example after a revocation, instead of renewing the current one
        #[arg(long)]
        new_key: bool,
        /// The file to write [default: standard output]
        #[arg(short, long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// On a member's machine: install a certificate from `ca sign`, or a revocation list
    #[command(
        after_help = "Example: axep ca install studio.pem -c webcaches=https://hub.example:4444/gwc"
    )]
    Install {
        /// The file, or - for standard input
        file: PathBuf,
    },
}

/// The commands that need the authority's key.
#[derive(Subcommand)]
pub enum AuthorityCommand {
    /// Sign a request: admit a new member, or renew one
    #[command(
        after_help = "Example: axep ca sign studio.csr --name studio --role leaf -o studio.pem"
    )]
    Sign {
        /// The file from `ca request`, or - for standard input
        request: PathBuf,
        /// A new member's name
        #[arg(long)]
        name: Option<String>,
        /// hub, leaf or consumer
        #[arg(long)]
        role: Option<Role>,
        /// The file to write [default: standard output]
        #[arg(short, long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Revoke a member, and issue a new revocation list
    #[command(after_help = "Example: axep ca revoke studio")]
    Revoke {
        /// The member
        name: String,
        /// Revoke the name even if the authority, restored from a backup, does not know the member
        #[arg(long)]
        by_name: bool,
    },
    /// Sign the takedown of one object, for `axep takedown --signed` on any node
    #[command(
        after_help = "Example: axep ca takedown 0b0e7f5a-3c1d-4e8f-9a2b-6d7c8e9f0a1b --from studio -o takedown.txt"
    )]
    Takedown {
        /// The whole AXOID
        axoid: axep_core::object::Axoid,
        /// The object's publisher
        #[arg(long, value_name = "PUBLISHER")]
        from: String,
        /// Why, for every member to read
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
        /// The file to write [default: standard output]
        #[arg(short, long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Reissue the revocation list with new dates
    #[command(after_help = "Example: axep ca refresh")]
    Refresh,
    /// List the members that the authority has certified
    #[command(after_help = "Example: axep ca list")]
    List,
}

pub async fn run(home: &Path, command: Command, settings: &[Setting], out: &mut Output) -> Outcome {
    match command {
        Command::Init { network } => {
            let made = OfflineAuthority::init(home, &network, settings)?;
            out.result(&made, |out| {
                out.line(format!(
                    "Created the network {network}, with its authority in {}.",
                    made.home.display()
                ))?;
                out.line(format!("Its fingerprint is {}.", made.authority))?;
                out.line("Next, run `axep ca request` on the first hub's machine.")
            })
        }
        Command::OnAuthority(command) => {
            let authority = OfflineAuthority::open(home, settings).await?;
            let outcome = on_authority(&authority, command, out).await;
            authority.close().await;
            outcome
        }
        Command::Request { new_key, out: file } => {
            let pem = Home::request(home, new_key)?;
            write_pem(&pem, file.as_deref(), out)?;
            out.result(&json!({ "pem": pem }), |_| {
                note("Take the request to the authority and run `axep ca sign` there.");
                Ok(())
            })
        }
        Command::Install { file } => install(home, read(&file)?, settings, out).await,
    }
}

async fn on_authority(
    authority: &OfflineAuthority,
    command: AuthorityCommand,
    out: &mut Output,
) -> Outcome {
    let next_step = format!(
        "Take {} to any linked node and run `axep ca install` there.",
        authority.list_path.display()
    );
    match command {
        AuthorityCommand::Takedown { axoid, from, reason, out: file } => {
            let key = axep_core::object::ObjectKey { member: from, axoid };
            let text = authority.take_down(key, reason.unwrap_or_default())?;
            write_pem(&text, file.as_deref(), out)?;
            out.result(&json!({ "signed": text }), |_| {
                note("Take it to any linked node and run `axep takedown --signed FILE` there.");
                Ok(())
            })
        }
        AuthorityCommand::Sign { request, name, role, out: file } => {
            let signed = authority.sign(&read(&request)?, name.as_deref(), role).await?;
            write_pem(&signed.pem, file.as_deref(), out)?;
            out.result(&signed, |_| {
                let done = if signed.renewed { "Renewed" } else { "Admitted" };
let role = signed.role;
let name = &signed.name;
let expires = &signed.expires;
                note(format!("{done} the {role} {name} until {expires}. Run `axep ca install` with the certificate on its machine."));
                Ok(())
            })
        }
        AuthorityCommand::Revoke { name, by_name } => {
            let revoked = authority.revoke(&name, by_name).await?;
            out.result(&revoked, |out| {
                out.line(revoked_line(&revoked))?;
                out.line(next_step)
            })
        }
        AuthorityCommand::Refresh => {
            let list = authority.refresh().await?;
            out.result(&list, |out| {
                out.line(format!(
                    "Issued a revocation list that is valid until {}.",
                    list.expires
                ))?;
                out.line(next_step)
            })
        }
        AuthorityCommand::List => member_table(&authority.members().await?, out),
    }
}

async fn install(home: &Path, pem: String, settings: &[Setting], out: &mut Output) -> Outcome {
    let installed: Installed = match Client::connect(home) {
        Ok(node) => node.post(&["credentials"], &Pem { pem }).await?,
        Err(_not_running) => Home::install(home, &pem, settings)?,
    };
    out.result(&installed, |out| {
        let Installed { name, role, network, authority, certificate_expires, .. } = &installed;
        out.line(format!("{name} is a {role} of {network} until {certificate_expires}."))?;
        out.line(format!("The authority's fingerprint is {authority}."))?;
        installed.revocations.iter().try_for_each(|list| {
            let named = counted(list.certificates, "certificate");
            out.line(format!("The revocation list of {} names {named}.", list.issued))
        })
    })
}

fn read(file: &Path) -> Result<String, Error> {
    let text = if file == Path::new("-") { read_input()? } else { read_text(file)? };
    // Mail and chat programs indent what is pasted into them, or pad its lines.
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

/// Writes PEM text to a file. Without a file it prints the text, unless the JSON result has it.
fn write_pem(pem: &str, file: Option<&Path>, out: &mut Output) -> Result<(), Failure> {
    match file {
        Some(file) => {
            Ok(write_atomically(file, pem.as_bytes(), false)
                .map_err(FileError::on("write", file))?)
        }
        None if out.json => Ok(()),
        None => out.raw(pem),
    }
}
