//! Taking part in one torrent's swarm.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::discovery::{Discovery, TorrentLink};
use axep_bittorrent::swarm::{Engine, EngineSettings, StorageError, TorrentPhase};
use axep_bittorrent::{discovery, swarm};
use axep_core::object::InfoHash;
use axep_core::tasks::{Tasks, blocking};
use axep_net::link::MemberSockets;
use tokio::sync::watch;
use tokio_util::sync::DropGuard;

use super::download::{Download, stopped};
use super::staging::Staging;
use super::{Options, TorrentFile};
use crate::error::Error;

/// The content's path, once it is known whether there will be one.
type Outcome = Option<Result<PathBuf, Error>>;

/// Our part in the swarm of one torrent, as a seed or as a download that seeds afterwards.
///
/// Dropping it ends its work. [`Swarm::stop`] also waits for that, tells the trackers, and saves
/// a download's resume data so that the next attempt need not hash it again.
pub struct Swarm {
    engine: Engine,
    outside: Discovery,
    info_hash: InfoHash,
    address: SocketAddr,
    outcome: watch::Receiver<Outcome>,
    tasks: Tasks,
    _stop: DropGuard,
}

/// What a [`Swarm`] is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Waiting for a peer to send the metainfo of a magnet link.
    Metainfo,
    /// Hashing what is on the disk.
    #[default]
    Checking,
    /// Fetching pieces.
    Downloading,
    /// Paused, for example because the disk is full.
    Paused,
    /// All selected files are in place.
    Complete,
    /// Stopped permanently.
    Failed,
}

/// A [`Swarm`] at one moment. Amounts are in bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub stage: Stage,
    /// The size of the selected files. Zero until the metainfo is here.
    pub wanted: u64,
    /// On the disk and verified.
    pub verified: u64,
    /// Payload received since the start.
    pub downloaded: u64,
    /// The part of `verified` that a download found on the disk.
    pub reused: u64,
    /// Payload sent since the start.
    pub uploaded: u64,
    /// Peers connected now.
    pub peers: usize,
    /// Why it has failed, is paused, or has no source.
    pub trouble: Option<String>,
}

impl Swarm {
    /// Checks that `dir` holds the torrent's file or folder, and serves it. Nothing there is changed.
    pub async fn seed(
        torrent: &TorrentFile,
        dir: impl AsRef<Path>,
        options: Options,
    ) -> Result<Self, Error> {
        options.check()?;
        let metainfo = torrent.0.metainfo.clone();
        let dir = dir.as_ref().to_owned();
        let (outcome, swarm) = Self::start(metainfo.info_hash(), &options)?;
        let known = metainfo.clone();
        let content_dir = dir.clone();
        let stop = swarm.tasks.stopping().clone();
        let stamps = blocking(move || swarm::verify(&known, &content_dir, &stop)).await;
        let stamps = stamps.map_err(|error| match error {
            StorageError::Io { path, cause, .. } if cause.kind() == ErrorKind::NotFound => {
                Error::not_found(format!(
                    "{} is missing: give the folder that holds {:?}",
                    path.display(),
                    metainfo.name()
                ))
            }
            StorageError::Changed(path) => Error::conflict(format!(
                "{} differs from what the torrent describes: restore it, or make a new torrent",
                path.display()
            )),
            error => Error::failed(error),
        })?;
        outcome.send_replace(Some(Ok(dir.join(metainfo.name()))));
        let seeding = swarm.engine.seed(metainfo, dir, stamps);
        seeding.set_super_seeding(options.super_seed);
        swarm.outside.join(seeding, options.extend(TorrentLink::from(torrent.0.clone()).leads));
        Ok(swarm)
    }

