//! Verifying everything that a node stores, and repairing what can be repaired.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_certs::Trust;
use axep_core::object::{Axoid, RecordError, SignedRecord, Verifier};
use axep_core::tasks::{Tasks, blocking};
use axep_store::{Store, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::completion::run_to_completion;
use crate::error::Error;
use crate::search::Indexes;
use crate::transfers::{Damage, Integrity, TransferState, Transfers};

/// How often the downloads that repair content are polled.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The limit on damaged records that are listed. The remedy is the same however many there are.
const MAX_LISTED_RECORDS: usize = 100;

const RESTORE_ADVICE: &str = "stop the node, and restore a backup with `axep restore`";

/// The outcome of verifying.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Verified {
    /// Records whose signature was checked.
    pub records: u64,
    /// The number of files and folders, one for each version, that are intact.
    pub contents: u64,
    /// Their size.
    pub bytes: u64,
    /// What was damaged or missing.
    pub flaws: Vec<Flaw>,
}

/// Something that was found damaged or missing.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Flaw {
    /// The name of a file or folder, or which part of the node it is.
    pub name: String,
    /// The object, if it is of one.
    pub axoid: Option<Axoid>,
    /// The object's version.
    pub version: Option<u32>,
    /// Where the file or folder belongs.
    pub path: Option<PathBuf>,
    /// What was wrong.
    pub cause: String,
    /// Whether it has been repaired.
    pub mended: bool,
    /// The ID of the download that fetches it again.
    pub transfer: Option<String>,
    /// Why it is not repaired, and what to do.
    pub advice: Option<String>,
}

impl Flaw {
    fn in_database(name: impl ToString, cause: impl ToString) -> Self {
        let advice = Some(RESTORE_ADVICE.to_owned());
        Self { name: name.to_string(), cause: cause.to_string(), advice, ..Self::default() }
    }
}

impl From<Damage> for Flaw {
    fn from(Damage { name, record, path, cause, refetch }: Damage) -> Self {
        let (axoid, version) = record.map(|record| (record.axoid, record.version)).unzip();
        let advice = refetch.as_ref().err().map(ToString::to_string);
        let path = Some(path);
        let transfer = refetch.ok();
        Self { name, axoid, version, path, cause, mended: false, transfer, advice }
    }
}

/// Checks the database, the indexes and the content of a running node.
#[derive(Clone)]
pub struct IntegrityCheck {
    /// This member's name.
    pub member: String,
    pub trust: Trust,
    pub store: Store,
    pub indexes: Indexes,
    pub transfers: Arc<Transfers>,
    /// The lock that publishing holds, so that content is not judged while it is being published.
    pub version_lock: Arc<Semaphore>,
    pub tasks: Tasks,
}

impl IntegrityCheck {
    /// Checks the database, every record's signature, the search indexes and the hash of every file
    /// that is held.
    pub async fn verify(&self, timeout: Duration) -> Result<Verified, Error> {
        let check = self.clone();
        let mut verified =
            run_to_completion(&self.tasks, async move { check.find_flaws().await }).await?;
        self.await_repairs(&mut verified.flaws, timeout).await;
        Ok(verified)
    }

    async fn find_flaws(&self) -> Result<Verified, Error> {
        let mut verified = Verified::default();
        let flaws = self.store.check_integrity().await?.into_iter();
        verified.flaws.extend(flaws.map(|cause| Flaw::in_database("the database", cause)));
        let verifier = Verifier::new(self.trust.clone());
        self.check_records(&verifier, &mut verified).await?;
        if let Some(Flaw { name, cause, .. }) = verified.flaws.first() {
            self.store.observe(&StoreError::damaged(format!("{name}: {cause}")));
            // A damaged database cannot be trusted about the indexes and the files.
            return Ok(verified);
        }
        self.store.clear_damage();
        let Indexes { published, inbox, library } = &self.indexes;
        for (name, index) in [("published", published), ("inbox", inbox), ("library", library)] {
            if index.verify().await? {
                let name = format!("index/{name}");
                let cause = "the search index was damaged".into();
                verified.flaws.push(Flaw { name, cause, mended: true, ..Flaw::default() });
            }
        }
        for hash in self.store.expected_content(&self.member).await? {
            let voucher = match self.store.record_for_content(&hash, &self.member).await? {
                Some(sealed) => Some(SignedRecord { record: sealed.decode_unverified()?, sealed }),
                None => None,
            };
            match self.transfers.verify(hash, voucher, &self.version_lock).await? {
                Integrity::Intact(size) => {
                    verified.contents += 1;
                    verified.bytes += size;
                }
                Integrity::Damaged(damage) => verified.flaws.push(Flaw::from(*damage)),
                Integrity::Repaired { name, cause } => {
                    verified.flaws.push(Flaw { name, cause, mended: true, ..Flaw::default() })
                }
                Integrity::Gone => {}
            }
        }
        Ok(verified)
    }

    async fn check_records(&self, verifier: &Verifier, found: &mut Verified) -> Result<(), Error> {
        let mut last = 0;
        while found.flaws.len() < MAX_LISTED_RECORDS {
            let page = match self.store.records_after(last).await {
                Err(StoreError::Damaged(cause)) => {
                    found.flaws.push(Flaw::in_database("the records", cause));
                    break;
                }
                page => page?,
            };
            let verifier = verifier.clone();
            let Some((id, _)) = page.last() else { break };
            last = *id;
            found.records += page.len() as u64;
            // A signer that is revoked or expired is not a sign of damage, so other errors are
            // ignored.
            let flaw = move |(id, sealed)| match verifier.verify(sealed) {
                Err(cause @ (RecordError::Altered | RecordError::Malformed(_))) => {
                    Some(Flaw::in_database(format!("record {id}"), cause))
                }
                _ => None,
            };
            found
                .flaws
                .extend(blocking(|| Vec::from_iter(page.into_iter().filter_map(flaw))).await);
        }
        Ok(())
    }

    async fn await_repairs(&self, flaws: &mut [Flaw], timeout: Duration) {
        let mut open = Vec::from_iter(flaws.iter_mut().filter(|flaw| flaw.transfer.is_some()));
        let mut progress = HashMap::new();
        let mut last_progress = Instant::now();
        while !open.is_empty() {
            let mut still_open = Vec::new();
            for flaw in open {
                let id = flaw.transfer.clone().unwrap_or_default();
                let transfer = match self.transfers.wait_for_transfer(&id, Duration::ZERO).await {
                    Ok(transfer) => transfer,
                    Err(error) => {
                        flaw.advice = Some(error.to_string());
                        continue;
                    }
                };
                let is_hashing =
                    matches!(transfer.state, TransferState::Checking | TransferState::Verifying);
                if progress.insert(id, transfer.progress) != Some(transfer.progress) || is_hashing {
                    last_progress = Instant::now();
                }
                flaw.mended = transfer.path.is_some();
                if transfer.state.has_ended() {
                    flaw.advice = transfer.error;
                } else {
                    let why = transfer.error.unwrap_or_else(|| "it has not arrived yet".into());
                    flaw.advice = Some(format!("{why}; transfer {} keeps retrying", transfer.id));
                    still_open.push(flaw);
                }
            }
            open = still_open;
            if last_progress.elapsed() >= timeout {
                break;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
