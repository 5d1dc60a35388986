//! `get`.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::output::{Output, note, plain, progress_bar, size};
use super::transfers::activity;
use super::{Done, Outcome, absolute, args};
use crate::api::Client;
use crate::node::{Error, ErrorKind, Get};
use crate::transfers::Transfer;

/// How often the progress bar moves.
const REFRESH_MS: u64 = 150;

/// Without a terminal for the bar, the operator is told after this long that nothing comes.
const QUIET: Duration = Duration::from_secs(5);
/// Each cause is told once, and no more than this many.
const MAX_CAUSES: usize = 8;

pub async fn get(node: &Client, args: args::Get, out: &mut Output) -> Outcome {
    let start = Instant::now();
    let is_file = !args.source.contains("://")
        && std::path::Path::new(&args.source).is_file()
        && axep_bittorrent::discovery::is_link(&args.source);
    let get = Get {
        id: if is_file {
            absolute(args.source.as_ref())?.display().to_string()
        } else {
            args.source
        },
        from: args.from,
        only: args.only,
        download_limit: args.limits.download_limit,
        upload_limit: args.limits.upload_limit,
        version: args.version,
        out: args.out.as_deref().map(absolute).transpose()?,
        force: args.force,
        no_follow: args.no_follow,
    };
    let mut transfer: Transfer = node.post(&["transfers"], &get).await?;
    let warning = transfer.warning.clone();
    warning.iter().for_each(note);
    let done = Done::fully_if(warning.is_none());
    if args.detach {
        out.result(&transfer, |out| {
            out.line(format!("Started the transfer {}: `axep transfers` shows it.", transfer.id))
        })?;
        return Ok(done);
    }
    let bar = progress_bar(
        transfer.size,
        "[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}  {wide_msg}",
    );
    // What had come before is no part of the rate.
    bar.set_position((transfer.progress * transfer.size as f64) as u64);
    bar.reset_eta();
    let mut told = HashSet::new();
    while transfer.replaced_by.is_some() || !transfer.state.has_ended() && transfer.path.is_none() {
        if args.timeout.is_some_and(|timeout| start.elapsed() >= timeout) {
            let (percent, doing) = (transfer.progress * 100.0, activity(&transfer));
            let next = format!("it goes on in the node until `axep cancel {}`", transfer.id);
            let why =
                format!("the time is up with the download at {percent:.0}% ({doing}): {next}");
            return Err(Error::new(ErrorKind::Unavailable, why).into());
        }
        let id = transfer.replaced_by.unwrap_or(transfer.id);
        transfer = node.get(&["transfers", &id], &[("wait_ms", REFRESH_MS)]).await?;
        bar.set_length(transfer.size);
        bar.set_position((transfer.progress * transfer.size as f64) as u64);
        bar.set_message(plain(&activity(&transfer)).into_owned());
        let is_idle = transfer.peers == 0 && transfer.download_rate == 0;
        let is_due = bar.is_hidden() && start.elapsed() > QUIET && told.len() < MAX_CAUSES;
        if is_idle && is_due && transfer.error.clone().is_some_and(|cause| told.insert(cause)) {
            note(format!("Still {}.", activity(&transfer)));
        }
    }
    drop(bar);
    let Some(path) = &transfer.path else {
        return Err(Error::failed(transfer.error.unwrap_or_default()).into());
    };
    let origin = match transfer.sources.keys().cloned().collect::<Vec<_>>() {
        none if none.is_empty() => "here already".to_owned(),
        members if transfer.reused_bytes == 0 => format!("from {}", members.join(", ")),
        members => {
            format!(
                "{} from {} and the rest here already",
                size(transfer.downloaded_bytes),
                members.join(", ")
            )
        }
    };
    let what = match (transfer.axoid.zip(transfer.version), transfer.info_hash) {
        (Some((axoid, version)), _) => format!("Verified version {version} of {axoid}"),
        (None, Some(hash)) => format!("Verified the torrent {hash}"),
        (None, None) => format!("Fetched {}", transfer.name),
    };
    out.result(
        &Transfer {
            warning,
            held_pieces: Vec::new(),
            peer_list: Vec::new(),
            log: Vec::new(),
            ..transfer.clone()
        },
        |out| {
            out.line(format!("{what} ({}, {origin}):", size(transfer.size)))?;
            out.line(path.display())
        },
    )?;
    Ok(done)
}
