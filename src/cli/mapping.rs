//! `load`, `unload` and `mapping`.

use std::path::PathBuf;

use axep_catalog::mapping::Table;

use super::Outcome;
use super::args::Object;
use super::output::{Output, note, several};
use crate::api::Client;
use crate::api::routes::library;
use crate::api::routes::library::NewMapping;
use crate::node::{Error, Hit, Mapping, read_text};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a table, or replace the one for the same publisher
    #[command(after_help = "Example: axep mapping add studio.toml --publisher studio")]
    Add {
        /// The table, in TOML or AXMEDIS XML
        file: PathBuf,
        #[command(flatten)]
        whose: Whose,
    },
    /// List the tables
    #[command(after_help = "Example: axep mapping list")]
    List,
    /// Remove a table. What it has mapped stays so until it is loaded again
    #[command(after_help = "Example: axep mapping remove --publisher studio")]
    Remove(Whose),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Whose {
    /// The member whose objects go through the table
    #[arg(long, value_name = "NAME")]
    publisher: Option<String>,
    /// The table for every publisher without one of its own
    #[arg(long)]
    default: bool,
}

pub async fn run(node: &Client, command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add { file, whose: Whose { publisher, .. } } => {
            let table = read_text(&file)?;
            // Read here as well, so that a mistake is named with its file.
            Table::parse(&table)
                .map_err(|error| Error::usage(format!("{}, {error}", file.display())))?;
            changed(node.post(&["mappings"], &NewMapping { publisher, table }).await?, "Added", out)
        }
        Command::Remove(Whose { publisher, .. }) => {
            changed(node.delete(&["mappings"], &[("publisher", publisher)]).await?, "Removed", out)
        }
        Command::List => list(node.get(&["mappings"], &()).await?, out),
    }
}

fn changed(mapping: Mapping, how: &str, out: &mut Output) -> Outcome {
    out.result(&mapping, |out| {
        match &mapping.publisher {
            Some(publisher) => out.line(format!("{how} the table for {publisher}."))?,
            None => out.line(format!("{how} the default table."))?,
        }
        match mapping.outdated {
            0 => Ok(()),
            outdated => out.line(format!(
                "This outdates {} in the library: `axep load` or a loading rule maps each anew.",
                several(outdated, "object")
            )),
        }
    })
}

fn list(mappings: Vec<Mapping>, out: &mut Output) -> Outcome {
    let row = |Mapping { publisher, added, objects, outdated, .. }: &Mapping| {
        let publisher = publisher.clone().unwrap_or_else(|| "(default)".to_owned());
        [publisher, added.clone(), objects.to_string(), outdated.to_string()]
    };
    out.result(&mappings, |out| {
        if mappings.is_empty() {
            note("There is no table, so objects are loaded as they were signed.");
            return Ok(());
        }
        out.table(["PUBLISHER", "ADDED", "OBJECTS", "OUTDATED"], mappings.iter().map(row))
    })
}

pub async fn load(node: &Client, Object { axoid, from }: Object, out: &mut Output) -> Outcome {
    let hit: Hit = node.post(&["library"], &library::Object { id: axoid, from }).await?;
    let how = match hit.original {
        Some(_) => "with mapped metadata".to_owned(),
        None => format!("as it was signed: no mapping table applies to {}", hit.publisher),
    };
    out.result(&hit, |out| {
        out.line(format!("Version {} of {} is in the library, {how}.", hit.version, hit.axoid))
    })
}

pub async fn unload(node: &Client, Object { axoid, from }: Object, out: &mut Output) -> Outcome {
    let hit: Hit = node.delete(&["library", &axoid], &[("from", from)]).await?;
    out.result(&hit, |out| out.line(format!("{} has left the library.", hit.axoid)))
}
