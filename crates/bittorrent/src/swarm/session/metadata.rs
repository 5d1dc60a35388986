//! Gets the info dictionary from peers and gives it to them (BEP 9).
//!
//! It is fetched from one peer at a time, so that a wrong one has one author.

use std::mem;
use std::time::{Duration, Instant};

use super::peer_state::MAX_QUEUED;
use super::{Phase, Session};
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::selection::Choice;
use crate::swarm::peer::extension::{Exchange, PART};
use crate::swarm::peer::wire::Violation;
use crate::swarm::strategy::pipeline::STALL;
use crate::swarm::{LinkId, Name};

/// How long a peer that did not supply the metainfo is left alone.
const RETRY: Duration = Duration::from_secs(2);
/// Parts queued for a peer in one go, so that the outbox stays small.
const PARTS_AT_ONCE: usize = 8;
/// Parts asked for and not yet received. Transmission rejects what goes beyond 64.
const PARTS_UNDER_WAY: u32 = 32;

/// Where the fetching of the info dictionary stands.
pub(super) enum Fetch {
    Idle,
    Asking { from: LinkId, bytes: Vec<u8>, parts: Bitfield, heard: Instant },
    Arrived(Name, Vec<u8>),
    Hashing,
}

impl Session {
    /// Asks a peer for the metainfo, if we lack it and nobody is about to deliver.
    pub(super) fn fetch_info(&mut self, now: Instant) {
        match self.fetch {
            Fetch::Idle if self.phase == Phase::Metainfo => {}
            Fetch::Asking { from, heard, .. } => match self.links.get_mut(&from) {
                Some(_) if now - heard < STALL => return,
                Some(link) => link.info_failed = Some(now),
                None => {}
            },
            _ => return,
        }
        self.fetch = Fetch::Idle;
        let source = (self.links.iter_mut())
            .filter(|(_, link)| link.info_failed.is_none_or(|at| now - at >= RETRY))
            .filter_map(|(id, link)| Some((*id, link.info_on_offer()?, link)))
            .min_by_key(|(_, _, link)| link.info_failed);
        if let Some((from, size, link)) = source {
            for part in 0..PARTS_UNDER_WAY.min(size.div_ceil(PART) as u32) {
                link.send_exchange(Exchange::Request(part));
            }
            let (bytes, parts) = (vec![0; size], Bitfield::default());
            self.fetch = Fetch::Asking { from, bytes, parts, heard: now };
        }
    }

    pub(super) fn on_exchange(
        &mut self,
        id: LinkId,
        exchange: Exchange<'_>,
        now: Instant,
    ) -> Result<(), Violation> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        match (exchange, &mut self.fetch) {
            (Exchange::Request(part), _) if link.info_requests.len() < MAX_QUEUED => {
                link.info_requests.push_back(part);
                link.wake();
            }
            (Exchange::Request(part), _) => link.send_exchange(Exchange::Reject(part)),
            (Exchange::Reject(_), Fetch::Asking { from, .. }) if *from == id => {
                link.info_failed = Some(now);
                self.fetch = Fetch::Idle;
                self.fetch_info(now);
            }
            (
                Exchange::Data { part, bytes: data, .. },
                Fetch::Asking { from, bytes, parts, heard },
            ) if *from == id => {
                (bytes.chunks_mut(PART).nth(part as usize))
                    .filter(|place| place.len() == data.len())
                    .ok_or(Violation("sent a part of the metainfo that does not fit"))?
                    .copy_from_slice(data);
                if parts.insert(part) {
                    *heard = now;
                    let next = parts.count() + PARTS_UNDER_WAY - 1;
                    if (next as usize) < bytes.len().div_ceil(PART) {
                        link.send_exchange(Exchange::Request(next));
                    }
                }
                if parts.count() as usize == bytes.len().div_ceil(PART) {
                    self.fetch = Fetch::Arrived(link.name.clone(), mem::take(bytes));
                }
            }
            // A late answer from a peer that we gave up on.
            _ => {}
        }
        Ok(())
    }

    /// Queues answers to some of a peer's requests for the metainfo.
    pub(super) fn answer_info_requests(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let info = self.choice.as_ref().map_or(&[][..], |choice| choice.metainfo.info_bytes());
        for _ in 0..PARTS_AT_ONCE {
            let Some(part) = link.info_requests.pop_front() else { break };
            link.send_exchange(match info.chunks(PART).nth(part as usize) {
                Some(bytes) => Exchange::Data { part, total: info.len(), bytes },
                None => Exchange::Reject(part),
            });
        }
    }

    /// An info dictionary that has arrived, with its sender. [`Self::accept_info`] or
    /// [`Self::refuse_info`] must follow.
    pub fn take_info(&mut self) -> Option<(Name, Vec<u8>)> {
        let Fetch::Arrived(sender, bytes) = &mut self.fetch else { return None };
        let arrived = (sender.clone(), mem::take(bytes));
        self.fetch = Fetch::Hashing;
        Some(arrived)
    }

    /// The dictionary that `sender` gave is not the one we want.
    pub fn refuse_info(&mut self, sender: &Name, now: Instant) {
        self.ban(sender, now);
        self.fetch = Fetch::Idle;
        self.fetch_info(now);
    }

    /// The metainfo is here. Peers that lack it learn that we have it.
    pub fn accept_info(&mut self, choice: Choice, now: Instant) {
        if self.phase != Phase::Metainfo {
            return;
        }
        (self.phase, self.fetch) = (Phase::Checking, Fetch::Idle);
        let metainfo = &choice.metainfo;
        self.detach_if(now, |link| !link.holdings.fits(metainfo.layout().pieces()));
        for link in self.links.values_mut() {
            if link.info_on_offer().is_none() || link.pex_offered && metainfo.is_private() {
                link.greet(Some(metainfo), self.listen_port);
            }
        }
        self.choice = Some(choice);
        self.announce("checking what is on disk");
    }
}
