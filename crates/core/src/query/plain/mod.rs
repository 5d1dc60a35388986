//! Plain search: any text, matched forgivingly and ranked by BM25.
//!
//! A [`PlainQuery`] is the typed text with its [`Tuning`], which comes from the [`Statistics`] of all
//! that is searched. Whether a record matches, and its rank, then depend on nothing else. Scores are
//! integers, so every hub computes the same.

mod record;
mod score;
mod stem;
mod tuning;
mod word;

use std::sync::OnceLock;

pub use record::{FieldGroup, Lengths, record_words, title_digest, title_digests};
pub use score::{Evidence, Occurrences, Scorer, WORST_SCORE_KEY};
pub use stem::Stemming;
pub use tuning::{Statistics, Tuner, Tuning};
pub use word::{Closeness, MAX_TYPOS, QueryWord, can_be_misspelt, is_stop_word, typos_between};

use super::codes::identifier_code;
use super::fold::{fold, words};
use super::order::{Rank, tie_break};
use super::tree::{Query, QueryOperator};
use crate::object::Record;

/// The rest of a longer text is ignored.
pub const MAX_PLAIN_BYTES: usize = 4096;
/// Further different words are ignored.
pub const MAX_PLAIN_WORDS: usize = 64;
/// Words are compared by this many bytes.
const MAX_WORD_BYTES: usize = 64;

/// The words of folded text, as plain search compares them.
fn plain_words(folded: &str) -> impl Iterator<Item = &str> {
    words(folded).map(|word| &word[..word.floor_char_boundary(MAX_WORD_BYTES)])
}

/// A text to search for.
#[derive(Clone, Debug)]
pub struct PlainQuery {
    text: String,
    /// The different words of which a hit has at least one.
    words: Vec<QueryWord>,
    /// The stop words, unless there are no others.
    optional: Vec<String>,
    /// The number of words that are no stop words, with repeats.
    length: usize,
    is_cut: bool,
    title: u64,
    exact: Query,
    average_lengths: [u32; 3],
    /// It is made on first use, and again after tuning.
    scorer: OnceLock<Scorer>,
}

impl PlainQuery {
    /// Reads any text. Until it is [tuned](Self::tuned), all words weigh the same and have no typos.
    pub fn new(typed: &str) -> Self {
        let text = typed[..typed.floor_char_boundary(MAX_PLAIN_BYTES)].trim();
        let folded = fold(text);
        let all = Vec::from_iter(plain_words(&folded));
        let length = all.iter().filter(|word| !is_stop_word(word)).count();
        let mut different = Vec::new();
        for word in &all {
            if !different.contains(word) && different.len() <= MAX_PLAIN_WORDS {
                different.push(word);
            }
        }
        let is_cut = typed.len() > MAX_PLAIN_BYTES || different.len() > MAX_PLAIN_WORDS;
        different.truncate(MAX_PLAIN_WORDS);
        let (optional, needed): (Vec<_>, Vec<_>) =
            different.into_iter().partition(|word| length > 0 && is_stop_word(word));

        let mut exact = vec![Query::equals("identifier", text)];
        exact.extend(all.is_empty().then(|| Query::equals("title", text)));
        exact.extend(
            text.parse::<crate::object::Axoid>().ok().map(|_| Query::equals("axoid", text)),
        );
        // The parts of an ISBN would find every record that has a 0 or a 7.
        let needed = match identifier_code(&folded) {
            Some(_) if needed.len() > 1 => Vec::new(),
            _ => needed,
        };
        if needed.is_empty() {
            exact.extend(Query::condition(None, QueryOperator::Match, text, false));
        }
        let word = |word: &str| QueryWord::new(word, all.last() == Some(&word));
        Self {
            text: text.to_owned(),
            words: needed.into_iter().map(word).collect(),
            optional: optional.into_iter().map(str::to_owned).collect(),
            length,
            is_cut,
            title: title_digest(&folded),
            exact: Query::any_of(exact),
            average_lengths: [0; 3],
            scorer: OnceLock::new(),
        }
    }

    /// The text as it is searched for.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether the end of the typed text is ignored.
    pub fn is_cut(&self) -> bool {
        self.is_cut
    }

    /// The words that make a hit, in their order. Those that the tuning has left out weigh nothing.
    pub fn words(&self) -> &[QueryWord] {
        &self.words
    }

    /// The words that only put a hit above others.
    pub fn optional_words(&self) -> &[String] {
        &self.optional
    }

    /// The [`title_digest`] of the text.
    pub fn title(&self) -> u64 {
        self.title
    }

    /// The condition for the hits that come first whatever their words, such as an equal identifier.
    pub fn exact(&self) -> &Query {
        &self.exact
    }

    /// The nearest structured query, which wants every word as it is typed.
    pub fn to_structured(&self) -> Query {
        let mut typed = Vec::from_iter(words(&self.text));
        typed.retain(|word| self.words.iter().any(|needed| needed.text == fold(word)));
        let word = |word| Query::condition(None, QueryOperator::Match, word, false);
        let all = Vec::from_iter(typed.into_iter().take(MAX_PLAIN_WORDS).flat_map(word));
        if all.is_empty() { self.exact.clone() } else { Query::all_of(all) }
    }

    /// Whether a record's folded word is one that the text asks for.
    pub fn asks_for(&self, word: &str, stemming: Stemming) -> bool {
        self.words.iter().any(|it| it.weight > 0 && it.closeness(word, stemming).is_some())
    }

    /// What scores its hits.
    pub fn scorer(&self) -> &Scorer {
        self.scorer.get_or_init(|| Scorer::new(self))
    }

    /// The rank of a record, if it is a hit. This is the reference that the index has to agree with.
    pub fn rank(&self, record: &Record) -> Option<Rank> {
        let scorer = self.scorer();
        let stemming = Stemming::of(record);
        let mut all = Vec::new();
        let lengths = record_words(record, |word, group| all.push((word.to_owned(), group)));
        let mut evidence = Evidence::default();
        for wanted in self.words.iter().filter(|word| word.weight > 0) {
            let mut found = Occurrences::default();
            for (word, group) in &all {
                if let Some(closeness) = wanted.closeness(word, stemming) {
                    scorer.count(&mut found, closeness, *group, 1, lengths);
                }
            }
            evidence.add(wanted, found);
        }
        let is_exact = self.exact.matches(record);
        if !is_exact && evidence.is_empty() {
            return None;
        }
        let is_exact = is_exact || title_digests(record).any(|title| title == self.title);
        let has_optional = self.optional.iter().all(|it| all.iter().any(|(word, _)| word == it));
        let key = scorer.score_key(evidence, lengths, is_exact, || has_optional);
        Some(Rank::best(key, tie_break(record)))
    }
}
