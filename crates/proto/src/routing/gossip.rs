//! Sending this hub's adverts, and fetching the summaries that those of other hubs announce.

use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use rand::seq::IteratorRandom;

use super::Router;
use super::advert::{Advert, SignedAdvert, with_lost_ms};
use super::summary_job::SummaryRequest;
use crate::Name;

/// Every advert crosses every link, so the interval between two grows with the number of hubs. The
/// longest interval still leaves one of the two seconds within which a new record has to be
/// findable.
const INTERVAL_PER_HUB: Duration = Duration::from_millis(3);
const MIN_INTERVAL: Duration = Duration::from_millis(20);
const MAX_INTERVAL: Duration = Duration::from_secs(1);

/// Each revision of the summary is hashed whole, so the revisions of a large one are spaced out. The
/// largest gets five a second.
const HASHED_BYTES_PER_SECOND: f64 = (64 << 20) as f64;

/// Other hubs can make this one advertise, but no more often than this.
const RESEND_INTERVAL: Duration = Duration::from_secs(1);

/// A hub repeats its advert this often, for any hub that forgot it during a partition.
const REFRESH_INTERVAL: Duration = Duration::from_secs(300);

/// How many summaries are fetched over one link at once. Four of the largest fit its queue.
const FETCHES_PER_LINK: usize = 4;
const FETCH_TIMEOUT: Duration = Duration::from_secs(60);

/// The memory for all other hubs' summaries. It is enough for some 250 million catalogue records.
pub(super) const MAX_SUMMARY_BYTES: usize = 1 << 30;
const SIZE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A SUMMARY request in progress.
pub(super) struct SummaryFetch {
    pub hub: Name,
    pub from: Name,
    deadline: Instant,
}

impl Router {
    /// Sends an advert if something has changed and the last one is old enough, or if a refresh is
    /// due.
    pub(super) fn advertise_if_due(&mut self, now: Instant) {
        let interval = if self.advert_outdated || self.own.has_changed() {
            let hashing = self.own.summary().byte_len() as f64 / HASHED_BYTES_PER_SECOND;
            let flooding = INTERVAL_PER_HUB * self.map.hubs.len() as u32;
            flooding.max(Duration::from_secs_f64(hashing)).clamp(MIN_INTERVAL, MAX_INTERVAL)
        } else if self.is_resend_due {
            RESEND_INTERVAL
        } else {
            REFRESH_INTERVAL
        };
        if self.advertised_at.is_none_or(|last| now >= last + interval) {
            self.advertise(now);
        }
    }

    pub(super) fn advertise(&mut self, now: Instant) {
        self.advertised_at = Some(now);
        self.is_resend_due = false;
        self.advert.seq = self.advert.seq.saturating_add(1);
        self.advert.links = self.map.neighbours.iter().cloned().collect();
        let delta = self.own.has_changed().then(|| self.own.revise(self.advert.seq)).flatten();
        self.advert.revision = self.own.summary().revision;
        let resend = self.take_resend_requests();
        self.advert_outdated = !self.resend_requests.is_empty();
        let advert = Advert { delta, ..self.advert.clone() };
        let payload = SignedAdvert::sign(advert, self.own.digest(), &resend, &*self.keyring);
        self.own_payload = Some(payload.clone());
        let frame = Frame::generic(self.new_id(), Function::ADVERT, payload);
        self.flood(&frame, None);
    }

    /// Tells a new neighbour of every hub known here.
    pub(super) fn send_known_adverts(&mut self, now: Instant, to: &Name) {
        let mut payloads = Vec::from_iter(self.own_payload.clone());
        for hub in self.map.hubs.values() {
            let lost_ms = hub.unreachable_since.map(|since| (now - since).as_millis() as u64);
            let unsigned = |advert: &Advert| cbor::encode(&Advert { lost_ms, ..advert.clone() });
            match hub.signed_payload() {
                Some(payload) => payloads.push(with_lost_ms(payload, lost_ms)),
                None if hub.advert.seq > 0 => payloads.push(unsigned(&hub.advert)),
                None => {}
            }
            payloads.extend(hub.claim.as_ref().map(|claim| unsigned(&claim.advert)));
        }
        for payload in payloads {
            let frame = Frame::generic(self.new_id(), Function::ADVERT, payload);
            self.send(to, frame);
        }
    }

