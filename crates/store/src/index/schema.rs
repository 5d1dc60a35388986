//! The tantivy schema of a record, and the tokenizer that expands an analysed record into terms.

use axep_core::object::{Grant, NODE_FIELDS, Record};
use axep_core::query::{sort_key, tie_break, title_length};
use axep_proto::holding::publisher_id;
use axep_proto::summary::terms::{
    Analysis, END_OF_HEAD, END_OF_RUN, GRAM_CHARS, NEXT_TEXT, TermClass, first_chars,
};
use tantivy::TantivyDocument;
use tantivy::schema::{
    FAST, Field, INDEXED, IndexRecordOption, Schema, TextFieldIndexing, TextOptions,
};
use tantivy::tokenizer::{Token, TokenStream, Tokenizer};

/// The index format. Raise it whenever the same record would get other terms, columns or sort keys.
const FORMAT: u32 = 3;

pub const TOKENIZER: &str = "script";
pub const ID: &str = "id";
/// The halves of the AXOID's UUID.
pub const UUID: [&str; 2] = ["uuid_high", "uuid_low"];
pub const TIE_BREAK: &str = "tie_break";
pub const TITLE_LENGTH: &str = "title_length";
pub const PUBLISHER: &str = "publisher";
/// The [lengths](axep_core::query::plain::Lengths) for plain search.
pub const LENGTHS: &str = "lengths";
/// A column with the values of `date`, the field of most range queries. It lets a few documents be
/// tested without reading postings.
pub const DATES: &str = "dates";
/// One column with `FIELD \0 KEY` for every field, however many fields publishers invent.
pub const SORT_KEYS: &str = "sort_keys";

#[derive(Clone, Copy)]
pub struct IndexFields {
    pub terms: Field,
    pub plain_terms: Field,
    pub id: Field,
    uuid: [Field; 2],
    tie_break: Field,
    title_length: Field,
    publisher: Field,
    lengths: Field,
    dates: Field,
    sort_keys: Field,
}

/// Builds the schema. The name of its first field includes every version that the terms depend on,
/// so an index of another format has a different schema.
pub fn schema() -> (Schema, IndexFields) {
    let letters = char::UNICODE_VERSION.0;
    let forms = unicode_normalization::UNICODE_VERSION.0;
    let indexing = TextFieldIndexing::default()
        .set_tokenizer(TOKENIZER)
        .set_fieldnorms(false)
        .set_index_option(IndexRecordOption::WithFreqsAndPositions);
    let plain = TextFieldIndexing::default()
        .set_tokenizer("whitespace")
        .set_fieldnorms(false)
        .set_index_option(IndexRecordOption::WithFreqs);
    let mut builder = Schema::builder();
    let fields = IndexFields {
        terms: builder.add_text_field(
            &format!("terms_{FORMAT}_unicode_{letters}_{forms}"),
            TextOptions::default().set_indexing_options(indexing),
        ),
        plain_terms: builder
            .add_text_field("plain_terms", TextOptions::default().set_indexing_options(plain)),
        id: builder.add_u64_field(ID, INDEXED | FAST),
        uuid: UUID.map(|name| builder.add_u64_field(name, FAST)),
        tie_break: builder.add_u64_field(TIE_BREAK, FAST),
        title_length: builder.add_u64_field(TITLE_LENGTH, FAST),
        publisher: builder.add_u64_field(PUBLISHER, FAST),
        lengths: builder.add_u64_field(LENGTHS, FAST),
        dates: builder.add_u64_field(DATES, FAST),
        sort_keys: builder.add_bytes_field(SORT_KEYS, FAST),
    };
    (builder.build(), fields)
}

impl IndexFields {
    pub fn document(&self, id: u64, record: &Record, analysis: &Analysis) -> TantivyDocument {
        let mut document = TantivyDocument::with_capacity(analysis.encoded_terms.len() * 2);
        document.add_text(self.terms, &analysis.encoded_terms);
        document.add_text(self.plain_terms, &analysis.plain_terms);
        document.add_u64(self.id, id);
        document.add_u64(self.publisher, publisher_id(&record.member));
        document.add_u64(self.lengths, analysis.lengths.0.into());
        let (high, low) = record.axoid.uuid().as_u64_pair();
        document.add_u64(self.uuid[0], high);
        document.add_u64(self.uuid[1], low);
        document.add_u64(self.tie_break, tie_break(record));
        document.add_u64(self.title_length, title_length(record).into());
        for &date in &analysis.dates {
            document.add_u64(self.dates, date);
        }
        let own = record.metadata.iter().map(|(field, _)| field).chain(NODE_FIELDS);
        let of_grants: &[&str] = if record.grants.is_empty() { &[] } else { &Grant::FIELDS };
        for field in own.chain(of_grants.iter().copied()) {
            if let Some(key) = sort_key(record, field) {
                document.add_bytes(self.sort_keys, &[field.as_bytes(), &[0], &key].concat());
            }
        }
        document
    }
}

/// Turns [`Analysis::script`] into terms. The script is several times smaller than the terms,
/// which matters while documents wait for tantivy's thread.
#[derive(Clone)]
pub struct ScriptTokenizer;

pub struct ScriptStream<'a> {
    /// The runs not yet started.
    runs: &'a str,
    /// What is left of the current run.
    texts: Option<&'a str>,
    grams: bool,
    head_bytes: usize,
    token: Token,
}

impl Tokenizer for ScriptTokenizer {
    type TokenStream<'a> = ScriptStream<'a>;

    fn token_stream<'a>(&'a mut self, script: &'a str) -> ScriptStream<'a> {
        let token = Token { position: 0, ..Token::default() };
        ScriptStream { runs: script, texts: None, grams: false, head_bytes: 0, token }
    }
}

impl<'a> ScriptStream<'a> {
    fn start_run(&mut self) -> Option<&'a str> {
        let (run, later) = split(self.runs, END_OF_RUN)?;
        let (head, texts) = run.split_at(split(run, END_OF_HEAD)?.0.len() + 1);
        self.runs = later;
        self.grams = head.starts_with(TermClass::Gram.letter());
        self.head_bytes = head.len();
        self.token.text.clear();
        self.token.text.push_str(head);
        // This gap keeps a phrase from matching across two runs.
        self.token.position += 1;
        Some(texts)
    }
}

/// Like `split_once` with an ASCII separator, but several times faster on texts this short.
fn split(text: &str, mark: char) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| char::from(byte) == mark)?;
    Some((&text[..at], &text[at + 1..]))
}

impl TokenStream for ScriptStream<'_> {
    fn advance(&mut self) -> bool {
        let Some(texts) = self.texts.or_else(|| self.start_run()) else { return false };
        let text;
        (text, self.texts) = if self.grams {
            let mut later = texts.chars();
            later.next();
            let later = Some(later.as_str()).filter(|later| !later.is_empty());
            (first_chars(texts, GRAM_CHARS).unwrap_or(texts), later)
        } else {
            split(texts, NEXT_TEXT).map_or((texts, None), |(text, later)| (text, Some(later)))
        };
        self.token.text.truncate(self.head_bytes);
        self.token.text.push_str(text);
        self.token.position += 1;
        true
    }

    fn token(&self) -> &Token {
        &self.token
    }

    fn token_mut(&mut self) -> &mut Token {
        &mut self.token
    }
}
