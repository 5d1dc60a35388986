//! Stems words with the Snowball stemmer of a record's language.
//!
//! Stems are keys of summaries, so the stemmers' version is fixed.

use std::borrow::Cow;

use frostem::{Algorithm, Stemmer};

use crate::object::Record;
use crate::query::codes::language_codes;
use crate::query::fold::fold;

/// The stemmers, with the codes of their languages. Their order is part of the index's format.
const STEMMERS: [(&str, Algorithm); 21] = [
    ("en", Algorithm::English),
    ("ar", Algorithm::Arabic),
    ("ca", Algorithm::Catalan),
    ("cs", Algorithm::Czech),
    ("da", Algorithm::Danish),
    ("de", Algorithm::German),
    ("el", Algorithm::Greek),
    ("es", Algorithm::Spanish),
    ("fi", Algorithm::Finnish),
    ("fr", Algorithm::French),
    ("hi", Algorithm::Hindi),
    ("hu", Algorithm::Hungarian),
    ("it", Algorithm::Italian),
    ("nl", Algorithm::Dutch),
    ("no nb nn", Algorithm::Norwegian),
    ("pl", Algorithm::Polish),
    ("pt", Algorithm::Portuguese),
    ("ro", Algorithm::Romanian),
    ("ru", Algorithm::Russian),
    ("sv", Algorithm::Swedish),
    ("tr", Algorithm::Turkish),
];

/// One of the stemmers, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stemming(u8);

impl Stemming {
    pub(super) const ENGLISH: Self = Self(0);

    /// All of them, in the order of their numbers.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..STEMMERS.len() as u8).map(Self)
    }

    /// That of the record's first language that has one. Otherwise the record counts as English, which
    /// is what catalogues mostly describe a silent film or a picture in.
    pub fn of(record: &Record) -> Self {
        let known = record.metadata.get("language").iter().find_map(|value| {
            language_codes(&fold(value)).find_map(|codes| {
                STEMMERS.iter().position(|(known, _)| known.split(' ').any(|it| it == codes[0]))
            })
        });
        known.map_or(Self::ENGLISH, |at| Self(at as u8))
    }

    /// Its number.
    pub fn number(self) -> u8 {
        self.0
    }

    /// The stemmer with this number.
    pub fn from_number(number: u8) -> Option<Self> {
        (usize::from(number) < STEMMERS.len()).then_some(Self(number))
    }

    /// The stem of a folded word. One with digits is its own stem.
    pub fn stem(self, word: &str) -> Cow<'_, str> {
        if word.bytes().any(|byte| byte.is_ascii_digit()) {
            return word.into();
        }
        let algorithm = STEMMERS[usize::from(self.0)].1;
        let stemmer = Stemmer::new(algorithm);
        // Folding has taken the breve from the й that many Russian endings have.
        match word.strip_suffix('и').filter(|rest| rest.ends_with(['ы', 'и', 'о', 'е'])) {
            Some(rest) if algorithm == Algorithm::Russian => {
                fold(&stemmer.stem(&format!("{rest}й"))).into()
            }
            _ => stemmer.stem(word),
        }
    }
}
