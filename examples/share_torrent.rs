//! Seeds a torrent from the folder that holds its content, until Ctrl-C.
//!
//! `cargo run --example share_torrent -- film.torrent . 127.0.0.1:6881`

use axep::torrent::{Options, Swarm, TorrentFile};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, file, dir, listen] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: share_torrent TORRENT DIR LISTEN".into());
    };
    let mut options = Options::default();
    options.listen = listen.parse()?;
    let swarm = Swarm::seed(&TorrentFile::read(file).await?, dir, options).await?;
    println!("Seeding on {}.", swarm.address());
    tokio::signal::ctrl_c().await?;
    println!("Uploaded {} bytes.", swarm.progress().uploaded);
    swarm.stop().await;
    Ok(())
}
