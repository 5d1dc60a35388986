//! `tracker`: a stand-alone tracker in the foreground, until a signal stops it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use axep_bittorrent::tracker::service::{ServiceOptions, TrackerService};
use axep_bittorrent::tracker::{Ban, MAX_INTERVAL, TrackerPolicy};
use clap::Args;
use serde_json::json;

use super::daemon::{STOP_TIMEOUT, interruption, raise_open_file_limit};
use super::log::start_logging;
use super::outcome::{Completion, Outcome};
use super::output::Output;
use crate::error::Error;

#[derive(Args)]
pub struct TrackerArgs {
    /// Where to listen, for both HTTP and UDP; [::]:PORT is every address, and port 0 picks a free port
    #[arg(long, value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Track any info-hash [default: only uploaded torrents that have an AXOID]
    #[arg(long)]
    open: bool,
    /// Keep uploaded torrents and their download counts in this folder, across restarts
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Refuse an address, a range such as 192.0.2.0/24, or an info-hash; can be repeated
    #[arg(long = "ban", value_name = "RULE")]
    bans: Vec<Ban>,
    /// Accept uploads that carry the bearer token in this file [default: those from this machine]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// How often peers should announce [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = interval)]
    interval: Option<Duration>,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| (Duration::from_secs(1)..=MAX_INTERVAL).contains(time))
        .ok_or("give a time from 1s to 24h, such as 5m")
}

pub async fn run(tracker: TrackerArgs, out: &mut Output) -> Outcome {
    let TrackerArgs { listen, open, dir, bans, token_file, interval } = tracker;
    let policy =
        TrackerPolicy { open, interval: interval.unwrap_or(TrackerPolicy::default().interval) };
    start_logging("error,axep=info", Default::default());
    raise_open_file_limit();
    let mut interrupted = std::pin::pin!(interruption()?);
    let service = tokio::select! {
        service = TrackerService::start(ServiceOptions { listen, policy, dir, bans, token_file }) => {
            service.map_err(Error::failed)?
        }
        () = &mut interrupted => return Ok(Completion::Complete),
    };
    let listen = service.address();
    // Nobody can connect to the wildcard address, and this machine's public name is unknown.
    let at = if listen.ip().is_unspecified() {
        SocketAddr::from((Ipv4Addr::LOCALHOST, listen.port()))
    } else {
        listen
    };
    let [http, udp] = ["http", "udp"].map(|scheme| format!("{scheme}://{at}/announce"));
    let what = if open { "any torrent" } else { "uploaded AXMEDIS objects" };
    let ready = format!("The tracker is running on {listen} for {what}: {http} and {udp}");
    // The tracker keeps running even if standard output is closed.
    let _ = out
        .result(&json!({ "http": http, "udp": udp, "listen": listen, "open": open }), |out| {
            out.line(ready)
        });
    let failure = tokio::select! {
        () = interrupted => None,
        failure = service.failed() => Some(failure),
    };
    let late = |_| Error::failed("the download counts were not saved in time: check the disk");
    tokio::time::timeout(STOP_TIMEOUT, service.stop())
        .await
        .map_err(late)?
        .map_err(Error::failed)?;
    match failure {
        Some(failure) => Err(Error::failed(format!("{failure}: restart the tracker")).into()),
        None => Ok(Completion::Complete),
    }
}
