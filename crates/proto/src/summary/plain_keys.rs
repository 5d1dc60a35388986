//! The keys for plain search, which are the same in every field.
//!
//! A word gives its stem, a few of its prefixes, and its two halves with its length. One typing error
//! leaves one of the halves as it is, because the letter between them belongs to neither.

use axep_core::query::plain::{QueryWord, Stemming, can_be_misspelt};

use super::keys::hash;
use super::terms::{PlainTerm, first_chars};

/// The lengths of the prefixes. An unfinished word has at least the first.
const PREFIX_CHARS: [usize; 3] = [2, 4, 6];

fn key(letter: u8, text: &str) -> u64 {
    hash(&[&[letter, 0], text.as_bytes()])
}

/// The keys for the ends of `word`, as a word of `length` letters would have them.
fn halves(word: &str, length: usize) -> [u64; 2] {
    let offset = |chars| word.char_indices().nth(chars).map_or(word.len(), |(at, _)| at);
    let first = length / 2;
    let last = length - first - 1;
    let ends =
        [(b'<', &word[..offset(first)]), (b'>', &word[offset(word.chars().count() - last)..])];
    ends.map(|(letter, end)| hash(&[&[letter, 0, length as u8], end.as_bytes()]))
}

/// Calls `each` with the keys of a record's word.
pub(super) fn of_term(PlainTerm { word, stemming, .. }: &PlainTerm<'_>, mut each: impl FnMut(u64)) {
    let prefixes = PREFIX_CHARS.iter().filter_map(|chars| first_chars(word, *chars));
    prefixes.for_each(|prefix| each(key(b'*', prefix)));
    each(key(b'~', &stemming.stem(word)));
    if can_be_misspelt(word) {
        halves(word, word.chars().count()).into_iter().for_each(each);
    }
}

/// The keys of which a record has one if it has a word that is at most one typing error from `word`.
pub(super) fn near(word: &str) -> impl Iterator<Item = u64> {
    let length = word.chars().count();
    (length.saturating_sub(1).max(3)..=length + 1).flat_map(move |length| halves(word, length))
}

/// The keys of which a record has one if it matches a typed word. `None` if any record may.
pub(super) fn of_query_word(word: &QueryWord) -> Option<Vec<u64>> {
    let mut keys = Vec::from_iter(Stemming::all().map(|it| key(b'~', word.stem(it))));
    let longest = PREFIX_CHARS.iter().rev().find_map(|chars| first_chars(&word.text, *chars));
    keys.extend(longest.filter(|_| word.is_prefix).map(|prefix| key(b'*', prefix)));
    match word.typos {
        0 => {}
        1 => keys.extend(near(&word.text)),
        _ => return None,
    }
    keys.sort_unstable();
    keys.dedup();
    Some(keys)
}
