//! Rules that publish from a watched folder or from the library.
//!
//! A run looks at its source twice, with the settling time between, and acts only on what was the
//! same both times. So nothing has to be remembered of a file that is still being written.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use axep_core::cbor;
use axep_core::object::{Axoid, Digest, InfoHash, ObjectKey, Record, unix_time};
use axep_core::tasks::blocking;
use axep_store::FileError;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::selection_pages::Pages;
use super::service::RuleEngine;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::publishing::Draft;
use crate::rules::folder::{Entry, MARKER, Stamp};
use crate::rules::{
    Command, Description, Publish, Rule, RuleRun, RuleStep, StepOutcome, folder, likeness,
};
use crate::search::{Hit, Source};

const STILL_CHANGING: &str = "it is still being written";

/// What a rule has made of an object.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Mark {
    /// The name of its file, or its title in the library.
    subject: String,
    /// Of all that the content came from, and of what was said of it.
    content: Digest,
    said: Digest,
    /// What the rule has set. Anything else, such as an imported row's fields, is not its to drop.
    fields: Vec<String>,
    granted: bool,
    withdrawn: bool,
}

type Marks = HashMap<Axoid, Mark>;

enum Files {
    Watched(PathBuf, Stamp),
    Held(InfoHash),
    None,
}

/// An object of the selection.
struct Candidate {
    description: Description,
    files: Files,
    mark: Mark,
}

/// One look at a rule's source.
#[derive(Default)]
struct Survey {
    selected: BTreeMap<Axoid, Candidate>,
    /// The files that cannot be judged or published yet, by name. They have not left the selection.
    held_up: BTreeMap<String, RuleStep>,
}

impl Survey {
    /// Of two files with one identifier, the one that the object was published from keeps it.
    fn select(&mut self, axoid: Axoid, mut file: Candidate, marks: &Marks) {
        let Some(holder) = self.selected.get_mut(&axoid) else {
            return drop(self.selected.insert(axoid, file));
        };
        if marks.get(&axoid).is_some_and(|mark| mark.subject == file.mark.subject) {
            std::mem::swap(holder, &mut file);
        }
        let why = format!("{:?} has the same identifier: change one", holder.mark.subject);
        let step = RuleStep::new(StepOutcome::Failed, &file.mark.subject).because(why);
        self.held_up.insert(file.mark.subject, step);
    }

    fn has_lost(&self, axoid: &Axoid, mark: &Mark) -> bool {
        !(mark.withdrawn
            || self.selected.contains_key(axoid)
            || self.held_up.contains_key(&mark.subject))
    }
}

/// The AXOID of what a rule knows by `source` alone. No catalogue's identifier gives the same.
pub(super) fn axoid_of(member: &str, rule: &str, source: &str) -> Axoid {
    Axoid::derived(member, &format!("\0rule\0{rule}\0{source}"))
}

/// What the protecting command is told, besides its two paths.
fn facts(axoid: Axoid, description: &Description) -> Value {
    json!({ "axoid": axoid, "metadata": description.metadata, "grants": description.grants })
}

impl Candidate {
    fn new(terms: &Publish, axoid: Axoid, subject: &str, said: Description, files: Files) -> Self {
        let state = match &files {
            Files::Watched(_, stamp) => stamp.digest.to_string(),
            Files::Held(hash) => hash.to_string(),
            Files::None => String::new(),
        };
        let protection = terms.protect.as_ref();
        let protection = protection.map(|c| (c.written(), c.arguments(&facts(axoid, &said))));
        // Without `to` this adds nothing, so the marks of earlier releases still hold.
        let readers = terms.to.as_ref().map(cbor::encode).unwrap_or_default();
        let mark = Mark {
            subject: subject.to_owned(),
            content: Digest::of(&cbor::encode(&(state, terms.open, protection))),
            said: Digest::of(&[cbor::encode(&said), readers].concat()),
            fields: said.metadata.iter().map(|(field, _)| field.to_owned()).collect(),
            granted: !said.grants.is_empty(),
            withdrawn: false,
        };
        Self { description: said, files, mark }
    }
}

