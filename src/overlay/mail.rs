//! Hands this member's messages to a hub, and collects those that hubs hold for it.

use std::collections::BTreeSet;

use axep_core::cbor;
use axep_core::document::SealedDocument;
use axep_core::frame::Function;
use axep_core::object::{Digest, Verifier};
use axep_proto::Name;
use axep_proto::mail::EncryptionKey;
use axep_proto::messages::{MailRequest, MailResponse};
use axep_store::StoreError;
use tokio::sync::watch;

use super::{Overlay, OverlayError};

impl Overlay {
    /// Checks signatures against this network's authority.
    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    /// Returns a receiver that is signalled when a link to a hub has begun or ended.
    pub fn watch_hubs(&self) -> watch::Receiver<usize> {
        self.topology.hub_count.subscribe()
    }

    async fn ask_hubs(&self, request: MailRequest) -> Result<MailResponse, OverlayError> {
        let answered = self.query(Function::MAIL, cbor::encode(&request), self.request_timeout());
        Ok(answered.await?.1)
    }

    /// Has a hub hold messages for their recipients, and returns those that it has taken.
    pub async fn post_mail(
        &self,
        messages: Vec<SealedDocument>,
    ) -> Result<Vec<Digest>, OverlayError> {
        Ok(self.ask_hubs(MailRequest::Post(messages)).await?.held)
    }

    /// Fetches unverified messages from one hub, or from all that may have some. The hubs first drop
    /// those that are `handled`.
    pub async fn collect_mail(
        &self,
        handled: Vec<Digest>,
        hub: Option<Name>,
    ) -> Result<Vec<SealedDocument>, OverlayError> {
        Ok(self.ask_hubs(MailRequest::Collect { handled, hub }).await?.documents)
    }

    /// Waits until hubs have said that they hold mail for this member, and returns them.
    pub async fn next_mail_notice(&self) -> BTreeSet<Name> {
        self.notices.next_mail().await
    }

    /// A member's encryption key, if any hub has it, and the hubs that offer to hold deliveries.
    #[cfg(feature = "full")]
    pub async fn look_up_mailboxes(
        &self,
        member: &str,
    ) -> Result<(Option<EncryptionKey>, Vec<axep_proto::messages::MailboxOffer>), OverlayError>
    {
        let MailResponse { documents, mailboxes, .. } =
            self.ask_hubs(MailRequest::Lookup(member.into())).await?;
        let key = documents.iter().find_map(|sealed| self.key_of(member, sealed));
        Ok((key, mailboxes))
    }

    /// Sets the space that this hub offers for deliveries.
    #[cfg(feature = "full")]
    pub fn offer_mailbox(&self, room: u64) {
        if let Some(hub) = self.as_hub() {
            hub.offer_mailbox(room);
        }
    }

    fn key_of(&self, member: &str, sealed: &SealedDocument) -> Option<EncryptionKey> {
        sealed.verify::<EncryptionKey>(&self.verifier).ok().filter(|key| key.member == member)
    }

    /// On a hub: keeps a linked member's key for those who will send to it while it is away.
    pub(super) async fn keep_encryption_key(
        &self,
        member: &str,
        sealed: SealedDocument,
    ) -> Result<(), StoreError> {
        if self.store.encryption_key(member).await?.as_ref() != Some(&sealed)
            && self.key_of(member, &sealed).is_some()
        {
            self.store.set_encryption_key(member, &sealed).await?;
        }
        Ok(())
    }
}
