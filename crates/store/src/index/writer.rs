//! The writing side of the index: opening, checking, recreating and committing it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use axep_core::object::Record;
use axep_proto::summary::keys::term_keys;
use axep_proto::summary::terms::{TermClass, analyse};
use tantivy::indexer::{IndexWriterOptions, LogMergePolicy};
use tantivy::{IndexReader, IndexSettings, IndexWriter, ReloadPolicy, TantivyError, Term};

use super::fingerprint::Fingerprint;
use super::schema::{IndexFields, ScriptTokenizer, TOKENIZER, schema};
use super::segment::Segment;
use super::{Index, IndexError};

/// The memory use at which a segment is written out. It is allocated as needed, and freed at each
/// commit.
const SEGMENT_MEMORY: usize = 96 << 20;
/// Segments with fewer documents than this merge with each other. With tantivy's default of 10,000,
/// every few single-record commits would rewrite that many documents.
const SMALLEST_LAYER: u32 = 128;
/// The share of removed documents at which a segment is rewritten. tantivy's default is never.
const REMOVED_BEFORE_MERGE: f32 = 0.3;

/// The most plain terms that are remembered as keyed. They take a few megabytes.
const MAX_KEYED_TERMS: usize = 50_000;

/// Changes the index. Nothing is visible or durable before [`Writer::commit`].
///
/// An error discards all changes since the last commit. Resume from [`Writer::position`].
pub struct Writer {
    tantivy: tantivy::Index,
    fields: IndexFields,
    reader: IndexReader,
    index: Index,
    /// Created at the first change, because it starts four threads.
    writer: Option<IndexWriter>,
    /// Removals not yet handed to `writer`.
    removals: Vec<u64>,
    /// Plain terms whose keys have been passed on since the last commit. Each has many, and most repeat.
    keyed: HashSet<String>,
    changed: bool,
    position: u64,
    dir: PathBuf,
    /// The fingerprint of the visible segments' files. It is `None` after a failed check or
    /// rebuild.
    fingerprint: Option<Fingerprint>,
}

