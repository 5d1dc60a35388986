//! `get`, `transfers`, `cancel` and `load`.

use std::time::{Duration, Instant};

use super::args::{self, Object};
use super::output::{Output, note, plain, progress_bar, several, size};
use super::{Outcome, absolute};
use crate::api::{self, Client};
use crate::node::{Error, ErrorKind, Get, Hit};
use crate::transfer::{Transfer, TransferState};

/// How often the progress bar moves.
const REFRESH_MS: u64 = 150;

/// Without a terminal for the bar, the operator is told after this long that nothing comes.
const QUIET: Duration = Duration::from_secs(5);

pub async fn get(node: &Client, args: args::Get, out: &mut Output) -> Outcome {
    let start = Instant::now();
    let get = Get {
        id: args.object.axoid,
        from: args.object.from,
        version: args.version,
        out: args.out.as_deref().map(absolute).transpose()?,
        force: args.force,
        no_follow: args.no_follow,
    };
    let mut transfer: Transfer = node.post(&["transfers"], &get).await?;
    if args.detach {
        return out.result(&transfer, |out| {
            out.line(format!("Started the transfer {}: `axep transfers` shows it.", transfer.id))
        });
    }
    let bar = progress_bar(
        transfer.size,
        "[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}  {wide_msg}",
    );
    let mut told = !bar.is_hidden();
    while !transfer.state.has_ended() {
        if args.timeout.is_some_and(|timeout| start.elapsed() >= timeout) {
            let (percent, doing) = (transfer.progress * 100.0, activity(&transfer));
            let next = format!("it goes on in the node until `axep cancel {}`", transfer.id);
            let why =
                format!("the time is up with the download at {percent:.0}% ({doing}): {next}");
            return Err(Error::new(ErrorKind::Unavailable, why).into());
        }
        transfer = node.get(&["transfers", &transfer.id], &[("wait_ms", REFRESH_MS)]).await?;
        bar.set_position((transfer.progress * transfer.size as f64) as u64);
        bar.set_message(plain(&activity(&transfer)).into_owned());
        if !told && transfer.peers == 0 && transfer.error.is_some() && start.elapsed() > QUIET {
            note(format!("Still {}.", activity(&transfer)));
            told = true;
        }
    }
    drop(bar);
    let Some(path) = &transfer.path else {
        return Err(Error::failed(transfer.error.unwrap_or_default()).into());
    };
    let origin = match transfer.sources.keys().cloned().collect::<Vec<_>>() {
        none if none.is_empty() => "here already".to_owned(),
        members => format!("from {}", members.join(", ")),
    };
    out.result(&transfer, |out| {
        out.line(format!(
            "Verified version {} of {} ({}, {origin}):",
            transfer.version,
            transfer.axoid,
            size(transfer.size)
        ))?;
        out.line(path.display())
    })
}

/// What a transfer is doing, in a few words.
fn activity(transfer: &Transfer) -> String {
    match (transfer.state, &transfer.error) {
        (TransferState::Downloading, _) if transfer.peers > 0 => several(transfer.peers, "peer"),
        (TransferState::Downloading, Some(why)) => format!("waiting for a source: {why}"),
        (TransferState::Downloading, None) => "looking for a source".to_owned(),
        (TransferState::Failed, Some(why)) => format!("failed: {why}"),
        (state, _) => format!("{state:?}").to_lowercase(),
    }
}

pub async fn transfers(node: &Client, out: &mut Output) -> Outcome {
    let all: Vec<Transfer> = node.get(&["transfers"], &()).await?;
    let rows = all.iter().map(|transfer| {
        let progress = format!("{:.0}%", (transfer.progress * 100.0).floor());
        let Transfer { id, name, version, .. } = transfer;
        [
            id.clone(),
            name.clone(),
            version.to_string(),
            size(transfer.size),
            progress,
            activity(transfer),
        ]
    });
    out.result(&all, |out| out.table(["ID", "NAME", "VER", "SIZE", "DONE", "STATE"], rows))
}

pub async fn cancel(node: &Client, id: &str, out: &mut Output) -> Outcome {
    let transfer: Transfer = node.delete(&["transfers", id], &()).await?;
    out.result(&transfer, |out| match transfer.state {
        TransferState::Seeding => {
            out.line(format!("{} was complete already, and stays in the inbox.", transfer.name))
        }
        _ => out.line(format!("Stopped the download of {}.", transfer.name)),
    })
}

pub async fn load(node: &Client, Object { axoid, from }: Object, out: &mut Output) -> Outcome {
    let hit: Hit = node.post(&["library"], &api::Object { id: axoid, from }).await?;
    out.result(&hit, |out| {
        out.line(format!("Version {} of {} is in the library.", hit.version, hit.axoid))
    })
}
