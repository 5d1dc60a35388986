//! `torrent create`, `info`, `get` and `seed`: ordinary torrents, with no home or node.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use axep_core::object::{Axoid, AxoidError};
use clap::{Args, Subcommand};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::daemon::{interruption, raise_open_file_limit};
use super::flags::rate_or_zero;
use super::log::start_logging;
use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note, progress_bar, sanitized, size};
use crate::error::{Error, ErrorKind};
use crate::torrent::{Options, Progress, Recipe, Stage, Swarm, TorrentFile};

/// How often the progress bar moves, and how often a seed's state is checked.
const REFRESH_INTERVAL: Duration = Duration::from_millis(150);

/// Without a terminal for the bar, a stall is reported after this long.
const STALL_NOTICE_DELAY: Duration = Duration::from_secs(5);

#[derive(Subcommand)]
pub enum Command {
    /// Create a .torrent of a file or folder
    #[command(
        after_help = "Example: axep torrent create film.mkv -o film.torrent --tracker udp://tracker.example:6969"
    )]
    Create(CreateArgs),
    /// Show the contents of a .torrent
    #[command(after_help = "Example: axep torrent info film.torrent")]
    Info {
        /// The .torrent
        file: PathBuf,
    },
    /// Download a torrent
    #[command(after_help = "Example: axep torrent get film.torrent --out films")]
    Get(GetArgs),
    /// Check a torrent's data, and serve it until SIGINT or SIGTERM
    #[command(after_help = "Example: axep torrent seed film.torrent --dir films")]
    Seed(SeedArgs),
}

#[derive(Args)]
pub struct CreateArgs {
    /// The file or folder
    path: PathBuf,
    /// The .torrent to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// An announce URL, or several with commas between them; each use adds a tier
    #[arg(long, value_name = "URL")]
    tracker: Vec<String>,
    /// An HTTP or HTTPS URL that serves the content; may be repeated
    #[arg(long, value_name = "URL")]
    web_seed: Vec<String>,
    /// A power of two from 16KiB to 32MiB [default: chosen from the total size]
    #[arg(long, value_name = "SIZE", value_parser = piece_size)]
    piece_size: Option<u32>,
    /// Let clients find peers through the trackers only
    #[arg(long)]
    private: bool,
    /// Make a BitTorrent v2 torrent, which older clients cannot read
    #[arg(long)]
    v2: bool,
    /// Mark it as this AXMEDIS object, or without a value as a new one, for `axep tracker`
    #[arg(long, num_args = 0..=1, default_missing_value = "new", value_parser = axoid)]
    axoid: Option<Axoid>,
}

