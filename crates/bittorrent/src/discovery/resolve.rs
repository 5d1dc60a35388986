//! Resolves a magnet link, or the path or URL of a `.torrent` file, to a torrent. A URL may turn
//! out to lead to an ordinary file.

use std::fs::File;
use std::io::Read as _;
use std::path::Path;
use std::time::Duration;

use axep_core::object::InfoHash;
use axep_core::tasks::blocking;
use axep_net::http::{Egress, Provenance, has_scheme, is_http, redacted_url};
use axep_net::link::root_cause;
use reqwest::Response;
use reqwest::header::CONTENT_TYPE;

use super::{PeerSources, WebFile};
use crate::bencode::Value;
use crate::swarm::{Magnet, MagnetError, Metainfo, TorrentFile};

/// The largest info dictionary, and as much again for a hybrid torrent's piece layers.
const MAX_TORRENT_BYTES: usize = 32 << 20;
/// The timeout for downloading a whole `.torrent` file, so that a slow server cannot hold it open
/// indefinitely.
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);

/// A torrent, and where to find its peers.
#[derive(Clone, Debug)]
pub struct TorrentLink {
    /// The torrent's info-hash.
    pub info_hash: InfoHash,
    /// The metainfo, unless this came from a magnet link.
    pub metainfo: Option<Metainfo>,
    /// The torrent's name. From a magnet link it is unverified, and not safe as a path.
    pub name: Option<String>,
    /// Its trackers, web seeds and peers.
    pub leads: PeerSources,
}

/// What a link leads to.
pub enum LinkTarget {
    /// A torrent.
    Torrent(TorrentLink),
    /// An ordinary file on a web server.
    File(WebFile),
}

