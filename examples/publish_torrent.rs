//! Puts a torrent into the catalogue of the `axep tracker` that it names.
//!
//! `cargo run --example publish_torrent -- film.torrent [TOKEN]`

use axep::torrent::TorrentFile;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let file = args.next().ok_or("usage: publish_torrent TORRENT [TOKEN]")?;
    let torrent = TorrentFile::read(file).await?;
    let tracker = torrent.trackers().iter().flatten().next().ok_or("it names no tracker")?;
    torrent.publish(tracker, args.next().as_deref()).await?;
    println!("The tracker lists {}.", torrent.info_hash());
    Ok(())
}
