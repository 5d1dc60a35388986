//! Changes to this member's objects: numbering, signing and storing them, all in one transaction.

use std::collections::{BTreeSet, HashMap};

use axep_core::object::{Axoid, Content, ObjectKey, Record, SignedRecord, unix_time};
use axep_core::tasks::blocking;
use axep_store::Collection;

use super::service::PublishService;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::transfers::Snapshot;

/// It gets a copy of the version in force, or a blank, with any new content. The second is the
/// object's newest record, which may be a withdrawal.
pub type Edit = Box<dyn FnOnce(&mut Record, Option<&Record>) -> Result<(), Error> + Send>;

/// A change to one object. An edit withdraws the version in force by setting `withdrawn`.
pub struct Change {
    pub axoid: Axoid,
    pub snapshot: Option<Snapshot>,
    pub edit: Edit,
}

/// Which of the changes that can be made are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Terms {
    Each,
    AllOrNone,
    None,
}

/// An object after a change.
pub struct Applied {
    pub version: u32,
    /// The version that was in force before, if any.
    pub before: Option<u32>,
    pub withdrawn: bool,
    pub open: bool,
    pub to: BTreeSet<String>,
    pub content: Option<Content>,
}

#[derive(Default)]
struct Signed {
    outcomes: Vec<Result<Applied, Error>>,
    records: Vec<SignedRecord>,
    snapshots: Vec<Snapshot>,
    /// Objects that are restricted, or have been until now.
    restricted: BTreeSet<ObjectKey>,
    /// Objects with content that have a later version now, and those that are withdrawn.
    renewed: Vec<ObjectKey>,
    withdrawn: Vec<ObjectKey>,
}

impl PublishService {
    /// Signs and stores the changes that change something.
    pub async fn apply(
        &self,
        changes: Vec<Change>,
        terms: Terms,
    ) -> Result<Vec<Result<Applied, Error>>, Error> {
        let service = self.clone();
        run_to_completion(&self.tasks, async move {
            let _turn = service.version_lock.acquire().await;
            let axoids: Vec<_> = changes.iter().map(|change| change.axoid).collect();
            let newest = service.store.newest(service.member(), &axoids).await?;
            let signer = service.clone();
            let Signed { outcomes, records, snapshots, restricted, renewed, withdrawn } =
                blocking(move || signer.sign(changes, &newest)).await;
            let failed = terms == Terms::AllOrNone && outcomes.iter().any(Result::is_err);
            if terms == Terms::None || failed {
                return Ok(outcomes);
            }
            let mut contents = Vec::new();
            for snapshot in snapshots {
                contents.push(service.transfers.keep(snapshot).await?);
            }
            if !(records.is_empty() && contents.is_empty()) {
                service.overlay.append(records, &contents).await?;
            }
            for key in &restricted {
                service.store.insist(|| service.transfers.review_access(Some(key))).await?;
            }
            contents.iter().try_for_each(|held| service.transfers.seed(held))?;
            for key in &renewed {
                service.transfers.prune_published(Some(key)).await;
            }
            for key in &withdrawn {
                let history =
                    service.store.insist(|| service.store.versions(Collection::Published, key));
                service.leave_swarms(&history.await?, false).await?;
            }
            Ok(outcomes)
        })
        .await
    }

    fn sign(&self, changes: Vec<Change>, stored: &HashMap<Axoid, SignedRecord>) -> Signed {
        let mut signed = Signed::default();
        // Where the last record is of each object that has changed here.
        let mut latest = HashMap::with_capacity(changes.len());
        let now = unix_time();
        for Change { axoid, snapshot, edit } in changes {
            let last = latest.get(&axoid).and_then(|at: &usize| signed.records.get(*at));
            let last = last.or(stored.get(&axoid)).map(|signed| &signed.record);
            let before = last.filter(|last| !last.withdrawn).map(|last| last.version);
            let content = snapshot.as_ref().map(|snapshot| snapshot.content.clone());
            let outcome = self.next_record(axoid, last, content, edit).and_then(|next| {
                let applied = |record: &Record| Applied {
                    version: record.version,
                    before,
                    withdrawn: record.withdrawn,
                    open: record.open,
                    to: record.to.clone(),
                    content: record.content.clone(),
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
            let (was_restricted, had_content) =
                last.map_or((false, false), |last| (!last.to.is_empty(), last.content.is_some()));
            let key = || ObjectKey { member: self.member().to_owned(), axoid };
            signed.outcomes.push(outcome.map(|(applied, new)| {
                let has_content = had_content || applied.content.is_some();
                // A new object without content has no swarm to close.
                let may_have_swarm = has_content || new.is_some() && applied.version > 1;
                if may_have_swarm && (was_restricted || !applied.to.is_empty()) {
                    signed.restricted.insert(key());
                }
                signed.snapshots.extend(snapshot);
                if let Some(new) = new {
                    match applied.withdrawn {
                        true if had_content => signed.withdrawn.push(key()),
                        false if has_content && applied.version > 1 => signed.renewed.push(key()),
                        _ => {}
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
        let in_force = last.filter(|last| !last.withdrawn);
        let mut next = in_force.cloned().unwrap_or_else(|| Record::new(self.member(), axoid, 0));
        // An object that comes back after a withdrawal is still for the same members.
        next.restrict(last.map(|last| last.to.clone()).unwrap_or_default());
        next.content = content.or(next.content);
        edit(&mut next, last)?;
        if let (Some(content), None) = (&next.content, next.metadata.first("title")) {
            next.metadata.push("title", content.name.clone());
        }
        Ok(next)
    }
}
