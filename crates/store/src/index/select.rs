//! Finds the documents of one segment that match a query.
//!
//! Each step gets a scope, which is the set of remaining candidates, and returns those that match.
//! So after a rare word, the other conditions of an AND look at only a few documents.

use std::time::Instant;

use axep_core::query::codes::CodeCheck;
use axep_core::query::{Check, FieldCheck, Query, ScalarRange};
use axep_proto::summary::terms::{
    AXOID_TERM_BYTES, GRAM_CHARS, TermClass, always_has_grams, is_generated_field, pieces,
    sortable_text,
};
use tantivy::postings::{Postings, TermInfo};
use tantivy::schema::IndexRecordOption::{Basic, WithFreqsAndPositions};
use tantivy::{DocId, DocSet, InvertedIndexReader, TERMINATED};

use super::IndexError;
use super::docs::{Docs, DocsBuilder};
use super::segment::Segment;

/// The positions that are compared between two deadline checks. They take some tens of
/// microseconds.
const POSITIONS_PER_CHECK: usize = 4096;

type Matches = Result<Docs, IndexError>;

/// Evaluates queries on one segment, until a deadline.
pub struct Selector<'a> {
    pub segment: &'a Segment,
    deadline: Instant,
}

/// Terms that must occur at these offsets from the first.
struct Phrase {
    terms: Vec<(u32, String)>,
    /// Whether the last term is a prefix.
    is_prefix: bool,
}

impl Phrase {
    fn of<'a>(head: &str, texts: impl IntoIterator<Item = &'a String>, is_prefix: bool) -> Self {
        let mut terms = Vec::new();
        for text in texts {
            pieces(text, |piece| terms.push((terms.len() as u32, [head, piece].concat())));
        }
        Self { terms, is_prefix }
    }

    /// The phrase for a substring. Adjacent n-grams, and one more for the remainder, cover every
    /// character.
    fn of_grams(head: &str, text: &str) -> Self {
        let chars: Vec<char> = text.chars().collect();
        let last = chars.len().saturating_sub(GRAM_CHARS);
        let gram = |at: usize| head.chars().chain(chars[at..].iter().take(GRAM_CHARS).copied());
        let starts = (0..last).step_by(GRAM_CHARS).chain([last]);
        let terms = starts.map(|at| (at as u32, gram(at).collect())).collect();
        Self { terms, is_prefix: chars.len() < GRAM_CHARS }
    }
}

impl<'a> Selector<'a> {
    pub fn new(segment: &'a Segment, deadline: Instant) -> Self {
        Self { segment, deadline }
    }