/// What was named is not a usable torrent.
#[derive(Debug, thiserror::Error)]
pub enum ResolveError {
    /// The magnet link is malformed.
    #[error(transparent)]
    Magnet(#[from] MagnetError),
    /// The file or URL cannot be read.
    #[error("cannot read {from}: {cause}")]
    Unreadable {
        /// The path or URL.
        from: String,
        /// What the system or the server said.
        cause: String,
    },
    /// Its content is not a usable torrent.
    #[error("cannot use {from} as a torrent: {cause}")]
    Unusable {
        /// The path or URL.
        from: String,
        /// What is wrong with it.
        cause: String,
    },
}

impl From<TorrentFile> for TorrentLink {
    fn from(TorrentFile { metainfo, trackers, web_seeds, .. }: TorrentFile) -> Self {
        Self {
            info_hash: metainfo.info_hash(),
            name: Some(metainfo.name().to_owned()),
            metainfo: Some(metainfo),
            leads: PeerSources { trackers, web_seeds, peers: Vec::new(), by: Provenance::Operator },
        }
    }
}

impl From<Magnet> for TorrentLink {
    fn from(Magnet { info_hash, name, trackers, web_seeds, peers, .. }: Magnet) -> Self {
        let trackers = trackers.into_iter().map(|url| vec![url]).collect();
        let leads = PeerSources { trackers, web_seeds, peers, by: Provenance::Operator };
        Self { info_hash, metainfo: None, name, leads }
    }
}

/// Whether `text` looks like a magnet link, a URL or the path of a `.torrent` file.
pub fn is_link(text: &str) -> bool {
    has_scheme(text, "magnet:") || is_http(text) || is_torrent_path(text)
}

/// Whether it is a link to a file on this machine.
pub fn is_torrent_path(text: &str) -> bool {
    let is_torrent = |ending: &std::ffi::OsStr| ending.eq_ignore_ascii_case("torrent");
    !has_scheme(text, "magnet:")
        && !is_http(text)
        && Path::new(text).extension().is_some_and(is_torrent)
}

/// Reads a magnet link, the path of a .torrent, or the HTTP or HTTPS URL of one.
pub async fn resolve(source: &str) -> Result<TorrentLink, ResolveError> {
    if has_scheme(source, "magnet:") {
        return Ok(source.parse::<Magnet>()?.into());
    }
    if !is_http(source) {
        let path = source.to_owned();
        return blocking(move || read_torrent(path.as_ref())).await.map(TorrentLink::from);
    }
    let from = redacted_url(source);
    let unreadable = |cause| ResolveError::Unreadable { from: from.clone(), cause };
    let egress = Egress::new(None).map_err(|error| unreadable(error.to_string()))?;
    let (_, bytes) = fetch(&egress, source, |_, _| true).await?;
    blocking(move || parse(from, &bytes)).await.map(TorrentLink::from)
}

/// As [`resolve`], but a URL is that of a plain file unless its name, its type or its content says
/// that it is a torrent. Of such a file only the start is read.
pub async fn identify(egress: &Egress, source: &str) -> Result<LinkTarget, ResolveError> {
    let by = egress.provenance().clone();
    let torrent = |mut link: TorrentLink, by| {
        link.leads.by = by;
        LinkTarget::Torrent(link)
    };
    if !is_http(source) {
        return Ok(torrent(resolve(source).await?, by));
    }
    let from = redacted_url(source);
    let is_declared = |response: &Response| {
        let kind = response.headers().get(CONTENT_TYPE);
        from.to_ascii_lowercase().ends_with(".torrent")
            || kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/x-bittorrent"))
    };
    let may_be_torrent = |response: &Response, start: &[u8]| {
        is_declared(response) || matches!(start, [] | [b'd'] | [b'd', b'0'..=b'9', ..])
    };
    let (response, bytes) = fetch(egress, source, may_be_torrent).await?;
    let file = WebFile::new(source, by.clone(), &response);
    let is_declared = is_declared(&response);
    blocking(move || {
        if is_declared || Value::split(&bytes).is_some_and(|(top, _)| top.get("info").is_some()) {
            parse(from, &bytes).map(|found| torrent(found.into(), by))
        } else {
            Ok(LinkTarget::File(file))
        }
    })
    .await
}

/// Reads a .torrent from the disk. Blocks.
pub fn read_torrent(path: &Path) -> Result<TorrentFile, ResolveError> {
    let from = path.display().to_string();
    let mut bytes = Vec::new();
    let read = |file: File| file.take(MAX_TORRENT_BYTES as u64 + 1).read_to_end(&mut bytes);
    match File::open(path).and_then(read) {
        Ok(_) => parse(from, &bytes),
        Err(error) => Err(ResolveError::Unreadable { from, cause: error.to_string() }),
    }
}

/// Sends a GET, and reads the body while `is_wanted` holds and it is not too long for [`parse`].
async fn fetch(
    egress: &Egress,
    url: &str,
    is_wanted: impl Fn(&Response, &[u8]) -> bool,
) -> Result<(Response, Vec<u8>), ResolveError> {
    let unreadable = |cause| ResolveError::Unreadable { from: redacted_url(url), cause };
    let lost = |error: reqwest::Error| unreadable(root_cause(&error));
    let mut response =
        egress.send(egress.get(url).timeout(FETCH_TIMEOUT)).await.map_err(unreadable)?;
    if !response.status().is_success() {
        return Err(unreadable(format!("the server answered {}", response.status())));
    }
    let mut bytes = Vec::new();
    while bytes.len() <= MAX_TORRENT_BYTES
        && is_wanted(&response, &bytes)
        && let Some(chunk) = response.chunk().await.map_err(lost)?
    {
        bytes.extend_from_slice(&chunk);
    }
    Ok((response, bytes))
}

fn parse(from: String, bytes: &[u8]) -> Result<TorrentFile, ResolveError> {
    if bytes.len() > MAX_TORRENT_BYTES {
        let cause = format!("it is larger than {} MiB", MAX_TORRENT_BYTES >> 20);
        return Err(ResolveError::Unusable { from, cause });
    }
    TorrentFile::parse(bytes)
        .map_err(|error| ResolveError::Unusable { from, cause: error.to_string() })
}
