//! The keys for plain search, which are the same in every field.
//!
//! A word gives its stem, a few of its prefixes, and its start with each letter left out in turn. Two words
//! that are one typing error apart have one of the last in common.

use axep_core::query::plain::{QueryWord, Stemming, can_be_misspelt};

use super::keys::hash;
use super::terms::{PlainTerm, first_chars};

/// The lengths of the prefixes. An unfinished word has at least the first.
const PREFIX_CHARS: [usize; 3] = [2, 4, 6];

/// The letters at a word's start that are left out in turn. With 6, twice as many hubs would be asked for a
/// surname in Tate's catalogue.
const NEAR_CHARS: usize = 8;

/// The most keys of one word.
pub(super) const MAX_KEYS: usize = 2 + PREFIX_CHARS.len() + NEAR_CHARS;

/// The key for a stem in one language. That for the empty stem says that a record is in that language.
fn stem_key(stemming: Stemming, stem: &str) -> u64 {
    hash(&[&[b'~', 0, stemming.number()], stem.as_bytes()])
}

fn prefix_key(prefix: &str) -> u64 {
    hash(&[b"*\0", prefix.as_bytes()])
}

/// Calls `each` with the keys of a record's word.
pub(super) fn of_term(PlainTerm { word, stemming, .. }: &PlainTerm<'_>, mut each: impl FnMut(u64)) {
    each(stem_key(*stemming, ""));
    each(stem_key(*stemming, &stemming.stem(word)));
    PREFIX_CHARS
        .iter()
        .filter_map(|chars| first_chars(word, *chars))
        .map(prefix_key)
        .for_each(&mut each);
    if can_be_misspelt(word) {
        near(word).for_each(each);
    }
}

/// The keys of which a record has one if it has a word that is at most one typing error from `word`.
pub(super) fn near(word: &str) -> impl Iterator<Item = u64> {
    let key = |before: &str, after: &str| hash(&[b"-\0", before.as_bytes(), after.as_bytes()]);
    let cut = first_chars(word, NEAR_CHARS);
    let start = cut.unwrap_or(word);
    let without =
        start.char_indices().map(move |(at, c)| key(&start[..at], &start[at + c.len_utf8()..]));
    without.chain(cut.is_none().then(|| key(word, "")))
}

/// Sets of keys, of which a record has one whole if it matches a typed word. `None` if any record may.
pub(super) fn of_query_word(word: &QueryWord) -> Option<Vec<Vec<u64>>> {
    let forms = Stemming::all().map(|it| vec![stem_key(it, ""), stem_key(it, word.stem(it))]);
    let longest = PREFIX_CHARS.iter().rev().find_map(|chars| first_chars(&word.text, *chars));
    let mut others = Vec::from_iter(longest.filter(|_| word.is_prefix).map(prefix_key));
    match word.typos {
        0 => {}
        1 => others.extend(near(&word.text)),
        _ => return None,
    }
    Some(forms.chain(others.into_iter().map(|key| vec![key])).collect())
}
