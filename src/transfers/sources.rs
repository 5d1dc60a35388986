//! Finding the members of a swarm through the hubs' trackers, and connecting to them.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use axep_bittorrent::discovery::Leads;
use axep_bittorrent::swarm::{Metainfo, Peer, Phase, Torrent, Who};
use axep_core::backoff::Backoff;
use axep_proto::tracker::SwarmPeer;
use futures_util::StreamExt as _;
use futures_util::stream::FuturesUnordered;

use super::download::check;
use super::seeding::unpack;
use super::{Origin, TransferError, Transfers};

/// Connections that a download makes. Others may connect to it as well.
const DIALLED_PEERS: usize = 24;

/// Each costs both sides a handshake, so a download dials this many, and twice as many more after
/// each `WIDENING` for as long as it has more than `NEARLY_DONE` seconds to go.
const FIRST_DIALS: usize = 3;
const WIDENING: Duration = Duration::from_millis(500);
const NEARLY_DONE: u64 = 5;

/// Relays that a download asks for in one round, and only while nothing arrives by other ways.
const RELAYS: usize = 4;

/// How soon the loss of the last source is noticed.
const WATCH: Duration = Duration::from_millis(500);

/// A download that has had no source for this long no longer holds up the queue.
const STALL: Duration = Duration::from_secs(3);

/// How long the members have to give a metainfo that is wanted by itself.
const METAINFO_PATIENCE: Duration = Duration::from_secs(10);

impl Transfers {
    /// Keeps a torrent supplied with members. It asks often at first, and at once if it loses all.
    /// `tell` hears why there is no source, or that there is one again.
    pub(super) async fn find_sources(
        &self,
        torrent: &Torrent,
        tell: impl Fn(Option<String>),
        mut stalled: impl FnMut(),
    ) -> Infallible {
        let (hash, mut backoff, mut supplied_at) =
            (torrent.info_hash(), Backoff::default(), Instant::now());
        let supplied = || {
            let now = torrent.progress();
            now.peers > 0 || now.download_rate > 0
        };
        loop {
            if matches!(torrent.progress().phase, Phase::Paused(_)) {
                stalled();
                torrent.wanted_again().await;
                backoff = Backoff::default();
            }
            let trouble = match self.overlay.peers(hash).await {
                Ok(peers) => self.connect_to(peers, torrent).await,
                Err(error) => error.to_string(),
            };
            let was_supplied = supplied();
            tell((!was_supplied).then(|| self.outside.trouble(&hash).unwrap_or(trouble)));
            if was_supplied {
                supplied_at = Instant::now();
            } else if supplied_at.elapsed() > STALL {
                stalled();
            }
            let alone_again = async {
                while !was_supplied || supplied() {
                    tokio::time::sleep(WATCH).await;
                }
            };
            let pause = backoff.fail(&mut rand::rng());
            if tokio::time::timeout(pause, alone_again).await.is_ok() {
                backoff = Backoff::default();
            }
        }
    }

    /// The metainfo of a swarm, from this node's disk or else from the members that are in it.
    pub async fn metainfo(
        self: &std::sync::Arc<Self>,
        origin: Origin,
    ) -> Result<Option<Metainfo>, TransferError> {
        let hash = origin.info_hash();
        if let Some(known) = self.engine.torrent(&hash).and_then(|torrent| torrent.metainfo()) {
            return Ok(Some(known));
        }
        if let Some(held) = self.store.content(&hash).await? {
            return Ok(Some(unpack(&held)?.0));
        }
        if self.overlay.hubs().is_empty() && self.overlay.web_size().is_none()
            || self.overlay.peers(hash).await.is_ok_and(|peers| peers.is_empty())
        {
            return Ok(None);
        }
        // In a task of its own, so that the torrent is removed also if the caller stops waiting.
        let (found, outcome) = tokio::sync::oneshot::channel();
        let transfers = self.clone();
        self.tasks.spawn(async move {
            let turn = transfers.monitor.turn_for(hash);
            let Ok(_turn) = tokio::time::timeout(METAINFO_PATIENCE, turn.acquire()).await else {
                return;
            };
            if let Some(torrent) = transfers.engine.torrent(&hash) {
                return drop(found.send(torrent.metainfo()));
            }
            let looking =
                tokio::time::timeout(METAINFO_PATIENCE, transfers.look_for_metainfo(&origin, None));
            let metainfo = looking.await.ok().and_then(Result::ok);
            transfers.leave(hash).await;
            let _ = found.send(metainfo);
        });
        Ok(outcome.await.ok().flatten())
    }

