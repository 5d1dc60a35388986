//! Rules that publish from a watched folder or from the library.
//!
//! A run scans its source twice, with the settling time between, and acts only on what was the same
//! both times. So no state has to be kept for a file that is still being written.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use axep_core::cbor;
use axep_core::object::{Axoid, Digest, InfoHash, ObjectKey, Record, unix_time};
use axep_core::tasks::blocking;
use axep_store::FileError;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::selection_pages::SelectionPages;
use super::service::RuleEngine;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::publishing::Draft;
use crate::rules::folder::{FileState, FolderEntry, MARKER};
use crate::rules::{
    Command, Description, Publish, Rule, RuleRun, RuleStep, StepOutcome, folder, synthetic_record,
};
use crate::search::{Hit, Source};

const STILL_CHANGING: &str = "it is still being written";

/// What a rule last published for an object. It is stored, and shows whether anything has changed
/// since.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct PublishMark {
    /// The name of its file, or its title in the library.
    subject: String,
    /// A digest of everything that the content was made from.
    content: Digest,
    /// A digest of its metadata, grants and readers.
    #[serde(rename = "said")]
    metadata: Digest,
    /// The fields that the rule has set. It must not remove any others, such as those of an
    /// imported row.
    fields: Vec<String>,
    granted: bool,
    withdrawn: bool,
}

type PublishMarks = HashMap<Axoid, PublishMark>;

enum ContentSource {
    Watched(PathBuf, FileState),
    Held(InfoHash),
    None,
}

/// An object of the selection.
struct PublishCandidate {
    description: Description,
    files: ContentSource,
    mark: PublishMark,
}

/// One scan of a rule's source.
#[derive(Default)]
struct Scan {
    selected: BTreeMap<Axoid, PublishCandidate>,
    /// The files that cannot be judged or published yet, by name. They have not left the selection.
    blocked: BTreeMap<String, RuleStep>,
}

impl Scan {
    /// Of two files with one identifier, the one that the object was published from keeps it.
    fn select(&mut self, axoid: Axoid, mut file: PublishCandidate, marks: &PublishMarks) {
        let Some(holder) = self.selected.get_mut(&axoid) else {
            return drop(self.selected.insert(axoid, file));
        };
        if marks.get(&axoid).is_some_and(|mark| mark.subject == file.mark.subject) {
            std::mem::swap(holder, &mut file);
        }
        let why = format!("{:?} has the same identifier: change one", holder.mark.subject);
        let step = RuleStep::new(StepOutcome::Failed, &file.mark.subject).because(why);
        self.blocked.insert(file.mark.subject, step);
    }

    fn has_lost(&self, axoid: &Axoid, mark: &PublishMark) -> bool {
        !(mark.withdrawn
            || self.selected.contains_key(axoid)
            || self.blocked.contains_key(&mark.subject))
    }
}

/// The AXOID of an object that a rule knows only by `source`. No catalogue's identifier can give
/// the same one.
pub(super) fn axoid_of(member: &str, rule: &str, source: &str) -> Axoid {
    Axoid::derived(member, &format!("\0rule\0{rule}\0{source}"))
}

/// The values that the `protect` command gets, besides its two paths.
fn facts(axoid: Axoid, description: &Description) -> Value {
    json!({ "axoid": axoid, "metadata": description.metadata, "grants": description.grants })
}

impl PublishCandidate {
    fn new(
        action: &Publish,
        axoid: Axoid,
        subject: &str,
        description: Description,
        files: ContentSource,
    ) -> Self {
        let state = match &files {
            ContentSource::Watched(_, stamp) => stamp.digest.to_string(),
            ContentSource::Held(hash) => hash.to_string(),
            ContentSource::None => String::new(),
        };
        let protection = action.protect.as_ref();
        let protection =
            protection.map(|c| (c.written(), c.arguments(&facts(axoid, &description))));
        // Without `to` this is empty, so the marks of earlier releases stay valid.
        let readers = action.to.as_ref().map(cbor::encode).unwrap_or_default();
        let mark = PublishMark {
            subject: subject.to_owned(),
            content: Digest::of(&cbor::encode(&(state, action.open, protection))),
            metadata: Digest::of(&[cbor::encode(&description), readers].concat()),
            fields: description.metadata.iter().map(|(field, _)| field.to_owned()).collect(),
            granted: !description.grants.is_empty(),
            withdrawn: false,
        };
        Self { description, files, mark }
    }
}

