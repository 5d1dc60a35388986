//! One tantivy segment, with its dictionary and columns opened once for all searches.

use std::io;
use std::sync::Arc;

use tantivy::columnar::{BytesColumn, Column, ColumnValues};
use tantivy::postings::TermInfo;
use tantivy::schema::{Field, IndexRecordOption};
use tantivy::termdict::TermStreamer;
use tantivy::{DocSet, InvertedIndexReader, SegmentReader, TERMINATED};

use super::IndexError;
use super::schema::{DATES, ID, SORT_KEYS, TIE_BREAK, TITLE_LENGTH};
use super::terms::{Class, Term};

pub struct Segment {
    pub reader: SegmentReader,
    pub terms: Arc<InvertedIndexReader>,
    pub ids: Arc<dyn ColumnValues<u64>>,
    pub tie_breaks: Arc<dyn ColumnValues<u64>>,
    pub title_lengths: Arc<dyn ColumnValues<u64>>,
    pub dates: Column<u64>,
    pub sort_keys: BytesColumn,
}

impl Segment {
    pub fn open(reader: &SegmentReader, terms: Field) -> tantivy::Result<Self> {
        let (columns, size) = (reader.fast_fields(), reader.max_doc());
        Ok(Self {
            reader: reader.clone(),
            terms: reader.inverted_index(terms)?,
            ids: columns.column_first_or_default(ID)?,
            tie_breaks: columns.column_first_or_default(TIE_BREAK)?,
            title_lengths: columns.column_first_or_default(TITLE_LENGTH)?,
            dates: columns.column_opt(DATES)?.unwrap_or_else(|| Column::build_empty_column(size)),
            sort_keys: columns.bytes(SORT_KEYS)?.unwrap_or_else(|| BytesColumn::empty(size)),
        })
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

    /// Gives the terms of a class, except those that only removed documents have.
    pub fn live_terms(
        &self,
        class: Class,
        mut each: impl FnMut(Term<'_>),
    ) -> Result<(), IndexError> {
        let mut stream = self.starting_with(&class.letter().to_string())?;
        while let Some((bytes, info)) = stream.next() {
            if self.is_live(info)? {
                Term::read(class, bytes).into_iter().for_each(&mut each);
            }
        }
        Ok(())
    }

    fn is_live(&self, info: &TermInfo) -> io::Result<bool> {
        if info.doc_freq > self.reader.num_deleted_docs() {
            return Ok(true);
        }
        let mut postings =
            self.terms.read_postings_from_terminfo(info, IndexRecordOption::Basic)?;
        while postings.doc() != TERMINATED && self.reader.is_deleted(postings.doc()) {
            postings.advance();
        }
        Ok(postings.doc() != TERMINATED)
    }
}
