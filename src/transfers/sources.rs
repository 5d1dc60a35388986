//! Finds the members of a swarm through the hubs' trackers, connects to them, and explains stalls.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use axep_bittorrent::discovery::PeerSources;
use axep_bittorrent::swarm::{Metainfo, PeerIdentity, PeerStream, Torrent, TorrentPhase};
use axep_core::backoff::Backoff;
use axep_proto::tracker::SwarmPeer;
use futures_util::StreamExt as _;
use futures_util::stream::FuturesUnordered;

use super::Transfers;
use super::error::TransferError;
use super::held::unpack;
use super::origin::DownloadOrigin;

/// Connections that a download makes. Others may connect to it as well.
const MAX_DIALLED_PEERS: usize = 24;

/// A connection costs both sides a handshake, so a download first dials only this many peers. After
/// each `DIAL_INTERVAL` it dials twice as many more, until it has under `NEARLY_DONE_SECONDS` to go.
const FIRST_DIALS: usize = 3;
const DIAL_INTERVAL: Duration = Duration::from_millis(500);
const NEARLY_DONE_SECONDS: u64 = 5;

/// Relays that a download asks for in one round, and only while no data arrives by another route.
const MAX_RELAYS: usize = 4;

/// How soon the loss of the last source is noticed.
const SOURCE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A download that has had no source for this long no longer holds up the queue.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);

/// How long the members have to send a metainfo that is requested without its content.
const METAINFO_TIMEOUT: Duration = Duration::from_secs(10);

impl Transfers {
    /// Keeps a torrent connected to members. It asks the hubs with exponential backoff, and at once
    /// when the last source is lost.
    ///
    /// After each round, `report` gets the reason why there is no source, or `None` if there is one.
    /// `on_stall` is called when the torrent is paused or has had no source for `STALL_TIMEOUT`.
    pub(super) async fn find_sources(
        &self,
        torrent: &Torrent,
        report: impl Fn(Option<String>),
        mut on_stall: impl FnMut(),
    ) -> Infallible {
        let hash = torrent.info_hash();
        let mut backoff = Backoff::default();
        let mut last_had_source = Instant::now();
        let mut connected_before = BTreeSet::new();
        let mut stall_log = StallLog::default();
        let has_source = || {
            let progress = torrent.progress();
            progress.peers > 0 || progress.download_rate > 0
        };
        loop {
            if let TorrentPhase::Paused(cause) = torrent.progress().phase {
                tracing::info!(
                    reason = cause.as_deref().unwrap_or("by the operator"),
                    "download paused"
                );
                on_stall();
                torrent.wait_until_active().await;
                tracing::info!("download resumed");
                backoff = Backoff::default();
                connected_before.clear();
            }
            let reason = match self.overlay.peers(hash).await {
                Ok(peers) => self.connect_to(peers, torrent).await.explain(&mut connected_before),
                Err(error) => error.to_string(),
            };
            let had_source = has_source();
            if had_source {
                report(None);
                stall_log.recovered();
                last_had_source = Instant::now();
            } else {
                let reason = self.outside.stall_reason(&hash).unwrap_or(reason);
                report(Some(reason.clone()));
                if last_had_source.elapsed() > STALL_TIMEOUT {
                    stall_log.stalled(reason);
                    on_stall();
                }
            }
            let last_source_lost = async {
                while !had_source || has_source() {
                    tokio::time::sleep(SOURCE_CHECK_INTERVAL).await;
                }
            };
            let delay = backoff.next_delay(&mut rand::rng());
            if tokio::time::timeout(delay, last_source_lost).await.is_ok() {
                backoff = Backoff::default();
            }
        }
    }