impl RuleEngine {
    pub(super) async fn publish_by(
        &self,
        rule: &Rule,
        terms: &Publish,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        let marks: Marks = self.store.marks(&rule.name).await?;
        let first = self.survey(rule, terms, &marks, run).await?;
        let is_due = first.selected.iter().any(|(axoid, c)| marks.get(axoid) != Some(&c.mark))
            || terms.unpublish && marks.iter().any(|(axoid, mark)| first.has_lost(axoid, mark));
        if is_due && terms.folder.is_some() {
            tokio::time::sleep(terms.settle).await;
        }
        let second = if is_due { Some(self.survey(rule, terms, &marks, run).await?) } else { None };
        let second = second.as_ref().unwrap_or(&first);
        second.held_up.values().for_each(|step| run.add(step.clone()));

        let mut selected = Vec::from_iter(&second.selected);
        selected.sort_by_key(|(_, candidate)| &candidate.mark.subject);
        let mut is_first = marks.is_empty() && terms.unpublish;
        for (axoid, candidate) in selected {
            let (mark, last) = (&candidate.mark, marks.get(axoid));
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
                if let Some(folder) =
                    terms.folder.as_ref().filter(|_| std::mem::take(&mut is_first))
                {
                    // If the folder is read-only, the operator is told once the marker is needed.
                    let _ = tokio::fs::File::create_new(folder.join(MARKER)).await;
                }
                let published = self.publish_candidate(rule, terms, *axoid, candidate, last, &step);
                published.await.unwrap_or_else(|error| step.clone().failed(error))
            };
            run.add(step);
        }

