//! What a summary must hold if its hub has a hit for a query.

use std::sync::Arc;

use axep_core::query::codes::CodeCheck;
use axep_core::query::plain::PlainQuery;
use axep_core::query::{Check, FieldCheck, LegacyQuery, Query, ScalarRange, Selection, words};

use super::keys::{FieldKeys, YEAR_BUCKETS, reader_key, revision_keys, year};
use super::plain_keys;
use super::terms::first_piece;

/// The most keys for one range of dates. Each adds its own chance of a false positive.
const MAX_BUCKET_KEYS: i32 = 12;

/// A query reduced to keys. It is computed once and then tested against any number of summaries.
#[derive(Clone, Debug)]
pub struct Probe(Arc<KeyCondition>);

#[derive(Debug)]
enum KeyCondition {
    Key(u64),
    All(Vec<KeyCondition>),
    Any(Vec<KeyCondition>),
    /// The first for a summary of this release, and the second for one of release 1c93347.
    ByRelease(Box<[KeyCondition; 2]>),
}

impl Probe {
    /// Passes every summary of unrestricted records among which `query` has a hit.
    pub fn of(query: &Query) -> Self {
        Self(Arc::new(KeyCondition::of_any_release(query)))
    }

    /// Passes every summary of records among which `query` has a hit that `reader` may see.
    pub fn for_reader(query: &Query, reader: &str) -> Self {
        Self::or_restricted(KeyCondition::of_any_release(query), reader)
    }

    /// The same for a search that may have a plain text. No hub of release 1c93347 can answer that.
    pub fn for_selection(Selection { query, text }: &Selection, reader: &str) -> Self {
        let Some(text) = text else { return Self::for_reader(query, reader) };
        let both = KeyCondition::All(vec![KeyCondition::of_text(text), KeyCondition::of(query)]);
        Self::or_restricted(both.if_current(), reader)
    }

    /// Passes every summary of records with a word that is at most one typing error from one of `words`.
    pub fn for_spellings(words: &[String], reader: &str) -> Self {
        let keys = words.iter().flat_map(|word| plain_keys::near(word)).map(KeyCondition::Key);
        Self::or_restricted(KeyCondition::Any(keys.collect()).if_current(), reader)
    }

    /// Passes every summary of this release.
    pub fn is_current() -> Self {
        Self(Arc::new(KeyCondition::ALWAYS.if_current()))
    }

    fn or_restricted(condition: KeyCondition, reader: &str) -> Self {
        Self(Arc::new(KeyCondition::Any(vec![condition, KeyCondition::Key(reader_key(reader))])))
    }

    /// Passes every summary into which `key` was inserted.
    pub fn key(key: u64) -> Self {
        Self(Arc::new(KeyCondition::Key(key)))
    }

    pub(super) fn passes(&self, has: &impl Fn(u64) -> bool) -> bool {
        self.0.is_met(has)
    }
}

impl KeyCondition {
    const ALWAYS: Self = Self::All(Vec::new());

    fn is_met(&self, has: &impl Fn(u64) -> bool) -> bool {
        match self {
            Self::Key(key) => has(*key),
            Self::All(conditions) => conditions.iter().all(|condition| condition.is_met(has)),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.is_met(has)),
            Self::ByRelease(both) => {
                both[usize::from(!revision_keys().iter().all(|key| has(*key)))].is_met(has)
            }
        }
    }

    fn if_current(self) -> Self {
        Self::ByRelease(Box::new([self, Self::Any(Vec::new())]))
    }

    fn of_any_release(query: &Query) -> Self {
        Self::ByRelease(Box::new([Self::of(query), Self::of(LegacyQuery::of(query).tree())]))
    }

    fn of_text(text: &PlainQuery) -> Self {
        let words = text.words().iter().filter(|word| word.weight > 0).map(|word| {
            let all = |keys: Vec<u64>| Self::All(keys.into_iter().map(Self::Key).collect());
            let any = |sets: Vec<_>| Self::Any(sets.into_iter().map(all).collect());
            plain_keys::of_query_word(word).map_or(Self::ALWAYS, any)
        });
        Self::Any(words.chain([Self::of(text.exact())]).collect())
    }

    fn of(query: &Query) -> Self {
        match query {
            // A filter cannot tell that some record lacks a thing.
            Query::All | Query::Not(_) => Self::ALWAYS,
            Query::Condition(test) => {
                Self::Any(test.checks().iter().map(Self::of_target).collect())
            }
            Query::And(parts) => Self::All(parts.iter().map(Self::of).collect()),
            Query::Or(parts) => Self::Any(parts.iter().map(Self::of).collect()),
            Query::Grant(inner) => {
                let some_grant = FieldKeys { field: "", in_grant: true }.present();
                Self::All(vec![Self::Key(some_grant), Self::of(inner)])
            }
        }
    }

    fn of_target(target: &FieldCheck) -> Self {
        let keys = FieldKeys { field: &target.field, in_grant: target.in_grant };
        let word = |word: &str| keys.word(&first_piece(word));
        // The words at the open ends of a text may be parts of longer ones.
        let inner_words = |text, skip: usize| {
            let mut inner: Vec<_> = words(text).skip(skip).map(word).collect();
            inner.pop();
            inner
        };
        let needed = match &target.check {
            Check::Exists => Vec::new(),
            // A grant has its codes also without the field.
            Check::Code(_) if target.in_grant => {
                return Self::Key(FieldKeys { field: "", in_grant: true }.present());
            }
            Check::Code(CodeCheck::HasAll(codes)) => codes.iter().map(|it| keys.code(it)).collect(),
            Check::Code(_) => Vec::new(),
            Check::Within(_, span) => {
                return Self::All(vec![Self::Key(keys.present()), Self::of_span(keys, span)]);
            }
            Check::Equals(text) => vec![keys.value(&first_piece(text)), keys.value_prefix(text)],
            Check::StartsWith(text) => {
                [vec![keys.value_prefix(text)], inner_words(text, 0)].concat()
            }
            Check::Contains(text) => inner_words(text, 1),
            Check::Words { words, prefix } => {
                let whole = &words[..words.len() - usize::from(*prefix)];
                let starts = words.iter().map(|text| keys.word_prefix(text));
                whole.iter().map(|text| word(text)).chain(starts).collect()
            }
        };
        Self::All(needed.into_iter().flatten().chain([keys.present()]).map(Self::Key).collect())
    }

    fn of_span(keys: FieldKeys<'_>, span: &ScalarRange) -> Self {
        let Some(dates) = &span.dates else { return Self::ALWAYS };
        let first = year(*dates.start());
        let last = year(*dates.end());
        let [fine @ .., coarsest] = YEAR_BUCKETS;
        let fits = |years: &i32| last / years - first / years < MAX_BUCKET_KEYS;
        let years = fine.into_iter().find(fits).unwrap_or(coarsest);
        let buckets = (first / years..=last / years)
            .map(|year_bucket| keys.year_bucket(years, year_bucket * years).map(Self::Key));
        buckets.collect::<Option<_>>().map_or(Self::ALWAYS, Self::Any)
    }
}
