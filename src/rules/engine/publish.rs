//! Rules that publish from a watched folder or from the library.
//!
//! A run scans its source twice, with the settling time between, and acts only on what was the same
//! both times. So no state has to be kept for a file that is still being written.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use axep_core::object::{Axoid, Digest, ObjectKey};
use axep_core::tasks::blocking;
use axep_store::{BucketUrl, FileError, is_bucket_url};
use serde_json::Value;

use super::scan::{ContentSource, PublishCandidate, PublishMark, PublishMarks, facts};
use super::service::RuleEngine;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::publishing::{Draft, OPENED, Published};
use crate::rules::folder::{Filtered, MARKER};
use crate::rules::{
    Command, Patterns, Publish, Rule, RuleRun, RuleStep, StepOutcome, folder, prefix,
};

const STILL_CHANGING: &str = "it is still being written";

impl Publish {
    /// The watched folder, unless that is in a bucket. A bucket that is away fails a scan, and so needs no
    /// marker.
    fn local_folder(&self) -> Option<&Path> {
        self.folder.as_deref().filter(|folder| !is_bucket_url(folder))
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
        let mut readers = BTreeSet::new();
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
                if let Some(folder) = action.local_folder()
                    && std::mem::take(&mut is_first)
                {
                    // If the folder is read-only, the operator is told once the marker is needed.
                    let _ = tokio::fs::File::create_new(folder.join(MARKER)).await;
                }
                match self.publish_candidate(rule, action, *axoid, candidate, last).await {
                    Ok(Some(published)) => {
                        readers.extend(published.to.iter().cloned());
                        step.published(&published)
                    }
                    Ok(None) => step.waiting(STILL_CHANGING),
                    Err(error) => step.failed(error),
                }
            };
            run.add(step);
        }
        self.note_unknown_readers(&readers, run).await;

        if !action.unpublish {
            return Ok(());
        }
        let mut lost = Vec::from_iter(&marks);
        lost.retain(|(axoid, mark)| first.has_lost(axoid, mark) && second.has_lost(axoid, mark));
        lost.sort_by_key(|(_, mark)| &mark.subject);
        self.withdraw_lost(rule, action, lost, run).await
    }

    /// Adds a note to the run if it has published for members that are not known.
    pub(super) async fn note_unknown_readers(&self, readers: &BTreeSet<String>, run: &mut RuleRun) {
        if let Some(warning) = self.publisher.unknown_readers(readers).await.warning(readers) {
            run.add(RuleStep::new(StepOutcome::Note, "the readers").because(warning));
        }
    }

    /// The object at `path` in a watched folder, without the files that are left out.
    async fn filtered(&self, path: PathBuf, ignore: &Patterns) -> Result<Filtered, Error> {
        let ignore = ignore.clone();
        let home = self.transfers.folders().clone();
        let stop = self.tasks.stopping().child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        Ok(blocking(move || folder::filtered(path, &ignore, &home, &stop)).await?)
    }

    /// The digest of the present state of an object in a watched folder or prefix.
    async fn digest_now(&self, path: &Path, ignore: &Patterns) -> Option<Digest> {
        if let Some(url) = BucketUrl::of(path).ok()? {
            return Some(prefix::stamp(self.transfers.buckets(), &url, ignore).await.ok()?.digest);
        }
        let path = path.to_owned();
        let ignore = ignore.clone();
        Some(
            blocking(move || folder::stamp(path.parent().unwrap_or(&path), &path, &ignore))
                .await
                .ok()?
                .digest,
        )
    }

    /// Publishes an object, unless its files have changed since the scan.
    async fn publish_candidate(
        &self,
        rule: &Rule,
        action: &Publish,
        axoid: Axoid,
        PublishCandidate { description, audience, terms, files, mark }: &PublishCandidate,
        last: Option<&PublishMark>,
    ) -> Result<Option<Published>, Error> {
        let newest = self.store.newest(&self.member, &[axoid]).await?.remove(&axoid);
        let is_published = newest.as_ref().is_some_and(|signed| !signed.record.withdrawn);
        let is_open = newest.is_some_and(|signed| signed.record.open);
        if is_open && description.audience.open == Some(false) {
            let why = "an open object stays open: remove `open` from its sidecar, or publish the \
                       file as a new object";
            return Err(Error::conflict(why));
        }
        // An earlier release has read the key as a field, and an upgrade must not open the object.
        let was_field = last.is_some_and(|last| last.fields.iter().any(|field| field == "open"));
        if audience.open && !action.open && was_field && !is_open {
            let why = "`open` in its sidecar would give it to anybody: call that `metadata.open`, \
                       or confirm it with `axep publish --id AXOID --open PATH`";
            return Err(Error::conflict(why));
        }
        let mut filtered = None;
        let mut loaded = None;
        let mut path = match files {
            _ if is_published && last.is_some_and(|last| last.content == mark.content) => None,
            ContentSource::None => None,
            ContentSource::Watched(path, _) if action.protect.is_none() => Some(path.clone()),
            ContentSource::Watched(path, _) => {
                let kept = self.filtered(path.clone(), &action.ignore).await?;
                Some(filtered.insert(kept).path.clone())
            }
            ContentSource::Held(hash) => {
                let held = self.store.content(hash).await?.ok_or_else(|| {
                    Error::not_found("its files are not on this node: fetch them with `axep get`")
                })?;
                let files = self.transfers.local_copy(&held, self.tasks.stopping()).await?;
                Some(loaded.insert(files).dir.join(held.name))
            }
        };
        let mut staged = None;
        if let Some((command, input)) = action.protect.as_ref().zip(path.as_ref()) {
            let dir = staged.insert(self.transfers.folders().new_staging_dir()?).path();
            path = Some(protect(command, input, dir, facts(axoid, description)).await?);
        }
        // The file is checked again, because earlier objects or the `protect` command may have
        // taken long.
        if let ContentSource::Watched(original, stamp) = files
            && self.digest_now(original, &action.ignore).await != Some(stamp.digest)
        {
            return Ok(None);
        }
        let grants = mark.granted || last.is_some_and(|last| last.granted);
        let draft = Draft {
            id: Some(axoid.to_string()),
            open: audience.open && path.is_some(),
            to: audience.to.clone(),
            terms: terms.clone(),
            media: action.media,
            in_place: action.in_place && path.is_some(),
            path,
            metadata: description.metadata.clone(),
            unset: last.map(|last| last.fields.clone()).unwrap_or_default(),
            grants: grants.then(|| description.grants.clone()),
            ..Draft::default()
        };
        let ignore =
            if action.protect.is_none() { action.ignore.clone() } else { Patterns::default() };
        let mut published = self.publisher.publish_for_rule(draft, ignore).await?;
        if published.open && !action.open && published.version == 1 {
            published.warnings.push(OPENED.to_owned());
        }
        if action.send && published.size.is_some() {
            self.deliveries.send_once(axoid, published.version, &published.to).await?;
        }
        self.store.set_rule_mark(&rule.name, axoid, mark).await?;
        blocking(move || drop((staged, filtered, loaded))).await;
        Ok(Some(published))
    }

    async fn withdraw_lost(
        &self,
        rule: &Rule,
        action: &Publish,
        lost: Vec<(&Axoid, &PublishMark)>,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        if let Some(marker) = action.local_folder().map(|folder| folder.join(MARKER))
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
