//! How a record becomes terms.
//!
//! A term reads `CLASS FIELD \0 TEXT`, or `CLASS FIELD \x01 NUMBER \0 TEXT` in a record's numbered
//! grant, so one tantivy field serves any number of metadata fields. Words, whole values and
//! trigrams all carry positions, with a gap after each value. Every condition on text is therefore
//! a phrase query, which is exact without reading the record. Short values other than titles have
//! no trigrams: the index scans its term dictionary for substrings of those.
//!
//! Plain search has terms of its own, without fields or positions. See [`PlainTerm`].
//!
//! Field names contain no control characters, and normalised text contains no white space but the
//! space, so those characters are free to serve as separators.

use std::fmt::Write;

use axep_core::object::{Grant, Record};
use axep_core::query::codes::{CODED_GRANT_FIELDS, MAX_CODE_BYTES, grant_code, value_codes};
use axep_core::query::facet::{MAX_FACET_KEY_BYTES, text_key};
use axep_core::query::plain::{FieldGroup, Lengths, Stemming, record_words, title_digests};
use axep_core::query::{Scalar, ValueKind, fold, legacy_fold, words};

/// Longer words and values are cut into several terms, since tantivy drops very long ones.
const PIECE_BYTES: usize = 64;
const _: () = assert!(PIECE_BYTES == MAX_FACET_KEY_BYTES && PIECE_BYTES >= MAX_CODE_BYTES);
/// Ends a piece that another follows, and starts that other.
pub const CONTINUED: char = '\n';

/// An AXOID's term is `urn:axmedis:00000:obj:` and eight digits, and a column holds the rest.
/// Random text is by far the most expensive thing to put into a dictionary.
pub const AXOID_TERM_BYTES: usize = 30;

/// Characters in a gram. The last two of a value are shorter, so one starts at every character.
pub const GRAM_CHARS: usize = 3;

const USUAL_SCRIPT_BYTES: usize = 1000;
/// In an [`Analysis`], ends a run of terms with the same head and neighbouring positions.
pub const END_OF_RUN: char = '\r';
/// In an [`Analysis`], separates the texts of a run.
pub const NEXT_TEXT: char = '\t';
/// Separates a term's head, which is its class and field, from its text.
pub const END_OF_HEAD: char = '\0';
const GRANT: char = '\x01';

/// What a term says about its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum TermClass {
    /// It has a value. For the nameless field of a grant: the grant exists.
    Present = b'f',
    /// A whole value.
    Value = b'v',
    /// One word of a value.
    Word = b'w',
    /// A trigram of a value.
    Gram = b't',
    /// A value that is a number, as [sortable text](sortable_text).
    Number = b'n',
    /// A value that is a date, as [sortable text](sortable_text).
    Date = b'd',
    /// A value that is a duration in a field of no fixed kind, as [sortable text](sortable_text).
    Duration = b'l',
    /// What a value [stands for](axep_core::query::codes).
    Code = b'c',
    /// The key under which a value of several pieces is counted.
    Facet = b'g',
    /// The first piece of a value in the legacy folding, if that differs. It only gives keys.
    LegacyValue = b'V',
    /// The same for a word.
    LegacyWord = b'W',
    /// A [`PlainTerm`], whose field is empty.
    Plain = b'x',
    /// The term's field is a member that may see a restricted record. With an empty field, it marks
    /// the record as restricted.
    Reader = b'r',
}

impl TermClass {
    /// The character that the terms of this class start with.
    pub fn letter(self) -> char {
        char::from(self as u8)
    }

    /// What all terms of this class and field start with.
    pub fn head(self, field: &str, grant: Option<usize>) -> String {
        let mut head = String::with_capacity(field.len() + 8);
        self.write_head(field, grant, &mut head);
        head
    }

    fn write_head(self, field: &str, grant: Option<usize>, out: &mut String) {
        out.push(self.letter());
        out.push_str(field);
        if let Some(number) = grant {
            let _ = write!(out, "{GRANT}{number}");
        }
        out.push(END_OF_HEAD);
    }
}

/// A term, without the number of its grant.
#[derive(Clone, Copy)]
pub struct Term<'a> {
    /// What the term says about its field.
    pub class: TermClass,
    /// The field's name.
    pub field: &'a str,
    /// Whether the field belongs to a grant.
    pub in_grant: bool,
    /// The normalised text.
    pub text: &'a str,
}

