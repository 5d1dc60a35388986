//! Creates, reads and publishes a `.torrent` file.

use std::path::Path;

use axep_bittorrent::swarm::FileEntry;
use axep_bittorrent::tracker::client;
use axep_bittorrent::{discovery, swarm};
use axep_core::object::{Axoid, InfoHash};
use axep_core::tasks::blocking;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::error::Error;

/// The placeholder before the AXOID in a torrent's `source`, where a node puts its member's name.
const NO_MEMBER: &str = "-";

/// What goes into a new torrent besides its content.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Recipe {
    /// Announce URLs in tiers. A later tier is used when the earlier ones fail.
    pub trackers: Vec<Vec<String>>,
    /// HTTP or HTTPS URLs that serve the content.
    pub web_seeds: Vec<String>,
    /// A power of two from 16 KiB to 32 MiB. By default it follows from the size.
    pub piece_length: Option<u32>,
    /// Whether clients may find peers through the trackers only.
    pub private: bool,
    /// Marks the torrent as this AXMEDIS object, which `axep tracker` requires unless it is open.
    pub axoid: Option<Axoid>,
    /// Whether it is a BitTorrent v2 torrent (BEP 52), which older clients cannot read.
    pub v2: bool,
}

/// The content of a `.torrent` file.
#[derive(Clone, Debug)]
pub struct TorrentFile(pub(super) swarm::TorrentFile);

/// One file in a torrent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Entry {
    /// Starts with the torrent's name, and has `/` between its parts on every system.
    pub path: String,
    /// In bytes.
    pub size: u64,
}

impl Entry {
    pub(super) fn of(file: &FileEntry) -> Self {
        Self { path: file.portable_path(), size: file.size }
    }
}

impl TorrentFile {
    /// Hashes a file or folder. Dropping the future stops the work.
    pub async fn create(path: impl AsRef<Path>, recipe: Recipe) -> Result<Self, Error> {
        let Recipe { trackers, web_seeds, piece_length, private, axoid, v2 } = recipe;
        trackers.iter().flatten().try_for_each(|url| check_url(url, &["http", "https", "udp"]))?;
        web_seeds.iter().try_for_each(|url| check_url(url, &["http", "https"]))?;
        let source = axoid.map(|axoid| format!("{NO_MEMBER}/{axoid}"));
        let path = path.as_ref().to_owned();
        let stop = CancellationToken::new();
        let _stop = stop.clone().drop_guard();
        let recipe = swarm::CreateOptions { source, private, piece_length, with_manifest: false };
        let metainfo = blocking(move || {
            if v2 {
                swarm::create_v2(&path, &recipe, &stop)
            } else {
                Ok(swarm::create(&path, &recipe, &stop)?.metainfo)
            }
        });
        let mut file =
            swarm::TorrentFile::new(metainfo.await.map_err(axep_bittorrent::Error::from)?);
        file.trackers = trackers;
        file.web_seeds = web_seeds;
        Ok(Self(file))
    }

    /// Reads a `.torrent` file. A hybrid one is read through its v1 half.
    pub async fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref().to_owned();
        blocking(move || discovery::read_torrent(&path)).await.map(Self).map_err(Error::from)
    }

    /// The bytes of the `.torrent` file.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    /// Puts the torrent into the catalogue of the `axep tracker` with this announce URL. `token` is
    /// for a tracker that asks for one.
    pub async fn publish(&self, tracker: &str, token: Option<&str>) -> Result<(), Error> {
        let http = axep_net::http::http_client().map_err(Error::failed)?;
        client::upload(&http, tracker, self.to_bytes(), token).await.map_err(|error| {
            let error = Error::from(axep_bittorrent::Error::from(error));
            Error::new(error.kind(), format!("cannot publish the torrent at {tracker}: {error}"))
        })
    }

    /// The hash that identifies its swarm. For a v2 torrent, that is the start of its SHA-256.
    pub fn info_hash(&self) -> InfoHash {
        self.0.metainfo.info_hash()
    }

    /// The name of the file, or of the folder that holds the files.
    pub fn name(&self) -> &str {
        self.0.metainfo.name()
    }

    /// Bytes in all files together.
    pub fn size(&self) -> u64 {
        self.0.metainfo.size()
    }

    /// Bytes in a piece.
    pub fn piece_length(&self) -> u32 {
        self.0.metainfo.piece_length()
    }

    /// The files in their order, without pad files.
    pub fn files(&self) -> Vec<Entry> {
        self.0.metainfo.files().iter().map(Entry::of).collect()
    }

    /// Whether clients may find peers through the trackers only.
    pub fn is_private(&self) -> bool {
        self.0.metainfo.is_private()
    }

    /// The AXMEDIS object that it claims to be. Only a signed record proves that.
    pub fn axoid(&self) -> Option<Axoid> {
        self.0.metainfo.axoid()
    }

    /// Its announce URLs, in tiers.
    pub fn trackers(&self) -> &[Vec<String>] {
        &self.0.trackers
    }

    /// The URLs that serve its content.
    pub fn web_seeds(&self) -> &[String] {
        &self.0.web_seeds
    }

    /// A magnet link with the same trackers and web seeds.
    pub fn magnet(&self) -> String {
        self.0.magnet().to_string()
    }
}

pub(super) fn check_url(text: &str, schemes: &[&str]) -> Result<(), Error> {
    match url::Url::parse(text) {
        Ok(url) if url.has_host() && schemes.contains(&url.scheme()) => Ok(()),
        _ => Err(Error::usage(format!(
            "{text:?} is not a usable URL: give one that starts with {}://",
            schemes.join(":// or ")
        ))),
    }
}
