//! `describe`: reads the files of objects that are already published.

use axep_core::object::Axoid;
use clap::Args;
use serde::Serialize;

use super::media_flags::MediaFlags;
use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note, progress_bar};
use crate::api::Client;
use crate::error::{Error, ErrorKind};
use crate::publishing::{Draft, Published};
use crate::search::{Results, Search, Source};

#[derive(Args)]
#[command(group(clap::ArgGroup::new("what").args(["axoids", "query", "all"]).required(true)))]
pub struct DescribeArgs {
    /// Objects of this member
    #[arg(value_name = "AXOID")]
    axoids: Vec<String>,
    /// Those of its objects that match a query
    #[arg(long)]
    query: Option<String>,
    /// All of its objects that have files
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    media: MediaFlags,
}

#[derive(Default, Serialize)]
struct Described {
    updated: Vec<Axoid>,
    unchanged: u64,
    failed: Vec<String>,
}

/// The objects with files among the hits. They are listed first, because a new version changes the order.
async fn with_files(node: &Client, query: &str) -> Result<Vec<String>, Error> {
    let mut search = Search {
        sources: vec![Source::Published],
        limit: Some(Search::MAX_LIMIT),
        ..Search::new(query)
    };
    let mut axoids = Vec::new();
    loop {
        let Results { hits, next, .. } = node.post(&["search"], &search).await?;
        axoids
            .extend(hits.iter().filter(|hit| hit.size.is_some()).map(|hit| hit.axoid.to_string()));
        search.after = next;
        if search.after.is_none() {
            return Ok(axoids);
        }
    }
}

pub async fn describe(node: &Client, args: DescribeArgs, out: &mut Output) -> Outcome {
    let mut axoids = args.axoids;
    if axoids.is_empty() {
        axoids = with_files(node, args.query.as_deref().unwrap_or("*")).await?;
    }
    let bar = progress_bar(axoids.len() as u64, "[{bar:30}] {pos} of {len}");
    let mut described = Described::default();
    for id in &axoids {
        let draft = Draft {
            id: Some(id.clone()),
            describe: true,
            media: args.media.options(),
            ..Draft::default()
        };
        match node.post::<Published>(&["objects"], &draft).await {
            Ok(Published { axoid, changed, warnings, .. }) => {
                warnings
                    .iter()
                    .for_each(|warning| bar.suspend(|| note(format!("Warning: {id}: {warning}."))));
                if changed { described.updated.push(axoid) } else { described.unchanged += 1 }
            }
            Err(error) if axoids.len() == 1 || error.kind() == ErrorKind::Unavailable => {
                return Err(error.into());
            }
            Err(error) => {
                bar.suspend(|| note(format!("{id}: {error}")));
                described.failed.push(id.clone());
            }
        }
        bar.inc(1);
    }
    drop(bar);
    let Described { updated, unchanged, failed } = &described;
    out.result(&described, |out| {
        let (all, updated, failed) = (counted(axoids.len(), "object"), updated.len(), failed.len());
        out.line(format!(
            "Read {all}: {updated} with a new version, {unchanged} unchanged, {failed} failed."
        ))
    })?;
    Ok(Completion::complete_if(failed.is_empty()))
}
