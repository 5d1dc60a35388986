//! Unsigned adverts, which keep networks with hubs of an earlier release working.
//!
//! An unsigned advert in the name of a hub that signs has one of three origins: an earlier release
//! has stripped the signature, the hub has been downgraded, or it is a forgery. Such a claim replaces
//! nothing at first. The hub gets every query, and is asked for a signed advert with a higher number.
//! Only if none comes is it taken to have been downgraded.

use std::time::{Duration, Instant};

use super::Router;
use super::advert::{Advert, ResendRequests};
use super::intake::Arrival;
use crate::Name;

/// No clock gives a number this high. An unsigned one is ignored from here on, which leaves every hub
/// room to outbid it.
pub(super) const MAX_UNSIGNED_SEQ: u64 = 1 << 63;

/// How long a hub has to refute a claim. It is longer than a dead link can go undetected.
pub(super) const DOWNGRADE_DELAY: Duration = Duration::from_secs(15);
const REQUEST_INTERVAL: Duration = Duration::from_secs(4);

/// These take at most 20 KiB. Any more wait for the next advert.
const MAX_REQUESTS_PER_ADVERT: usize = 256;

/// An unsigned advert that its hub has not yet refuted.
pub(super) struct UnsignedClaim {
    /// The one with the highest number, without its delta.
    pub advert: Advert,
    accept_at: Instant,
    request_at: Instant,
}

impl Router {
    /// Returns whether the advert is new.
    pub(super) fn handle_unsigned(&mut self, arrival: Arrival<'_>) -> bool {
        let Arrival { now, from, advert, unreachable_for } = arrival;
        if self.requires_signatures || advert.seq >= MAX_UNSIGNED_SEQ {
            return false;
        }
        if advert.hub == self.me {
            if advert.seq > self.advert.seq {
                self.resend_above(advert.seq);
            }
            return false;
        }
        let Some(hub) = self.map.entry(now, &advert.hub, unreachable_for) else { return false };
        // The link proves who sent it, and a hub that can sign never sends its own advert unsigned.
        let is_first_hand = advert.hub == *from;
        let is_outdated = match &hub.claim {
            Some(claim) if is_first_hand => advert.seq < claim.advert.seq,
            Some(claim) => advert.seq <= claim.advert.seq,
            None => advert.seq <= hub.advert.seq,
        };
        if is_outdated {
            return false;
        }
        let is_unknown = hub.advert.seq == 0;
        if !is_first_hand && !is_unknown && hub.signed_payload().is_some() {
            self.hold_claim(now, advert);
            return true;
        }
        if is_unknown && !is_first_hand {
            self.request_resend(&advert);
        }
        self.accept_unsigned(Some(from), advert);
        true
    }

    pub(super) fn hold_claim(&mut self, now: Instant, advert: Advert) {
        let Some(hub) = self.map.hubs.get_mut(&advert.hub) else { return };
        self.claimed.insert(advert.hub.clone());
        let advert = Advert { delta: None, ..advert };
        match &mut hub.claim {
            Some(claim) => claim.advert = advert,
            None => {
                let accept_at = now + DOWNGRADE_DELAY;
                hub.claim = Some(Box::new(UnsignedClaim { advert, accept_at, request_at: now }));
            }
        }
    }

    /// Asks hubs to refute the claims in their names, and accepts those that have stood for too long.
    pub(super) fn settle_claims(&mut self, now: Instant) {
        for name in std::mem::take(&mut self.claimed) {
            let Some(hub) = self.map.hubs.get_mut(&name) else { continue };
            if let Some(claim) = hub.claim.take_if(|claim| now >= claim.accept_at) {
                self.accept_unsigned(None, claim.advert);
            } else if let Some(claim) = &mut hub.claim {
                if now >= claim.request_at {
                    claim.request_at = now + REQUEST_INTERVAL;
                    let advert = claim.advert.clone();
                    self.request_resend(&advert);
                }
                self.claimed.insert(name);
            }
        }
    }

    fn accept_unsigned(&mut self, via: Option<&Name>, advert: Advert) {
        let name = &advert.hub;
        let Some(hub) = self.map.hubs.get_mut(name) else { return };
        hub.claim = None;
        if hub.last_signed.as_mut().and_then(|last| last.payload.take()).is_some() {
            tracing::info!(member = %name, "the adverts of {name} are no longer signed");
        }
        self.apply_advert(via, advert, None);
    }

    /// The request travels in this hub's advert, which earlier releases forward as it came.
    fn request_resend(&mut self, unsigned: &Advert) {
        if self.resend_requests.len() < super::MAX_HUBS {
            self.resend_requests.insert(unsigned.hub.clone(), unsigned.seq);
            self.advert_outdated = true;
        }
    }

    pub(super) fn take_resend_requests(&mut self) -> ResendRequests {
        let requests = std::iter::from_fn(|| self.resend_requests.pop_first());
        requests.take(MAX_REQUESTS_PER_ADVERT).collect()
    }

    /// Has this hub advertise again, with a number above one that it cannot tell to be its own.
    pub(super) fn resend_above(&mut self, seq: u64) {
        if seq >= MAX_UNSIGNED_SEQ {
            return;
        }
        // An earlier run may have given its revisions the same numbers. Every hub has to fetch the
        // new one, so a forgery can cause this only once.
        if seq > self.advert.seq && !std::mem::replace(&mut self.has_outbid_unsigned, true) {
            self.own.discard_delta();
        }
        self.advert.seq = self.advert.seq.max(seq);
        self.is_resend_due = true;
    }
}
