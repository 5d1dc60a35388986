//! Changes to this member's objects: numbering, signing and storing them, all in one transaction.

use std::collections::{BTreeSet, HashMap};

use axep_core::object::{
    Axoid, Content, Digest, IN_COLLECTION, ObjectKey, PART_OF, Record, SignedRecord, Terms,
    unix_time,
};
use axep_core::tasks::blocking;
use axep_store::Collection;

use super::audience::audience_warnings;
use super::collections::set_collections;
use super::grants::grant_warnings;
use super::media::StagedPreviews;
use super::service::PublishService;
use super::terms::terms_warnings;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::transfers::Snapshot;

/// Edits a copy of the current version, or a blank record, which already has any new content. The
/// second argument is the object's newest record, which may be a withdrawal.
pub type Edit = Box<dyn FnOnce(&mut Record, Option<&Record>) -> Result<(), Error> + Send>;

/// A change to one object. An edit withdraws the current version by setting `withdrawn`.
pub struct Change {
    pub axoid: Axoid,
    pub snapshot: Option<Snapshot>,
    pub previews: StagedPreviews,
    /// The collections that the edit may name.
    pub collections: Vec<Axoid>,
    /// Warnings about its files.
    pub remarks: Vec<String>,
    pub edit: Edit,
}

impl Change {
    /// A change without any files.
    pub fn new(axoid: Axoid, edit: Edit) -> Self {
        Self {
            axoid,
            snapshot: None,
            previews: StagedPreviews::default(),
            collections: Vec::new(),
            remarks: Vec::new(),
            edit,
        }
    }
}

/// Which of the valid changes are committed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitPolicy {
    Each,
    AllOrNone,
    None,
}

/// An object after a change.
pub struct Applied {
    pub version: u32,
    /// The version that was current before, if any.
    pub before: Option<u32>,
    pub withdrawn: bool,
    pub open: bool,
    pub to: BTreeSet<String>,
    pub terms: Terms,
    pub content: Option<Content>,
    /// What the change does to the audience, and remarks on its grants and its files.
    pub warnings: Vec<String>,
}

#[derive(Default)]
struct SignedBatch {
    outcomes: Vec<Result<Applied, Error>>,
    records: Vec<SignedRecord>,
    snapshots: Vec<Snapshot>,
    /// For each object whose previews change: the new files, and all that it then has.
    previews: Vec<(Axoid, StagedPreviews, Vec<Digest>)>,
    /// Objects that are now in other collections than before.
    moved: Vec<Axoid>,
    /// Objects whose access is limited, or has been until now.
    restricted: BTreeSet<ObjectKey>,
    /// Objects with content that have a later version now.
    renewed: Vec<ObjectKey>,
    /// Objects with content that are withdrawn now.
    withdrawn: Vec<ObjectKey>,
}

impl PublishService {
    /// Signs and stores the changes that make a difference, and returns the outcome of each.
    pub async fn apply(
        &self,
        changes: Vec<Change>,
        policy: CommitPolicy,
    ) -> Result<Vec<Result<Applied, Error>>, Error> {
        let service = self.clone();
        run_to_completion(&self.tasks, async move {
            let (outcomes, moved) = service.commit(changes, policy).await?;
            service.update_parts(moved).await?;
            Ok(outcomes)
        })
        .await
    }

    /// Returns the outcome of each change, and the objects that are now in other collections.
    pub(super) async fn commit(
        &self,
        changes: Vec<Change>,
        policy: CommitPolicy,
    ) -> Result<(Vec<Result<Applied, Error>>, Vec<Axoid>), Error> {
        let _permit = self.version_lock.acquire().await;
        let axoids: Vec<_> = changes.iter().map(|change| change.axoid).collect();
        let mut newest = self.store.newest(self.member(), &axoids).await?;
        let mut collections = Vec::from_iter(changes.iter().flat_map(|it| it.collections.clone()));
        collections
            .extend(newest.values().flat_map(|signed| signed.record.metadata.axoids(PART_OF)));
        collections.sort();
        collections.dedup();
        newest.extend(self.store.newest(self.member(), &collections).await?);
        let signer = self.clone();
        let SignedBatch {
            outcomes,
            records,
            snapshots,
            restricted,
            previews,
            moved,
            renewed,
            withdrawn,
        } = blocking(move || signer.sign(changes, &newest)).await;
        let failed = policy == CommitPolicy::AllOrNone && outcomes.iter().any(Result::is_err);
        if policy == CommitPolicy::None || failed {
            return Ok((outcomes, Vec::new()));
        }
        let files = self.overlay.preview_files().clone();
        let mut wanted = HashMap::new();
        for (axoid, staged, digests) in previews {
            let files = files.clone();
            blocking(move || staged.commit(axoid, &files)).await?;
            wanted.insert(axoid, digests);
        }
        let mut contents = Vec::new();
        for snapshot in snapshots {
            contents.push(self.transfers.commit_snapshot(snapshot).await?);
        }
        if !(records.is_empty() && contents.is_empty()) {
            self.overlay.append(records, &contents).await?;
        }
        for key in &restricted {
            self.store.retry(|| self.transfers.refresh_access(Some(key))).await?;
        }
        contents.iter().try_for_each(|held| self.transfers.seed(held))?;
        for key in &renewed {
            self.transfers.prune_published(Some(key)).await;
        }
        for key in &withdrawn {
            let history = self.store.retry(|| self.store.versions(Collection::Published, key));
            self.leave_swarms(&history.await?, false).await?;
        }
        blocking(move || wanted.iter().for_each(|(axoid, digests)| files.retain(*axoid, digests)))
            .await;
        Ok((outcomes, moved))
    }

