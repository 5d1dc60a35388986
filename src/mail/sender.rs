//! Posts the messages in the outbox, and posts them again until they are acknowledged.

use std::time::Duration;

use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::document::SealedDocument;
use axep_core::object::unix_time;
use axep_proto::mail::Envelope;
use axep_store::StoreError;
use tokio::time::sleep;

use super::Mail;
use crate::error::Error;

/// A message is posted again after half of its age, within these bounds in seconds.
const MIN_REPOST_S: i64 = 10;
const MAX_REPOST_S: i64 = 6 * 3600;

impl Mail {
    pub(super) async fn post_messages(self) {
        let mut changed = self.store.watch_ledger();
        let mut hubs = self.overlay.watch_hubs();
        let mut backoff = Backoff::default();
        // The hub that had a message may have lost it, or may be gone.
        let mut is_all_due = true;
        loop {
            changed.mark_unchanged();
            let pause = match self.post_batch(is_all_due).await {
                Ok(pause) => {
                    backoff = Backoff::default();
                    is_all_due = false;
                    pause
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot post messages");
                    backoff.next_delay(&mut rand::rng())
                }
            };
            tokio::select! {
                _ = changed.changed() => {}
                _ = hubs.changed() => is_all_due = true,
                () = sleep(pause) => {}
            }
        }
    }

    /// Posts some of what is due, and returns the time until more is.
    async fn post_batch(&self, is_all_due: bool) -> Result<Duration, Error> {
        if is_all_due {
            self.store.expedite_messages().await?;
        }
        let permit = self.ledger_lock.acquire().await;
        self.count_unsent().await?;
        drop(permit);
        let now = unix_time();
        let (batch, next) = self.store.due_messages(now).await?;
        if batch.is_empty() {
            let wait = next.map_or(MAX_REPOST_S, |next| (next - now).min(MAX_REPOST_S));
            return Ok(Duration::from_secs(wait as u64));
        }
        let mut attempts = Vec::new();
        let mut waiting = Vec::new();
        let mut signed = Vec::new();
        for message in batch {
            if message.expires.is_some_and(|expires| expires < now) {
                attempts.push((message.digest(), false, None));
                continue;
            }
            // Signing it only now lets it outlive a change of this member's key.
            let envelope: Envelope =
                cbor::decode(&message.envelope).map_err(StoreError::damaged)?;
            signed.push(SealedDocument::sign(&envelope, &self.identity).map_err(Error::failed)?);
            let age = now - envelope.sent_ms / 1000;
            waiting.push((message, now + (age / 2).clamp(MIN_REPOST_S, MAX_REPOST_S)));
        }
        let held =
            if signed.is_empty() { Vec::new() } else { self.overlay.post_mail(signed).await? };
        for (message, again) in waiting {
            let is_held = held.contains(&message.digest());
            attempts.push((
                message.digest(),
                is_held,
                (message.needs_ack || !is_held).then_some(again),
            ));
        }
        self.store.reschedule_messages(&attempts).await?;
        Ok(Duration::ZERO)
    }
}
