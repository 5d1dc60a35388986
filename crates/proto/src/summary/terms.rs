//! How a record becomes terms.
//!
//! A term reads `CLASS FIELD \0 TEXT`, or `CLASS FIELD \x01 NUMBER \0 TEXT` in a record's
//! numbered grant, so one tantivy field serves any number of ours. Words, whole values and
//! trigrams all carry positions, with a gap after each value. That makes every test of text a
//! phrase of terms, which is exact with no need to look at the record. Short values other than
//! titles have no trigrams: a [`Lexicon`](super::lexicon::Lexicon) finds substrings in those.
//!
//! Field names hold no control characters and folded text no white space but the space, which
//! leaves those free as marks.

use std::fmt::Write;

use axep_core::object::{Grant, Record};
use axep_core::query::{Kind, Measure, fold, words};

/// Longer words and values are cut into several terms, since tantivy drops very long ones.
const PIECE_BYTES: usize = 64;
/// Ends a piece that another follows, and starts that other.
pub const CONTINUED: char = '\n';

/// An AXOID's term is `urn:axmedis:00000:obj:` and eight digits, and a column holds the rest.
/// Random text is by far the dearest thing to put into a dictionary.
pub const AXOID_TERM_BYTES: usize = 30;

/// Characters in a gram. The last two of a value are shorter, so one starts at every character.
pub const GRAM_CHARS: usize = 3;

const USUAL_SCRIPT_BYTES: usize = 1000;
/// In a script, ends a run of terms with the same head and neighbouring positions.
pub const END_OF_RUN: char = '\r';
/// In a script, separates the texts of a run.
pub const NEXT_TEXT: char = '\t';
pub const END_OF_HEAD: char = '\0';
const GRANT: char = '\x01';

/// What a term says about its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Class {
    /// It has a value. For the nameless field of a grant: the grant exists.
    Present = b'f',
    Value = b'v',
    Word = b'w',
    Gram = b't',
    Number = b'n',
    Date = b'd',
    /// In place of a field: a member that a restricted record is for. Without one: it is restricted.
    Reader = b'r',
}

impl Class {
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
    pub class: Class,
    pub field: &'a str,
    pub in_grant: bool,
    pub text: &'a str,
}

impl<'a> Term<'a> {
    /// Reads a term of a known class back from the dictionary.
    pub fn read(class: Class, bytes: &'a [u8]) -> Option<Self> {
        let (place, text) = str::from_utf8(bytes.get(1..)?).ok()?.split_once(END_OF_HEAD)?;
        let (field, in_grant) = place.split_once(GRANT).map_or((place, false), |(f, _)| (f, true));
        Some(Self { class, field, in_grant, text })
    }
}

/// Whether a field's values are machine-made, short and different in most records. Their words
/// would swell index and summary for searches that hardly anyone makes, so those go through the
/// whole values instead.
pub fn is_terse(field: &str) -> bool {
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
    let (mut rest, mut piece) = (text, String::new());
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

/// The first `count` characters, if there are that many.
pub fn first_chars(text: &str, count: usize) -> Option<&str> {
    let (at, last) = text.char_indices().nth(count - 1)?;
    Some(&text[..at + last.len_utf8()])
}

/// A measure's place as text that sorts as the place does.
pub fn place_text(place: u64) -> String {
    format!("{place:016x}")
}

/// What tantivy is given for one record.
pub struct Analysis {
    /// Runs of terms, each a head and its texts. A run of grams holds the value, uncut.
    pub script: String,
    /// The places of the values of `date`.
    pub dates: Vec<u64>,
}

/// Analyses a record, and shows each term other than a gram to `observe`.
pub fn analyse(record: &Record, observe: impl FnMut(Term<'_>)) -> Analysis {
    let analysis =
        Analysis { script: String::with_capacity(USUAL_SCRIPT_BYTES), dates: Vec::new() };
    let mut analyser = Analyser { analysis, observe };
    for (field, values) in record.fields() {
        analyser.field(field, None, &values);
    }
    for (number, grant) in record.grants.iter().enumerate() {
        analyser.run(Class::Present, "", Some(number), [""]);
        for field in Grant::FIELDS.into_iter().filter(|field| !grant.values(field).is_empty()) {
            analyser.field(field, Some(number), grant.values(field));
        }
    }
    if let Some(readers) = record.readers() {
        for name in readers.iter().map(String::as_str).chain([""]) {
            analyser.run(Class::Reader, name, None, [""]);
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
        self.run(Class::Present, field, grant, [""]);
        let kind = Kind::of(field, grant.is_some());
        for value in values {
            let folded = fold(value);
            let kept = if field == "axoid" { AXOID_TERM_BYTES } else { folded.len() };
            self.run(Class::Value, field, grant, [&folded[..kept]]);
            if let Some(measure) = kind.measure(&folded) {
                let class = match measure {
                    Measure::Number(_) => Class::Number,
                    Measure::Date(_) => Class::Date,
                };
                self.run(class, field, grant, [place_text(measure.place()).as_str()]);
                self.analysis.dates.extend((field == "date").then_some(measure.place()));
            }
            if !is_terse(field) {
                self.run(Class::Word, field, grant, words(&folded));
            }
            if folded.len() > if always_has_grams(field) { 0 } else { PIECE_BYTES } {
                let script = &mut self.analysis.script;
                Class::Gram.write_head(field, grant, script);
                script.push_str(&folded);
                script.push(END_OF_RUN);
            }
        }
    }

    fn run<'a>(
        &mut self,
        class: Class,
        field: &str,
        grant: Option<usize>,
        texts: impl IntoIterator<Item = &'a str>,
    ) {
        let script = &mut self.analysis.script;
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