#[derive(Args)]
pub struct GetArgs {
    /// A magnet link, a .torrent, or the URL of one
    source: String,
    /// The folder in which the file or folder appears
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
    /// Only the file with this number in `torrent info`, or those that match; may be repeated
    #[arg(long, value_name = "N|GLOB", conflicts_with = "seed")]
    only: Vec<String>,
    /// An additional HTTP or HTTPS source; may be repeated
    #[arg(long, value_name = "URL")]
    web_seed: Vec<String>,
    /// Replace existing files that differ
    #[arg(long)]
    force: bool,
    /// Give up after this long, and keep what has arrived
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Seed after the download, until SIGINT or SIGTERM
    #[arg(long)]
    seed: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

#[derive(Args)]
pub struct SeedArgs {
    /// The .torrent
    file: PathBuf,
    /// The folder that holds the torrent's file or folder
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// While there is no other seed, upload each piece once and let the peers pass it on
    #[arg(long)]
    super_seed: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

#[derive(Args)]
struct NetworkArgs {
    /// Where to accept peers [default: a free port on all addresses]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// A peer to connect to; may be repeated
    #[arg(long, value_name = "HOST:PORT")]
    peer: Vec<String>,
    /// The upload limit in bytes per second, such as 8MiB
    #[arg(long, value_name = "RATE", value_parser = rate_or_zero)]
    upload_limit: Option<u64>,
    /// The download limit in bytes per second, such as 8MiB
    #[arg(long, value_name = "RATE", value_parser = rate_or_zero)]
    download_limit: Option<u64>,
    /// Use the DHT, starting from this node; may be repeated
    #[arg(long, value_name = "HOST:PORT")]
    dht: Vec<String>,
    /// The UDP address for the DHT [default: as --listen]
    #[arg(long, value_name = "ADDR", requires = "dht")]
    dht_listen: Option<SocketAddr>,
}

impl From<NetworkArgs> for Options {
    fn from(
        NetworkArgs { listen, peer, upload_limit, download_limit, dht, dht_listen }: NetworkArgs,
    ) -> Self {
        let defaults = Self::default();
        let listen = listen.unwrap_or(defaults.listen);
        let [upload_limit, download_limit] =
            [upload_limit, download_limit].map(|rate| rate.filter(|rate| *rate > 0));
        Self { listen, peers: peer, upload_limit, download_limit, dht, dht_listen, ..defaults }
    }
}

fn piece_size(text: &str) -> Result<u32, &'static str> {
    let size = text.parse::<bytesize::ByteSize>().ok();
    size.and_then(|size| size.0.try_into().ok()).ok_or("write a size such as 256KiB")
}

fn axoid(text: &str) -> Result<Axoid, AxoidError> {
    if text == "new" { Ok(Axoid::random()) } else { text.parse() }
}

pub async fn run(command: Command, out: &mut Output) -> Outcome {
    // These commands report stalls and failures themselves, so the log would only repeat them.
    start_logging("off", Default::default());
    raise_open_file_limit();
    match command {
        Command::Create(args) => create(args, out).await,
        Command::Info { file } => describe(&TorrentFile::read(file).await?, out),
        Command::Get(args) => get(args, out).await,
        Command::Seed(args) => seed(args, out).await,
    }
}

async fn create(args: CreateArgs, out: &mut Output) -> Outcome {
    let CreateArgs { path, output, tracker, web_seed, piece_size, private, v2, axoid } = args;
    // A mistyped `--output` must not overwrite the content, or any other file.
    if output.exists() && TorrentFile::read(&output).await.is_err() && !is_empty(&output) {
        let why = format!("{} exists and is not a torrent: choose another name", output.display());
        return Err(Error::conflict(why).into());
    }
    let trackers =
        tracker.iter().map(|tier| tier.split(',').map(str::to_owned).collect()).collect();
    let recipe =
        Recipe { trackers, web_seeds: web_seed, piece_length: piece_size, private, axoid, v2 };
    let torrent = TorrentFile::create(path, recipe).await?;
    axep_certs::write_atomically(&output, &torrent.to_bytes(), false)
        .map_err(|error| Error::failed(format!("cannot write {}: {error}", output.display())))?;
    describe(&torrent, out)
}

fn is_empty(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.is_file() && found.len() == 0)
}

fn describe(torrent: &TorrentFile, out: &mut Output) -> Outcome {
    let files = torrent.files();
    let value = json!({
        "info_hash": torrent.info_hash(),
        "name": torrent.name(),
        "size": torrent.size(),
        "piece_length": torrent.piece_length(),
        "private": torrent.is_private(),
        "axoid": torrent.axoid(),
        "trackers": torrent.trackers(),
        "web_seeds": torrent.web_seeds(),
        "magnet": torrent.magnet(),
        "files": files,
    });
    out.result(&value, |out| {
        let pieces = size(torrent.piece_length().into());
        let mut facts = vec![
            ("name", torrent.name().to_owned()),
            ("info-hash", torrent.info_hash().to_string()),
            ("size", format!("{} in pieces of {pieces}", size(torrent.size()))),
        ];
        facts.extend(torrent.is_private().then(|| ("private", "yes".to_owned())));
        facts.extend(torrent.axoid().map(|axoid| ("AXOID", axoid.to_string())));
        facts.extend(torrent.trackers().iter().map(|tier| ("tracker", tier.join(", "))));
        facts.extend(torrent.web_seeds().iter().map(|url| ("web seed", url.clone())));
        facts.push(("magnet", torrent.magnet()));
        out.table(["", ""], facts.into_iter().map(|(name, fact)| [name.to_owned(), fact]))?;
        out.line("")?;
        let rows = files.iter().zip(1..);
        let rows =
            rows.map(|(file, number)| [format!("{number}"), size(file.size), file.path.clone()]);
        out.table(["N", "SIZE", "PATH"], rows)
    })
}

