//! Licences, from a buyer's request to the publisher's report, and takedowns.
//!
//! `transfers` enforces what is decided here. The consumer-only build has only the buyer's side.

#[cfg(feature = "full")]
mod authority;
mod buyer;
#[cfg(feature = "full")]
mod fetches;
mod pending;
#[cfg(feature = "full")]
mod publisher;
#[cfg(feature = "full")]
mod report;
mod takedowns;
mod types;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

#[cfg(feature = "full")]
pub use authority::NewTakedown;
use axep_core::object::AxoidPattern;
use axep_proto::mail::LicensingMessage;
use axep_store::{LedgerFilter, Store};
#[cfg(feature = "full")]
pub use publisher::{LicenceTerms, NewLicence, check_other_member};
#[cfg(feature = "full")]
pub use report::{ReportBy, ReportRow};
pub use takedowns::TakenDown;
pub use types::{LicenceRequest, LicenceStatus, NewRequest, RequestState};

use crate::error::Error;
use crate::mail::{Mail, Transaction, only_match};
use crate::overlay::Overlay;
use crate::search::SearchService;
use crate::transfers::{GivenLicence, HeldLicence};

/// Asks for, gives and revokes licences.
#[derive(Clone)]
pub struct Licensing {
    pub mail: Mail,
    pub store: Store,
    pub overlay: Arc<Overlay>,
    #[cfg(feature = "full")]
    pub transfers: Arc<crate::transfers::Transfers>,
    pub search: SearchService,
    pub unanswered: Arc<AtomicU64>,
}

impl Licensing {
    fn member(&self) -> &str {
        self.mail.member()
    }

    /// The requests that this member has made or got, oldest first.
    pub async fn requests(&self) -> Result<Vec<LicenceRequest>, Error> {
        Ok(self.store.ledger(LedgerFilter::default()).await?)
    }

    /// The request whose ID starts with `id`.
    pub async fn request_by_id(&self, id: &str) -> Result<LicenceRequest, Error> {
        only_match(self.store.ledger(LedgerFilter::id(id)).await?, id, "request", "requests")
    }

    /// The licences that this member has given or holds, for all objects or for one.
    pub async fn licences(&self, object: Option<&str>) -> Result<Vec<LicenceStatus>, Error> {
        let bounds = object.map(str::parse::<AxoidPattern>).transpose()?.map(|it| it.bounds());
        let given = self.store.ledger::<GivenLicence>(LedgerFilter::default()).await?;
        let held = self.store.ledger::<HeldLicence>(LedgerFilter::default()).await?;
        let mut all = Vec::from_iter(given.into_iter().map(|stored| stored.licence));
        all.extend(held.into_iter().map(|stored| stored.licence));
        all.retain(|licence| {
            bounds.is_none_or(|(low, high)| (low..=high).contains(&licence.axoid))
        });
        all.sort_by_key(|licence| licence.issued_ms);
        Ok(all.into_iter().map(|licence| self.status_of(licence)).collect())
    }

    fn status_of(&self, licence: axep_core::document::Licence) -> LicenceStatus {
        let revoked = self.overlay.bulletins().is_revoked(&licence);
        LicenceStatus::new(licence, revoked)
    }

    /// Acts on a message from another member.
    pub async fn handle(
        &self,
        from: &str,
        message: LicensingMessage,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        match message {
            #[cfg(feature = "full")]
            LicensingMessage::Request { nonce, axoid, grant, note } => {
                let key = axep_core::object::ObjectKey { member: self.member().to_owned(), axoid };
                let request = LicenceRequest::new(from, nonce, key, grant, note);
                self.handle_request(LicenceRequest { incoming: true, ..request }, change).await
            }
            #[cfg(not(feature = "full"))]
            LicensingMessage::Request { .. } => Err(Error::usage("this build gives no licences")),
            LicensingMessage::Granted { request, licence } => {
                self.handle_granted(from, request, licence, change).await
            }
            LicensingMessage::Declined { request, reason } => {
                self.handle_declined(from, &request, reason, change).await
            }
        }
    }
}