impl<'a> Term<'a> {
    /// Reads a term of a known class back from the dictionary.
    pub fn read(class: TermClass, bytes: &'a [u8]) -> Option<Self> {
        if class == TermClass::Plain {
            return Some(Self {
                class,
                field: "",
                in_grant: false,
                text: str::from_utf8(bytes).ok()?,
            });
        }
        let (place, text) = str::from_utf8(bytes.get(1..)?).ok()?.split_once(END_OF_HEAD)?;
        let (field, in_grant) = place.split_once(GRANT).map_or((place, false), |(f, _)| (f, true));
        Some(Self { class, field, in_grant, text })
    }
}

/// A word for plain search. Its term is the word, a zero, and a letter each for the group and the stemmer,
/// so that all terms of one word are adjacent.
pub struct PlainTerm<'a> {
    /// The folded word.
    pub word: &'a str,
    /// The group of its field.
    pub group: FieldGroup,
    /// The stemmer of its record.
    pub stemming: Stemming,
}

impl<'a> PlainTerm<'a> {
    /// Reads a term, unless it is one for a title or a stemmer.
    pub fn read(term: &'a [u8]) -> Option<Self> {
        let [word @ .., 0, group, stemming] = term else { return None };
        Some(Self {
            word: str::from_utf8(word).ok()?,
            group: *FieldGroup::ALL.get(usize::from(group.checked_sub(b'A')?))?,
            stemming: Stemming::from_number(stemming.checked_sub(b'A')?)?,
        })
    }

    fn write(&self, out: &mut String) {
        out.push_str(self.word);
        out.extend([0, b'A' + self.group as u8, b'A' + self.stemming.number()].map(char::from));
    }

    /// The term of the records that have a title with this digest.
    pub fn of_title(digest: u64) -> String {
        format!("\x01{digest:016x}")
    }

    /// The term of the records that have this stemmer.
    pub fn of_stemming(stemming: Stemming) -> String {
        format!("\x02{}", stemming.number())
    }
}

/// Whether a field's values are machine-made, short and different in most records. Their words
/// would swell index and summary for searches that hardly anyone makes, so those go through the
/// whole values instead.
pub fn is_generated_field(field: &str) -> bool {
    matches!(field, "axoid" | "published" | "size" | "version")
}

/// Whether all values of a field have grams. In other fields only those of several pieces do.
pub fn always_has_grams(field: &str) -> bool {
    field == "title"
}

/// Gives the texts of the terms for one word or value. The pieces of a prefix are a prefix of the
/// pieces.
pub fn pieces(text: &str, mut each: impl FnMut(&str)) {
    if text.len() <= PIECE_BYTES {
        return each(text);
    }
    let mut rest = text;
    let mut piece = String::new();
    while !rest.is_empty() {
        let (start, after) = rest.split_at(rest.floor_char_boundary(PIECE_BYTES));
        piece.push_str(start);
        piece.extend((!after.is_empty()).then_some(CONTINUED));
        each(&piece);
        piece.clear();
        piece.push(CONTINUED);
        rest = after;
    }
}

/// The text of the first term for a word or value.
pub fn first_piece(text: &str) -> String {
    let mut first = None;
    pieces(text, |piece| {
        first.get_or_insert_with(|| piece.to_owned());
    });
    first.unwrap_or_default()
}

/// The first `count` characters, if there are that many.
pub fn first_chars(text: &str, count: usize) -> Option<&str> {
    let (at, last) = text.char_indices().nth(count - 1)?;
    Some(&text[..at + last.len_utf8()])
}

/// The ordinal of a number or date, as text that sorts in the same order.
pub fn sortable_text(place: u64) -> String {
    format!("{place:016x}")
}

/// What tantivy is given for one record.
pub struct Analysis {
    /// Runs of terms, each a head and its texts. A run of grams holds the value, uncut.
    pub encoded_terms: String,
    /// The ordinals of the values of `date`.
    pub dates: Vec<u64>,
    /// The [plain terms](PlainTerm), with spaces between them.
    pub plain_terms: String,
    /// The numbers of those words.
    pub lengths: Lengths,
}