    fn sign(&self, changes: Vec<Change>, stored: &HashMap<Axoid, SignedRecord>) -> SignedBatch {
        let mut signed = SignedBatch::default();
        // For each object that this batch has changed, the index of its last record.
        let mut latest = HashMap::with_capacity(changes.len());
        let now = unix_time();
        for Change { axoid, snapshot, previews, remarks, edit, .. } in changes {
            let newest = |axoid: &Axoid| {
                let last = latest.get(axoid).and_then(|at: &usize| signed.records.get(*at));
                last.or(stored.get(axoid)).map(|signed| &signed.record)
            };
            let last = newest(&axoid);
            let before = last.filter(|last| !last.withdrawn).map(|last| last.version);
            let content = snapshot.as_ref().map(|snapshot| snapshot.content.clone());
            let outcome = self.next_record(axoid, last, content, edit).and_then(|mut next| {
                set_collections(&mut next, newest)?;
                let digests = |record: &Record| {
                    Vec::from_iter(record.previews.files().map(|(_, it)| it.digest))
                };
                if !next.withdrawn
                    && (!previews.is_empty()
                        || last.is_some_and(|last| digests(last) != digests(&next)))
                {
                    signed.previews.push((axoid, previews, digests(&next)));
                }
                let around = last.map(|last| last.metadata.get(IN_COLLECTION)).unwrap_or_default();
                if !next.withdrawn && next.metadata.get(IN_COLLECTION) != around {
                    signed.moved.push(axoid);
                }
                let applied = |record: &Record| Applied {
                    version: record.version,
                    before,
                    withdrawn: record.withdrawn,
                    open: record.open,
                    to: record.to.clone(),
                    content: record.content.clone(),
                    terms: record.terms.clone(),
                    warnings: [audience_warnings, terms_warnings, grant_warnings]
                        .iter()
                        .flat_map(|warnings| warnings(last, record))
                        .chain(snapshot.iter().flat_map(|snapshot| snapshot.remarks.clone()))
                        .chain(remarks.iter().cloned())
                        .collect(),
                };
                let next = match last.filter(|last| !last.withdrawn) {
                    Some(last) if *last == next => return Ok((applied(last), None)),
                    Some(last) if next.withdrawn => last.withdrawal(now),
                    _ => {
                        let version = last.map_or(1, |last| last.version.saturating_add(1));
                        Record { version, published: now, ..next }
                    }
                };
                Ok((applied(&next), Some(SignedRecord::sign(next, &self.identity)?)))
            });
            let was_restricted =
                last.is_some_and(|last| !last.to.is_empty() || !last.terms.is_empty());
            let had_content = last.is_some_and(|last| last.content.is_some());
            let key = || ObjectKey { member: self.member().to_owned(), axoid };
            signed.outcomes.push(outcome.map(|(applied, new)| {
                let has_content = had_content || applied.content.is_some();
                // A new object without content has no swarm to close.
                let may_have_swarm = has_content || new.is_some() && applied.version > 1;
                if may_have_swarm
                    && (was_restricted
                        || !applied.to.is_empty()
                        || !applied.terms.is_empty()
                        || before.is_none() && applied.version > 1)
                {
                    signed.restricted.insert(key());
                }
                signed.snapshots.extend(snapshot);
                if let Some(new) = new {
                    if applied.withdrawn && had_content {
                        signed.withdrawn.push(key());
                    } else if !applied.withdrawn && has_content && applied.version > 1 {
                        signed.renewed.push(key());
                    }
                    latest.insert(axoid, signed.records.len());
                    signed.records.push(new);
                }
                applied
            }));
        }
        signed
    }

    fn next_record(
        &self,
        axoid: Axoid,
        last: Option<&Record>,
        content: Option<Content>,
        edit: Edit,
    ) -> Result<Record, Error> {
        let current = last.filter(|last| !last.withdrawn);
        let mut next = current.cloned().unwrap_or_else(|| Record::new(self.member(), axoid, 0));
        // An object that comes back after a withdrawal is still for the same members and terms.
        next.restrict(last.map(|last| last.to.clone()).unwrap_or_default());
        next.set_terms(last.map(|last| last.terms.clone()).unwrap_or_default());
        next.previews.off = last.is_some_and(|last| last.previews.off);
        next.content = content.or(next.content);
        edit(&mut next, last)?;
        if !next.withdrawn && self.overlay.bulletins().takedown(&next.key()).is_some() {
            return Err(Error::forbidden(format!(
                "the authority has taken {axoid} down, so it gets no further version"
            )));
        }
        if let (Some(content), None) = (&next.content, next.metadata.first("title")) {
            next.metadata.push("title", content.name.clone());
        }
        Ok(next)
    }
}