    /// Evicts the largest summaries while the total is over the limit, since a hub could invent
    /// other hubs. A hub without a summary gets every query, so no result suffers.
    pub(super) fn evict_summaries(&mut self, now: Instant) {
        if self.size_checked_at.is_some_and(|last| now < last + SIZE_CHECK_INTERVAL) {
            return;
        }
        self.size_checked_at = Some(now);
        let mut bytes: usize = self.map.hubs.values().map(|hub| hub.summary.byte_len()).sum();
        while bytes > self.max_summary_bytes
            && let Some((name, hub)) =
                self.map.hubs.iter_mut().max_by_key(|(_, hub)| hub.summary.byte_len())
        {
            tracing::warn!(
                member = %name,
                "no memory is left for the summary of {name}, so it gets every query"
            );
            bytes -= hub.summary.byte_len();
            hub.summary.evict(now);
            self.stale_summaries.insert(name.clone());
        }
    }

    /// Asks neighbours for the summaries that are missing or behind.
    pub(super) fn fetch_summaries(&mut self, now: Instant) {
        let is_abandoned = |_: &u64, fetch: &mut SummaryFetch| {
            fetch.deadline <= now || !self.map.neighbours.contains(&fetch.from)
        };
        for (_, fetch) in self.fetches.extract_if(.., is_abandoned).collect::<Vec<_>>() {
            self.fetch_failed(now, &fetch.hub);
        }
        for hub in self.stale_summaries.clone() {
            self.fetch_if_due(now, &hub);
        }
    }

    /// Forgets the fetches over a link that has ended, which a new link will never answer.
    pub(super) fn abandon_fetches(&mut self, from: &Name) {
        self.fetches.retain(|_, fetch| fetch.from != *from);
    }

    pub(super) fn fetch_if_due(&mut self, now: Instant, name: &Name) {
        let lacking =
            self.map.hubs.get(name).and_then(|hub| Some((hub, hub.summary.needed_revision()?)));
        let Some((hub, at_least)) = lacking else {
            self.stale_summaries.remove(name);
            return;
        };
        if now < hub.summary.fetch_at || self.fetches.values().any(|fetch| fetch.hub == *name) {
            return;
        }
        let neighbours = &self.map.neighbours;
        // Every third attempt goes to a random neighbour, in case the likeliest one keeps failing.
        let likeliest = if hub.summary.backoff.failures() % 3 < 2 {
            hub.via.as_ref().filter(|via| neighbours.contains(*via))
        } else {
            None
        };
        let is_trusted = |neighbour: &&Name| hub.bad_source.as_ref() != Some(*neighbour);
        let from = neighbours.get(name).or(likeliest.filter(is_trusted));
        let from = from.or_else(|| neighbours.iter().filter(is_trusted).choose(&mut self.rng));
        let Some(from) = from.or(neighbours.first()).cloned() else { return };
        if self.fetches.values().filter(|fetch| fetch.from == from).count() < FETCHES_PER_LINK {
            let payload = cbor::encode(&SummaryRequest { hub: name.clone(), at_least });
            let frame = Frame::request(self.new_id(), Function::SUMMARY, payload);
            let fetch = SummaryFetch {
                hub: name.clone(),
                from: from.clone(),
                deadline: now + FETCH_TIMEOUT,
            };
            self.fetches.insert(frame.id, fetch);
            self.send(&from, frame);
        }
    }

    pub(super) fn fetch_failed(&mut self, now: Instant, hub: &Name) {
        if let Some(hub) = self.map.hubs.get_mut(hub) {
            hub.summary.fetch_failed(now, &mut self.rng);
        }
    }
}
