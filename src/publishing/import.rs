//! Publishing the rows of a catalogue, a batch at a time, and withdrawing those that are gone.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use axep_catalog::Row;
use axep_core::object::{Axoid, Grant, ObjectKey, PART_OF, PreviewKind, Record, SignedRecord};
use axep_store::Collection;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audience::{OPENED, check_audience, listed};
use super::changes::{Applied, Change, CommitPolicy, Edit};
use super::derived::MediaUpdate;
use super::media::{MediaOptions, MediaSource};
use super::merge::merge;
use super::service::PublishService;
use super::terms::{ParsedTerms, TermsChange};
use crate::error::{Error, ErrorKind};
use crate::transfers::{FileOptions, SnapshotOptions};

const MAX_CATALOGUE_BYTES: usize = 64;

/// Rows that are published in one transaction, with the settings for all of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Batch {
    /// A row replaces the fields of its object. It keeps the grants and content that it does not give.
    pub rows: Vec<Row>,
    /// Objects to withdraw after that. Those that belong to no catalogue are left alone.
    pub withdraw: Vec<Axoid>,
    /// The catalogue that new objects belong to. Every member that sees them can read this.
    pub catalogue: Option<String>,
    /// Which of the objects join that catalogue.
    pub claim: Claim,
    /// The only members that may have these objects. An empty list lets every member again.
    pub to: Option<Vec<String>>,
    /// Let outsiders have them too, except for the rows whose `open` is false.
    pub open: bool,
    /// Who may have their files, and when. A row's own `licensed` counts unless this sets that.
    #[serde(skip_serializing_if = "TermsChange::is_empty")]
    pub terms: TermsChange,
    /// Seed the rows' files from where they are, instead of from snapshots.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub in_place: bool,
    /// Which files are left out, and whether checksums are verified.
    #[serde(skip_serializing_if = "FileOptions::is_default")]
    pub files: FileOptions,
    /// What is taken from the rows' pictures, sound and video.
    #[serde(skip_serializing_if = "MediaOptions::is_default")]
    pub media: MediaOptions,
    /// Change only what the rows have values for, and refuse those whose objects do not exist.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub merge: bool,
    /// Store nothing if a row is refused.
    pub strict: bool,
    /// Store nothing in any case: only say what would happen.
    pub check: bool,
}

/// Which objects of a batch belong to the catalogue that it names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Claim {
    /// Those that it adds.
    #[default]
    Added,
    /// Those that it adds. If half of its rows are in one catalogue already, that catalogue is used
    /// instead.
    Tentative,
    /// Also those that have belonged to another.
    All,
}

/// The outcome of importing rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Imported {
    /// Rows that made a new object.
    pub added: u64,
    /// Rows that made a new version.
    pub updated: u64,
    /// Rows that changed nothing.
    pub unchanged: u64,
    /// Objects that were withdrawn.
    #[serde(default)]
    pub withdrawn: u64,
    /// Rows that were rejected.
    pub refused: Vec<RowRefusal>,
    /// The catalogue that new objects belong to.
    #[serde(default)]
    pub catalogue: Option<String>,
    /// Rows that drop a reader, widen the audience or name an unknown member.
    #[serde(default)]
    pub warnings: Vec<RowWarning>,
}

/// A warning about the audience of a row that was accepted.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RowWarning {
    /// Its index among the rows given, from 0.
    pub row: usize,
    /// The warning.
    pub text: String,
}

/// A row that was rejected.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RowRefusal {
    /// Its index among the rows given, from 0.
    pub row: usize,
    /// Why it was rejected.
    pub reason: String,
}

/// Some of the objects that belong to a catalogue.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Catalogued {
    /// The objects on this page. A page may be empty although more follow.
    pub objects: Vec<Axoid>,
    /// The `after` for the next ones, unless this is the end.
    pub next: Option<u64>,
}

/// The settings that apply to each row of a batch.
struct BatchSettings {
    merge: bool,
    catalogue: Option<String>,
    claim: Claim,
}