        let mut lost = Vec::from_iter(marks.iter().filter(|_| terms.unpublish));
        lost.retain(|(axoid, mark)| first.has_lost(axoid, mark) && second.has_lost(axoid, mark));
        lost.sort_by_key(|(_, mark)| &mark.subject);
        self.withdraw_lost(rule, terms, lost, run).await
    }

    async fn survey(
        &self,
        rule: &Rule,
        terms: &Publish,
        marks: &Marks,
        run: &mut RuleRun,
    ) -> Result<Survey, Error> {
        let mut survey = Survey::default();
        let Some(folder) = terms.folder.clone() else {
            let mut pages = Pages::new(&rule.selection, Source::Library);
            while let Some(hits) = pages.next(&self.search, run).await? {
                survey
                    .selected
                    .extend(hits.into_iter().map(|hit| self.in_library(rule, terms, hit)));
            }
            return Ok(survey);
        };
        for (entry, sidecar) in blocking(move || read_folder(&folder)).await? {
            let Entry { name, path, stamp, .. } = entry;
            let step = RuleStep::new(StepOutcome::Published, &name);
            let held_up = match stamp.and_then(|stamp| Ok((stamp, sidecar?))) {
                Err(why) => step.failed(why),
                Ok((stamp, _)) if stamp.unfinished => step.waiting("it is empty or unfinished"),
                Ok((_, None)) if terms.require_sidecar => step.waiting("it has no sidecar yet"),
                Ok((stamp, sidecar)) => {
                    let own = sidecar.unwrap_or_default();
                    // A sidecar that comes after its file was published does not make a second object.
                    let by_name = axoid_of(&self.member, &rule.name, &name);
                    let is_out = marks.get(&by_name).is_some_and(|mark| !mark.withdrawn);
                    let identifier = own.metadata.first("identifier").filter(|_| !is_out);
                    let axoid = identifier.map_or(by_name, |id| Axoid::derived(&self.member, id));
                    let said = own.or(&terms.defaults);
                    let record = Record {
                        metadata: said.metadata.clone(),
                        grants: said.grants.clone(),
                        ..likeness(&self.member, axoid, unix_time(), Some((&name, stamp.size)))
                    };
                    if rule.selection.matches(&record) {
                        let files = Files::Watched(path, stamp);
                        survey.select(
                            axoid,
                            Candidate::new(terms, axoid, &name, said, files),
                            marks,
                        );
                    }
                    continue;
                }
            };
            survey.held_up.insert(name, held_up);
        }
        Ok(survey)
    }

    /// An object of the library as one of this member's own, which names the original as a `source`.
    fn in_library(&self, rule: &Rule, terms: &Publish, hit: Hit) -> (Axoid, Candidate) {
        let axoid = axoid_of(&self.member, &rule.name, &format!("{}/{}", hit.publisher, hit.axoid));
        let subject = hit.metadata.first("title").unwrap_or_default().to_owned();
        // The terms on which this member offers it are the rule's to say.
        let mut said =
            terms.defaults.clone().or(&Description { metadata: hit.metadata, grants: hit.grants });
        // "source" is a valid name, so this cannot fail.
        let _ = said.metadata.add("source", &hit.axoid.to_string());
        let files = hit.info_hash.map_or(Files::None, Files::Held);
        (axoid, Candidate::new(terms, axoid, &subject, said, files))
    }

    async fn publish_candidate(
        &self,
        rule: &Rule,
        terms: &Publish,
        axoid: Axoid,
        Candidate { description, files, mark }: &Candidate,
        last: Option<&Mark>,
        step: &RuleStep,
    ) -> Result<RuleStep, Error> {
        let newest = self.store.newest(&self.member, &[axoid]).await?.remove(&axoid);
        let is_out = newest.is_some_and(|signed| !signed.record.withdrawn);
        let mut path = match files {
            _ if is_out && last.is_some_and(|last| last.content == mark.content) => None,
            Files::None => None,
            Files::Watched(path, _) => Some(path.clone()),
            Files::Held(hash) => Some(self.transfers.path_of(hash).await?.ok_or_else(|| {
                Error::not_found("its files are not on this node: fetch them with `axep get`")
            })?),
        };
        let mut staged = None;
        if let Some((command, input)) = terms.protect.as_ref().zip(path.as_ref()) {
            let dir = staged.insert(self.transfers.folders().staging()?).path();
            path = Some(protect(command, input, dir, facts(axoid, description)).await?);
        }
        // The objects before this one, or its protection, may have taken long.
        if let Files::Watched(original, stamp) = files {
            let original = original.clone();
            if blocking(move || folder::stamp(&original)).await != Ok(*stamp) {
                return Ok(step.clone().waiting(STILL_CHANGING));
            }
        }
        let grants = mark.granted || last.is_some_and(|last| last.granted);
        let draft = Draft {
            id: Some(axoid.to_string()),
            open: terms.open && path.is_some(),
            to: terms.to.clone(),
            path,
            metadata: description.metadata.clone(),
            unset: last.map(|last| last.fields.clone()).unwrap_or_default(),
            grants: grants.then(|| description.grants.clone()),
            ..Draft::default()
        };
        let published = self.publisher.publish_and_wait(draft, false).await?;
        self.store.set_mark(&rule.name, axoid, mark).await?;
        blocking(move || drop(staged)).await;
        let step = RuleStep { version: Some(published.version), ..step.clone() };
        Ok(if published.changed { step } else { step.unchanged() })
    }

    async fn withdraw_lost(
        &self,
        rule: &Rule,
        terms: &Publish,
        lost: Vec<(&Axoid, &Mark)>,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        if let Some(marker) = terms.folder.as_ref().map(|folder| folder.join(MARKER))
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
            // Noted first, or a file that is back after a crash here would pass for published.
            let unsure = Mark { said: Digest([0; 32]), ..mark.clone() };
            self.store.set_mark(&rule.name, *axoid, &unsure).await?;
            let (engine, key) =
                (self.clone(), ObjectKey { member: self.member.clone(), axoid: *axoid });
            match run_to_completion(&self.tasks, async move {
                engine.publisher.withdraw(&key, false).await
            })
            .await
            {
                Ok((version, _)) => {
                    let mark = Mark { withdrawn: true, ..unsure };
                    self.store.set_mark(&rule.name, *axoid, &mark).await?;
                    run.add(RuleStep { version: Some(version), ..step });
                }
                Err(error) => run.add(step.failed(error)),
            }
        }
        Ok(())
    }
}

type Sidecar = Result<Option<Description>, String>;

fn read_folder(folder: &Path) -> Result<Vec<(Entry, Sidecar)>, Error> {
    let entries = folder::scan(folder)
        .map_err(|error| Error::failed(format!("{error}; check that the folder is mounted")))?;
    let read = |path: &PathBuf| Description::read(path);
    let with_sidecar = |entry: Entry| {
        let sidecar = entry.sidecar.as_ref().filter(|_| entry.stamp.is_ok()).map(read).transpose();
        (entry, sidecar)
    };
    Ok(entries.into_iter().map(with_sidecar).collect())
}

/// Has `command` write a protected copy of `input` into the empty folder `dir`, under any name.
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
