//! Makes a torrent of a file or folder, as a new AXMEDIS object.
//!
//! `cargo run --example create_torrent -- film.mkv film.torrent http://127.0.0.1:6969/announce`

use axep::Axoid;
use axep::torrent::{Recipe, TorrentFile};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, path, output, tracker] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: create_torrent PATH OUTPUT TRACKER".into());
    };
    let mut recipe = Recipe::default();
    recipe.trackers = vec![vec![tracker.clone()]];
    recipe.axoid = Some(Axoid::random());
    let torrent = TorrentFile::create(path, recipe).await?;
    std::fs::write(output, torrent.to_bytes())?;
    println!("{}", torrent.magnet());
    Ok(())
}
