//! A BitTorrent engine that runs over any byte stream, with peer discovery and a tracker.
//!
//! - [`swarm`] is the engine: metainfo, storage and the peer protocol. It opens no socket. The
//!   application hands it streams, says who is at the other end, and decides which peer may have
//!   which torrent.
//! - [`tracker`] is a tracker over HTTP and UDP, and the client for such trackers.
//! - [`discovery`] connects an engine to ordinary swarms over TCP, through trackers, the DHT, peer
//!   exchange and web seeds.
//!
//! Each of these modules uses only those above it. Their errors all convert into [`Error`].
//!
//! # Example
//!
//! Download a torrent from the peers that its trackers name:
//!
//! ```no_run
//! use std::sync::Arc;
//!
//! use axep_bittorrent::discovery::{self, Discovery, DiscoveryOptions};
//! use axep_bittorrent::swarm::{DownloadParams, Engine, EngineSettings};
//!
//! # async fn example() -> Result<(), axep_bittorrent::Error> {
//! let engine = Engine::new(EngineSettings {
//!     upload_limit: None,
//!     download_limit: None,
//!     admit: Arc::new(|_peer, _info_hash| true),
//! });
//! let link = discovery::resolve("film.torrent").await?;
//! let mut params = DownloadParams::new(link.info_hash, "downloads".into());
//! params.metainfo = link.metainfo;
//! let torrent = engine.download(params);
//!
//! let discovery = Discovery::start(engine.clone(), DiscoveryOptions::default())?;
//! discovery.join(torrent.clone(), link.leads);
//! torrent.completed().await?;
//!
//! discovery.stop().await;
//! engine.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! # Logs
//!
//! Events are in the spans `torrent` and `discovery`, which have the field `info_hash`. The span
//! `connection` adds `peer`, the address of an anonymous peer, or `member`, the name of an
//! authenticated one. Stalls, bans and failing trackers or web seeds are logged at info level or
//! above. At debug level, every connection is logged with the reason for its end.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

mod bencode;
pub mod discovery;
mod error;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
pub mod swarm;
pub mod tracker;

pub use error::{Cause, Error};
