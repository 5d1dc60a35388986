//! What a node offers outsiders: a BitTorrent tracker for open objects, their `.torrent` files and a
//! web seed. The copies that `tracker.seed` asks for are fetched here too.

mod http;
mod tracker;

pub use tracker::{PublicTracker, Swarm, open_tracker};
