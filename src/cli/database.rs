//! `database move`: moves the node's data between SQLite and PostgreSQL.

use std::path::Path;

use clap::Subcommand;

use super::input::read_input;
use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, progress_bar};
use crate::home::{Home, Setting};
use crate::maintenance::Moved;

#[derive(Subcommand)]
pub enum Command {
    /// Copy all data into an empty database, verify it, and switch to it. Stop the node first
    #[command(after_help = "Example: axep database move postgres://axep@db.acme.example/axep")]
    Move {
        /// A postgres:// URL, an SQLite file relative to the home, or - to read either from standard
        /// input [default: the new value of the config key `database`]
        to: Option<String>,
    },
}

pub async fn run(home: &Path, command: Command, settings: &[Setting], out: &mut Output) -> Outcome {
    let Command::Move { to } = command;
    let to = if to.as_deref() == Some("-") { Some(read_input()?) } else { to };
    let bar = progress_bar(0, "{spinner} {human_pos} rows");
    let moved = Home::move_database(home, settings, to.as_deref(), |n| bar.set_position(n)).await;
    bar.finish_and_clear();
    let moved = moved?;
    let Moved { from, to, rows } = &moved;
    out.result(&moved, |out| {
        out.line(format!("Copied {} to {to} and verified them.", counted(*rows, "row")))?;
        out.line(format!(
            "The node now uses the new database. {from} is unchanged and can be removed."
        ))
    })?;
    Ok(Completion::Complete)
}
