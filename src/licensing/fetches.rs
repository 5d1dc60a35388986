//! The completed downloads that members report to a publisher.

use std::collections::BTreeMap;

use axep_core::object::{ObjectKey, format_rfc3339};
use axep_proto::mail::Fetch;
use axep_store::{AuditAction, AuditEvent, Collection, LedgerEntry, LedgerKey};
use serde::{Deserialize, Serialize};

use super::Licensing;
use crate::error::Error;
use crate::mail::Transaction;

/// The most downloads in one message that are looked at.
const MAX_FETCHES: usize = 1000;

/// How often one member has completed the download of one version.
#[derive(Serialize, Deserialize)]
pub(super) struct FetchCount {
    pub member: String,
    /// The last of them, on that member's clock.
    pub last: Fetch,
    pub count: u64,
    pub size: u64,
}

fn count_id(fetch: &Fetch) -> String {
    format!("{}/{}", fetch.axoid, fetch.version)
}

impl LedgerEntry for FetchCount {
    const KIND: &str = "fetch count";

    fn key(&self) -> LedgerKey {
        LedgerKey {
            id: count_id(&self.last),
            member: self.member.clone(),
            axoid: Some(self.last.axoid),
            is_pending: false,
            time: self.last.time_ms / 1000,
        }
    }
}

impl Licensing {
    /// Counts the downloads that `from` has completed. One that is reported again is counted once.
    pub async fn handle_fetched(
        &self,
        from: &str,
        fetches: Vec<Fetch>,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        let mut counts = BTreeMap::<String, FetchCount>::new();
        for fetch in fetches.into_iter().take(MAX_FETCHES) {
            let key = ObjectKey { member: self.member().to_owned(), axoid: fetch.axoid };
            let versions = self.store.versions(Collection::Published, &key).await?.into_iter();
            let mut records = versions.map(|signed| signed.record);
            let record = records
                .find(|record| record.version == fetch.version && record.is_visible_to(from));
            let Some(content) = record.and_then(|record| record.content) else { continue };
            let id = count_id(&fetch);
            let known = match counts.remove(&id) {
                Some(known) => Some(known),
                None => self.store.ledger_entry::<FetchCount>(&id, from).await?,
            };
            let entry = match known {
                Some(known) if known.last.time_ms >= fetch.time_ms => known,
                known => {
                    let detail =
                        format!("as it has reported, at {}", format_rfc3339(fetch.time_ms / 1000));
                    let entry = AuditEvent::new(AuditAction::Fetched, from, detail)
                        .for_object(fetch.axoid, Some(fetch.version))
                        .with_transfer(content.size, true);
                    // A member can repeat this at will, so only the first bypasses the throttle.
                    if known.is_none() {
                        change.audit.push(entry)
                    } else {
                        self.store.audit(entry)
                    }
                    change.downloads.push(content.info_hash);
                    let count = known.map_or(0, |known| known.count) + 1;
                    FetchCount { member: from.to_owned(), last: fetch, count, size: content.size }
                }
            };
            counts.insert(id, entry);
        }
        counts.values().for_each(|entry| change.put(entry));
        Ok(())
    }
}
