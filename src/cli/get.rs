//! `get`: starts a download on the node, and shows its progress until it ends.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use axep_bittorrent::discovery::is_link;
use axep_bittorrent::swarm::NameRules;
use clap::Args;

use super::flags::RateLimits;
use super::get_many::{Waiting, get_many};
use super::input::{absolute, absolute_or_url};
use super::licences::{RequestTerms, obtain};
use super::outcome::{Completion, Outcome};
use super::output::{Output, note, progress_bar, sanitized, size};
use super::transfers::activity;
use crate::api::Client;
use crate::downloads::{Get, GetMany};
use crate::error::{Error, ErrorKind};
use crate::search::Hit;
use crate::transfers::{Transfer, TransferError};

/// How often the progress bar moves.
const REFRESH_MS: u64 = 150;

/// Without a terminal for the bar, a stall is reported after this long.
const STALL_NOTICE_DELAY: Duration = Duration::from_secs(5);
/// Each cause of a stall is reported once, up to this many causes.
const MAX_CAUSES: usize = 8;

#[derive(Args)]
pub struct GetArgs {
    /// An AXOID or its prefix, a magnet link, a .torrent file, or the URL of a .torrent or any other file. A collection brings its parts
    #[arg(value_name = "SOURCE", required_unless_present = "query")]
    sources: Vec<String>,
    /// Download every object that matches a query
    #[arg(long, conflicts_with_all = ["only", "version"])]
    query: Option<String>,
    /// The publisher, if several claim the AXOID
    #[arg(long, value_name = "PUBLISHER")]
    from: Option<String>,
    /// Download only this file or folder, by its path, its number or a pattern, and only to --out
    #[arg(long, value_name = "FILE", requires = "out")]
    only: Vec<String>,
    #[command(flatten)]
    limits: RateLimits,
    /// Also copy the files to DIR/NAME. DIR may be an s3:// prefix
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Keep the files in DIR alone, and seed them from there. They must not change
    #[arg(long, requires = "out", conflicts_with = "only")]
    in_place: bool,
    /// Rename what this system could not hold in DIR: linux, macos or windows [default: storage.names]
    #[arg(long, value_name = "SYSTEM", requires = "out")]
    names: Option<NameRules>,
    /// Replace files in DIR that differ, and remove the unchanged ones that this version has dropped
    #[arg(long, requires = "out")]
    force: bool,
    /// A version other than the newest
    #[arg(long, value_name = "N")]
    version: Option<u32>,
    /// Start the download and return
    #[arg(long)]
    detach: bool,
    /// Stop waiting after this long. The download continues in the background
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "detach")]
    timeout: Option<Duration>,
    /// Do not follow the object
    #[arg(long)]
    no_follow: bool,
    /// If it needs a licence, ask for one and wait for the answer
    #[arg(long)]
    request: bool,
    /// With --request: which of the object's grants is meant, as `axep show` numbers them
    #[arg(long, value_name = "N", requires = "request")]
    grant: Option<usize>,
    /// With --request: text for the publisher
    #[arg(long, value_name = "TEXT", requires = "request")]
    note: Option<String>,
}

pub async fn get(node: &Client, args: GetArgs, out: &mut Output) -> Outcome {
    let start = Instant::now();
    let mut ids = args.sources;
    for id in &mut ids {
        if !id.contains("://") && std::path::Path::new(id).is_file() && is_link(id) {
            *id = absolute(id.as_ref())?.display().to_string();
        }
    }
    let each = Get {
        id: String::new(),
        from: args.from,
        only: args.only,
        download_limit: args.limits.download_limit,
        upload_limit: args.limits.upload_limit,
        version: args.version,
        out: args.out.as_deref().map(absolute_or_url).transpose()?,
        in_place: args.in_place,
        names: args.names,
        force: args.force,
        no_follow: args.no_follow,
    };
    let terms = args.request.then_some(RequestTerms { grant: args.grant, note: args.note });
    let many = GetMany { ids, query: args.query, each };
    let waiting = Waiting { start, timeout: args.timeout, detach: args.detach };
    let ([id], None) = (&many.ids[..], &many.query) else {
        return get_many(node, many, terms, waiting, out).await;
    };
    let get = Get { id: id.clone(), ..many.each.clone() };
    let mut started = node.post::<Transfer>(&["transfers"], &get).await;
    if may_have_parts(&get, &started) {
        let parts = node.get::<Vec<Hit>>(&["objects", id, "parts"], &[("from", &get.from)]).await;
        if parts.is_ok_and(|parts| !parts.is_empty()) {
            return get_many(node, many, terms, waiting, out).await;
        }
    }
    if let Some(terms) = terms
        && started.as_ref().is_err_and(TransferError::is_unlicensed)
    {
        let deadline = args.timeout.map(|timeout| start + timeout);
        obtain(node, terms.for_object(get.id.clone(), get.from.clone()), deadline).await?;
        started = node.post(&["transfers"], &get).await;
    }
    let transfer = started?;
    let warning = transfer.warning.clone();
    if let Some(warning) = &warning {
        note(warning);
    }
    let done = Completion::complete_if(warning.is_none());
    if args.detach {
        out.result(&transfer, |out| {
            out.line(format!("Started the transfer {}: `axep transfers` shows it.", transfer.id))
        })?;
        return Ok(done);
    }
    let transfer = wait_with_progress(node, transfer, start, args.timeout).await?;
    print_result(Transfer { warning, ..transfer }, out)?;
    Ok(done)
}