/// Who may have a row's object, once the batch's settings are applied to the row's own.
struct RowAudience {
    to: Option<BTreeSet<String>>,
    open: Option<bool>,
    terms: ParsedTerms,
    /// A warning, if the batch and the row disagree.
    conflict: Option<String>,
}

impl RowAudience {
    fn new(row: &Row, to: Option<&BTreeSet<String>>, open: bool, terms: &ParsedTerms) -> Self {
        let mut terms = terms.clone();
        let is_overruled = terms.licensed == Some(false) && row.licensed == Some(true);
        terms.licensed = terms.licensed.or(row.licensed);
        let own = BTreeSet::from_iter(row.to.iter().cloned());
        let is_restricted = to.is_some_and(|to| !to.is_empty());
        let conflict = match (to, listed(&own)) {
            (Some(to), Some(names)) if *to != own => {
                Some(format!("its own readers ({names}) are replaced by those of the import"))
            }
            _ if open && row.open == Some(false) => {
                Some("it is not opened, because its `open` is false".to_owned())
            }
            _ if is_overruled => {
                Some("it needs no licence, although its `licensed` is true".to_owned())
            }
            _ => None,
        };
        Self {
            terms,
            to: to.cloned().or((!own.is_empty()).then_some(own)),
            open: if is_restricted { None } else { row.open.or(open.then_some(true)) },
            conflict,
        }
    }
}

impl PublishService {
    /// Publishes rows that belong to no catalogue, as [`Node::import_batch`](crate::Node::import_batch) does.
    pub async fn import(&self, rows: Vec<Row>) -> Result<Imported, Error> {
        self.import_batch(Batch { rows, ..Batch::default() }).await
    }

