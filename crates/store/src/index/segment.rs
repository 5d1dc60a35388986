//! One tantivy segment, with its dictionary and columns opened once for all searches.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use axep_core::query::plain::{Lengths, Stemming};
use axep_proto::summary::terms::{CONTINUED, PlainTerm, Term, TermClass};
use hashlink::LruCache;
use tantivy::columnar::{BytesColumn, Column, ColumnValues};
use tantivy::postings::TermInfo;
use tantivy::schema::IndexRecordOption;
use tantivy::termdict::TermStreamer;
use tantivy::{DocId, DocSet, InvertedIndexReader, SegmentReader, TERMINATED};
use uuid::Uuid;

use super::IndexError;
use super::docs::Docs;
use super::lexicon::Lexicon;
use super::schema::{
    DATES, ID, IndexFields, LENGTHS, PUBLISHER, SORT_KEYS, TIE_BREAK, TITLE_LENGTH, UUID,
};

/// Together their sets take 16 bytes for each document.
const MAX_FREQUENT_TERMS: usize = 128;

#[derive(Clone)]
pub struct Segment {
    pub reader: SegmentReader,
    pub terms: Arc<InvertedIndexReader>,
    pub plain_terms: Arc<InvertedIndexReader>,
    /// The stemmers of its records.
    pub stemmings: Vec<Stemming>,
    pub publishers: Arc<dyn ColumnValues<u64>>,
    pub ids: Arc<dyn ColumnValues<u64>>,
    pub tie_breaks: Arc<dyn ColumnValues<u64>>,
    pub title_lengths: Arc<dyn ColumnValues<u64>>,
    pub dates: Column<u64>,
    pub sort_keys: BytesColumn,
    uuids: [Arc<dyn ColumnValues<u64>>; 2],
    lengths: Arc<dyn ColumnValues<u64>>,
    /// The same, unpacked on first use, because a plain search reads one for each posting.
    unpacked_lengths: Arc<OnceLock<Vec<Lengths>>>,
    /// The documents of the most recently used frequent plain terms, by where their postings start.
    pub frequent_terms: Arc<Mutex<LruCache<usize, Arc<Docs>>>>,
    /// The lexicons, by the head of their terms. Each is built on first use.
    lexicons: Arc<Mutex<HashMap<String, Arc<Lexicon>>>>,
}

impl Segment {
    pub fn open(reader: &SegmentReader, fields: &IndexFields) -> tantivy::Result<Self> {
        let columns = reader.fast_fields();
        let size = reader.max_doc();
        let plain_terms = reader.inverted_index(fields.plain_terms)?;
        let mut stemmings = Vec::new();
        for stemming in Stemming::all() {
            stemmings.extend(
                plain_terms.terms().get(PlainTerm::of_stemming(stemming))?.map(|_| stemming),
            );
        }
        Ok(Self {
            reader: reader.clone(),
            terms: reader.inverted_index(fields.terms)?,
            plain_terms,
            stemmings,
            publishers: columns.column_first_or_default(PUBLISHER)?,
            lengths: columns.column_first_or_default(LENGTHS)?,
            unpacked_lengths: Arc::default(),
            ids: columns.column_first_or_default(ID)?,
            tie_breaks: columns.column_first_or_default(TIE_BREAK)?,
            title_lengths: columns.column_first_or_default(TITLE_LENGTH)?,
            dates: columns.column_opt(DATES)?.unwrap_or_else(|| Column::build_empty_column(size)),
            sort_keys: columns.bytes(SORT_KEYS)?.unwrap_or_else(|| BytesColumn::empty(size)),
            uuids: [
                columns.column_first_or_default(UUID[0])?,
                columns.column_first_or_default(UUID[1])?,
            ],
            frequent_terms: Arc::new(Mutex::new(LruCache::new(MAX_FREQUENT_TERMS))),
            lexicons: Arc::default(),
        })
    }

    /// The same segment after a later commit, which can only have removed documents from it.
    pub fn with_reader(&self, reader: &SegmentReader) -> Self {
        Self { reader: reader.clone(), ..self.clone() }
    }

    /// The lengths of each document.
    pub fn lengths(&self) -> &[Lengths] {
        let unpack = |doc| Lengths(self.lengths.get_val(doc) as u32);
        self.unpacked_lengths.get_or_init(|| (0..self.reader.max_doc()).map(unpack).collect())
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
        starting_with(&self.terms, prefix)
    }

    /// The plain terms that start with `prefix`.
    pub fn plain_starting_with(&self, prefix: &str) -> io::Result<TermStreamer<'_>> {
        starting_with(&self.plain_terms, prefix)
    }

    /// Passes the terms of a class to `each`, except those that only removed documents have. Unless
    /// the class is [`Class::Reader`], it also skips terms that only restricted documents have.
    pub fn live_terms(
        &self,
        class: TermClass,
        mut each: impl FnMut(Term<'_>),
    ) -> Result<(), IndexError> {
        let hidden = if class == TermClass::Reader { Vec::new() } else { self.restricted()? };
        let is_plain = class == TermClass::Plain;
        let terms = if is_plain { &self.plain_terms } else { &self.terms };
        let prefix = if is_plain { String::new() } else { class.letter().to_string() };
        let mut stream = starting_with(terms, &prefix)?;
        while let Some((bytes, info)) = stream.next() {
            if self.is_live(terms, info, &hidden)?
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

    fn is_live(
        &self,
        terms: &InvertedIndexReader,
        info: &TermInfo,
        hidden: &[DocId],
    ) -> io::Result<bool> {
        if info.doc_freq as usize > self.reader.num_deleted_docs() as usize + hidden.len() {
            return Ok(true);
        }
        let mut postings = terms.read_postings_from_terminfo(info, IndexRecordOption::Basic)?;
        let is_out = |doc| self.reader.is_deleted(doc) || hidden.binary_search(&doc).is_ok();
        while postings.doc() != TERMINATED && is_out(postings.doc()) {
            postings.advance();
        }
        Ok(postings.doc() != TERMINATED)
    }
}

fn starting_with<'a>(terms: &'a InvertedIndexReader, prefix: &str) -> io::Result<TermStreamer<'a>> {
    // No UTF-8 text holds 0xFF.
    let last = [prefix.as_bytes(), &[0xff]].concat();
    terms.terms().range().ge(prefix).le(last).into_stream()
}
