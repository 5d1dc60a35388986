//! Ordinary torrents, without a home or a node: create, publish, seed and download them.
//!
//! Nothing here is private to a network. Whoever can reach the address and knows the info-hash
//! gets the data, over plain BitTorrent.
//!
//! ```
//! use axep::torrent::{Options, Recipe, Swarm, TorrentFile};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (here, there) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! # let (here, there) = (here.path(), there.path());
//! std::fs::write(here.join("notes.txt"), "low tide at six")?;
//! let torrent = TorrentFile::create(here.join("notes.txt"), Recipe::default()).await?;
//!
//! let mut options = Options::default();
//! options.listen = "127.0.0.1:0".parse()?;
//! let seed = Swarm::seed(&torrent, here, options.clone()).await?;
//!
//! options.peers.push(seed.address().to_string());
//! let download = Swarm::download(&torrent.magnet(), there, options).await?;
//! assert_eq!(std::fs::read_to_string(download.finished().await?)?, "low tide at six");
//! tokio::join!(download.stop(), seed.stop());
//! # Ok(())
//! # }
//! ```

mod download;
mod file;
mod options;
mod staging;
mod swarm;

pub use file::{Entry, Recipe, TorrentFile};
pub use options::Options;
pub use swarm::{Progress, Stage, Swarm};
