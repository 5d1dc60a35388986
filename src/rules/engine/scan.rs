//! One scan of a publishing rule's source: which objects it holds, and who may have each.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use axep_core::cbor;
use axep_core::object::{Axoid, Digest, InfoHash, Record, unix_time};
use axep_core::tasks::blocking;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::selection_pages::SelectionPages;
use super::service::RuleEngine;
use crate::error::Error;
use crate::publishing::TermsChange;
use crate::rules::folder::{FileState, FolderEntry};
use crate::rules::prefix::{self, Sidecar};
use crate::rules::{
    Audience, Description, Patterns, Publish, Rule, RuleRun, RuleStep, StepOutcome, folder,
    synthetic_record,
};
use crate::search::{Hit, Source};

/// What a rule last published for an object. It is stored, and shows whether anything has changed
/// since.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PublishMark {
    /// The name of its file, or its title in the library.
    pub subject: String,
    /// A digest of everything that the content was made from.
    pub content: Digest,
    /// A digest of its metadata, grants and readers.
    #[serde(rename = "said")]
    pub metadata: Digest,
    /// The fields that the rule has set. It must not remove any others, such as those of an
    /// imported row.
    pub fields: Vec<String>,
    pub granted: bool,
    pub withdrawn: bool,
    /// Whether a sidecar has named its readers. The rule's own list then never replaces them.
    #[serde(default)]
    pub has_own_readers: bool,
    /// Whether a sidecar has kept it from a rule that opens its objects.
    #[serde(default)]
    pub is_kept_closed: bool,
}

impl PublishMark {
    /// Whether a sidecar has given it a narrower audience than its rule would.
    fn is_narrowed(&self) -> bool {
        self.has_own_readers || self.is_kept_closed
    }
}

pub(super) type PublishMarks = HashMap<Axoid, PublishMark>;

pub(super) enum ContentSource {
    Watched(PathBuf, FileState),
    Held(InfoHash),
    None,
}

/// An object of the selection.
pub(super) struct PublishCandidate {
    pub description: Description,
    pub audience: Audience,
    pub terms: TermsChange,
    pub files: ContentSource,
    pub mark: PublishMark,
}