/// Whether it is worth asking the hubs if this is a collection.
fn may_have_parts(get: &Get, started: &Result<Transfer, Error>) -> bool {
    let is_found = match started {
        Ok(transfer) => transfer.warning.is_none(),
        Err(error) => matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Forbidden),
    };
    is_found && !is_link(&get.id) && get.version.is_none() && get.only.is_empty()
}

/// Polls a download, or the one that replaces it, until it ends or `timeout` has passed since `start`.
pub async fn wait_with_progress(
    node: &Client,
    mut transfer: Transfer,
    start: Instant,
    timeout: Option<Duration>,
) -> Result<Transfer, Error> {
    let bar = progress_bar(
        transfer.size,
        "[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}  {wide_msg}",
    );
    // Data from an earlier attempt does not count towards the rate.
    bar.set_position((transfer.progress * transfer.size as f64) as u64);
    bar.reset_eta();
    let mut reported = HashSet::new();
    while transfer.replaced_by.is_some() || !transfer.state.has_ended() && transfer.path.is_none() {
        if timeout.is_some_and(|timeout| start.elapsed() >= timeout) {
            let message = format!(
                "timed out at {:.0}%; the download continues in the background ({}). To stop it, run `axep cancel {}`",
                transfer.progress * 100.0,
                activity(&transfer),
                transfer.id
            );
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let id = transfer.replaced_by.unwrap_or(transfer.id);
        transfer = node.get(&["transfers", &id], &[("wait_ms", REFRESH_MS)]).await?;
        bar.set_length(transfer.size);
        bar.set_position((transfer.progress * transfer.size as f64) as u64);
        bar.set_message(sanitized(&activity(&transfer)).into_owned());
        let is_idle = transfer.peers == 0 && transfer.download_rate == 0;
        let is_due =
            bar.is_hidden() && start.elapsed() > STALL_NOTICE_DELAY && reported.len() < MAX_CAUSES;
        if is_idle && is_due && transfer.error.clone().is_some_and(|cause| reported.insert(cause)) {
            note(format!("Still {}.", activity(&transfer)));
        }
    }
    Ok(transfer)
}

pub fn print_result(mut transfer: Transfer, out: &mut Output) -> Outcome {
    transfer.held_pieces.clear();
    transfer.peer_list.clear();
    transfer.log.clear();
    let Some(path) = &transfer.path else {
        return Err(Error::failed(transfer.error.unwrap_or_default()).into());
    };
    transfer.remarks.iter().for_each(|remark| note(format!("Warning: {remark}.")));
    let origin = match transfer.sources.keys().cloned().collect::<Vec<_>>() {
        none if none.is_empty() => "already on disk".to_owned(),
        members if transfer.reused_bytes == 0 => format!("from {}", members.join(", ")),
        members => {
            format!(
                "{} from {} and the rest already on disk",
                size(transfer.downloaded_bytes),
                members.join(", ")
            )
        }
    };
    let what = match (transfer.axoid.zip(transfer.version), transfer.info_hash) {
        (Some((axoid, version)), _) => format!("Verified version {version} of {axoid}"),
        (None, Some(hash)) => format!("Verified the torrent {hash}"),
        (None, None) => format!("Downloaded {}", transfer.name),
    };
    out.result(&transfer, |out| {
        out.line(format!("{what} ({}, {origin}):", size(transfer.size)))?;
        out.line(path.display())
    })
}
