//! The words of a record, as plain search sees them.

use super::{is_stop_word, plain_words};
use crate::object::{Digest, Record};
use crate::query::codes::value_codes;
use crate::query::fold::fold;

/// The bits for one group's length. A longer text counts as that long.
const LENGTH_BITS: usize = 10;

/// Fields that weigh the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldGroup {
    /// `title`.
    Title,
    /// People, subjects and identifiers.
    Names,
    /// The file's name, and all other fields.
    Rest,
}

impl FieldGroup {
    /// All groups, in the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Title, Self::Names, Self::Rest];

    fn of(field: &str) -> Self {
        match field {
            "title" => Self::Title,
            "creator" | "contributor" | "subject" | "identifier" => Self::Names,
            _ => Self::Rest,
        }
    }
}

/// How many words a record has in each group, without stop words.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lengths(pub u32);

impl Lengths {
    pub(super) const MAX: usize = (1 << LENGTH_BITS) - 1;

    /// The length of one group.
    #[inline]
    pub fn of(self, group: FieldGroup) -> usize {
        self.0 as usize >> (group as usize * LENGTH_BITS) & Self::MAX
    }
}

/// Passes each folded word of a record to `each`.
pub fn record_words(record: &Record, mut each: impl FnMut(&str, FieldGroup)) -> Lengths {
    let name = record.content.iter().map(|it| ("filename", std::slice::from_ref(&it.name)));
    let mut lengths = [0; 3];
    for (field, values) in record.metadata.iter().chain(name) {
        let group = FieldGroup::of(field);
        for folded in values.iter().map(|value| fold(value)) {
            for word in plain_words(&folded) {
                lengths[group as usize] += usize::from(!is_stop_word(word));
                each(word, group);
            }
            // An ISBN is also found without its hyphens, among other words.
            let codes = if field == "language" { Vec::new() } else { value_codes(field, &folded) };
            for code in codes.iter().filter(|code| **code != folded) {
                plain_words(code).filter(|word| word == code).for_each(|word| each(word, group));
            }
        }
    }
    let packed =
        lengths.iter().rev().fold(0, |all, one| all << LENGTH_BITS | Lengths::MAX.min(*one));
    Lengths(packed as u32)
}

/// A digest of the words of a folded title, in their order.
pub fn title_digest(folded: &str) -> u64 {
    Digest::of(Vec::from_iter(plain_words(folded)).join(" ").as_bytes()).short()
}

/// The digests of a record's titles.
pub fn title_digests(record: &Record) -> impl Iterator<Item = u64> {
    record.metadata.get("title").iter().map(|title| title_digest(&fold(title)))
}
