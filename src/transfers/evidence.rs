//! What transfers leave behind as evidence: entries in the audit log, and reports to publishers.

use axep_bittorrent::swarm::{AccessEvent, PeerIdentity};
use axep_core::object::{InfoHash, Record};
use axep_core::time::unix_millis;
use axep_proto::mail::Fetch;
use axep_store::{AuditAction, AuditEvent, LedgerEntry, LedgerKey};
use serde::{Deserialize, Serialize};

const PARCEL: &str = "the encrypted copy of a delivery, from this node";

/// The audit event for what the engine has done with a peer.
pub(super) fn audit_event(
    who: &PeerIdentity,
    hash: InfoHash,
    event: AccessEvent,
    is_parcel: bool,
) -> AuditEvent {
    let (action, detail) = match event {
        AccessEvent::Served if is_parcel => (AuditAction::Began, PARCEL),
        AccessEvent::Left { .. } if is_parcel => (AuditAction::Fetched, PARCEL),
        AccessEvent::Served => (AuditAction::Began, "from this node"),
        AccessEvent::Left { is_complete: true, .. } => {
            (AuditAction::Fetched, "all that it lacked, from this node")
        }
        AccessEvent::Left { .. } => (AuditAction::Fetched, "a part, from this node"),
        AccessEvent::Refused => (AuditAction::Refused, "the swarm is not for them"),
    };
    let entry = match who {
        PeerIdentity::Authenticated(name) => AuditEvent::new(action, name, detail),
        PeerIdentity::Anonymous(address) => AuditEvent::from_address(action, address.ip(), detail),
    };
    match event {
        AccessEvent::Left { bytes, is_complete } => entry.with_transfer(bytes, is_complete),
        AccessEvent::Served | AccessEvent::Refused => entry,
    }
    .in_swarm(hash)
}

/// A completed download of which its publisher has yet to be told.
#[derive(Serialize, Deserialize)]
pub struct UnreportedFetch {
    pub publisher: String,
    pub fetch: Fetch,
}

impl UnreportedFetch {
    pub(super) fn of(record: &Record) -> Self {
        let fetch = Fetch { axoid: record.axoid, version: record.version, time_ms: unix_millis() };
        Self { publisher: record.member.clone(), fetch }
    }
}

impl LedgerEntry for UnreportedFetch {
    const KIND: &str = "unreported fetch";

    fn key(&self) -> LedgerKey {
        let Fetch { axoid, version, time_ms } = self.fetch;
        LedgerKey {
            id: format!("{axoid}/{version}/{time_ms}"),
            member: self.publisher.clone(),
            axoid: Some(axoid),
            is_pending: true,
            time: time_ms / 1000,
        }
    }
}