/// Analyses a record, and shows each term other than a gram to `observe`.
pub fn analyse(record: &Record, observe: impl FnMut(Term<'_>)) -> Analysis {
    let analysis = Analysis {
        encoded_terms: String::with_capacity(USUAL_SCRIPT_BYTES),
        dates: Vec::new(),
        plain_terms: String::with_capacity(USUAL_SCRIPT_BYTES / 2),
        lengths: Lengths::default(),
    };
    let mut analyser = Analyser { analysis, observe };
    for (field, values) in record.fields() {
        analyser.field(field, None, &values);
    }
    for (number, grant) in record.grants.iter().enumerate() {
        analyser.run(TermClass::Present, "", Some(number), [""]);
        for field in Grant::FIELDS.into_iter().filter(|field| !grant.values(field).is_empty()) {
            analyser.field(field, Some(number), grant.values(field));
        }
        for field in CODED_GRANT_FIELDS {
            analyser.run(TermClass::Code, field, Some(number), [grant_code(grant, field).as_str()]);
        }
    }
    analyser.plain(record);
    if let Some(readers) = record.readers() {
        for name in readers.iter().map(String::as_str).chain([""]) {
            analyser.run(TermClass::Reader, name, None, [""]);
        }
    }
    analyser.analysis
}

struct Analyser<F> {
    analysis: Analysis,
    observe: F,
}

impl<F: FnMut(Term<'_>)> Analyser<F> {
    fn field(&mut self, field: &str, grant: Option<usize>, values: &[String]) {
        self.run(TermClass::Present, field, grant, [""]);
        let kind = ValueKind::of(field, grant.is_some());
        for value in values {
            let folded = fold(value);
            let kept = if field == "axoid" { AXOID_TERM_BYTES } else { folded.len() };
            self.run(TermClass::Value, field, grant, [&folded[..kept]]);
            if let Some(measure) = kind.parse_scalar(&folded) {
                let class = match measure {
                    Scalar::Number(_) => TermClass::Number,
                    Scalar::Date(_) => TermClass::Date,
                    Scalar::Duration(_) => TermClass::Duration,
                };
                self.run(class, field, grant, [sortable_text(measure.ordinal()).as_str()]);
                self.analysis.dates.extend((field == "date").then_some(measure.ordinal()));
            }
            if !is_generated_field(field) {
                self.run(TermClass::Word, field, grant, words(&folded));
                self.legacy(field, grant, value, &folded);
            }
            if kept > PIECE_BYTES {
                self.run(TermClass::Facet, field, grant, [text_key(&folded).as_str()]);
            }
            self.run(
                TermClass::Code,
                field,
                grant,
                value_codes(field, &folded).iter().map(|it| &**it),
            );
            if folded.len() > if always_has_grams(field) { 0 } else { PIECE_BYTES } {
                let script = &mut self.analysis.encoded_terms;
                TermClass::Gram.write_head(field, grant, script);
                script.push_str(&folded);
                script.push(END_OF_RUN);
            }
        }
    }

    /// Adds the terms that give the keys for which a hub of release 1c93347 looks.
    fn legacy(&mut self, field: &str, grant: Option<usize>, value: &str, folded: &str) {
        if value.eq_ignore_ascii_case(folded) && value.is_ascii() {
            return;
        }
        let legacy = legacy_fold(value);
        if legacy != folded {
            self.run(TermClass::LegacyValue, field, grant, [first_piece(&legacy).as_str()]);
        }
        if words(&legacy).ne(words(folded)) {
            self.run(TermClass::LegacyWord, field, grant, words(&legacy));
        }
    }

    fn plain(&mut self, record: &Record) {
        let stemming = Stemming::of(record);
        let terms = &mut self.analysis.plain_terms;
        self.analysis.lengths = record_words(record, |word, group| {
            let start = terms.len();
            PlainTerm { word, group, stemming }.write(terms);
            let text = &terms[start..];
            (self.observe)(Term { class: TermClass::Plain, field: "", in_grant: false, text });
            terms.push(' ');
        });
        title_digests(record).for_each(|title| *terms += &(PlainTerm::of_title(title) + " "));
        *terms += &PlainTerm::of_stemming(stemming);
    }

    fn run<'a>(
        &mut self,
        class: TermClass,
        field: &str,
        grant: Option<usize>,
        texts: impl IntoIterator<Item = &'a str>,
    ) {
        let script = &mut self.analysis.encoded_terms;
        let mut started = false;
        for text in texts {
            pieces(text, |text| {
                if std::mem::replace(&mut started, true) {
                    script.push(NEXT_TEXT);
                } else {
                    class.write_head(field, grant, script);
                }
                script.push_str(text);
                (self.observe)(Term { class, field, in_grant: grant.is_some(), text });
            });
        }
        script.extend(started.then_some(END_OF_RUN));
    }
}