    /// Publishes rows of a catalogue, all in one transaction.
    pub async fn import_batch(&self, batch: Batch) -> Result<Imported, Error> {
        self.check_signing().await?;
        let Batch {
            rows,
            withdraw,
            mut catalogue,
            claim,
            to,
            open,
            terms,
            in_place,
            files,
            strict,
            media,
            merge,
            check,
        } = batch;
        let exclusions = files.exclusions().map_err(Error::usage)?;
        let terms = terms.parse(self.is_licensed_by_default)?;
        let to = to.map(BTreeSet::from_iter);
        check_audience(to.as_ref(), None, open, true)?;
        if catalogue.as_ref().is_some_and(|name| !(1..=MAX_CATALOGUE_BYTES).contains(&name.len())) {
            let why = format!("give the catalogue a name of 1 to {MAX_CATALOGUE_BYTES} bytes");
            return Err(Error::usage(why));
        }
        let axoids: Vec<_> = rows.iter().map(|row| row.object(self.member())).collect();
        let needs_last = claim == Claim::Tentative
            || rows
                .iter()
                .any(|row| row.path.is_some() || row.thumbnail.is_some() || row.preview.is_some());
        let newest =
            self.store.newest(self.member(), if needs_last { &axoids } else { &[] }).await?;
        if claim == Claim::Tentative {
            catalogue = majority_catalogue(&newest, rows.len()).or(catalogue);
        }
        let mut imported = Imported { catalogue: catalogue.clone(), ..Imported::default() };
        let settings = Arc::new(BatchSettings { merge, catalogue, claim });
        let mut changes = Vec::new();
        let mut numbers = Vec::new();
        let mut named = to.clone().unwrap_or_default();
        if to.is_none() {
            named.extend(rows.iter().flat_map(|row| &row.to).cloned());
        }
        let collections =
            self.named_collections(rows.iter().map(|row| &row.metadata), &axoids).await?;
        for (number, (mut row, axoid)) in rows.into_iter().zip(axoids).enumerate() {
            let mut audience = RowAudience::new(&row, to.as_ref(), open, &terms);
            let mut snapshot = Ok(None);
            let last = newest.get(&axoid).map(|signed| &signed.record);
            if row.path.is_some() {
                let readers = audience.to.as_ref().or(last.map(|last| &last.to));
                let restricted = readers.is_some_and(|readers| !readers.is_empty());
                let is_open = audience.open.unwrap_or(last.is_some_and(|last| last.open));
                let restricted = restricted || audience.terms.is_licensed(last, !is_open);
                let offer = if !restricted && is_open {
                    match self.open_offer().await {
                        Ok(offer) => offer,
                        Err(error) if open => return Err(error),
                        Err(error) => {
                            imported.refuse(number, error);
                            continue;
                        }
                    }
                } else {
                    SnapshotOptions { restricted, ..SnapshotOptions::default() }
                };
                let key = ObjectKey { member: self.member().to_owned(), axoid };
                let offer = SnapshotOptions {
                    in_place: in_place || check,
                    exclusions: exclusions.clone(),
                    skips_checksums: files.skip_checksums,
                    ..offer
                };
                snapshot = self.snapshot(&key, row.path.clone(), offer).await;
            }
            let unfound = drop_file_names(&mut row);
            let read = async {
                let snapshot = snapshot?;
                let mut source = MediaSource::new(
                    media,
                    snapshot.as_ref(),
                    last,
                    [row.thumbnail.take(), row.preview.take()],
                );
                // Content is published whatever it holds, so a check need not read it.
                source.is_new &= !check;
                Ok::<_, Error>((snapshot, self.read_media(axoid, last, source).await?))
            };
            match read.await {
                Ok((snapshot, (mut update, previews))) => {
                    let mut remarks = std::mem::take(&mut update.remarks);
                    remarks.extend(unfound);
                    remarks.extend(self.link_collections(&mut row.metadata, &collections));
                    let collections = row.metadata.axoids(PART_OF).collect();
                    numbers.push((number, audience.conflict.take()));
                    let edit = edit(row, audience, update, &settings);
                    changes.push(Change { axoid, snapshot, previews, collections, remarks, edit });
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    let why =
                        format!("{error}; --files names its folder, and --metadata-only skips it");
                    imported.refuse(number, Error::not_found(why))
                }
                Err(error) => imported.refuse(number, error),
            }
        }
        changes.extend(withdraw.into_iter().map(withdrawal));
        let policy = match (check, strict) {
            (false, false) => CommitPolicy::Each,
            (false, true) if imported.refused.is_empty() => CommitPolicy::AllOrNone,
            _ => CommitPolicy::None,
        };
        let mut opened = Vec::new();
        let mut outcomes = self.apply(changes, policy).await?.into_iter();
        if numbers.is_empty() {
            named.clear();
        }
        let unknown = self.unknown_readers(&named).await;
        for ((number, conflict), outcome) in numbers.into_iter().zip(&mut outcomes) {
            if let Ok(applied) = &outcome {
                // A new object is no surprise if the operator has asked for all to be open.
                let is_opened_by_row =
                    applied.open && applied.before.is_none() && applied.version == 1 && !open;
                let texts = applied.warnings.iter().cloned().chain(conflict);
                let texts = texts.chain(is_opened_by_row.then(|| OPENED.to_owned()));
                let texts = texts.chain(unknown.warning(&applied.to));
                imported.warnings.extend(texts.map(|text| RowWarning { row: number, text }));
            }
            match outcome {
                Ok(Applied { version, before: Some(before), .. }) if version == before => {
                    imported.unchanged += 1
                }
                Ok(Applied { before, open, content, .. }) => {
                    if before.is_some() {
                        imported.updated += 1;
                    } else {
                        imported.added += 1;
                    }
                    if open {
                        opened.extend(content);
                    }
                }
                Err(error) => imported.refuse(number, error),
            }
        }
        imported.withdrawn = outcomes.flatten().count() as u64;
        imported.refused.sort_by_key(|refusal| refusal.row);
        if strict && !imported.refused.is_empty() {
            let Imported { refused, catalogue, .. } = imported;
            return Ok(Imported { refused, catalogue, ..Imported::default() });
        }
        if !check && !opened.is_empty() {
            self.public_tracker.list_open_objects().await?;
            for content in &opened {
                self.transfers.reannounce(content).await;
            }
        }
        Ok(imported)
    }

