//! Downloads a magnet link, a `.torrent` file or the URL of one.
//!
//! `cargo run --example download_torrent -- film.torrent downloads 127.0.0.1:6882`

use axep::torrent::{Options, Swarm};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, source, out, listen] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: download_torrent SOURCE DIR LISTEN".into());
    };
    let mut options = Options::default();
    options.listen = listen.parse()?;
    let swarm = Swarm::download(source, out, options).await?;
    let outcome = swarm.finished().await;
    swarm.stop().await;
    // Quoted, because the name is untrusted input.
    println!("Verified {:?}.", outcome?);
    Ok(())
}
