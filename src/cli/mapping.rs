//! `load`, `unload` and `mapping`.

use std::path::PathBuf;

use axep_catalog::mapping::MappingTable;

use super::flags::ObjectArgs;
use super::outcome::Outcome;
use super::output::{Output, counted, note};
use crate::api::Client;
use crate::api::routes::library;
use crate::api::routes::library::NewMapping;
use crate::error::Error;
use crate::home::read_text;
use crate::library::Mapping;
use crate::search::Hit;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a table, or replace the one for the same publisher
    #[command(after_help = "Example: axep mapping add studio.toml --publisher studio")]
    Add {
        /// The table, in TOML or AXMEDIS XML
        file: PathBuf,
        #[command(flatten)]
        owner: TableOwner,
    },
    /// List the tables
    #[command(after_help = "Example: axep mapping list")]
    List,
    /// Remove a table. Objects keep their mapped metadata until they are loaded again
    #[command(after_help = "Example: axep mapping remove --publisher studio")]
    Remove(TableOwner),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct TableOwner {
    /// The member whose objects the table applies to
    #[arg(long, value_name = "NAME")]
    publisher: Option<String>,
    /// The table for every publisher without one of its own
    #[arg(long)]
    default: bool,
}

pub async fn run(node: &Client, command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add { file, owner: TableOwner { publisher, .. } } => {
            let table = read_text(&file)?;
            // The table is parsed here too, so that an error message can name the file.
            MappingTable::parse(&table)
                .map_err(|error| Error::usage(format!("{}, {error}", file.display())))?;
            changed(node.post(&["mappings"], &NewMapping { publisher, table }).await?, "Added", out)
        }
        Command::Remove(TableOwner { publisher, .. }) => {
            changed(node.delete(&["mappings"], &[("publisher", publisher)]).await?, "Removed", out)
        }
        Command::List => list(node.get(&["mappings"], &()).await?, out),
    }
}

fn changed(mapping: Mapping, verb: &str, out: &mut Output) -> Outcome {
    out.result(&mapping, |out| {
        match &mapping.publisher {
            Some(publisher) => out.line(format!("{verb} the table for {publisher}."))?,
            None => out.line(format!("{verb} the default table."))?,
        }
        match mapping.outdated {
            0 => Ok(()),
            outdated => out.line(format!(
                "Now out of date in the library: {}. Use `axep load` or a loading rule to map them again.",
                counted(outdated, "object")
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
            note(
                "There are no mapping tables, so objects are loaded with their original metadata.",
            );
            return Ok(());
        }
        out.table(["PUBLISHER", "ADDED", "OBJECTS", "OUTDATED"], mappings.iter().map(row))
    })
}

pub async fn load(
    node: &Client,
    ObjectArgs { axoid, from }: ObjectArgs,
    out: &mut Output,
) -> Outcome {
    let hit: Hit = node.post(&["library"], &library::Object { id: axoid, from }).await?;
    let how = match hit.original {
        Some(_) => "with mapped metadata".to_owned(),
        None => {
            format!("with its original metadata: no mapping table applies to {}", hit.publisher)
        }
    };
    out.result(&hit, |out| {
        out.line(format!("Version {} of {} is in the library, {how}.", hit.version, hit.axoid))
    })
}

pub async fn unload(
    node: &Client,
    ObjectArgs { axoid, from }: ObjectArgs,
    out: &mut Output,
) -> Outcome {
    let hit: Hit = node.delete(&["library", &axoid], &[("from", from)]).await?;
    out.result(&hit, |out| out.line(format!("Removed {} from the library.", hit.axoid)))
}
