//! BM25F in integers, and the tiers that come before it in the order of hits.

use super::PlainQuery;
use super::record::{FieldGroup, Lengths};
use super::word::{Closeness, QueryWord};

/// What one occurrence counts in each [`FieldGroup`].
const GROUP_WEIGHTS: [u64; 3] = [3, 2, 1];
/// A term frequency of 1.
const UNIT: u32 = 256;
/// BM25's k1 is 2, the upper end of its usual range, because weights raise the frequencies. Its b is
/// the usual 0.75.
const K1: u32 = 2 * UNIT;
/// What the term frequency approaches once it is saturated.
const SATURATED: u32 = 1024;
/// Average lengths are in these parts of a word.
pub(super) const LENGTH_UNIT: u64 = 16;

/// For each [`Closeness`], the sixteenths of the score that remain, and the penalty.
const DISCOUNTS: [(u32, u8); 5] = [(16, 0), (15, 0), (10, 1), (8, 2), (6, 3)];

/// Up to this many words, a hit with more of them always comes first. In a longer text that holds only
/// for all the words and all but one, since a few rare words then say more than many common ones.
const SHORT_QUERY_WORDS: u8 = 5;

/// No score key is greater.
pub const WORST_SCORE_KEY: u64 = (1 << 57) - 1;

/// Where and how often one typed word is in one record: a weighted frequency below flags.
#[derive(Clone, Copy, Default)]
pub struct Occurrences(u32);

impl Occurrences {
    const FREQUENCY_BITS: u32 = 20;
    const MAX_FREQUENCY: u32 = (1 << Self::FREQUENCY_BITS) - 1;
    const IN_TITLE: u32 = 1 << 31;

    /// Whether the word is not in the record.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// What the typed words amount to in one record.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    score: u32,
    words: u8,
    words_in_title: u8,
    penalty: u8,
}

impl Evidence {
    /// Adds one word.
    #[inline]
    pub fn add(&mut self, word: &QueryWord, found: Occurrences) {
        if found.is_empty() {
            return;
        }
        let nearest = (found.0 >> Occurrences::FREQUENCY_BITS).trailing_zeros();
        let (share, penalty) = DISCOUNTS[nearest as usize];
        let frequency = found.0 & Occurrences::MAX_FREQUENCY;
        let saturated = frequency * SATURATED / (frequency + K1);
        self.score = self.score.saturating_add(u32::from(word.weight) * saturated * share / 16);
        self.words += 1;
        self.words_in_title += u8::from(found.0 & Occurrences::IN_TITLE != 0);
        self.penalty += penalty;
    }

    /// Whether the record has none of the words.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.words == 0
    }
}

/// Scores records for one query.
#[derive(Clone, Debug)]
pub struct Scorer {
    /// What one occurrence counts, by group and length.
    frequencies: [Vec<u32>; 3],
    words: u8,
    typed_length: usize,
}

impl Scorer {
    pub(super) fn new(query: &PlainQuery) -> Self {
        let table = |group: FieldGroup| {
            let average = u64::from(query.average_lengths[group as usize]).max(LENGTH_UNIT);
            let weight = GROUP_WEIGHTS[group as usize] * u64::from(UNIT);
            let lengths = 0..=Lengths::MAX as u64;
            let one = |length| weight * 4 * average / (average + 3 * length * LENGTH_UNIT);
            lengths.map(|length| one(length).max(1) as u32).collect()
        };
        Self {
            frequencies: FieldGroup::ALL.map(table),
            words: query.words.iter().filter(|word| word.weight > 0).count() as u8,
            typed_length: query.length,
        }
    }

    /// Notes that a record has a word so many `times` in a group.
    #[inline]
    pub fn count(
        &self,
        found: &mut Occurrences,
        closeness: Closeness,
        group: FieldGroup,
        times: u32,
        lengths: Lengths,
    ) {
        let added = self.frequencies[group as usize][lengths.of(group)].saturating_mul(times);
        let frequency = (found.0 & Occurrences::MAX_FREQUENCY).saturating_add(added);
        let in_title = if group == FieldGroup::Title { Occurrences::IN_TITLE } else { 0 };
        found.0 = found.0 & !Occurrences::MAX_FREQUENCY
            | frequency.min(Occurrences::MAX_FREQUENCY)
            | 1 << (Occurrences::FREQUENCY_BITS + closeness as u32)
            | in_title;
    }

    /// Whether a record has all the words that make a hit.
    #[inline]
    pub fn has_all(&self, evidence: Evidence) -> bool {
        evidence.words == self.words
    }

    /// No record that has only some of these words, and is no exact hit, has a smaller key.
    pub fn best_key<'a>(&self, words: impl Iterator<Item = &'a QueryWord>) -> u64 {
        let mut best = Evidence::default();
        for word in words {
            best.score = best.score.saturating_add(u32::from(word.weight) * SATURATED);
            best.words += 1;
            best.words_in_title += 1;
        }
        self.score_key(best, Lengths::default(), false, || true)
    }

    /// A key that is smaller for a better hit. `has_optional` tells whether the record has all the stop
    /// words, and is called only if it [has all](Self::has_all) the others.
    #[inline]
    pub fn score_key(
        &self,
        evidence: Evidence,
        lengths: Lengths,
        is_exact: bool,
        has_optional: impl FnOnce() -> bool,
    ) -> u64 {
        let missing = self.words - evidence.words;
        let missing = if self.words > SHORT_QUERY_WORDS { missing.min(2) } else { missing };
        let mut key = u64::from(!is_exact) << 56 | u64::from(missing) << 48;
        if missing == 0 {
            let is_whole_title = evidence.words_in_title == self.words
                && lengths.of(FieldGroup::Title) <= self.typed_length;
            key |= u64::from(evidence.penalty) << 40
                | u64::from(!is_whole_title) << 33
                | u64::from(!has_optional()) << 32;
        }
        key | u64::from(!evidence.score)
    }
}