async fn get(args: GetArgs, out: &mut Output) -> Outcome {
    let GetArgs { source, out: dir, only, web_seed, force, timeout, seed, network } = args;
    let options = Options { only, web_seeds: web_seed, force, ..network.into() };
    let mut interrupted = pin!(interruption()?);
    let mut deadline = pin!(sleep(timeout.unwrap_or(Duration::MAX)));
    let swarm = tokio::select! {
        swarm = Swarm::download(&source, &dir, options) => swarm?,
        () = &mut interrupted => return Err(unfinished("interrupted", &Progress::default()).into()),
        () = &mut deadline => return Err(unfinished("timed out", &Progress::default()).into()),
    };
    note(format!("Listening on {}.", swarm.address()));
    let download = async {
        let path = tokio::select! {
            path = show_progress(&swarm) => path?,
            () = &mut interrupted => return Err(unfinished("interrupted", &swarm.progress()).into()),
            () = &mut deadline => return Err(unfinished("timed out", &swarm.progress()).into()),
        };
        let Progress { wanted, downloaded, reused, .. } = swarm.progress();
        let reused = if downloaded == 0 { wanted } else { reused };
        let value = json!({
            "info_hash": swarm.info_hash(),
            "path": path.to_string_lossy(),
            "size": wanted,
            "downloaded_bytes": downloaded,
            "reused_bytes": reused,
            "listen": swarm.address(),
        });
        out.result(&value, |out| {
            out.line(format!("Verified {} ({} already on disk):", size(wanted), size(reused)))?;
            out.line(path.display())
        })?;
        if seed { serve(&swarm, interrupted).await } else { Ok(Completion::Complete) }
    };
    let outcome = download.await;
    swarm.stop().await;
    outcome
}

fn unfinished(why: &str, progress: &Progress) -> Error {
    let percent = (u128::from(progress.verified) * 100).checked_div(progress.wanted.into());
    let state = format!("{}% ({})", percent.unwrap_or(0), activity(progress));
    let message = format!("{why} at {state}; run the same command again to resume");
    Error::new(ErrorKind::Unavailable, message)
}

async fn show_progress(swarm: &Swarm) -> Result<PathBuf, Error> {
    let bar = progress_bar(0, "[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}  {wide_msg}");
    let mut last_without_trouble = Instant::now();
    let mut reported = false;
    loop {
        if let Ok(outcome) = tokio::time::timeout(REFRESH_INTERVAL, swarm.finished()).await {
            return outcome;
        }
        let progress = swarm.progress();
        bar.set_length(progress.wanted);
        bar.set_position(progress.verified);
        bar.set_message(sanitized(&activity(&progress)).into_owned());
        if progress.trouble.is_none() {
            last_without_trouble = Instant::now();
            reported = reported && progress.downloaded == 0;
        } else if bar.is_hidden()
            && !reported
            && last_without_trouble.elapsed() > STALL_NOTICE_DELAY
        {
            note(format!("Still {}.", activity(&progress)));
            reported = true;
        }
    }
}

/// What a download is doing, in a few words.
fn activity(progress: &Progress) -> String {
    match (progress.stage, &progress.trouble) {
        (Stage::Metainfo | Stage::Downloading, Some(why)) => format!("waiting for a source: {why}"),
        (Stage::Metainfo, None) => "fetching the metainfo".to_owned(),
        (Stage::Downloading, None) => counted(progress.peers, "peer"),
        (stage, Some(why)) => format!("{}: {why}", format!("{stage:?}").to_lowercase()),
        (stage, None) => format!("{stage:?}").to_lowercase(),
    }
}

async fn seed(SeedArgs { file, dir, super_seed, network }: SeedArgs, out: &mut Output) -> Outcome {
    let torrent = TorrentFile::read(file).await?;
    let mut interrupted = pin!(interruption()?);
    let swarm = tokio::select! {
        swarm = Swarm::seed(&torrent, dir, Options { super_seed, ..network.into() }) => swarm?,
        () = &mut interrupted => return Ok(Completion::Complete),
    };
    let name = torrent.name();
    let listen = swarm.address();
    let value = json!({ "info_hash": torrent.info_hash(), "name": name, "listen": listen });
    // Seeding continues even if standard output is closed.
    let _ = out.result(&value, |out| {
        out.line(format!("Seeding {name} ({}) on {listen}.", size(torrent.size())))
    });
    let outcome = serve(&swarm, interrupted).await;
    swarm.stop().await;
    outcome
}

/// Seeds until a signal arrives, or the data turns out to have changed.
async fn serve(swarm: &Swarm, interrupted: impl Future<Output = ()>) -> Outcome {
    let mut interrupted = pin!(interrupted);
    while tokio::time::timeout(REFRESH_INTERVAL, &mut interrupted).await.is_err() {
        if let Progress { stage: Stage::Failed, trouble, .. } = swarm.progress() {
            let why = trouble.unwrap_or_default();
            return Err(Error::failed(format!("seeding has stopped: {why}")).into());
        }
    }
    let uploaded = swarm.progress().uploaded;
    note(format!("Uploaded {} ({uploaded} bytes).", size(uploaded)));
    Ok(Completion::Complete)
}
