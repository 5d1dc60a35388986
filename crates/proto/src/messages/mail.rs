//! MAIL: what members ask of the hubs that hold their [messages](crate::mail).

use axep_core::document::SealedDocument;
use axep_core::object::Digest;
use serde::{Deserialize, Serialize};

use super::{Coverage, HasCoverage};
use crate::Name;

/// The most messages, digests or names in one request.
pub const MAX_MAIL_BATCH: usize = 1000;

/// A batch of messages stops growing at this size. A hub of release 1c93347 forwards no more than
/// 64 KiB of a function that it does not know.
pub const MAIL_PAGE_BYTES: usize = 40 << 10;

/// A request.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MailRequest {
    /// Has the entry hub hold the requester's messages.
    Post(Vec<SealedDocument>),
    /// Fetches the messages that wait for the requester.
    Collect {
        /// Messages that it has handled, which the hubs may drop.
        handled: Vec<Digest>,
        /// Only this hub is asked. Otherwise, all are whose summary shows mail for the requester.
        hub: Option<Name>,
    },
    /// Between hubs only: the requester holds mail for these members.
    Notify(Vec<Name>),
    /// Asks every hub for a member's encryption key, and for room in its mailbox.
    Lookup(Name),
}

/// The response of one hub, or of all that were asked.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MailResponse {
    /// The posted messages that are now held.
    pub held: Vec<Digest>,
    /// The collected messages, or the keys that were looked up.
    pub documents: Vec<SealedDocument>,
    /// The hubs that hold deliveries for absent members.
    pub mailboxes: Vec<MailboxOffer>,
    /// Which hubs have answered.
    pub coverage: Coverage,
}

/// The space that a hub offers to the requester.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MailboxOffer {
    /// The hub.
    pub hub: Name,
    /// Bytes.
    pub room: u64,
}

impl HasCoverage for MailResponse {
    fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}
