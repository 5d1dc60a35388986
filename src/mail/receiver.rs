//! Collects this member's messages from the hubs, has each handled, and acknowledges it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::document::SealedDocument;
use axep_core::object::Digest;
use axep_proto::Name;
use axep_proto::mail::{Envelope, Message};
use tokio::time::{Instant, sleep_until};

use super::{Mail, MailHandler};
use crate::error::{Error, ErrorKind};

/// How often the hubs are asked in any case, since a notice can get lost.
const POLL_INTERVAL: Duration = Duration::from_secs(300);

/// The hubs are asked again this long after a link has begun. Mail that was posted just before is in
/// the summaries by then.
const SECOND_LOOK_DELAY: Duration = Duration::from_secs(3);

/// The most messages that are collected before other hubs get their turn.
const MAX_PER_ROUND: usize = 10_000;

impl Mail {
    pub(super) async fn collect_messages(self, handler: impl MailHandler) {
        let mut hubs = self.overlay.watch_hubs();
        let mut backoff = Backoff::default();
        // `None` stands for all hubs whose summary shows mail.
        let mut sources = BTreeSet::from([None]);
        let mut next_poll = Instant::now() + SECOND_LOOK_DELAY;
        loop {
            for hub in std::mem::take(&mut sources) {
                match self.collect_from(hub, &handler).await {
                    Ok(()) => backoff = Backoff::default(),
                    Err(error) => {
                        tracing::debug!(%error, "cannot collect messages");
                        next_poll =
                            next_poll.min(Instant::now() + backoff.next_delay(&mut rand::rng()));
                    }
                }
            }
            tokio::select! {
                holders = self.overlay.next_mail_notice() => sources.extend(holders.into_iter().map(Some)),
                _ = hubs.changed() => {
                    sources.insert(None);
                    next_poll = Instant::now() + SECOND_LOOK_DELAY;
                }
                () = sleep_until(next_poll) => {
                    sources.insert(None);
                    next_poll = Instant::now() + POLL_INTERVAL;
                }
            }
        }
    }

    async fn collect_from(
        &self,
        hub: Option<Name>,
        handler: &impl MailHandler,
    ) -> Result<(), Error> {
        let mut seen = HashSet::new();
        let mut handled = Vec::new();
        while seen.len() < MAX_PER_ROUND {
            let page = self.overlay.collect_mail(std::mem::take(&mut handled), hub.clone()).await?;
            let before = seen.len();
            let mut acks = BTreeMap::<String, Vec<Digest>>::new();
            for sealed in page {
                let digest = sealed.digest();
                if seen.insert(digest)
                    && let Some(sender) = self.receive(&sealed, handler).await?
                {
                    acks.entry(sender).or_default().push(digest);
                }
                handled.push(digest);
            }
            if seen.len() == before {
                break;
            }
            let mut change = self.begin().await;
            for (sender, digests) in acks {
                change.send(&sender, Message::Ack(digests));
            }
            change.commit().await?;
        }
        Ok(())
    }

    /// Handles one message, and returns its sender if that waits for an acknowledgement.
    async fn receive(
        &self,
        sealed: &SealedDocument,
        handler: &impl MailHandler,
    ) -> Result<Option<String>, Error> {
        let envelope = sealed.verify::<Envelope>(self.overlay.verifier());
        let (Envelope { from, message, .. }, sender) = match (envelope, sealed.signer.member()) {
            (Ok(envelope), Ok(sender)) if envelope.to == self.member() => (envelope, sender),
            (envelope, _) => {
                let error =
                    envelope.err().map_or("it is for another member".into(), |it| it.to_string());
                tracing::warn!(%error, "a hub has sent an invalid message");
                return Ok(None);
            }
        };
        // Its sender goes on posting it, so it is handled after an upgrade.
        let Ok(message) = cbor::decode::<Message>(&message) else {
            tracing::warn!(member = %from, "a message needs a later release of axep");
            return Ok(None);
        };
        let needs_ack = message.needs_ack();
        let mut change = self.begin().await;
        let outcome = match message {
            Message::Ack(digests) => {
                change
                    .acknowledged
                    .extend(digests.into_iter().map(|digest| (from.clone(), digest)));
                Ok(())
            }
            other => handler.handle(&sender, other, &mut change).await,
        };
        match outcome {
            Ok(()) => change.commit().await?,
            Err(error) if error.kind() == ErrorKind::Usage => {
                tracing::warn!(member = %from, %error, "a message is dropped");
            }
            Err(error) => return Err(error),
        }
        Ok(needs_ack.then_some(from))
    }
}
