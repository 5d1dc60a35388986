//! A BitTorrent engine that runs over any byte stream, with peer discovery and a tracker.
//!
//! It knows nothing of axep's nodes: whoever embeds it supplies the streams and decides which peer
//! may have which torrent.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

mod bencode;
pub mod discovery;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
pub mod swarm;
pub mod tracker;
