//! The buyer's side: asking for licences, keeping them, and reporting completed downloads.

use std::collections::BTreeMap;
use std::time::Duration;

use axep_core::document::{Licence, SealedDocument};
use axep_core::object::{Grant, Record, format_rfc3339, unix_time};
use axep_proto::mail::{LicensingMessage, Message};
use axep_store::{AuditAction, AuditEvent, EventKind, LedgerEntry, LedgerFilter, NodeEvent};

use super::{LicenceRequest, Licensing, NewRequest, RequestState};
use crate::error::Error;
use crate::mail::{Transaction, check_note};
use crate::transfers::{HeldLicence, UnreportedFetch};

/// The most licences that one publisher can give this member in a day. Further ones are dropped.
const MAX_LICENCES_PER_DAY: u64 = 100_000;

/// Downloads that end within this time are reported in one message.
const REPORT_DELAY: Duration = Duration::from_millis(500);
const MAX_FETCHES_PER_MESSAGE: usize = 300;

/// The grant with this number, or else the only one.
pub(super) fn chosen_grant(record: &Record, number: Option<usize>) -> Result<Option<Grant>, Error> {
    let Some(number) = number else {
        return Ok(if let [only] = &record.grants[..] { Some(only.clone()) } else { None });
    };
    let grant = number.checked_sub(1).and_then(|index| record.grants.get(index));
    let unknown = || {
        let count = record.grants.len();
        Error::usage(format!("it has no grant {number}: `axep show` lists its {count}, from 1"))
    };
    grant.cloned().map(Some).ok_or_else(unknown)
}

impl Licensing {
    /// Whether an object's files need a licence, or those of one of its parts do.
    pub(super) async fn needs_licence(&self, record: &Record) -> bool {
        record.terms.licensed
            || self
                .search
                .parts(&record.key())
                .await
                .is_ok_and(|parts| parts.iter().any(|part| part.licensed))
    }

    /// Asks an object's publisher for a licence. The same request is not made twice while it is
    /// pending.
    pub async fn request(&self, new: NewRequest) -> Result<LicenceRequest, Error> {
        self.overlay.check_membership()?;
        check_note(&new.note)?;
        let record = self.search.resolve(&new.id, new.from.as_deref()).await?.0.signed.record;
        let access = self.store.access_to(&record).await?;
        let axoid = record.axoid;
        if let Some(removal) = access.removal() {
            return Err(Error::conflict(format!("{axoid} cannot be licensed, because {removal}")));
        } else if record.member == self.member() {
            return Err(Error::conflict(format!("this member has published {axoid} itself")));
        } else if !self.needs_licence(&record).await {
            let embargo = record.terms.not_before.filter(|time| *time > unix_time());
            let when = embargo.map(|time| format!(" from {}", format_rfc3339(time)));
            return Err(Error::conflict(format!(
                "{axoid} needs no licence: `axep get` downloads it{}",
                when.unwrap_or_default()
            )));
        }
        let grant = chosen_grant(&record, new.grant)?;

        let mut change = self.mail.begin().await;
        let pending =
            LedgerFilter { axoid: Some(axoid), ..LedgerFilter::PENDING }.with(&record.member);
        let pending = self.store.ledger::<LicenceRequest>(pending).await?;
        if let Some(same) = pending.into_iter().find(|it| !it.incoming && it.grant == grant) {
            return Ok(same);
        }
        let nonce = rand::random();
        let request = LicenceRequest {
            title: record.metadata.first("title").map(str::to_owned),
            ..LicenceRequest::new(
                self.member(),
                nonce,
                record.key(),
                grant.clone(),
                new.note.clone(),
            )
        };
        change.put(&request);
        let message = LicensingMessage::Request { nonce, axoid, grant, note: new.note };
        change.send(&record.member, Message::Licensing(message));
        let detail = format!("from {} ({})", record.member, request.id);
        change.audit.push(
            AuditEvent::new(AuditAction::Requested, self.member(), detail).for_record(&record),
        );
        change.commit().await.map(|()| request)
    }

    /// A request as soon as it has been answered, or else after `timeout`.
    pub async fn await_request(
        &self,
        id: &str,
        timeout: Duration,
    ) -> Result<LicenceRequest, Error> {
        let mut changed = self.store.watch_ledger();
        let answered = async {
            while self.request_by_id(id).await.is_ok_and(|it| it.state == RequestState::Pending) {
                let _ = changed.changed().await;
            }
        };
        let _ = tokio::time::timeout(timeout, answered).await;
        self.request_by_id(id).await
    }