/// One scan of a rule's source.
#[derive(Default)]
pub(super) struct Scan {
    pub selected: BTreeMap<Axoid, PublishCandidate>,
    /// The files that cannot be judged or published yet, by name. They have not left the selection.
    pub blocked: BTreeMap<String, RuleStep>,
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
        self.fail(file.mark.subject, why);
    }

    fn fail(&mut self, subject: String, why: String) {
        let step = RuleStep::new(StepOutcome::Failed, &subject).because(why);
        self.blocked.insert(subject, step);
    }

    pub(super) fn has_lost(&self, axoid: &Axoid, mark: &PublishMark) -> bool {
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
pub(super) fn facts(axoid: Axoid, description: &Description) -> Value {
    json!({ "axoid": axoid, "metadata": description.metadata, "grants": description.grants })
}

impl PublishCandidate {
    fn new(
        action: &Publish,
        axoid: Axoid,
        subject: &str,
        description: Description,
        files: ContentSource,
        last: Option<&PublishMark>,
    ) -> Result<Self, String> {
        let of_rule = Audience { to: action.to.clone(), open: action.open };
        let mut audience = description.audience.within(of_rule)?;
        let had_own_readers = last.is_some_and(|last| last.has_own_readers);
        let has_own_readers = had_own_readers || !description.audience.to.is_empty();
        if had_own_readers && description.audience.to.is_empty() {
            // A sidecar that is deleted or cut short must not lift its restriction.
            audience = Audience { to: None, open: description.audience.open == Some(true) };
        }
        let was_kept_closed = last.is_some_and(|last| last.is_kept_closed);
        let is_kept_closed =
            action.open && description.audience.open.map_or(was_kept_closed, |open| !open);
        audience.open &= !is_kept_closed;
        let protection = action.protect.as_ref();
        let protection =
            protection.map(|c| (c.written(), c.arguments(&facts(axoid, &description))));
        let digest_of =
            |state: String| Digest::of(&cbor::encode(&(state, audience.open, &protection)));
        let content = match &files {
            // Files in place are hashed again after any edit, or they could no longer be seeded.
            ContentSource::Watched(_, stamp) if action.in_place => {
                digest_of(stamp.strict_digest.to_string())
            }
            // What was published with a few litter files gets no new version just to drop them.
            ContentSource::Watched(_, stamp) => last
                .map(|last| last.content)
                .filter(|last| *last == digest_of(stamp.digest_with_litter.to_string()))
                .unwrap_or_else(|| digest_of(stamp.digest.to_string())),
            ContentSource::Held(hash) => digest_of(hash.to_string()),
            ContentSource::None => digest_of(String::new()),
        };
        // Without `to` and terms these are empty, so the marks of earlier releases stay valid.
        let readers = audience.to.as_ref().map(cbor::encode).unwrap_or_default();
        let terms = description.audience.terms_within(&action.terms)?;
        let encoded_terms =
            if terms.is_empty() { Default::default() } else { cbor::encode(&terms) };
        let previews = action.media.previews.map(|is_on| cbor::encode(&is_on)).unwrap_or_default();
        let mark = PublishMark {
            subject: subject.to_owned(),
            content,
            metadata: Digest::of(
                &[cbor::encode(&description), readers, encoded_terms, previews].concat(),
            ),
            fields: description.metadata.iter().map(|(field, _)| field.to_owned()).collect(),
            granted: !description.grants.is_empty(),
            withdrawn: false,
            has_own_readers,
            is_kept_closed,
        };
        Ok(Self { description, audience, terms, files, mark })
    }
}

impl RuleEngine {
    pub(super) async fn scan_source(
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
                for hit in hits {
                    let subject = hit.metadata.first("title").unwrap_or_default().to_owned();
                    match self.in_library(rule, action, &subject, hit) {
                        Ok((axoid, candidate)) => drop(scan.selected.insert(axoid, candidate)),
                        Err(why) => scan.fail(subject, why),
                    }
                }
            }
            return Ok(scan);
        };
        let ignore = action.ignore.clone();
        let restricted = marks.values().filter(|mark| mark.is_narrowed() && !mark.withdrawn);
        let restricted = HashSet::<_>::from_iter(restricted.map(|mark| &mark.subject));
        let entries = match self.transfers.users_bucket(&folder)? {
            Some(url) => prefix::scan(self.transfers.buckets(), &url, &ignore).await?,
            None => blocking(move || read_folder(&folder, &ignore)).await?,
        };
        for (entry, sidecar) in entries {
            let FolderEntry { name, path, stamp, .. } = entry;
            let step = RuleStep::new(StepOutcome::Published, &name);
            let blocked = match stamp.and_then(|stamp| Ok((stamp, sidecar?))) {
                Err(why) => step.failed(why),
                Ok((stamp, _)) if stamp.unfinished => step.waiting("it is empty or unfinished"),
                Ok((_, None)) if action.require_sidecar => step.waiting("it has no sidecar yet"),
                Ok((stamp, sidecar)) => {
                    let own = sidecar.unwrap_or_default();
                    let axoid = self.identify(rule, &name, &own, marks);
                    let last = marks.get(&axoid);
                    let is_narrowed = last.is_some_and(PublishMark::is_narrowed)
                        || !own.audience.to.is_empty()
                        || own.audience.open == Some(false);
                    if restricted.contains(&name) && !is_narrowed {
                        let why = "without the audience that its sidecar gave it, it would be a new \
                                   object for more people: put `to` or `open` back, or rename the file";
                        scan.fail(name, why.to_owned());
                        continue;
                    }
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
                        let candidate = |description| {
                            PublishCandidate::new(
                                action,
                                axoid,
                                &name,
                                description,
                                ContentSource::Watched(path.clone(), stamp),
                                last,
                            )
                        };
                        // An upgrade makes no new version, so a profile counts from the object's next change.
                        let earlier = description
                            .without_profile
                            .clone()
                            .and_then(|flat| candidate(*flat).ok());
                        match earlier
                            .filter(|it| Some(&it.mark) == last)
                            .map_or_else(|| candidate(description), Ok)
                        {
                            Ok(candidate) => scan.select(axoid, candidate, marks),
                            Err(why) => scan.fail(name, why),
                        }
                    }
                    continue;
                }
            };
            scan.blocked.insert(name, blocked);
        }
        Ok(scan)
    }

    /// The object that a file is: the one that its sidecar identifies, or else the one of its name.
    fn identify(&self, rule: &Rule, name: &str, own: &Description, marks: &PublishMarks) -> Axoid {
        let by_name = axoid_of(&self.member, &rule.name, name);
        let derived = |identifier| Axoid::derived(&self.member, identifier);
        let is_published = |axoid: &Axoid| {
            marks.get(axoid).is_some_and(|mark| !mark.withdrawn && mark.subject == name)
        };
        // A file stays the object that it is if a sidecar comes later, or if an earlier release has
        // published it under a nested identifier.
        let readings = [own].into_iter().chain(own.without_profile.as_deref());
        let identifiers = readings
            .flat_map(|it| [it.metadata.first("identifier"), it.identifier.as_deref()])
            .flatten();
        let earlier = [by_name].into_iter().chain(identifiers.map(derived));
        let mut known = earlier.filter(is_published).chain(own.identifier.as_deref().map(derived));
        known.next().unwrap_or(by_name)
    }

    /// Turns an object of the library into one of this member's own, which names the original as a
    /// `source`.
    fn in_library(
        &self,
        rule: &Rule,
        action: &Publish,
        subject: &str,
        hit: Hit,
    ) -> Result<(Axoid, PublishCandidate), String> {
        if !hit.to.is_empty() && action.to.is_none() {
            let why = "its publisher has restricted it: give the rule a `to`, which is [] for all members";
            return Err(why.to_owned());
        }
        let axoid = axoid_of(&self.member, &rule.name, &format!("{}/{}", hit.publisher, hit.axoid));
        // The rule's metadata and grants override those of the original.
        let mut description = action.defaults.clone().or(&Description {
            metadata: hit.metadata,
            grants: hit.grants,
            ..Description::default()
        });
        // "source" is a valid name, so this cannot fail.
        let _ = description.metadata.add("source", &hit.axoid.to_string());
        let files = hit.info_hash.map_or(ContentSource::None, ContentSource::Held);
        Ok((axoid, PublishCandidate::new(action, axoid, subject, description, files, None)?))
    }
}

fn read_folder(folder: &Path, ignore: &Patterns) -> Result<Vec<(FolderEntry, Sidecar)>, Error> {
    let entries = folder::scan(folder, ignore)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::{Action, RuleDefinition};

    #[test]
    fn losing_a_sidecar_does_not_widen_the_audience() {
        for (keys, sidecar) in [
            ("open = true", json!({ "open": false })),
            ("open = true", json!({ "to": ["a"] })),
            ("to = ['a', 'b']", json!({ "to": ["a"] })),
        ] {
            let text = format!("action = 'publish'\nfolder = 'share'\n{keys}");
            let rule = RuleDefinition { file: "/drop.toml".into(), text, set: Vec::new() };
            let Action::Publish(action) = rule.read().unwrap().action else { panic!("{keys}") };
            let scan = |description, last: Option<&PublishMark>| {
                let files = ContentSource::None;
                PublishCandidate::new(&action, Axoid::random(), "a", description, files, last)
                    .unwrap()
            };
            let mut last = scan(Description::from_json(&sidecar).unwrap(), None);
            for _ in 0..2 {
                last = scan(Description::default(), Some(&last.mark));
                assert_eq!(last.audience, Audience { to: None, open: false }, "{keys}");
            }
        }
    }
}