    /// Starts to download to `out/NAME`. `source` is a magnet link, the path of a `.torrent` file,
    /// or the HTTP or HTTPS URL of one.
    ///
    /// The data grows in a hidden folder in `out`, where a later download of the same torrent finds
    /// it, and gets its name when it is complete.
    pub async fn download(
        source: &str,
        out: impl AsRef<Path>,
        options: Options,
    ) -> Result<Self, Error> {
        options.check()?;
        let mut link = discovery::resolve(source).await.map_err(Error::from)?;
        link.leads = options.extend(link.leads);
        let info_hash = link.info_hash;
        let out = out.as_ref().to_owned();
        let (outcome, swarm) = Self::start(info_hash, &options)?;
        let download = Download {
            engine: swarm.engine.clone(),
            outside: swarm.outside.clone(),
            staging: Arc::new(blocking(move || Staging::open(&out, info_hash)).await?),
            stop: swarm.tasks.stopping().clone(),
            link,
            options,
        };
        swarm.tasks.spawn_draining(async move {
            outcome.send_replace(Some(download.run().await));
        });
        Ok(swarm)
    }

    fn start(
        info_hash: InfoHash,
        options: &Options,
    ) -> Result<(watch::Sender<Outcome>, Self), Error> {
        let MemberSockets { tcp, udp, address } =
            MemberSockets::bind(options.listen).map_err(|error| {
                let listen = options.listen;
                Error::failed(format!(
                    "cannot listen on {listen} ({error}): choose another address"
                ))
            })?;
        // The UDP socket only showed that the port is free for the DHT too.
        drop(udp);
        let engine = Engine::new(EngineSettings {
            upload_limit: options.upload_limit,
            download_limit: options.download_limit,
            admit: Arc::new(|_, _| true),
        });
        let discovery_options = discovery::DiscoveryOptions {
            listen: Some(tcp),
            dht: options.dht(address),
            ..Default::default()
        };
        let outside = Discovery::start(engine.clone(), discovery_options).map_err(Error::failed)?;
        let (sender, outcome) = watch::channel(None);
        let tasks = Tasks::default();
        let _stop = tasks.stopping().clone().drop_guard();
        Ok((sender, Self { engine, outside, info_hash, address, outcome, tasks, _stop }))
    }

    /// The hash that identifies the swarm.
    pub fn info_hash(&self) -> InfoHash {
        self.info_hash
    }

    /// Where peers are accepted.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The state at this moment.
    pub fn progress(&self) -> Progress {
        let outcome = self.outcome.borrow().clone();
        let totals = self.engine.totals();
        let mut report = Progress {
            downloaded: totals.downloaded,
            uploaded: totals.uploaded,
            ..Progress::default()
        };
        if let Some(progress) =
            self.engine.torrent(&self.info_hash).map(|torrent| torrent.progress())
        {
            report.wanted = progress.wanted;
            report.peers = progress.peers;
            report.verified = progress.verified.min(progress.wanted);
            report.reused = progress.reused.min(report.verified);
            (report.stage, report.trouble) = match progress.phase {
                TorrentPhase::Failed(why) => (Stage::Failed, Some(why)),
                _ if outcome.is_some() => (Stage::Complete, None),
                TorrentPhase::Metainfo => {
                    (Stage::Metainfo, self.outside.stall_reason(&self.info_hash))
                }
                TorrentPhase::Downloading => {
                    (Stage::Downloading, self.outside.stall_reason(&self.info_hash))
                }
                TorrentPhase::Paused(Some(why)) => (Stage::Paused, Some(why)),
                // The download pauses itself only to compare with what is in the way.
                TorrentPhase::Checking | TorrentPhase::Paused(None) | TorrentPhase::Complete => {
                    (Stage::Checking, None)
                }
            };
        }
        if let Some(Err(error)) = outcome {
            report.stage = Stage::Failed;
            report.trouble = Some(error.to_string());
        }
        report
    }

    /// Waits until the content is verified and in its place, and returns its path.
    pub async fn finished(&self) -> Result<PathBuf, Error> {
        let mut outcome = self.outcome.clone();
        let ended = outcome.wait_for(Option::is_some).await.ok().and_then(|ended| ended.clone());
        ended.unwrap_or_else(|| Err(stopped()))
    }

    /// Leaves the swarm, and waits until all work has ended.
    pub async fn stop(self) {
        self.tasks.stop().await;
        self.outside.stop().await;
        self.engine.shutdown().await;
    }
}