    async fn own_pending_request(
        &self,
        id: &str,
        publisher: &str,
    ) -> Result<Option<LicenceRequest>, Error> {
        let request = self.store.ledger_entry::<LicenceRequest>(id, publisher).await?;
        Ok(request.filter(|request| !request.incoming && request.state == RequestState::Pending))
    }

    /// Keeps a licence that `from` has sent, and notes the request that it approves.
    pub async fn handle_granted(
        &self,
        from: &str,
        request: Option<String>,
        sealed: SealedDocument,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        let licence: Licence = sealed.verify(self.overlay.verifier()).map_err(Error::usage)?;
        if licence.publisher != from || licence.member != self.member() {
            return Err(Error::usage("its licence is between other members"));
        }
        let held = HeldLicence { licence, sealed, is_recovered: false };
        let is_new = self.store.ledger_entry::<HeldLicence>(&held.key().id, from).await?.is_none();
        let from_them = LedgerFilter::default().with(from);
        if is_new
            && self.store.count_ledger::<HeldLicence>(from_them, unix_time() - 86_400).await?
                >= MAX_LICENCES_PER_DAY
        {
            return Err(Error::usage(format!(
                "it has sent over {MAX_LICENCES_PER_DAY} licences in a day"
            )));
        }
        // A known one may come with the publisher's new key.
        change.put(&held);
        let Licence { axoid, grant, .. } = held.licence;
        let mut event = NodeEvent {
            axoid: Some(axoid),
            publisher: Some(from.to_owned()),
            member: Some(self.member().to_owned()),
            grant,
            ..NodeEvent::new(EventKind::Licensed, None)
        };
        if let Some(id) = request
            && let Some(mut request) = self.own_pending_request(&id, from).await?
            && request.axoid == axoid
        {
            request.state = RequestState::Approved;
            event = request.event(EventKind::Licensed);
            change.put(&request);
        }
        if is_new {
            change.events.push(event);
            let entry =
                AuditEvent::new(AuditAction::Licensed, from, format!("to {}", self.member()));
            change.audit.push(entry.for_object(axoid, None));
        }
        Ok(())
    }

    pub(super) async fn handle_declined(
        &self,
        from: &str,
        id: &str,
        reason: String,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        check_note(&reason)?;
        if let Some(request) = self.own_pending_request(id, from).await? {
            note_declined(request, reason, change);
        }
        Ok(())
    }

    /// Tells publishers of this member's completed downloads, for as long as the node runs.
    pub async fn report_fetches(self) {
        let mut changed = self.store.watch_ledger();
        loop {
            tokio::time::sleep(REPORT_DELAY).await;
            match self.report_batch().await {
                Ok(()) => _ = changed.changed().await,
                Err(error) => tracing::debug!(%error, "cannot report downloads"),
            }
        }
    }

    async fn report_batch(&self) -> Result<(), Error> {
        let mut change = self.mail.begin().await;
        let mut by_publisher = BTreeMap::<_, Vec<_>>::new();
        for unreported in self.store.ledger::<UnreportedFetch>(LedgerFilter::PENDING).await? {
            change.delete(&unreported);
            by_publisher.entry(unreported.publisher).or_default().push(unreported.fetch);
        }
        for (publisher, fetches) in by_publisher {
            for chunk in fetches.chunks(MAX_FETCHES_PER_MESSAGE) {
                change.send(&publisher, Message::Fetched(chunk.to_vec()));
            }
        }
        change.commit().await
    }
}

/// Adds to `change` that a request is declined, on either side, and returns its new state.
pub(super) fn note_declined(
    mut request: LicenceRequest,
    reason: String,
    change: &mut Transaction,
) -> LicenceRequest {
    request.state = RequestState::Declined;
    request.reason = Some(reason).filter(|reason| !reason.is_empty());
    change.put(&request);
    change.events.push(request.event(EventKind::Declined));
    let detail = format!("the request of {} ({})", request.member, request.id);
    let entry = AuditEvent::new(AuditAction::Declined, &request.publisher, detail);
    change.audit.push(entry.for_object(request.axoid, None));
    request
}