    /// The metainfo of a swarm, from this node's disk or else from the members that are in it.
    pub async fn metainfo(
        self: &Arc<Self>,
        origin: DownloadOrigin,
    ) -> Result<Option<Metainfo>, TransferError> {
        let hash = origin.info_hash();
        if let Some(known) = self.engine.torrent(&hash).and_then(|torrent| torrent.metainfo()) {
            return Ok(Some(known));
        }
        if let Some(held) = self.store.content(&hash).await? {
            return Ok(Some(unpack(&held)?.0));
        }
        if let Some((signed, _)) = origin.object() {
            self.check_access(&signed.record).await?;
        }
        if self.overlay.hubs().is_empty() && self.overlay.mesh_size().is_none()
            || self.overlay.peers(hash).await.is_ok_and(|peers| peers.is_empty())
        {
            return Ok(None);
        }
        // The lookup has its own task, so the torrent is removed even if the caller stops waiting.
        let (found, outcome) = tokio::sync::oneshot::channel();
        let transfers = self.clone();
        self.tasks.spawn(async move {
            let swarm_lock = transfers.registry.swarm_lock(hash);
            let Ok(_permit) = tokio::time::timeout(METAINFO_TIMEOUT, swarm_lock.acquire()).await
            else {
                return;
            };
            if let Some(torrent) = transfers.engine.torrent(&hash) {
                return drop(found.send(torrent.metainfo()));
            }
            let lookup =
                tokio::time::timeout(METAINFO_TIMEOUT, transfers.fetch_metainfo(&origin, None));
            let metainfo = lookup.await.ok().and_then(Result::ok);
            transfers.leave_swarm(hash).await;
            let _ = found.send(metainfo);
        });
        Ok(outcome.await.ok().flatten())
    }

    /// Puts a torrent without any wanted file into the engine, and waits for its metainfo. The
    /// caller must hold the swarm's lock, and remove that torrent afterwards.
    pub(super) async fn fetch_metainfo(
        &self,
        origin: &DownloadOrigin,
        leads: Option<PeerSources>,
    ) -> Result<Metainfo, TransferError> {
        let mut goal = origin.goal(self.folders.partial(&origin.info_hash()));
        if let Some(known) = goal.metainfo {
            return Ok(known);
        }
        goal.only = Some(BTreeSet::new());
        if let Some((signed, _)) = origin.object() {
            self.restrict_swarm(&signed.record).await?;
        }
        let torrent = self.engine.download(goal);
        let with_outsiders = leads.is_some();
        if with_outsiders {
            self.join_swarm(&torrent, false, leads);
        }
        let metainfo = tokio::select! {
            known = torrent.wait_for_metainfo() => known,
            never = self.find_sources(&torrent, drop, || {}) => match never {},
        };
        let Some(metainfo) = metainfo else {
            return Err(TransferError::Swarm(
                torrent.completed().await.err().map_or_else(String::new, |error| error.to_string()),
            ));
        };
        if with_outsiders {
            self.leave_public_swarm(torrent.info_hash()).await;
            origin.check(&metainfo, None)?;
        }
        Ok(metainfo)
    }

