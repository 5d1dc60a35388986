//! The keys of a summary: portable 64-bit hashes of what records hold.
//!
//! Keys are derived from terms alone, so a summary can be rebuilt from the index's dictionaries.
//! They are part of the protocol: a hub that made other keys under the same [`KEYS_VERSION`] would
//! be skipped wrongly.

use std::hash::Hasher;
use std::sync::LazyLock;

use axep_core::query::{Scalar, ValueKind};
use bloomfilter::reexports::siphasher::sip::SipHasher13;

use super::plain_keys;
use super::terms::{
    AXOID_TERM_BYTES, CONTINUED, PlainTerm, Term, TermClass, first_chars, is_generated_field,
};

/// The version of the keys, which every summary names. It has to rise if a record loses a key, or a query
/// needs a new one. But release 1c93347 neither reads the version nor passes it on. While such hubs may
/// exist, a record keeps their keys, and [`revision_keys`] show that a filter has today's as well.
pub const KEYS_VERSION: u64 = 1;

/// The classes of term that give keys.
pub const KEYED: [TermClass; 9] = [
    TermClass::Present,
    TermClass::Value,
    TermClass::Word,
    TermClass::Date,
    TermClass::Code,
    TermClass::LegacyValue,
    TermClass::LegacyWord,
    TermClass::Plain,
    TermClass::Reader,
];
/// The most keys that one term gives.
pub const MAX_KEYS_PER_TERM: usize = plain_keys::MAX_KEYS;

/// A prefix is long enough to tell hubs apart, and short enough to be shared by many words or
/// values.
const WORD_PREFIX_CHARS: usize = 3;
const VALUE_PREFIX_CHARS: usize = 4;
/// Dates are keyed by year, decade and century, so that a few keys cover any range.
pub(super) const YEAR_BUCKETS: [i32; 3] = [1, 10, 100];
/// Later years count as this one, which keeps an open range short.
const LAST_YEAR: i32 = 2199;

/// The key of something other than a record's content. `kind` keeps different things apart.
pub fn named_key(kind: &str, bytes: &[u8]) -> u64 {
    hash(&[b"k", kind.as_bytes(), b"\0", bytes])
}

/// The keys that every filter of this release has. They are so many that no older filter has them all by
/// chance.
pub fn revision_keys() -> &'static [u64; 6] {
    static KEYS: LazyLock<[u64; 6]> =
        LazyLock::new(|| std::array::from_fn(|at| named_key("revision", &[1, at as u8])));
    &KEYS
}

/// Stands for all restricted records that `member` may see. They give no other key, or the hubs
/// that a query skips would tell anybody which words they have.
pub fn reader_key(member: &str) -> u64 {
    named_key("reader", member.as_bytes())
}

pub(super) fn hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = SipHasher13::new_with_keys(0, 0);
    parts.iter().for_each(|part| hasher.write(part));
    hasher.finish()
}

/// Calls `each` with every key of a term.
pub fn term_keys(term: Term<'_>, mut each: impl FnMut(u64)) {
    let keys = FieldKeys { field: term.field, in_grant: term.in_grant };
    let text = term.text;
    let found = match term.class {
        _ if text.starts_with(CONTINUED) => return,
        TermClass::Present => return each(keys.present()),
        TermClass::Plain => {
            return PlainTerm::read(text.as_bytes())
                .into_iter()
                .for_each(|term| plain_keys::of_term(&term, &mut each));
        }
        TermClass::Code => [keys.code(text), None],
        TermClass::Value | TermClass::LegacyValue => [keys.value(text), keys.value_prefix(text)],
        TermClass::Word | TermClass::LegacyWord => [keys.word(text), keys.word_prefix(text)],
        TermClass::Date => {
            let Ok(ordinal) = u64::from_str_radix(text, 16) else { return };
            return YEAR_BUCKETS
                .into_iter()
                .filter_map(|years| keys.year_bucket(years, year(ordinal)))
                .for_each(each);
        }
        TermClass::Reader if !term.field.is_empty() => return each(reader_key(term.field)),
        TermClass::Gram
        | TermClass::Number
        | TermClass::Duration
        | TermClass::Facet
        | TermClass::Reader => return,
    };
    found.into_iter().flatten().for_each(each);
}

/// The year under which a date's ordinal is keyed.
pub(super) fn year(ordinal: u64) -> i32 {
    Scalar::year(ordinal).clamp(0, LAST_YEAR)
}

/// Makes the keys of one field. `None` means that records give no key for such a text.
#[derive(Clone, Copy)]
pub(super) struct FieldKeys<'a> {
    pub field: &'a str,
    pub in_grant: bool,
}

impl FieldKeys<'_> {
    pub fn present(self) -> u64 {
        self.key(b'f', "")
    }

    /// `piece` is a value's first piece.
    pub fn value(self, piece: &str) -> Option<u64> {
        self.descriptive(b'v', piece)
    }

    pub fn value_prefix(self, text: &str) -> Option<u64> {
        if self.field == "axoid" {
            // Its 32 bits are more selective than a filter, so this key serves a whole AXOID too.
            return Some(self.key(b's', text.get(..AXOID_TERM_BYTES)?));
        }
        self.descriptive(b's', first_chars(text, VALUE_PREFIX_CHARS)?)
    }

    /// `piece` is a word's first piece.
    pub fn word(self, piece: &str) -> Option<u64> {
        self.descriptive(b'w', piece)
    }

    pub fn word_prefix(self, text: &str) -> Option<u64> {
        self.descriptive(b'p', first_chars(text, WORD_PREFIX_CHARS)?)
    }

    /// A grant's codes are tested by more than equality, and have no keys.
    pub fn code(self, code: &str) -> Option<u64> {
        (!self.in_grant).then(|| self.key(b'c', code))
    }

    /// The key of the bucket of so many `years` that contains `year`.
    pub fn year_bucket(self, years: i32, year: i32) -> Option<u64> {
        let keyed = ValueKind::of(self.field, self.in_grant) == ValueKind::Date
            && !is_generated_field(self.field);
        keyed.then(|| self.key(b'y', &format!("{}+{years}", year - year % years)))
    }

    fn descriptive(self, letter: u8, text: &str) -> Option<u64> {
        (!is_generated_field(self.field)).then(|| self.key(letter, text))
    }

    fn key(self, letter: u8, text: &str) -> u64 {
        let end: &[u8] = if self.in_grant { b"\x01\0" } else { b"\0" };
        hash(&[&[letter], self.field.as_bytes(), end, text.as_bytes()])
    }
}

#[cfg(test)]
mod tests {
    use axep_core::fixture::full_record;

    use super::*;
    use crate::summary::terms::analyse;

    #[test]
    fn the_keys_of_a_record_change_only_together_with_their_version() {
        let mut record = full_record();
        for title in [
            "Straße İstanbul ΟΔΟΣ",
            "Øresund Łódź Æon ﬁn ①",
            "l'Été  d’un-Ёж",
            "東京物語 がぎ 한글",
        ] {
            record.metadata.add("title", title).unwrap();
        }
        record.metadata.add("description", &"long".repeat(40)).unwrap();
        let mut keys = std::collections::BTreeSet::new();
        analyse(&record, |term| term_keys(term, |key| _ = keys.insert(key)));
        let checksum = keys.into_iter().fold(0, u64::wrapping_add);
        assert_eq!(checksum, 13_811_798_522_928_547_616, "other keys need other revision keys");
    }
}
