//! What a search asks for: a structured query, and perhaps a plain text for which that is the filter.

use std::collections::BTreeSet;

use super::fold::{fold, words};
use super::order::{Order, Rank, rank};
use super::plain::{PlainQuery, Stemming};
use super::tree::Query;
use crate::object::Record;

/// The most words that are named for one hit.
const MAX_MATCHING_WORDS: usize = 100;

/// The conditions of a search.
#[derive(Clone, Debug)]
pub struct Selection {
    /// What every hit satisfies.
    pub query: Query,
    /// The text of a plain search. It decides which hits are the best.
    pub text: Option<PlainQuery>,
}

impl From<Query> for Selection {
    fn from(query: Query) -> Self {
        Self { query, text: None }
    }
}

impl Selection {
    /// The rank of a record, if it is a hit.
    pub fn rank(&self, order: &Order, record: &Record) -> Option<Rank> {
        if !self.query.matches(record) {
            return None;
        }
        match &self.text {
            Some(text) if *order == Order::Best => text.rank(record),
            Some(text) => text.rank(record).map(|_| rank(&self.query, order, record)),
            None => Some(rank(&self.query, order, record)),
        }
    }

    /// The words of a hit that were searched for, as the record spells them.
    pub fn matching_words(&self, record: &Record) -> BTreeSet<String> {
        let stemming = Stemming::of(record);
        let mut found = BTreeSet::new();
        for (field, values) in record.fields() {
            let is_wanted = |spelled: &&str| {
                words(&fold(spelled)).any(|word| {
                    self.query.asks_for(field, word)
                        || self.text.as_ref().is_some_and(|text| text.asks_for(word, stemming))
                })
            };
            let wanted = values.iter().flat_map(|value| words(value)).filter(is_wanted);
            found.extend(wanted.take(MAX_MATCHING_WORDS - found.len()).map(str::to_owned));
        }
        found
    }
}