impl RuleEngine {
    pub(super) async fn run_publish(
        &self,
        rule: &Rule,
        action: &Publish,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        let marks: PublishMarks = self.store.rule_marks(&rule.name).await?;
        let first = self.scan_source(rule, action, &marks, run).await?;
        let is_due = first.selected.iter().any(|(axoid, c)| marks.get(axoid) != Some(&c.mark))
            || action.unpublish && marks.iter().any(|(axoid, mark)| first.has_lost(axoid, mark));
        if is_due && action.folder.is_some() {
            tokio::time::sleep(action.settle).await;
        }
        let second =
            if is_due { Some(self.scan_source(rule, action, &marks, run).await?) } else { None };
        let second = second.as_ref().unwrap_or(&first);
        second.blocked.values().for_each(|step| run.add(step.clone()));

        let mut selected = Vec::from_iter(&second.selected);
        selected.sort_by_key(|(_, candidate)| &candidate.mark.subject);
        let mut is_first = marks.is_empty() && action.unpublish;
        for (axoid, candidate) in selected {
            let mark = &candidate.mark;
            let last = marks.get(axoid);
            let step = RuleStep::new(StepOutcome::Published, &mark.subject);
            let step = RuleStep { axoid: Some(*axoid), ..step };
            let step = if last == Some(mark) {
                step.unchanged()
            } else if first.selected.get(axoid).is_none_or(|earlier| earlier.mark != *mark) {
                step.waiting(STILL_CHANGING)
            } else if run.done >= rule.limit {
                step.deferred()
            } else if run.dry_run {
                step
            } else {
                if let Some(folder) = &action.folder
                    && std::mem::take(&mut is_first)
                {
                    // If the folder is read-only, the operator is told once the marker is needed.
                    let _ = tokio::fs::File::create_new(folder.join(MARKER)).await;
                }
                let published =
                    self.publish_candidate(rule, action, *axoid, candidate, last, &step);
                published.await.unwrap_or_else(|error| step.clone().failed(error))
            };
            run.add(step);
        }

        if !action.unpublish {
            return Ok(());
        }
        let mut lost = Vec::from_iter(&marks);
        lost.retain(|(axoid, mark)| first.has_lost(axoid, mark) && second.has_lost(axoid, mark));
        lost.sort_by_key(|(_, mark)| &mark.subject);
        self.withdraw_lost(rule, action, lost, run).await
    }

    async fn scan_source(
        &self,
        rule: &Rule,
        action: &Publish,
        marks: &PublishMarks,
        run: &mut RuleRun,
    ) -> Result<Scan, Error> {
        let mut scan = Scan::default();
        let Some(folder) = action.folder.clone() else {
            let mut pages = SelectionPages::new(&rule.selection, Source::Library);
            while let Some(hits) = pages.next(&self.search, run).await? {
                scan.selected
                    .extend(hits.into_iter().map(|hit| self.in_library(rule, action, hit)));
            }
            return Ok(scan);
        };
        for (entry, sidecar) in blocking(move || read_folder(&folder)).await? {
            let FolderEntry { name, path, stamp, .. } = entry;
            let step = RuleStep::new(StepOutcome::Published, &name);
            let blocked = match stamp.and_then(|stamp| Ok((stamp, sidecar?))) {
                Err(why) => step.failed(why),
                Ok((stamp, _)) if stamp.unfinished => step.waiting("it is empty or unfinished"),
                Ok((_, None)) if action.require_sidecar => step.waiting("it has no sidecar yet"),
                Ok((stamp, sidecar)) => {
                    let own = sidecar.unwrap_or_default();
                    // A sidecar that comes after its file was published does not make a second object.
                    let by_name = axoid_of(&self.member, &rule.name, &name);
                    let is_published = marks.get(&by_name).is_some_and(|mark| !mark.withdrawn);
                    let identifier =
                        if is_published { None } else { own.metadata.first("identifier") };
                    let axoid = identifier.map_or(by_name, |id| Axoid::derived(&self.member, id));
                    let description = own.or(&action.defaults);
                    let record = Record {
                        metadata: description.metadata.clone(),
                        grants: description.grants.clone(),
                        ..synthetic_record(
                            &self.member,
                            axoid,
                            unix_time(),
                            Some((&name, stamp.size)),
                        )
                    };
                    if rule.selection.matches(&record) {
                        let files = ContentSource::Watched(path, stamp);
                        scan.select(
                            axoid,
                            PublishCandidate::new(action, axoid, &name, description, files),
                            marks,
                        );
                    }
                    continue;
                }
            };
            scan.blocked.insert(name, blocked);
        }
        Ok(scan)
    }

    /// Turns an object of the library into one of this member's own, which names the original as a
    /// `source`.
    fn in_library(&self, rule: &Rule, action: &Publish, hit: Hit) -> (Axoid, PublishCandidate) {
        let axoid = axoid_of(&self.member, &rule.name, &format!("{}/{}", hit.publisher, hit.axoid));
        let subject = hit.metadata.first("title").unwrap_or_default().to_owned();
        // The rule's metadata and grants override those of the original.
        let mut description =
            action.defaults.clone().or(&Description { metadata: hit.metadata, grants: hit.grants });
        // "source" is a valid name, so this cannot fail.
        let _ = description.metadata.add("source", &hit.axoid.to_string());
        let files = hit.info_hash.map_or(ContentSource::None, ContentSource::Held);
        (axoid, PublishCandidate::new(action, axoid, &subject, description, files))
    }

