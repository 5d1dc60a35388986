//! Signed messages to one member, which are kept until they are acknowledged.
//!
//! Licences and deliveries are built on this. A message is written in the same transaction as the
//! change that it reports, and `sender` hands it to a hub. `receiver` collects messages, and commits
//! what a [`MailHandler`] makes of each.

mod receiver;
mod sender;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axep_certs::{Identity, Member};
use axep_core::cbor;
use axep_core::object::{Digest, unix_time};
use axep_core::tasks::Tasks;
use axep_core::time::unix_millis;
use axep_proto::mail::{DeliveryMessage, Envelope, MAX_NOTE_BYTES, Message};
use axep_store::{LedgerChange, OutgoingMessage, Store};
use futures_util::future::BoxFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::completion::run_to_completion;
use crate::error::Error;
use crate::overlay::Overlay;

const DAY_S: i64 = 86_400;

/// Acts on the messages that this member receives.
pub trait MailHandler: Send + Sync + 'static {
    /// Adds to `change` what a verified message calls for. After an error of the kind `Usage` the
    /// message is dropped, and after any other it is handled again later.
    fn handle<'a>(
        &'a self,
        from: &'a Member,
        message: Message,
        change: &'a mut Transaction,
    ) -> BoxFuture<'a, Result<(), Error>>;
}

/// Sends and receives this member's messages.
#[derive(Clone)]
pub struct Mail {
    identity: Identity,
    store: Store,
    overlay: Arc<Overlay>,
    tasks: Tasks,
    /// Whoever reads the ledger in order to change it holds its one permit.
    ledger_lock: Arc<Semaphore>,
    unsent: Arc<AtomicU64>,
}

impl Mail {
    pub fn new(identity: Identity, store: Store, overlay: Arc<Overlay>, tasks: Tasks) -> Self {
        let ledger_lock = Arc::new(Semaphore::new(1));
        Self { identity, store, overlay, tasks, ledger_lock, unsent: Arc::default() }
    }

    pub fn start(&self, handler: impl MailHandler) {
        self.tasks.spawn_critical("mail sender", self.clone().post_messages());
        self.tasks.spawn_critical("mail receiver", self.clone().collect_messages(handler));
    }

    /// This member's name.
    pub fn member(&self) -> &str {
        &self.identity.member().name
    }

    /// This member's key and certificate.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The number of messages that no hub holds yet.
    pub fn unsent(&self) -> u64 {
        self.unsent.load(Ordering::Relaxed)
    }

    /// Updates [`Mail::unsent`]. The caller holds the ledger's permit, so that no older count wins.
    async fn count_unsent(&self) -> Result<(), Error> {
        self.unsent.store(self.store.count_unposted().await?, Ordering::Relaxed);
        Ok(())
    }

    /// Starts a change to the ledger. No other starts until it is committed or dropped.
    pub async fn begin(&self) -> Transaction {
        let permit = self.ledger_lock.clone().acquire_owned().await.ok();
        Transaction { mail: self.clone(), change: LedgerChange::default(), permit }
    }
}

/// A change to the ledger, with the messages that it causes.
pub struct Transaction {
    mail: Mail,
    change: LedgerChange,
    permit: Option<OwnedSemaphorePermit>,
}

impl Transaction {
    /// Queues a message, and returns its digest.
    pub fn send(&mut self, to: &str, message: Message) -> Digest {
        let now = unix_time();
        // Offers and reports may go to a member of release 1c93347, which never acknowledges.
        let expires = match &message {
            Message::Delivery(DeliveryMessage::Offer(offer)) if offer.cancelled.is_none() => {
                Some(offer.expires)
            }
            Message::Delivery(DeliveryMessage::Offer(_)) | Message::Fetched(_) => {
                Some(now + 30 * DAY_S)
            }
            _ if message.needs_ack() => None,
            _ => Some(now + DAY_S),
        };
        let needs_ack = message.needs_ack();
        let envelope = cbor::encode(&Envelope {
            from: self.mail.member().to_owned(),
            to: to.to_owned(),
            sent_ms: unix_millis(),
            message: cbor::encode(&message),
        });
        let outgoing = OutgoingMessage { recipient: to.to_owned(), envelope, needs_ack, expires };
        let digest = outgoing.digest();
        self.change.outbox.push(outgoing);
        digest
    }

    pub async fn commit(self) -> Result<(), Error> {
        let Self { mail, change, permit } = self;
        run_to_completion(&mail.tasks.clone(), async move {
            let _permit = permit;
            mail.store.change_ledger(&change).await?;
            mail.count_unsent().await
        })
        .await
    }
}

impl Deref for Transaction {
    type Target = LedgerChange;

    fn deref(&self) -> &LedgerChange {
        &self.change
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut LedgerChange {
        &mut self.change
    }
}

/// Fails if a note or a reason is too long for a message.
pub fn check_note(note: &str) -> Result<(), Error> {
    if note.len() > MAX_NOTE_BYTES {
        return Err(Error::usage(format!("a note or a reason has at most {MAX_NOTE_BYTES} bytes")));
    }
    Ok(())
}

/// The one entry among those whose ID starts with `typed`. `kind` and `list` are for the error.
pub fn only_match<T>(mut found: Vec<T>, typed: &str, kind: &str, list: &str) -> Result<T, Error> {
    match found.pop() {
        Some(only) if found.is_empty() && !typed.is_empty() => Ok(only),
        Some(_) => Err(Error::conflict(format!(
            "{typed:?} matches more than one {kind}: type more of its ID"
        ))),
        None => {
            Err(Error::not_found(format!("there is no {kind} {typed:?}: `axep {list}` lists them")))
        }
    }
}
