//! Holds members' messages until their recipients collect them.
//!
//! A message stays on the hub to which it was posted. That hub's summary names the recipient, and it
//! tells all hubs at once, so that the one to which the recipient is linked can pass the word on.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::document::SealedDocument;
use axep_core::frame::Function;
use axep_core::object::{Digest, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_proto::Name;
use axep_proto::hub::mail_key;
use axep_proto::mail::Envelope;
use axep_proto::messages::{
    MAX_MAIL_BATCH, MailRequest, MailResponse, MailboxOffer, Notice, PAGE_BYTES, Refusal,
    read_request,
};
use axep_proto::release::feature;
use axep_proto::routing::Recipients;
use axep_proto::summary::Probe;
use axep_store::{HeldMessage, StoreError};
use tokio::sync::Notify;

use super::Hub;
use super::coordinator::MemberRequest;
use crate::overlay::hub_service::HubService;

/// How long a message is held, in seconds. Its sender posts it again for as long as it is online.
const MAIL_LIFETIME_S: i64 = 30 * 86_400;

/// How often expired messages are dropped.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(3600);

/// How soon it is noticed that more hubs can be reached, and the pause between two notifications.
const MESH_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const NOTIFY_PAUSE: Duration = Duration::from_millis(50);

/// A lookup goes to every hub, so it counts as this many queries.
const LOOKUP_COST: u32 = 10;

#[derive(Default)]
pub struct MailState {
    /// The members for which mail is held, or was until recently.
    recipients: Mutex<BTreeSet<Name>>,
    /// Those of them that have yet to be told.
    untold: Mutex<BTreeSet<Name>>,
    posted: Notify,
    /// The bytes that are free for deliveries.
    room: AtomicU64,
}

impl Hub {
    pub fn offer_mailbox(&self, room: u64) {
        self.mail.room.store(room, Ordering::Relaxed);
    }

    pub(super) fn mail_keys(&self) -> Vec<u64> {
        lock(&self.mail.recipients).iter().map(|member| mail_key(member)).collect()
    }

    /// Serves a request of a member that is linked to this hub, or is this hub.
    pub(super) async fn gather_mail(
        &self,
        incoming: MemberRequest<'_>,
    ) -> Result<MailResponse, Refusal> {
        let requester = incoming.requester;
        let mut merged = MailResponse::default();
        let recipients = match read_request(&incoming.body)? {
            MailRequest::Post(messages) => {
                let (held, is_anyone_far) = self.hold(requester, messages).await?;
                // A hub's own messages have to outlive its absence too.
                if is_anyone_far && *requester == self.parts.name {
                    let mut neighbours = self.parts.links.hubs().into_iter();
                    if let Some(neighbour) = neighbours.find(|hub| hub.release.has(feature::MAIL)) {
                        let name = Recipients::One(neighbour.link.member.name.as_str().into());
                        self.collect_responses(incoming, name, |_, _: MailResponse| {}).await?;
                    }
                }
                return Ok(MailResponse { held, ..merged });
            }
            MailRequest::Collect { hub: Some(hub), .. } => Recipients::One(hub),
            MailRequest::Collect { hub: None, .. } => {
                Recipients::Matching(Probe::key(mail_key(requester)))
            }
            MailRequest::Lookup(_) => {
                self.charge(requester, LOOKUP_COST)?;
                Recipients::All
            }
            MailRequest::Notify(_) => {
                return Err(Refusal::new(Refusal::FORBIDDEN, "only hubs give notice of mail"));
            }
        };
        let mut bytes = 0;
        let collecting =
            self.collect_responses(incoming, recipients, |hub, response: MailResponse| {
                for sealed in response.documents {
                    if bytes < PAGE_BYTES && merged.documents.len() < MAX_MAIL_BATCH {
                        bytes += sealed.size();
                        merged.documents.push(sealed);
                    }
                }
                let offer = response.mailboxes.first();
                merged
                    .mailboxes
                    .extend(offer.map(|it| MailboxOffer { hub: hub.clone(), room: it.room }));
            });
        // The coverage is left out, since a hub that was silent gives notice when it returns.
        collecting.await?;
        Ok(merged)
    }

    /// This hub's own response to a routed request.
    pub(super) async fn serve_mail(
        &self,
        requester: &str,
        request: MailRequest,
    ) -> Result<MailResponse, Refusal> {
        let store = &self.parts.store;
        let mut response = MailResponse::default();
        match request {
            MailRequest::Post(messages) => response.held = self.hold(requester, messages).await?.0,
            MailRequest::Collect { mut handled, .. } => {
                handled.truncate(MAX_MAIL_BATCH);
                let page = store.collect_mail(requester, &handled).await;
                response.documents = page.map_err(Refusal::failed)?;
            }
            MailRequest::Notify(members) => {
                for member in members.iter().take(MAX_MAIL_BATCH) {
                    self.give_notice(member, requester.into());
                }
            }
            MailRequest::Lookup(member) => {
                response
                    .documents
                    .extend(store.encryption_key(&member).await.map_err(Refusal::failed)?);
                let room = self.mail.room.load(Ordering::Relaxed);
                if room > 0 {
                    response.mailboxes.push(MailboxOffer { hub: self.parts.name.clone(), room });
                }
            }
        }
        Ok(response)
    }

    fn give_notice(&self, member: &Name, hub: Name) {
        self.parts.notices.send(member, Notice { mail_at: Some(hub), ..Notice::default() });
    }

    fn is_here(&self, member: &str) -> bool {
        *member == *self.parts.name || self.parts.links.is_linked(member)
    }

    /// Verifies and stores messages. Returns those that are held, and whether any is for a member that
    /// is not linked here.
    async fn hold(
        &self,
        sender: &str,
        messages: Vec<SealedDocument>,
    ) -> Result<(Vec<Digest>, bool), Refusal> {
        let verifier = self.parts.verifier.clone();
        let expected = sender.to_owned();
        let verify = move |sealed: SealedDocument| {
            let invalid = |cause| Refusal::invalid(format!("a message is refused: {cause}"));
            let envelope: Envelope =
                sealed.verify(&verifier).map_err(|it| invalid(it.to_string()))?;
            axep_certs::check_name(&envelope.to).map_err(|it| invalid(it.to_string()))?;
            if envelope.from != expected {
                return Err(Refusal::new(
                    Refusal::FORBIDDEN,
                    "a member may post only its own messages",
                ));
            }
            Ok(HeldMessage { recipient: envelope.to, sealed })
        };
        let messages = messages.into_iter().take(MAX_MAIL_BATCH).map(verify);
        let messages: Vec<_> = blocking(move || messages.collect::<Result<_, _>>()).await?;
        let held = self.parts.store.hold_mail(sender, &messages, unix_time() + MAIL_LIFETIME_S);
        let held = held.await.map_err(Refusal::failed)?;
        let taken = messages.iter().filter(|message| held.contains(&message.sealed.digest()));
        let recipients = BTreeSet::from_iter(taken.map(|message| Name::from(&*message.recipient)));
        let is_anyone_far = recipients.iter().any(|member| !self.is_here(member));
        self.expect_collection(recipients);
        Ok((held, is_anyone_far))
    }

    /// Names members in the summary, and has them told.
    fn expect_collection(&self, members: BTreeSet<Name>) {
        lock(&self.mail.recipients).extend(members.iter().cloned());
        self.add_keys(members.iter().map(|member| mail_key(member)));
        lock(&self.mail.untold).extend(members);
        self.mail.posted.notify_one();
    }

    /// Drops expired messages, and has the recipients of all others told again.
    async fn review_mail(&self) -> Result<(), StoreError> {
        let before = lock(&self.mail.recipients).clone();
        let waiting = self.parts.store.mail_recipients(unix_time()).await?;
        lock(&self.mail.recipients).retain(|member| !before.contains(member));
        self.expect_collection(waiting.into_iter().map(Name::from).collect());
        Ok(())
    }

    /// Tells recipients of new mail, and of old mail whenever more hubs can be reached than before.
    pub(super) async fn announce_mail(self: Arc<Self>) {
        let mut reachable = 0;
        let mut next_review = Instant::now();
        loop {
            let before = std::mem::replace(&mut reachable, self.mesh_size().0);
            if reachable > before || Instant::now() >= next_review {
                match self.review_mail().await {
                    Ok(()) => next_review = Instant::now() + EXPIRY_INTERVAL,
                    Err(error) => tracing::debug!(%error, "cannot read the mail that is held"),
                }
            }
            let untold = std::mem::take(&mut *lock(&self.mail.untold));
            let (here, far): (Vec<_>, Vec<_>) = untold.into_iter().partition(|it| self.is_here(it));
            here.iter().for_each(|member| self.give_notice(member, self.parts.name.clone()));
            for members in far.chunks(MAX_MAIL_BATCH / 2) {
                let body = cbor::encode(&MailRequest::Notify(members.to_vec()));
                drop(self.own_query(Function::MAIL, body, Recipients::All));
            }
            if tokio::time::timeout(MESH_CHECK_INTERVAL, self.mail.posted.notified()).await.is_ok()
                && !far.is_empty()
            {
                tokio::time::sleep(NOTIFY_PAUSE).await;
            }
        }
    }
}
