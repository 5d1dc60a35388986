//! Spreading adverts to every hub, and fetching the summaries that they announce.

use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use rand::seq::IteratorRandom;

use super::map::Advert;
use super::own_summary::MAX_DELTA_BYTES;
use super::summary::{Malformed, SummaryDelta};
use super::summary_job::SummaryRequest;
use super::{Router, RouterAction};
use crate::Name;

/// Every advert crosses every link, so the interval between two grows with the number of hubs. The
/// longest interval still leaves one of the two seconds within which a new record has to be
/// findable.
const INTERVAL_PER_HUB: Duration = Duration::from_millis(3);
const MIN_INTERVAL: Duration = Duration::from_millis(20);
const MAX_INTERVAL: Duration = Duration::from_secs(1);

/// A hub repeats its advert this often, for any hub that forgot it during a partition.
const REFRESH_INTERVAL: Duration = Duration::from_secs(300);

/// How many summaries are fetched over one link at once. Four of the largest fit its queue.
const FETCHES_PER_LINK: usize = 4;
const FETCH_TIMEOUT: Duration = Duration::from_secs(60);

/// An advert is passed on as it came, with any keys of a later release.
const MAX_ADVERT_BYTES: usize = 2 * MAX_DELTA_BYTES;

/// The memory for all other hubs' summaries. It is enough for some 250 million catalogue records.
pub(super) const MAX_SUMMARY_BYTES: usize = 1 << 30;
const SIZE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A SUMMARY request in progress.
pub(super) struct SummaryFetch {
    pub hub: Name,
    from: Name,
    deadline: Instant,
}

impl Router {
    /// Sends an advert if something has changed and the last one is old enough, or if a refresh is
    /// due.
    pub(super) fn advertise_if_due(&mut self, now: Instant) {
        let interval = if self.advert_outdated || self.own.has_changed() {
            (INTERVAL_PER_HUB * self.map.hubs.len() as u32).clamp(MIN_INTERVAL, MAX_INTERVAL)
        } else {
            REFRESH_INTERVAL
        };
        if self.advertised_at.is_none_or(|last| now >= last + interval) {
            self.advertise(now);
        }
    }

    pub(super) fn advertise(&mut self, now: Instant) {
        self.advertised_at = Some(now);
        self.advert_outdated = false;
        self.advert.seq = self.advert.seq.saturating_add(1);
        self.advert.links = self.map.neighbours.iter().cloned().collect();
        let delta = self.own.has_changed().then(|| self.own.revise(self.advert.seq)).flatten();
        self.advert.revision = self.own.summary().revision;
        let payload = cbor::encode(&Advert { delta, ..self.advert.clone() });
        let frame = Frame::generic(self.new_id(), Function::ADVERT, payload);
        self.flood(&frame, None);
    }

    /// Tells a new neighbour of every hub known here.
    pub(super) fn send_known_adverts(&mut self, now: Instant, to: &Name) {
        let others = self.map.hubs.values().filter(|hub| hub.advert.seq > 0).map(|hub| {
            let lost_ms = hub.unreachable_since.map(|since| (now - since).as_millis() as u64);
            cbor::encode(&Advert { lost_ms, ..hub.advert.clone() })
        });
        let own = self.advertised_at.map(|_| cbor::encode(&self.advert));
        for payload in own.into_iter().chain(others).collect::<Vec<_>>() {
            let frame = Frame::generic(self.new_id(), Function::ADVERT, payload);
            self.send(to, frame);
        }
    }

    pub(super) fn handle_advert(
        &mut self,
        now: Instant,
        from: &Name,
        frame: Frame,
    ) -> Result<(), Malformed> {
        if frame.payload.len() > MAX_ADVERT_BYTES {
            return Err(Malformed(format!("an advert has more than {MAX_ADVERT_BYTES} bytes")));
        }
        let mut advert: Advert = cbor::decode(&frame.payload)?;
        advert.check()?;
        if advert.hub == self.me {
            // The advert is from an earlier run whose clock was ahead, so the next one has to
            // exceed it.
            if advert.seq > self.advert.seq {
                self.advert.seq = advert.seq;
                self.own.discard_delta();
            }
            return Ok(());
        }
        let unreachable_for = Duration::from_millis(advert.lost_ms.take().unwrap_or(0));
        if unreachable_for >= self.forget_after && !self.map.hubs.contains_key(&advert.hub) {
            return Ok(());
        }
        let hub = self.map.entry(now, &advert.hub, unreachable_for);
        let Some(hub) = hub.filter(|hub| hub.advert.seq < advert.seq) else { return Ok(()) };
        if advert.revision != hub.advert.revision {
            hub.via = Some(from.clone());
        }
        let moved = advert.delta.iter().flat_map(SummaryDelta::holdings).map(|(log, _)| log);
        self.outdated_logs.extend(
            moved.filter(|log| {
                crate::holding::own_state(&self.own.summary().holdings, *log).is_some()
            }),
        );
        hub.summary.handle_advert(advert.revision, advert.delta.take());
        if hub.summary.needed_revision().is_some() {
            self.stale_summaries.insert(advert.hub.clone());
        }
        if advert.address != hub.advert.address {
            let hub = advert.hub.clone();
            let address = advert.address.clone();
            self.actions.push_back(RouterAction::Discovered { hub, address });
        }
        let links_changed = advert.links != hub.advert.links;
        let name = advert.hub.clone();
        hub.advert = advert;
        self.map.changed |= links_changed;
        self.flood(&frame, Some(from));
        self.fetch_if_due(now, &name);
        Ok(())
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

    fn fetch_if_due(&mut self, now: Instant, name: &Name) {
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
        let from = neighbours.get(name).or(likeliest);
        let Some(from) = from.or_else(|| neighbours.iter().choose(&mut self.rng)).cloned() else {
            return;
        };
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
