//! One tantivy segment, with its dictionary and columns opened once for all searches.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use axep_proto::summary::terms::{CONTINUED, Term, TermClass};
use tantivy::columnar::{BytesColumn, Column, ColumnValues};
use tantivy::postings::TermInfo;
use tantivy::schema::{Field, IndexRecordOption};
use tantivy::termdict::TermStreamer;
use tantivy::{DocId, DocSet, InvertedIndexReader, SegmentReader, TERMINATED};
use uuid::Uuid;

use super::IndexError;
use super::lexicon::Lexicon;
use super::schema::{DATES, ID, SORT_KEYS, TIE_BREAK, TITLE_LENGTH, UUID};

#[derive(Clone)]
pub struct Segment {
    pub reader: SegmentReader,
    pub terms: Arc<InvertedIndexReader>,
    pub ids: Arc<dyn ColumnValues<u64>>,
    pub tie_breaks: Arc<dyn ColumnValues<u64>>,
    pub title_lengths: Arc<dyn ColumnValues<u64>>,
    pub dates: Column<u64>,
    pub sort_keys: BytesColumn,
    uuids: [Arc<dyn ColumnValues<u64>>; 2],
    /// The lexicons, by the head of their terms. Each is built on first use.
    lexicons: Arc<Mutex<HashMap<String, Arc<Lexicon>>>>,
}

impl Segment {
    pub fn open(reader: &SegmentReader, terms: Field) -> tantivy::Result<Self> {
        let columns = reader.fast_fields();
        let size = reader.max_doc();
        Ok(Self {
            reader: reader.clone(),
            terms: reader.inverted_index(terms)?,
            ids: columns.column_first_or_default(ID)?,
            tie_breaks: columns.column_first_or_default(TIE_BREAK)?,
            title_lengths: columns.column_first_or_default(TITLE_LENGTH)?,
            dates: columns.column_opt(DATES)?.unwrap_or_else(|| Column::build_empty_column(size)),
            sort_keys: columns.bytes(SORT_KEYS)?.unwrap_or_else(|| BytesColumn::empty(size)),
            uuids: [
                columns.column_first_or_default(UUID[0])?,
                columns.column_first_or_default(UUID[1])?,
            ],
            lexicons: Arc::default(),
        })
    }

    /// The same segment after a later commit, which can only have removed documents from it.
    pub fn with_reader(&self, reader: &SegmentReader) -> Self {
        Self { reader: reader.clone(), ..self.clone() }
    }

    pub fn uuid(&self, doc: DocId) -> Uuid {
        Uuid::from_u64_pair(self.uuids[0].get_val(doc), self.uuids[1].get_val(doc))
    }

    /// The lexicon of the values that fit in a single term, among the terms that start with `head`.
    ///
    /// Building it ignores the deadline, because a large one might otherwise never be finished.
    pub fn lexicon(&self, head: &str) -> io::Result<Arc<Lexicon>> {
        let lexicons = || self.lexicons.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(lexicon) = lexicons().get(head) {
            return Ok(lexicon.clone());
        }
        let mut lexicon = Lexicon::default();
        let mut stream = self.starting_with(head)?;
        while let Some((term, _)) = stream.next() {
            let value = String::from_utf8_lossy(&term[head.len()..]);
            if !value.contains(CONTINUED) {
                lexicon.add(&value);
            }
        }
        let lexicon = Arc::new(lexicon);
        // Keeping empty ones would let queries for made-up fields fill the memory.
        if !lexicon.is_empty() {
            lexicons().insert(head.to_owned(), lexicon.clone());
        }
        Ok(lexicon)
    }

    /// The terms from `first` to `last`, both included.
    pub fn between(&self, first: &[u8], last: &[u8]) -> io::Result<TermStreamer<'_>> {
        self.terms.terms().range().ge(first).le(last).into_stream()
    }

    /// The terms that start with `prefix`.
    pub fn starting_with(&self, prefix: &str) -> io::Result<TermStreamer<'_>> {
        // No UTF-8 text holds 0xFF.
        self.between(prefix.as_bytes(), &[prefix.as_bytes(), &[0xff]].concat())
    }

    /// Passes the terms of a class to `each`, except those that only removed documents have. Unless
    /// the class is [`Class::Reader`], it also skips terms that only restricted documents have.
    pub fn live_terms(
        &self,
        class: TermClass,
        mut each: impl FnMut(Term<'_>),
    ) -> Result<(), IndexError> {
        let hidden = if class == TermClass::Reader { Vec::new() } else { self.restricted()? };
        let mut stream = self.starting_with(&class.letter().to_string())?;
        while let Some((bytes, info)) = stream.next() {
            if self.is_live(info, &hidden)?
                && let Some(term) = Term::read(class, bytes)
            {
                each(term);
            }
        }
        Ok(())
    }

    /// The documents of restricted records, in ascending order.
    fn restricted(&self) -> io::Result<Vec<DocId>> {
        let mut docs = Vec::new();
        if let Some(info) = self.terms.terms().get(TermClass::Reader.head("", None))? {
            let mut postings =
                self.terms.read_postings_from_terminfo(&info, IndexRecordOption::Basic)?;
            while postings.doc() != TERMINATED {
                docs.push(postings.doc());
                postings.advance();
            }
        }
        Ok(docs)
    }

    fn is_live(&self, info: &TermInfo, hidden: &[DocId]) -> io::Result<bool> {
        if info.doc_freq as usize > self.reader.num_deleted_docs() as usize + hidden.len() {
            return Ok(true);
        }
        let mut postings =
            self.terms.read_postings_from_terminfo(info, IndexRecordOption::Basic)?;
        let is_out = |doc| self.reader.is_deleted(doc) || hidden.binary_search(&doc).is_ok();
        while postings.doc() != TERMINATED && is_out(postings.doc()) {
            postings.advance();
        }
        Ok(postings.doc() != TERMINATED)
    }
}
