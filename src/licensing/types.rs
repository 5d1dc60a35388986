//! Requests and licences as the library, the API and the command line show them.

use axep_core::document::Licence;
use axep_core::object::{Axoid, Grant, Metadata, ObjectKey, format_rfc3339, unix_time};
use axep_proto::mail::{LicensingMessage, Message, exchange_id};
use axep_store::{EventKind, LedgerEntry, LedgerKey, NodeEvent};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::mail::Transaction;

/// What to ask a licence for.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewRequest {
    /// An AXOID or a prefix of one.
    pub id: String,
    /// The object's publisher, if several claim the AXOID.
    pub from: Option<String>,
    /// Which of the object's grants is meant, counting from 1. It defaults to the only one.
    pub grant: Option<usize>,
    /// Text for the publisher.
    pub note: String,
}

impl NewRequest {
    /// A request for an object, without a note.
    pub fn new(id: impl ToString) -> Self {
        Self { id: id.to_string(), ..Self::default() }
    }
}

/// What has become of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RequestState {
    /// The publisher has not answered.
    Pending,
    /// The publisher has given a licence.
    Approved,
    /// The publisher has refused one.
    Declined,
}

/// A request for a licence.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LicenceRequest {
    /// Names it on both nodes.
    pub id: String,
    /// The object.
    pub axoid: Axoid,
    /// The object's title at the time.
    pub title: Option<String>,
    /// The member that asks.
    pub member: String,
    /// The member that is asked.
    pub publisher: String,
    /// Whether this member is the one that is asked.
    pub incoming: bool,
    /// Its state.
    pub state: RequestState,
    /// The offer that is meant.
    pub grant: Option<Grant>,
    /// What the buyer has written.
    pub note: String,
    /// Why the publisher has declined, if it has said so.
    pub reason: Option<String>,
    /// When this node made or got it, in RFC 3339.
    pub requested: String,
}

impl LicenceRequest {
    pub(super) fn new(
        member: &str,
        nonce: u64,
        key: ObjectKey,
        grant: Option<Grant>,
        note: String,
    ) -> Self {
        Self {
            id: exchange_id(member, nonce),
            axoid: key.axoid,
            title: None,
            member: member.to_owned(),
            publisher: key.member,
            incoming: false,
            state: RequestState::Pending,
            grant,
            note,
            reason: None,
            requested: format_rfc3339(unix_time()),
        }
    }

    pub(super) fn object(&self) -> ObjectKey {
        ObjectKey { member: self.publisher.clone(), axoid: self.axoid }
    }

    pub(super) fn other_party(&self) -> &str {
        if self.incoming { &self.member } else { &self.publisher }
    }

    /// Tells the member that has asked that its request is declined.
    pub(super) fn tell_declined(&self, reason: String, change: &mut Transaction) {
        let message = LicensingMessage::Declined { request: self.id.clone(), reason };
        change.send(&self.member, Message::Licensing(message));
    }

    /// An event about this request. The caller may know more of its object.
    pub(super) fn event(&self, kind: EventKind) -> NodeEvent {
        let mut metadata = Metadata::default();
        self.title.iter().for_each(|title| metadata.push("title", title.clone()));
        NodeEvent {
            axoid: Some(self.axoid),
            publisher: Some(self.publisher.clone()),
            metadata,
            ..self.describe(NodeEvent::new(kind, None))
        }
    }

    /// Adds this request to an event about its object.
    pub(super) fn describe(&self, event: NodeEvent) -> NodeEvent {
        NodeEvent {
            request: Some(self.id.clone()),
            member: Some(self.member.clone()),
            grant: self.grant.clone(),
            note: Some(self.reason.as_ref().unwrap_or(&self.note).clone()),
            ..event
        }
    }
}

impl LedgerEntry for LicenceRequest {
    const KIND: &str = "request";

    fn key(&self) -> LedgerKey {
        let time = chrono::DateTime::parse_from_rfc3339(&self.requested);
        LedgerKey {
            id: self.id.clone(),
            member: self.other_party().to_owned(),
            axoid: Some(self.axoid),
            is_pending: self.state == RequestState::Pending,
            time: time.map_or(0, |time| time.timestamp()),
        }
    }
}

/// A licence that this member has given or holds.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LicenceStatus {
    /// The object.
    pub axoid: Axoid,
    /// Its title when the licence was given.
    pub title: Option<String>,
    /// The member that has given it.
    pub publisher: String,
    /// The member that holds it.
    pub member: String,
    /// The terms of use.
    pub grant: Option<Grant>,
    /// When it was given, in RFC 3339.
    pub issued: String,
    /// When it ends, in RFC 3339.
    pub until: Option<String>,
    /// The last version that it covers, unless it covers all.
    pub last_version: Option<u32>,
    /// Whether its end has come.
    pub ended: bool,
    /// Whether its publisher has revoked it.
    pub revoked: bool,
    /// For a new one: that its holder is not known as a member.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

impl LicenceStatus {
    pub(super) fn new(licence: Licence, revoked: bool) -> Self {
        Self {
            ended: licence.has_ended(unix_time()),
            axoid: licence.axoid,
            title: licence.title,
            publisher: licence.publisher,
            member: licence.member,
            grant: licence.grant,
            issued: format_rfc3339(licence.issued_ms / 1000),
            until: licence.until.map(format_rfc3339),
            last_version: licence.last_version,
            revoked,
            warning: None,
        }
    }
}
