//! `operator` and `open`: who may use this node's web UI and API.

use std::io::IsTerminal;

use super::input::read_input;
use super::outcome::Outcome;
use super::output::{Output, note};
use crate::api::routes::operators::{LinkRequest, NewOperator, OperatorUpdate, SignInLink};
use crate::api::{Access, Account, Client};
use crate::error::Error;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add an operator, and print its token
    #[command(after_help = "Example: axep operator add buyer --access read --password")]
    Add {
        /// The operator's user name
        name: String,
        /// The access level
        #[arg(long)]
        access: Access,
        /// Ask for a password, or read it from standard input
        #[arg(long)]
        password: bool,
    },
    /// Change an operator's access, password or token
    #[command(after_help = "Example: axep operator change buyer --access publish --new-token")]
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Change {
        /// The operator
        name: String,
        /// The new access level
        #[arg(long, group = "change")]
        access: Option<Access>,
        /// Ask for a new password, or read it from standard input. An empty line removes it
        #[arg(long, group = "change")]
        password: bool,
        /// Replace its token, and sign it out everywhere
        #[arg(long, group = "change")]
        new_token: bool,
    },
    /// List the operators
    #[command(after_help = "Example: axep operator list")]
    List,
    /// Remove an operator. Its token and its sessions stop working at once
    #[command(after_help = "Example: axep operator remove buyer")]
    Remove {
        /// The operator
        name: String,
    },
}

/// Reads a password from the terminal or standard input. It is never an argument, which other users
/// of the machine could see.
fn read_password() -> Result<String, Error> {
    if !std::io::stdin().is_terminal() {
        let line = Some(read_input()?).filter(|text| !text.is_empty());
        let line =
            line.ok_or_else(|| Error::usage("standard input is empty: send the password there"))?;
        return Ok(line.trim_end_matches(['\r', '\n']).to_owned());
    }
    let ask = |prompt| rpassword::prompt_password(prompt).map_err(Error::failed);
    let password = ask("Password: ")?;
    if ask("Again: ")? != password {
        return Err(Error::usage("the passwords do not match"));
    }
    Ok(password)
}

pub async fn run(node: &Client, command: Command, out: &mut Output) -> Outcome {
    let (account, done): (Account, _) = match command {
        Command::Add { name, access, password } => {
            let password = password.then(read_password).transpose()?;
            (node.post(&["operators"], &NewOperator { name, access, password }).await?, "Added")
        }
        Command::Change { name, access, password, new_token } => {
            let password = password.then(read_password).transpose()?;
            let change = OperatorUpdate { access, password, new_token };
            (node.post(&["operators", &name], &change).await?, "Changed")
        }
        Command::Remove { name } => (node.delete(&["operators", &name], &()).await?, "Removed"),
        Command::List => {
            let all: Vec<Account> = node.get(&["operators"], &()).await?;
            let rows = all.iter().map(|it| {
                let password = if it.has_password { "yes" } else { "no" };
                [it.name.clone(), it.access.to_string(), password.to_owned(), it.added.clone()]
            });
            return out
                .result(&all, |out| out.table(["NAME", "ACCESS", "PASSWORD", "ADDED"], rows));
        }
    };
    let Account { name, access, token, .. } = &account;
    out.result(&account, |out| {
        let done = format!("{done} the operator {name}, with {access} access.");
        let Some(token) = token else { return out.line(done) };
        note(format!("{done} The token is shown only once:"));
        out.line(token)
    })
}

pub async fn open(node: &Client, operator: Option<String>, out: &mut Output) -> Outcome {
    let link: SignInLink = node.post(&["links"], &LinkRequest { operator }).await?;
    out.result(&link, |out| {
        let minutes = link.expires_in_s / 60;
        note(format!(
            "This link signs in {}. It works once, within {minutes} minutes:",
            link.operator
        ));
        out.line(&link.url)
    })
}
