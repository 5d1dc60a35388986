//! Finding the members of a swarm through the hubs' trackers, and connecting to them.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;

use super::Transfers;
use super::monitor::Download;
use crate::link::Backoff;
use crate::swarm::{Peer, Torrent, Who};
use crate::tracker::SwarmPeer;

/// Connections that a download makes. Others may connect to it as well.
const DIALLED_PEERS: usize = 24;

/// How soon the loss of the last source is noticed.
const WATCH: Duration = Duration::from_millis(500);

impl Transfers {
    /// Keeps a download supplied with peers. It asks often at first, and at once if it loses all.
    pub(super) async fn find_sources(&self, download: &Download, torrent: &Torrent) -> Infallible {
        let mut backoff = Backoff::default();
        loop {
            let trouble = match self.overlay.peers(download.wanted.content.info_hash).await {
                Ok(peers) => self.connect_to(peers, torrent).await,
                Err(error) => error.to_string(),
            };
            let connected = || torrent.progress().peers > 0;
            let was_connected = connected();
            download
                .report
                .send_modify(|report| report.error = (!was_connected).then_some(trouble));
            let alone_again = async {
                while !was_connected || connected() {
                    tokio::time::sleep(WATCH).await;
                }
            };
            let pause = backoff.fail(&mut rand::rng());
            if tokio::time::timeout(pause, alone_again).await.is_ok() {
                backoff = Backoff::default();
            }
        }
    }

    /// Dials the peers that are new. The result says why there is no source, should there be none.
    async fn connect_to(&self, peers: Vec<SwarmPeer>, torrent: &Torrent) -> String {
        let is_new = |peer: &SwarmPeer| {
            let who = Who::Member(peer.name.clone());
            !torrent.is_connected(&who) && !torrent.is_banned(&who)
        };
        let room = DIALLED_PEERS.saturating_sub(torrent.progress().peers);
        let dials = peers.into_iter().filter(is_new).take(room).map(|peer| async move {
            match self.tcp.dial_swarm(&peer.address).await {
                Ok((member, stream)) => {
                    torrent
                        .connect(Peer { who: Who::Member(member.name), stream: Box::new(stream) });
                    None
                }
                Err(error) => {
                    Some(format!("cannot reach {} at {}: {error}", peer.name, peer.address))
                }
            }
        });
        let failure = join_all(dials).await.into_iter().flatten().next();
        failure.unwrap_or_else(|| "no member that is online offers it".to_owned())
    }
}