    /// The objects of a catalogue that are not withdrawn, a page at a time.
    pub async fn catalogued(&self, catalogue: &str, after: u64) -> Result<Catalogued, Error> {
        let mut changes = self.store.changes(Collection::Published).await?;
        let after = after.min(changes.last_id);
        let (records, next) = self.search.own_records(&mut changes, after).await?;
        let of_it = records.iter().filter(|record| record.catalogue.as_deref() == Some(catalogue));
        Ok(Catalogued { objects: of_it.map(|record| record.axoid).collect(), next })
    }
}

impl Imported {
    fn refuse(&mut self, row: usize, error: Error) {
        self.refused.push(RowRefusal { row, reason: error.to_string() });
    }
}

/// Removes the fields that have named a row's thumbnail and preview. Returns a warning if one looks like the
/// name of a file that was not found.
fn drop_file_names(row: &mut Row) -> Option<String> {
    let mut warning = None;
    for (kind, file) in PreviewKind::ALL.into_iter().zip([&row.thumbnail, &row.preview]) {
        let field = kind.to_string();
        let is_file_name = |text: &str| {
            !text.contains("://") && axep_media::MediaKind::of(text.as_ref()).is_some()
        };
        if file.is_some() {
            row.metadata.remove(&field);
        } else if row.metadata.first(&field).is_some_and(is_file_name) {
            warning = Some(format!(
                "its `{kind}` is only text, because no such file is in the folder of --files"
            ));
        }
    }
    warning
}

/// The catalogue that at least half of the `rows` rows belong to already.
fn majority_catalogue(newest: &HashMap<Axoid, SignedRecord>, rows: usize) -> Option<String> {
    let mut counts = HashMap::<_, usize>::new();
    for name in newest.values().filter_map(|signed| signed.record.catalogue.as_ref()) {
        *counts.entry(name).or_default() += 1;
    }
    let (name, count) = counts.into_iter().max_by_key(|(name, count)| (*count, *name))?;
    (count * 2 >= rows).then(|| name.clone())
}

fn edit(
    row: Row,
    RowAudience { to, open, terms, .. }: RowAudience,
    update: MediaUpdate,
    settings: &Arc<BatchSettings>,
) -> Edit {
    let settings = settings.clone();
    Box::new(move |record, last| {
        let Row { mut metadata, mut grants, path, .. } = row;
        if settings.merge && last.is_none_or(|last| last.withdrawn) {
            return Err(Error::not_found(
                "no object has its identifier: correct that, or leave out --merge to add it",
            ));
        }
        if record.open && open == Some(false) {
            return Err(Error::usage(
                "an open object stays open: set its `open` to true, or withdraw it",
            ));
        }
        let open = open.unwrap_or(record.open);
        if open && !to.as_ref().unwrap_or(&record.to).is_empty() && !record.open {
            return Err(Error::usage(
                "it is for named members and cannot be open: leave out `open`, or give --to-all",
            ));
        }
        check_audience(to.as_ref(), last, open, path.is_some())?;
        if open && !record.open && record.content.is_some() && path.is_none() {
            return Err(Error::usage("an open object gets a torrent of its own: name its file"));
        }
        grants.iter().flatten().try_for_each(Grant::check).map_err(Error::usage)?;
        if settings.merge {
            merge(record, &mut metadata, grants.take().unwrap_or_default())?;
            update.patch(record, last, metadata, &[]);
        } else {
            update.replace(record, last, metadata);
        }
        record.open = open;
        if let Some(to) = to {
            record.restrict(to);
        }
        terms.apply(record, last)?;
        record.grants = grants.unwrap_or_else(|| std::mem::take(&mut record.grants));
        let is_added = last.is_none_or(|last| last.withdrawn);
        if is_added || settings.claim == Claim::All && record.catalogue.is_some() {
            record.catalogue.clone_from(&settings.catalogue);
        }
        Ok(())
    })
}

fn withdrawal(axoid: Axoid) -> Change {
    let edit = |record: &mut Record, _: Option<&Record>| {
        record.withdrawn = record.catalogue.is_some();
        if record.withdrawn { Ok(()) } else { Err(Error::not_found("no catalogue has it")) }
    };
    Change::new(axoid, Box::new(edit))
}