    /// Puts a torrent without any wanted file into the engine, and waits for its metainfo. The
    /// caller has the swarm's turn, and takes that torrent out again.
    pub(super) async fn look_for_metainfo(
        &self,
        origin: &Origin,
        leads: Option<Leads>,
    ) -> Result<Metainfo, TransferError> {
        let mut goal = origin.goal(self.folders.partial(&origin.info_hash()));
        if let Some(known) = goal.metainfo {
            return Ok(known);
        }
        goal.only = Some(BTreeSet::new());
        let (torrent, with_outsiders) = (self.engine.download(goal), leads.is_some());
        if with_outsiders {
            self.enter(&torrent, false, leads);
        }
        let metainfo = tokio::select! {
            known = torrent.metainfo_known() => known,
            never = self.find_sources(&torrent, drop, || {}) => match never {},
        };
        let Some(metainfo) = metainfo else {
            return Err(TransferError::Swarm(torrent.finished().await.err().unwrap_or_default()));
        };
        if with_outsiders {
            self.leave_outside(torrent.info_hash()).await;
            check(origin, &metainfo, None)?;
        }
        Ok(metainfo)
    }

    /// Dials new peers as they are needed. The result says why there is no source, should there be
    /// none.
    async fn connect_to(&self, peers: Vec<SwarmPeer>, torrent: &Torrent) -> String {
        let is_new = |peer: &SwarmPeer| {
            let who = Who::Member(peer.name.clone());
            !torrent.is_connected(&who) && !torrent.is_banned(&who)
        };
        let room = DIALLED_PEERS.saturating_sub(torrent.progress().peers);
        let relays = AtomicUsize::new(0);
        let wants_relay = || {
            torrent.progress().download_rate == 0 && relays.fetch_add(1, Ordering::Relaxed) < RELAYS
        };
        let dial = |peer: SwarmPeer| async move {
            match self.overlay.reach(&peer, wants_relay).await {
                Ok((member, stream)) => {
                    let stream = self.overlay.guard(&member, stream);
                    torrent
                        .connect(Peer { who: Who::Member(member.name), stream: Box::new(stream) });
                    None
                }
                Err(why) => Some(why),
            }
        };
        let wants_more = || {
            let now = torrent.progress();
            let left = now.wanted.saturating_sub(now.verified);
            now.peers == 0 || now.download_rate == 0 || left / now.download_rate >= NEARLY_DONE
        };
        let otherwise = match peers.is_empty() {
            true => "nobody who is online offers it",
            false => "no connection to those who offer it has lasted",
        };
        let mut waiting = peers.into_iter().filter(is_new).take(room).peekable();
        let (mut dials, mut failure) = (FuturesUnordered::new(), None);
        let (mut widening, mut step) = (tokio::time::interval(WIDENING), FIRST_DIALS);
        loop {
            tokio::select! {
                Some(outcome) = dials.next() => if let Some(why) = outcome {
                    failure.get_or_insert(why);
                    dials.extend(waiting.next().map(dial));
                },
                _ = widening.tick(), if waiting.peek().is_some() => match wants_more() {
                    true => {
                        dials.extend(waiting.by_ref().take(step).map(dial));
                        step *= 2;
                    }
                    false => waiting.by_ref().for_each(drop),
                },
                else => break,
            }
        }
        failure.unwrap_or_else(|| otherwise.to_owned())
    }
}
