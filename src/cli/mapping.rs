//! Commands.

use super::Outcome;
use super::output::Output;
use crate::api::Client;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(_node: &Client, command: Command, _out: &mut Output) -> Outcome {
    match command {}
}