impl Writer {
    pub(super) fn open(dir: &Path) -> Result<Self, IndexError> {
        Self::reopen(dir).or_else(|cause| {
            if dir.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
                tracing::warn!(dir = %dir.display(), %cause, "rebuilding the search index");
            }
            Self::create(dir).map_err(|cause| IndexError::Create { dir: dir.to_owned(), cause })
        })
    }

    fn reopen(dir: &Path) -> tantivy::Result<Self> {
        Self::new(Self::open_verified(dir)?, dir)
    }

    fn open_verified(dir: &Path) -> tantivy::Result<tantivy::Index> {
        let tantivy = tantivy::Index::open_in_dir(dir)?;
        if tantivy.schema() != schema().0 {
            return Err(io::Error::other("it is of another format").into());
        }
        // tantivy trusts its files, and would panic or answer wrongly on a damaged one.
        if let Some(file) = tantivy.validate_checksum()?.iter().next() {
            return Err(io::Error::other(format!("{} is damaged", file.display())).into());
        }
        Ok(tantivy)
    }

    /// Whether the files look changed, so that the index should be [verified](Self::verify). It
    /// reads only their metadata.
    pub fn is_suspect(&self) -> bool {
        self.fingerprint.as_ref().is_none_or(Fingerprint::has_changed)
    }

    /// Checks every file against its checksum. It discards all changes since the last commit.
    pub fn verify(&mut self) -> tantivy::Result<()> {
        // A running merge would delete files during the check.
        let _ = self.writer.take().map(IndexWriter::wait_merging_threads);
        self.removals.clear();
        self.keyed.clear();
        self.fingerprint
            .take()
            .ok_or_else(|| io::Error::other("an earlier rebuild has not finished"))?;
        Self::open_verified(&self.dir)?;
        // The visible segments may have been merged into others.
        self.reader.reload()?;
        self.publish()
    }

    /// Recreates the index, empty and at position 0. Existing readers see the new one.
    pub fn recreate(&mut self) -> Result<(), IndexError> {
        self.writer = None;
        self.fingerprint = None;
        self.index.publish(Default::default());
        let made = Self::create(&self.dir);
        let fresh = made.map_err(|cause| IndexError::Create { dir: self.dir.clone(), cause })?;
        *self = Self { index: self.index.clone(), ..fresh };
        Ok(())
    }

    fn create(dir: &Path) -> tantivy::Result<Self> {
        if dir.exists() {
            fs::remove_dir_all(dir)?;
        }
        fs::create_dir_all(dir)?;
        let settings =
            IndexSettings { docstore_compress_dedicated_thread: false, ..IndexSettings::default() };
        Self::new(
            tantivy::Index::builder().schema(schema().0).settings(settings).create_in_dir(dir)?,
            dir,
        )
    }

    fn new(tantivy: tantivy::Index, dir: &Path) -> tantivy::Result<Self> {
        tantivy.tokenizers().register(TOKENIZER, ScriptTokenizer);
        let mut writer = Self {
            fields: schema().1,
            reader: tantivy.reader_builder().reload_policy(ReloadPolicy::Manual).try_into()?,
            index: Index::default(),
            writer: None,
            removals: Vec::new(),
            keyed: HashSet::new(),
            changed: false,
            position: stored_position(&tantivy)?,
            tantivy,
            dir: dir.to_owned(),
            fingerprint: None,
        };
        writer.publish().map(|()| writer)
    }

    pub(super) fn index(&self) -> Index {
        self.index.clone()
    }

    /// The number stored with the last commit, or 0 in a new index.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Adds a record under an id that is not in the index, and passes its summary keys to `each`,
    /// except some that an earlier record of this commit has had.
    pub fn put(
        &mut self,
        id: u64,
        record: &Record,
        mut each: impl FnMut(u64),
    ) -> Result<(), IndexError> {
        let analysis = analyse(record, |term| {
            let is_plain = term.class == TermClass::Plain;
            if !record.to.is_empty() && term.class != TermClass::Reader
                || is_plain && self.keyed.contains(term.text)
            {
                return;
            }
            term_keys(term, &mut each);
            if is_plain && self.keyed.len() < MAX_KEYED_TERMS {
                self.keyed.insert(term.text.to_owned());
            }
        });
        let document = self.fields.document(id, record, &analysis);
        self.change(|writer| writer.add_document(document))
    }

    /// Removes the record with this id, if there is one.
    pub fn remove(&mut self, id: u64) {
        self.removals.push(id);
    }

    /// Makes all changes durable and searchable, and stores `position` with them.
    pub fn commit(&mut self, position: u64) -> Result<(), IndexError> {
        self.keyed = HashSet::new();
        if !self.changed && self.removals.is_empty() && position == self.position {
            return Ok(());
        }
        self.change(|writer| {
            let mut commit = writer.prepare_commit()?;
            commit.set_payload(&position.to_string());
            commit.commit()
        })?;
        self.position = position;
        self.reader.reload()?;
        self.publish()?;
        self.changed = false;
        Ok(())
    }

    /// Removes every record, and commits that at position 0.
    pub fn clear(&mut self) -> Result<(), IndexError> {
        // `delete_all_documents` would skip the documents that are not yet committed.
        self.change(|writer| writer.delete_query(Box::new(tantivy::query::AllQuery)))?;
        self.commit(0)
    }

    fn change(
        &mut self,
        apply: impl FnOnce(&mut IndexWriter) -> tantivy::Result<u64>,
    ) -> Result<(), IndexError> {
        let removals = std::mem::take(&mut self.removals);
        let mut writer = self.writer.take().map_or_else(|| self.start(), Ok)?;
        for id in removals {
            writer.delete_term(Term::from_field_u64(self.fields.id, id));
        }
        self.changed = true;
        if let Err(cause) = apply(&mut writer) {
            // A commit can fail after it has reached the disk.
            drop(writer);
            self.keyed.clear();
            self.position = stored_position(&self.tantivy).unwrap_or(self.position);
            return Err(cause.into());
        }
        self.writer = Some(writer);
        Ok(())
    }

    fn start(&self) -> tantivy::Result<IndexWriter> {
        let options = IndexWriterOptions::builder()
            .memory_budget_per_thread(SEGMENT_MEMORY)
            .num_worker_threads(1)
            // A second thread keeps small segments from piling up behind a long merge.
            .num_merge_threads(2)
            .build();
        let writer = self.tantivy.writer_with_options(options)?;
        let mut policy = LogMergePolicy::default();
        policy.set_min_layer_size(SMALLEST_LAYER);
        policy.set_del_docs_ratio_before_merge(REMOVED_BEFORE_MERGE);
        writer.set_merge_policy(Box::new(policy));
        // An interrupted commit leaves files behind, under the names that its repetition needs.
        writer.garbage_collect_files().wait()?;
        Ok(writer)
    }

    /// Makes the segments of the last commit visible to searches.
    fn publish(&mut self) -> tantivy::Result<()> {
        let searcher = self.reader.searcher();
        let visible = self.index.segments();
        let segments = searcher.segment_readers().iter().map(|reader| {
            match visible.iter().find(|old| old.reader.segment_id() == reader.segment_id()) {
                Some(old) => Ok(old.with_reader(reader)),
                None => Segment::open(reader, &self.fields),
            }
        });
        self.index.publish(segments.collect::<tantivy::Result<_>>()?);
        self.fingerprint = Some(Fingerprint::of(&self.dir, &self.index.segments()));
        Ok(())
    }
}

fn stored_position(tantivy: &tantivy::Index) -> tantivy::Result<u64> {
    let payload = tantivy.load_metas()?.payload;
    let unreadable = |_| TantivyError::from(io::Error::other("its position is unreadable"));
    payload.map_or(Ok(0), |text| text.parse().map_err(unreadable))
}