    /// Dials as many new peers as the download needs.
    async fn connect_to(&self, peers: Vec<SwarmPeer>, torrent: &Torrent) -> DialRound {
        self.first_revalidation.wait().await;
        let is_new = |peer: &SwarmPeer| {
            let who = PeerIdentity::Authenticated(peer.name.clone());
            !torrent.is_connected(&who) && !torrent.is_banned(&who)
        };
        let room = MAX_DIALLED_PEERS.saturating_sub(torrent.progress().peers);
        let relays = AtomicUsize::new(0);
        let wants_relay = || {
            torrent.progress().download_rate == 0
                && relays.fetch_add(1, Ordering::Relaxed) < MAX_RELAYS
        };
        let dial = |peer: SwarmPeer| async move {
            match self.overlay.connect_to_peer(&peer, wants_relay).await {
                Ok((member, stream)) => {
                    tracing::debug!(member = %member.name, "connected to a source");
                    let mut stream = Box::new(self.overlay.guard(&member, stream));
                    self.present_licence(torrent.info_hash(), &member.name, &mut stream).await?;
                    torrent.connect(PeerStream {
                        who: PeerIdentity::Authenticated(member.name),
                        stream,
                    });
                    Ok(peer.name)
                }
                Err(reason) => {
                    tracing::debug!(member = %peer.name, %reason, "cannot connect to a source");
                    Err(reason)
                }
            }
        };
        let wants_more = || {
            let now = torrent.progress();
            let left = now.wanted.saturating_sub(now.verified);
            now.peers == 0
                || now.download_rate == 0
                || left / now.download_rate >= NEARLY_DONE_SECONDS
        };
        let names = peers.iter().map(|peer| peer.name.clone());
        let banned = names
            .filter(|name| torrent.is_banned(&PeerIdentity::Authenticated(name.clone())))
            .collect();
        let mut round = DialRound { listed: peers.len(), banned, ..DialRound::default() };
        let mut waiting = peers.into_iter().filter(is_new).take(room).peekable();
        let mut dials = FuturesUnordered::new();
        let mut dial_timer = tokio::time::interval(DIAL_INTERVAL);
        let mut step = FIRST_DIALS;
        loop {
            tokio::select! {
                Some(outcome) = dials.next() => match outcome {
                    Ok(name) => round.connected.push(name),
                    Err(reason) => {
                        round.first_failure.get_or_insert(reason);
                        dials.extend(waiting.next().map(dial));
                    }
                },
                _ = dial_timer.tick(), if waiting.peek().is_some() => {
                    if wants_more() {
                        dials.extend(waiting.by_ref().take(step).map(dial));
                        step *= 2;
                    } else {
                        waiting.by_ref().for_each(drop);
                    }
                }
                else => return round,
            }
        }
    }
}

/// What happened in one round of dialling.
#[derive(Default)]
struct DialRound {
    /// How many peers the hubs listed.
    listed: usize,
    /// The members that were not dialled because they had sent corrupt data.
    banned: Vec<String>,
    /// The members that accepted a connection. The BitTorrent handshake may still fail.
    connected: Vec<String>,
    first_failure: Option<String>,
}

impl DialRound {
    /// Says why the download has no source, in case it has none. `connected_before` collects the
    /// members of all rounds: one that had to be dialled again has lost its earlier connection.
    fn explain(self, connected_before: &mut BTreeSet<String>) -> String {
        let lost = self.connected.iter().find(|name| connected_before.contains(*name));
        connected_before.extend(self.connected.iter().cloned());
        if let Some(failure) = self.first_failure {
            failure
        } else if let Some(name) = lost {
            format!(
                "lost the connection to {name}, which may be paused or unable to read the files"
            )
        } else if let Some(name) = self.connected.first() {
            format!("{name} has not answered yet")
        } else if let Some(name) = self.banned.first() {
            format!("{name} is banned from this transfer for sending corrupt data")
        } else if self.listed == 0 {
            "nobody who is online offers it".to_owned()
        } else {
            "lost the connection to every source".to_owned()
        }
    }
}

/// Logs a stall when it starts, when its reason changes and when it ends, but not in every round.
#[derive(Default)]
struct StallLog {
    reason: Option<String>,
}

impl StallLog {
    fn stalled(&mut self, reason: String) {
        if self.reason.as_ref() != Some(&reason) {
            tracing::info!(%reason, "download stalled: no source");
            self.reason = Some(reason);
        }
    }

    fn recovered(&mut self) {
        if self.reason.take().is_some() {
            tracing::info!("download has a source again");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_names_its_cause() {
        let mut before = BTreeSet::new();
        let studio = || vec!["studio".to_owned()];
        let round = || DialRound { listed: 1, ..DialRound::default() };
        assert_eq!(DialRound::default().explain(&mut before), "nobody who is online offers it");
        let banned = DialRound { banned: studio(), ..round() }.explain(&mut before);
        assert!(banned.starts_with("studio is banned"), "{banned}");
        let first = DialRound { connected: studio(), ..round() }.explain(&mut before);
        assert_eq!(first, "studio has not answered yet");
        let again = DialRound { connected: studio(), ..round() }.explain(&mut before);
        assert!(again.starts_with("lost the connection to studio"), "{again}");
        let failed =
            DialRound { first_failure: Some("refused".into()), connected: studio(), ..round() };
        assert_eq!(failed.explain(&mut before), "refused");
    }
}
