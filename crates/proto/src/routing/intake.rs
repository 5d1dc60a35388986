//! Decides which adverts of other hubs count, and passes those on as they came.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use axep_core::frame::Frame;
use axep_core::object::Digest;

use super::advert::{Advert, SignedAdvert};
use super::map::LastSigned;
use super::signing::SignatureError;
use super::summary::{Malformed, SummaryDelta};
use super::{Router, RouterAction};
use crate::Name;
use crate::holding::own_state;

/// An advert that has arrived, with what its sender has added.
pub(super) struct Arrival<'a> {
    pub now: Instant,
    pub from: &'a Name,
    pub advert: Advert,
    /// The sender's `lost_ms`.
    pub unreachable_for: Duration,
}

impl Router {
    pub(super) fn handle_advert(
        &mut self,
        now: Instant,
        from: &Name,
        frame: Frame,
    ) -> Result<(), Malformed> {
        // By its id alone, a forgery that came first would make the real advert a duplicate.
        if !self.seen.insert(self.advert_hasher.hash_one((frame.id, &frame.payload)), from) {
            return Ok(());
        }
        let mut advert = Advert::decode(&frame.payload)?;
        let name = advert.hub.clone();
        let unreachable_for = Duration::from_millis(advert.lost_ms.take().unwrap_or(0));
        match self.map.hubs.get_mut(&name) {
            Some(hub) => hub.handle_loss_report(now, unreachable_for),
            None if name != self.me && unreachable_for >= self.forget_after => return Ok(()),
            None => {}
        }
        let arrival = Arrival { now, from, advert, unreachable_for };
        let is_new = SignedAdvert::parse(&frame.payload).and_then(|signed| match signed {
            Some(signed) if name == self.me => {
                self.handle_own_advert(arrival.advert.seq, &signed).map(|()| false)
            }
            Some(signed) => self.handle_signed(arrival, signed),
            None => Ok(self.handle_unsigned(arrival)),
        });
        match is_new {
            Ok(true) => {
                self.flood(&frame, Some(from));
                self.fetch_if_due(now, &name);
            }
            // The link stays, since a neighbour that checks no signatures forwards forgeries too.
            Err(reason) if self.forgery_sources.insert(from.clone()) => tracing::warn!(
                member = %name,
                peer = %from,
                reason,
                "{from} has sent or forwarded a forged advert of {name}, which is ignored"
            ),
            Ok(false) | Err(_) => {}
        }
        Ok(())
    }

    /// Outbids an advert of an earlier run, whose numbers were higher because of its clock or because
    /// this run has started from an old copy.
    fn handle_own_advert(&mut self, seq: u64, signed: &SignedAdvert) -> Result<(), &'static str> {
        if seq < self.advert.seq || self.own_payload == Some(signed.payload()) {
            return Ok(());
        }
        match signed.verify(&self.me, &mut *self.keyring) {
            Ok(_) if self.keyring.is_in_force(&signed.signer) => {
                self.advert.seq = seq;
                self.own.discard_delta();
            }
            // Somebody else may have that key by now.
            Ok(_) | Err(SignatureError::Revoked { .. }) => self.resend_above(seq),
            Err(SignatureError::Forged(reason)) => return Err(reason),
        }
        Ok(())
    }

    /// Returns whether the advert is new, or else why it is a forgery.
    fn handle_signed(
        &mut self,
        mut arrival: Arrival<'_>,
        signed: SignedAdvert,
    ) -> Result<bool, &'static str> {
        let Arrival { now, unreachable_for, .. } = arrival;
        let name = arrival.advert.hub.clone();
        let mut seq = arrival.advert.seq;
        let last = self.map.hubs.get(&name).and_then(|hub| hub.last_signed.as_ref());
        if last.is_some_and(|last| !self.supersedes(seq, &signed, last)) {
            return Ok(false);
        }
        let (serial, is_revoked) = match signed.verify(&name, &mut *self.keyring) {
            Ok(serial) => (serial, false),
            Err(SignatureError::Revoked { serial }) => (serial, true),
            Err(SignatureError::Forged(reason)) => return Err(reason),
        };
        let Some(hub) = self.map.entry(now, &name, unreachable_for) else { return Ok(false) };
        if is_revoked {
            // All that counts of it is the serial number, by which answers stop waiting for the hub.
            if hub.advert.seq > 0 || hub.last_signed.is_some() {
                return Ok(false);
            }
            seq = 0;
        }
        let unsigned = match hub.claim.take() {
            Some(claim) => Some(claim.advert),
            None => hub.signed_payload().is_none().then(|| hub.advert.clone()),
        };
        let payload = Some(signed.payload());
        hub.last_signed = Some(LastSigned { seq, signer: signed.signer, payload });
        if is_revoked {
            hub.advert.serial = serial;
            return Ok(true);
        }
        arrival.advert.serial = serial;
        self.apply_advert(Some(arrival.from), arrival.advert, Some(signed.digest));
        if let Some(later) = unsigned.filter(|unsigned| unsigned.seq > seq) {
            self.hold_claim(now, later);
        }
        if let Some(seq) = signed.resend.get(&self.me) {
            self.resend_above(*seq);
        }
        Ok(true)
    }

    /// A certificate in force outranks any number, so that a revoked or expired key cannot block the
    /// next key of its name.
    fn supersedes(&self, seq: u64, signed: &SignedAdvert, last: &LastSigned) -> bool {
        if signed.signer == last.signer {
            return seq > last.seq;
        }
        let in_force = |signer| self.keyring.is_in_force(signer);
        (in_force(&signed.signer), seq) > (in_force(&last.signer), last.seq)
    }

    /// Makes `advert` the one that counts for a hub that is in the map.
    pub(super) fn apply_advert(
        &mut self,
        via: Option<&Name>,
        mut advert: Advert,
        digest: Option<Digest>,
    ) {
        let Some(hub) = self.map.hubs.get_mut(&advert.hub) else { return };
        if advert.revision != hub.advert.revision {
            hub.via = via.cloned();
        }
        let moved = advert.delta.iter().flat_map(SummaryDelta::holdings).map(|(log, _)| log);
        self.outdated_logs
            .extend(moved.filter(|log| own_state(&self.own.summary().holdings, *log).is_some()));
        hub.summary.handle_advert(advert.revision, advert.delta.take(), digest);
        if hub.summary.needed_revision().is_some() {
            self.stale_summaries.insert(advert.hub.clone());
        }
        if advert.address != hub.advert.address {
            let hub = advert.hub.clone();
            let address = advert.address.clone();
            self.actions.push_back(RouterAction::Discovered { hub, address });
        }
        self.map.changed |= advert.links != hub.advert.links;
        hub.advert = advert;
    }
}
