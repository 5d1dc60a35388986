//! Weighs a query's words, and decides which are misspelt, from the statistics of all that is searched.
//!
//! BM25's collection is taken to be the records that have any of the words. A hub that has none
//! therefore need not be asked, and the order still does not depend on where the records are.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::score::LENGTH_UNIT;
use super::word::{MAX_TYPOS, can_be_misspelt};
use super::{FieldGroup, PlainQuery, Stemming, record_words};
use crate::object::Record;

/// A word that fewer records have may be a misspelling, although it exists.
const RARE: u64 = 10;

/// The letters that a word needs for one typo if no record has it, for one if it is rare, and for two.
const LETTERS_IF_ABSENT: usize = 4;
const LETTERS_IF_RARE: usize = 6;
const LETTERS_FOR_TWO: usize = 7;

/// What a [`PlainQuery`] needs beside its text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tuning {
    /// The weight of each word.
    weights: Vec<u16>,
    /// The typos that are forgiven in each word.
    typos: Vec<u8>,
    /// The average length of each group of fields, in sixteenths of a word.
    lengths: [u32; 3],
}

/// Figures about the records that have any of a query's words. Those of several sources add up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statistics(pub Vec<u64>);

impl Statistics {
    /// The position of the number of records.
    pub const RECORDS: usize = 0;
    /// The position of their total length in the first group of fields. The other two follow.
    pub const LENGTHS: usize = 1;
    /// The position of the number of records with the first word. The other words follow.
    pub const WORDS: usize = 4;

    fn get(&self, position: usize) -> u64 {
        self.0.get(position).copied().unwrap_or(0)
    }

    /// Adds the figures of other records.
    pub fn add(&mut self, other: &[u64]) {
        self.0.resize(self.0.len().max(other.len()), 0);
        self.0.iter_mut().zip(other).for_each(|(sum, one)| *sum = sum.saturating_add(*one));
    }
}

impl PlainQuery {
    /// The same text with another tuning. Words that the tuning does not cover are left out.
    pub fn tuned(mut self, tuning: &Tuning) -> Self {
        for (at, word) in self.words.iter_mut().enumerate() {
            let typos = tuning.typos.get(at).filter(|_| can_be_misspelt(&word.text));
            word.typos = typos.map_or(0, |typos| MAX_TYPOS.min(*typos));
            word.weight = tuning.weights.get(at).copied().unwrap_or(0);
        }
        Self { average_lengths: tuning.lengths, scorer: OnceLock::new(), ..self }
    }

    /// The statistics of some records. This is the reference that the index has to agree with.
    pub fn statistics<'a>(&self, records: impl IntoIterator<Item = &'a Record>) -> Statistics {
        let mut sums = Statistics(vec![0; Statistics::WORDS + self.words.len()]);
        for record in records {
            let stemming = Stemming::of(record);
            let mut has_word = vec![0; self.words.len()];
            let lengths = record_words(record, |word, _| {
                for (has, wanted) in has_word.iter_mut().zip(&self.words) {
                    *has |=
                        u64::from(wanted.weight > 0 && wanted.closeness(word, stemming).is_some());
                }
            });
            if has_word.contains(&1) {
                let lengths = FieldGroup::ALL.map(|group| lengths.of(group) as u64);
                sums.add(&[&[1], &lengths[..], &has_word].concat());
            }
        }
        sums
    }

    /// Its present tuning.
    pub fn tuning(&self) -> Tuning {
        Tuning {
            weights: self.words.iter().map(|word| word.weight).collect(),
            typos: self.words.iter().map(|word| word.typos).collect(),
            lengths: self.average_lengths,
        }
    }
}

/// Tunes a query in up to three rounds: without typos, with one in the rare words, and with two in those
/// that are still not found.
pub struct Tuner {
    query: PlainQuery,
    round: u8,
    sums: Statistics,
    /// For each word, the records that have it with the fewest typos with which any does.
    frequencies: Vec<u64>,
}

impl Tuner {
    /// Starts on a query that has not been tuned.
    pub fn new(query: PlainQuery) -> Self {
        let frequencies = vec![0; query.words.len()];
        Self { query, round: 0, sums: Statistics::default(), frequencies }
    }

    /// The query whose statistics are needed next, if any are. They go to [`Tuner::handle_statistics`].
    pub fn poll(&mut self) -> Option<PlainQuery> {
        while self.round <= MAX_TYPOS {
            let typos = self.round;
            self.round += 1;
            for (word, records) in self.query.words.iter_mut().zip(&self.frequencies) {
                let letters =
                    if can_be_misspelt(&word.text) { word.text.chars().count() } else { 0 };
                let is_asked = match (typos, *records) {
                    (0, _) => true,
                    (1, 0) => letters >= LETTERS_IF_ABSENT,
                    (1, 1..RARE) => letters >= LETTERS_IF_RARE,
                    (_, 0) => letters >= LETTERS_FOR_TWO,
                    _ => false,
                };
                word.weight = is_asked.into();
                word.typos = if is_asked { typos } else { word.typos };
            }
            if self.query.words.iter().any(|word| word.weight > 0) {
                return Some(self.query.clone());
            }
        }
        None
    }

    /// Takes the statistics of the last query that was polled.
    pub fn handle_statistics(&mut self, statistics: &Statistics) {
        self.sums.add(&statistics.0);
        let words = self.query.words.iter_mut().zip(&mut self.frequencies);
        for (at, (word, records)) in words.enumerate().filter(|(_, (word, _))| word.weight > 0) {
            let found = statistics.get(Statistics::WORDS + at);
            // Looking for typos again would cost time, and find no other record.
            if found == *records {
                word.typos = 0;
            } else if *records == 0 {
                *records = found;
            }
        }
    }

    /// The tuned query. Words that no record has are left out.
    pub fn finish(mut self) -> PlainQuery {
        let records = self.sums.get(Statistics::RECORDS);
        // Twice that many keeps some weight on a word that all of them have.
        let collection = 2.0 * records as f64;
        for (word, frequency) in self.query.words.iter_mut().zip(self.frequencies) {
            let rarity = (collection - frequency as f64 + 0.5).max(0.0) / (frequency as f64 + 0.5);
            word.weight =
                if frequency == 0 { 0 } else { ((rarity.ln_1p() * 1000.0) as u16).max(1) };
        }
        let average = |group| {
            let sum = self.sums.get(Statistics::LENGTHS + group).saturating_mul(LENGTH_UNIT);
            (sum / records.max(1)) as u32
        };
        PlainQuery {
            average_lengths: [0, 1, 2].map(average),
            scorer: OnceLock::new(),
            ..self.query
        }
    }
}
