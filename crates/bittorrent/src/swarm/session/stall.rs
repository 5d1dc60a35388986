//! Notices that a download makes no progress, and logs the likely reason. The log has one line per
//! stall, and another if the reason changes.

use std::time::{Duration, Instant};

use super::{Session, TorrentPhase};

/// Three choking rounds. A peer that means to unchoke us optimistically has done so by then.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// When a download last received payload.
#[derive(Default)]
pub(super) struct StallDetector {
    /// The payload received up to the last check.
    downloaded: u64,
    /// When payload last arrived or the stall was last examined. `None` while none is expected.
    idle_since: Option<Instant>,
    /// The reason that was last logged for the present stall.
    reported: Option<StallReason>,
}

/// Why no payload arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum StallReason {
    #[error("no peer or web seed is connected")]
    NoPeers,
    #[error("no peer has sent the metainfo")]
    NoMetainfo,
    #[error("received pieces are waiting to be written to the disk")]
    DiskBacklog,
    #[error("no connected peer has a missing piece")]
    PiecesUnavailable,
    #[error("every peer that has a missing piece is choking us")]
    Choked,
    #[error("requests are unanswered, or held back by a rate limit")]
    Unanswered,
}

impl Session {
    /// Logs the start and the end of a stall.
    pub(super) fn check_stall(&mut self, now: Instant) {
        if !self.expects_data() {
            self.stall = StallDetector::default();
            return;
        }
        let downloaded = self.downloaded.total;
        if downloaded != self.stall.downloaded {
            if self.stall.reported.is_some() {
                tracing::info!("download is no longer stalled");
            }
            self.stall = StallDetector { downloaded, ..StallDetector::default() };
        }
        let idle = now - *self.stall.idle_since.get_or_insert(now);
        // The session is not ticked again after its last peer has left, so that is logged at once.
        let lost_last_source = self.stall.reported.is_none() && self.has_no_sources();
        if idle >= STALL_TIMEOUT || lost_last_source {
            self.stall.idle_since = Some(now);
            let reason = self.stall_reason();
            if self.stall.reported.replace(reason) != Some(reason) {
                tracing::info!(%reason, peers = self.peers.len(), "download stalled");
            }
        }
    }

    fn expects_data(&self) -> bool {
        let is_active =
            matches!(self.visible_phase(), TorrentPhase::Metainfo | TorrentPhase::Downloading);
        is_active && !self.has_all()
    }

    fn has_no_sources(&self) -> bool {
        self.peers.is_empty() && self.web_seeds.is_empty()
    }

    fn stall_reason(&self) -> StallReason {
        let useful_peers = || self.peers.values().filter(|peer| peer.wanted() > 0);
        if self.has_no_sources() {
            StallReason::NoPeers
        } else if self.phase == TorrentPhase::Metainfo {
            StallReason::NoMetainfo
        } else if self.picker.as_ref().is_some_and(|picker| picker.is_storing()) {
            StallReason::DiskBacklog
        } else if !self.web_seeds.is_empty() || useful_peers().any(|peer| !peer.chokes_us) {
            StallReason::Unanswered
        } else if useful_peers().next().is_some() {
            StallReason::Choked
        } else {
            StallReason::PiecesUnavailable
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::swarm::Metainfo;
    use crate::swarm::metainfo::bitfield::Bitfield;
    use crate::swarm::metainfo::selection::FileSelection;
    use crate::swarm::peer::wire::{Handshake, Message};
    use crate::swarm::session::{DisconnectReason, PeerState, Signals};
    use crate::swarm::tests::remote;

    #[test]
    fn a_stall_is_reported_after_the_timeout_with_the_reason_that_applies() {
        let info = "d6:lengthi1e4:name1:a12:piece lengthi16384e6:pieces20:01234567890123456789e";
        let metainfo = Metainfo::from_info(info.into()).unwrap();
        let handshake = Handshake {
            info_hash: metainfo.info_hash(),
            peer_id: [1; 20],
            fast: true,
            extended: true,
        };
        let start = Instant::now();
        let signals = Arc::<Signals>::default();
        let mut session = Session::empty();
        let peer =
            PeerState::new(remote("seed"), &handshake, &[0; 20], true, signals.clone(), start);
        let id = session.attach(peer, start).unwrap();
        assert_eq!(session.stall_reason(), StallReason::NoMetainfo);

        session.accept_metadata(FileSelection::all(metainfo), start);
        session.begin(&Bitfield::default(), 0, start);
        assert_eq!(session.stall_reason(), StallReason::PiecesUnavailable);
        session.handle(id, Message::HaveAll, start).unwrap();
        assert_eq!(session.stall_reason(), StallReason::Choked);
        session.handle(id, Message::Unchoke, start).unwrap();
        assert_eq!(session.stall_reason(), StallReason::Unanswered);

        session.tick(start);
        session.tick(start + STALL_TIMEOUT / 2);
        assert_eq!(session.stall.reported, None);
        let later = start + STALL_TIMEOUT;
        session.tick(later);
        assert_eq!(session.stall.reported, Some(StallReason::Unanswered));

        session.set_paused(true, later);
        assert_eq!(signals.disconnect.get(), Some(&DisconnectReason::Paused));
        session.tick(later);
        assert_eq!(session.stall.reported, None, "a pause is not a stall");
        session.set_paused(false, later);
        session.tick(later);
        assert_eq!(session.stall.reported, Some(StallReason::NoPeers));
    }
}