    pub fn check_deadline(&self) -> Result<(), IndexError> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(IndexError::Deadline) }
    }

    pub fn every(&self) -> Docs {
        Docs::Every(self.segment.reader.max_doc())
    }

    /// The documents among `docs` that have not been removed, and that `reader` may see.
    pub fn visible(&self, docs: Docs, reader: &str) -> Matches {
        let docs = match self.segment.reader.alive_bitset() {
            Some(alive) => self.filter(&docs, |doc| alive.is_alive(doc)),
            None => docs,
        };
        let restricted = self.having(&TermClass::Reader.head("", None), &docs)?;
        if restricted.is_empty() {
            return Ok(docs);
        }
        let named = match reader {
            "" => Docs::NONE,
            name => self.having(&TermClass::Reader.head(name, None), &restricted)?,
        };
        Ok(self.filter(&docs, |doc| !restricted.contains(doc) || named.contains(doc)))
    }

    /// The documents in `scope` that match. `grant` is the index of the grant that an enclosing
    /// `grant(…)` is testing.
    pub fn query(&self, query: &Query, grant: Option<usize>, scope: &Docs) -> Matches {
        self.check_deadline()?;
        if scope.is_empty() {
            return Ok(Docs::NONE);
        }
        match query {
            Query::All => Ok(scope.clone()),
            Query::Condition(test) => {
                self.union(test.checks(), |one| self.target(one, grant, scope))
            }
            Query::Or(parts) => self.union(parts, |part| self.query(part, grant, scope)),
            Query::And(parts) => {
                let mut parts: Vec<_> = parts.iter().collect();
                parts.sort_by_cached_key(|part| estimated_cost(part));
                parts
                    .into_iter()
                    .try_fold(scope.clone(), |left, part| self.query(part, grant, &left))
            }
            Query::Not(inner) => {
                let unwanted = self.query(inner, grant, scope)?;
                Ok(self.filter(scope, |doc| !unwanted.contains(doc)))
            }
            Query::Grant(inner) => {
                self.any_grant(scope, |number, scope| self.query(inner, Some(number), scope))
            }
        }
    }

    pub fn target(&self, target: &FieldCheck, grant: Option<usize>, scope: &Docs) -> Matches {
        let FieldCheck { field, in_grant, check } = target;
        if *in_grant && grant.is_none() {
            return self.any_grant(scope, |number, scope| self.target(target, Some(number), scope));
        }
        let head = |class: TermClass| class.head(field, grant);
        let phrase = match check {
            Check::Exists => return self.having(&head(TermClass::Present), scope),
            Check::Within(_, span) => return self.within(field, grant, span, scope),
            Check::Code(check) => return self.codes(&head(TermClass::Code), check, scope),
            _ if field == "axoid" => return self.axoids(&head(TermClass::Value), check, scope),
            Check::Words { .. } if is_generated_field(field) => {
                return self.scan(&head(TermClass::Value), |value| check.accepts(value), scope);
            }
            Check::Words { words, prefix } => Phrase::of(&head(TermClass::Word), words, *prefix),
            Check::Contains(text) if !always_has_grams(field) => {
                let mut found = self.builder();
                found.add_all(
                    self.phrase(&Phrase::of_grams(&head(TermClass::Gram), text), scope)?.iter(),
                );
                self.collect_containing(&head(TermClass::Value), text, scope, &mut found)?;
                return Ok(found.finish());
            }
            Check::Contains(text) => Phrase::of_grams(&head(TermClass::Gram), text),
            Check::Equals(text) => Phrase::of(&head(TermClass::Value), [text], false),
            Check::StartsWith(text) => Phrase::of(&head(TermClass::Value), [text], true),
        };
        self.phrase(&phrase, scope)
    }

    fn any_grant(&self, scope: &Docs, passing: impl Fn(usize, &Docs) -> Matches) -> Matches {
        let mut found = self.builder();
        for number in 0.. {
            let with_grant = self.having(&TermClass::Present.head("", Some(number)), scope)?;
            if with_grant.is_empty() {
                break;
            }
            found.add_all(passing(number, &with_grant)?.iter());
        }
        Ok(found.finish())
    }

    fn within(
        &self,
        field: &str,
        grant: Option<usize>,
        span: &ScalarRange,
        scope: &Docs,
    ) -> Matches {
        if let ("date", Some(range), Docs::Few(_) | Docs::Many(_)) = (field, &span.dates, scope) {
            let dates = &self.segment.dates;
            return Ok(
                self.filter(scope, |doc| dates.values_for_doc(doc).any(|at| range.contains(&at)))
            );
        }
        let mut found = self.builder();
        for (class, range) in [
            (TermClass::Number, &span.numbers),
            (TermClass::Date, &span.dates),
            (TermClass::Duration, &span.durations),
        ] {
            let Some(range) = range else { continue };
            let term = |value: &u64| class.head(field, grant) + &sortable_text(*value);
            let first = term(range.start());
            let last = term(range.end());
            let mut stream = self.segment.between(first.as_bytes(), last.as_bytes())?;
            while let Some((_, info)) = stream.next() {
                self.collect(info, scope, &mut found)?;
            }
        }
        Ok(found.finish())
    }

    fn codes(&self, head: &str, check: &CodeCheck, scope: &Docs) -> Matches {
        if let CodeCheck::HasAll(codes) = check {
            let having = |left, code: &String| self.having(&[head, code].concat(), &left);
            return codes.iter().try_fold(scope.clone(), having);
        }
        // A grant has one code, and few are distinct.
        self.scan(head, |code| check.accepts(&[code]), scope)
    }

    /// Matches AXOIDs. A term holds only a prefix, so each candidate is completed from the UUID
    /// columns and passed to the reference matcher.
    fn axoids(&self, head: &str, check: &Check, scope: &Docs) -> Matches {
        const DIGITS_IN_TERM: usize = 8;
        let start = match check {
            Check::Equals(text) | Check::StartsWith(text) => {
                &text[..text.floor_char_boundary(AXOID_TERM_BYTES)]
            }
            _ => "",
        };
        let mut found = self.builder();
        let mut stream = self.segment.starting_with(&[head, start].concat())?;
        while let Some((term, info)) = stream.next() {
            let start = String::from_utf8_lossy(&term[head.len()..]);
            found.add_all(self.narrow(info, scope)?.iter().filter(|&doc| {
                let uuid = self.segment.uuid(doc).to_string();
                check.accepts(&[&start, &uuid[DIGITS_IN_TERM..]].concat())
            }));
        }
        Ok(found.finish())
    }

    /// Collects the documents with a single-term value that contains `needle`.
    fn collect_containing(
        &self,
        head: &str,
        needle: &str,
        scope: &Docs,
        found: &mut DocsBuilder,
    ) -> Result<(), IndexError> {
        self.check_deadline()?;
        for value in self.segment.lexicon(head)?.containing(needle) {
            if let Some(info) = self.segment.terms.terms().get([head, value].concat())? {
                self.collect(&info, scope, found)?;
            }
        }
        Ok(())
    }

    /// Passes the text of each term with this head to the reference matcher.
    fn scan(&self, head: &str, accepts: impl Fn(&str) -> bool, scope: &Docs) -> Matches {
        let mut found = self.builder();
        let mut stream = self.segment.starting_with(head)?;
        while let Some((term, info)) = stream.next() {
            self.check_deadline()?;
            if accepts(&String::from_utf8_lossy(&term[head.len()..])) {
                self.collect(info, scope, &mut found)?;
            }
        }
        Ok(found.finish())
    }

    fn phrase(&self, phrase: &Phrase, scope: &Docs) -> Matches {
        let (whole, prefix) =
            phrase.terms.split_at(phrase.terms.len() - usize::from(phrase.is_prefix));
        let mut terms = Vec::with_capacity(phrase.terms.len());
        for (offset, term) in whole {
            match self.segment.terms.terms().get(term)? {
                Some(info) => terms.push((*offset, info)),
                None => return Ok(Docs::NONE),
            }
        }
        terms.sort_by_key(|(_, info)| info.doc_freq);
        let mut candidates = scope.clone();
        for (_, info) in &terms {
            candidates = self.narrow(info, &candidates)?;
            if candidates.is_empty() {
                return Ok(Docs::NONE);
            }
        }
        let mut found = self.builder();
        match prefix {
            [] if terms.len() == 1 => return Ok(candidates),
            [] => self.collect_phrase(&terms, &candidates, &mut found)?,
            [(offset, start), ..] => {
                let mut endings = self.segment.starting_with(start)?;
                while let Some((_, info)) = endings.next() {
                    if whole.is_empty() {
                        self.collect(info, scope, &mut found)?;
                        continue;
                    }
                    terms.push((*offset, info.clone()));
                    self.collect_phrase(&terms, &self.narrow(info, &candidates)?, &mut found)?;
                    terms.pop();
                }
            }
        }
        Ok(found.finish())
    }

    /// Collects the candidates that have the terms at the right offsets. Every candidate is known
    /// to have all the terms.
    fn collect_phrase(
        &self,
        terms: &[(u32, TermInfo)],
        candidates: &Docs,
        found: &mut DocsBuilder,
    ) -> Result<(), IndexError> {
        if candidates.is_empty() {
            return Ok(());
        }
        let length = terms.iter().map(|(offset, _)| *offset).max().unwrap_or(0);
        let mut cursors = Vec::with_capacity(terms.len());
        for (offset, info) in terms {
            let postings =
                self.segment.terms.read_postings_from_terminfo(info, WithFreqsAndPositions)?;
            cursors.push((length - offset, postings));
        }
        let mut ends = Vec::new();
        let mut positions = Vec::new();
        let mut work = 0;
        for doc in candidates.iter() {
            ends.clear();
            // Each term's positions are shifted to where the phrase would end.
            let in_a_row = cursors.iter_mut().all(|(shift, postings)| {
                postings.seek(doc);
                postings.positions_with_offset(*shift, &mut positions);
                work += positions.len();
                if ends.is_empty() {
                    std::mem::swap(&mut ends, &mut positions);
                } else {
                    ends.retain(|end| positions.binary_search(end).is_ok());
                }
                !ends.is_empty()
            });
            if in_a_row {
                found.add(doc);
            }
            if work > POSITIONS_PER_CHECK {
                work = 0;
                self.check_deadline()?;
            }
        }
        Ok(())
    }

    pub fn having(&self, term: &str, scope: &Docs) -> Matches {
        let info = self.segment.terms.terms().get(term)?;
        info.map_or(Ok(Docs::NONE), |info| self.narrow(&info, scope))
    }

    fn narrow(&self, info: &TermInfo, scope: &Docs) -> Matches {
        let mut found = self.builder();
        self.collect(info, scope, &mut found)?;
        Ok(found.finish())
    }

    /// Collects the documents in `scope` that have a term.
    pub fn collect(
        &self,
        info: &TermInfo,
        scope: &Docs,
        found: &mut DocsBuilder,
    ) -> Result<(), IndexError> {
        self.collect_in(&self.segment.terms, info, scope, found)
    }

    /// The same for a term of either dictionary.
    pub fn collect_in(
        &self,
        terms: &InvertedIndexReader,
        info: &TermInfo,
        scope: &Docs,
        found: &mut DocsBuilder,
    ) -> Result<(), IndexError> {
        self.check_deadline()?;
        let Docs::Few(wanted) = scope else {
            let mut blocks = terms.read_block_postings_from_terminfo(info, Basic)?;
            while !blocks.docs().is_empty() {
                match scope {
                    Docs::Every(_) => found.add_block(blocks.docs()),
                    _ => found
                        .add_all(blocks.docs().iter().copied().filter(|&doc| scope.contains(doc))),
                }
                blocks.advance();
            }
            return Ok(());
        };
        let mut postings = terms.read_postings_from_terminfo(info, Basic)?;
        let mut wanted = wanted.as_slice();
        while let [doc, later @ ..] = wanted {
            let next = if postings.doc() < *doc { postings.seek(*doc) } else { postings.doc() };
            if next == *doc {
                found.add(next);
            }
            wanted = match later.first() {
                _ if next == TERMINATED => &[],
                Some(&following) if following < next => {
                    &later[later.partition_point(|&doc| doc < next)..]
                }
                _ => later,
            };
        }
        Ok(())
    }

    fn union<T>(&self, parts: &[T], passing: impl Fn(&T) -> Matches) -> Matches {
        if let [only] = parts {
            return passing(only);
        }
        let mut found = self.builder();
        for part in parts {
            found.add_set(&passing(part)?);
        }
        Ok(found.finish())
    }

    pub fn filter(&self, docs: &Docs, keep: impl Fn(DocId) -> bool) -> Docs {
        let mut kept = self.builder();
        kept.add_all(docs.iter().filter(|&doc| keep(doc)));
        kept.finish()
    }

    pub fn builder(&self) -> DocsBuilder {
        DocsBuilder::new(self.segment.reader.max_doc())
    }
}

/// Estimates how much of an index a query reads and keeps. An AND starts with its cheapest part.
fn estimated_cost(query: &Query) -> u8 {
    match query {
        Query::Condition(test) => match test.checks().first().map(|target| &target.check) {
            Some(Check::Equals(_) | Check::Words { prefix: false, .. }) => 0,
            Some(Check::StartsWith(_) | Check::Words { .. }) => 1,
            Some(Check::Contains(_)) => 2,
            _ => 3,
        },
        Query::And(parts) => parts.iter().map(estimated_cost).min().unwrap_or(0),
        Query::Or(parts) => parts.iter().map(estimated_cost).max().unwrap_or(0),
        Query::Grant(_) => 4,
        Query::Not(_) | Query::All => 5,
    }
}