    async fn publish_candidate(
        &self,
        rule: &Rule,
        action: &Publish,
        axoid: Axoid,
        PublishCandidate { description, files, mark }: &PublishCandidate,
        last: Option<&PublishMark>,
        step: &RuleStep,
    ) -> Result<RuleStep, Error> {
        let newest = self.store.newest(&self.member, &[axoid]).await?.remove(&axoid);
        let is_published = newest.is_some_and(|signed| !signed.record.withdrawn);
        let mut path = match files {
            _ if is_published && last.is_some_and(|last| last.content == mark.content) => None,
            ContentSource::None => None,
            ContentSource::Watched(path, _) => Some(path.clone()),
            ContentSource::Held(hash) => {
                Some(self.transfers.path_of(hash).await?.ok_or_else(|| {
                    Error::not_found("its files are not on this node: fetch them with `axep get`")
                })?)
            }
        };
        let mut staged = None;
        if let Some((command, input)) = action.protect.as_ref().zip(path.as_ref()) {
            let dir = staged.insert(self.transfers.folders().new_staging_dir()?).path();
            path = Some(protect(command, input, dir, facts(axoid, description)).await?);
        }
        // The file is checked again, because earlier objects or the `protect` command may have
        // taken long.
        if let ContentSource::Watched(original, stamp) = files {
            let original = original.clone();
            if blocking(move || folder::stamp(&original)).await != Ok(*stamp) {
                return Ok(step.clone().waiting(STILL_CHANGING));
            }
        }
        let grants = mark.granted || last.is_some_and(|last| last.granted);
        let draft = Draft {
            id: Some(axoid.to_string()),
            open: action.open && path.is_some(),
            to: action.to.clone(),
            path,
            metadata: description.metadata.clone(),
            unset: last.map(|last| last.fields.clone()).unwrap_or_default(),
            grants: grants.then(|| description.grants.clone()),
            ..Draft::default()
        };
        let published = self.publisher.publish_and_wait(draft, false).await?;
        self.store.set_rule_mark(&rule.name, axoid, mark).await?;
        blocking(move || drop(staged)).await;
        let step = RuleStep { version: Some(published.version), ..step.clone() };
        Ok(if published.changed { step } else { step.unchanged() })
    }

    async fn withdraw_lost(
        &self,
        rule: &Rule,
        action: &Publish,
        lost: Vec<(&Axoid, &PublishMark)>,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        if let Some(marker) = action.folder.as_ref().map(|folder| folder.join(MARKER))
            && !lost.is_empty()
            && !tokio::fs::try_exists(&marker).await.unwrap_or(false)
        {
            run.add(RuleStep::new(StepOutcome::Failed, "the folder").because(format!(
                "{} of its objects are gone but not withdrawn, since it may be unmounted: mount it, \
                 or create the file {}",
                lost.len(),
                marker.display()
            )));
            return Ok(());
        }
        for (axoid, mark) in lost {
            let step = RuleStep::new(StepOutcome::Withdrawn, &mark.subject);
            let step = RuleStep { axoid: Some(*axoid), ..step };
            if run.done >= rule.limit || run.dry_run {
                run.add(if run.done >= rule.limit { step.deferred() } else { step });
                continue;
            }
            // The mark is invalidated first. Otherwise a file that returns after a crash here would
            // count as published.
            let unsure = PublishMark { metadata: Digest([0; 32]), ..mark.clone() };
            self.store.set_rule_mark(&rule.name, *axoid, &unsure).await?;
            let engine = self.clone();
            let key = ObjectKey { member: self.member.clone(), axoid: *axoid };
            match run_to_completion(&self.tasks, async move {
                engine.publisher.withdraw(&key, false).await
            })
            .await
            {
                Ok((version, _)) => {
                    let mark = PublishMark { withdrawn: true, ..unsure };
                    self.store.set_rule_mark(&rule.name, *axoid, &mark).await?;
                    run.add(RuleStep { version: Some(version), ..step });
                }
                Err(error) => run.add(step.failed(error)),
            }
        }
        Ok(())
    }
}

type Sidecar = Result<Option<Description>, String>;

fn read_folder(folder: &Path) -> Result<Vec<(FolderEntry, Sidecar)>, Error> {
    let entries = folder::scan(folder)
        .map_err(|error| Error::failed(format!("{error}; check that the folder is mounted")))?;

    let with_sidecar = |entry: FolderEntry| {
        let sidecar = match &entry.sidecar {
            Some(path) if entry.stamp.is_ok() => Description::read(path).map(Some),
            _ => Ok(None),
        };
        (entry, sidecar)
    };
    Ok(entries.into_iter().map(with_sidecar).collect())
}

/// Runs `command` to write a protected copy of `input` into the empty folder `dir`, under any name.
async fn protect(
    command: &Command,
    input: &Path,
    dir: &Path,
    mut facts: Value,
) -> Result<PathBuf, Error> {
    let output = dir.join(input.file_name().unwrap_or_default());
    facts["input"] = input.to_string_lossy().into();
    facts["output"] = output.to_string_lossy().into();
    command
        .run(&facts)
        .await
        .map_err(|why| Error::failed(format!("it is not protected: {why}")))?;
    let written = std::fs::read_dir(dir).map_err(FileError::on("read", dir))?;
    match &Vec::from_iter(written.flatten().take(2))[..] {
        [one] => Ok(one.path()),
        _ => Err(Error::failed(
            "it is not protected: the command has to write one file or folder, at {output}",
        )),
    }
}
