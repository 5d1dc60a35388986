//! Plain search in one segment: the documents that have a text's words, and their scores.

use std::sync::Arc;

use axep_core::query::Rank;
use axep_core::query::plain::{
    Closeness, Evidence, FieldGroup, Occurrences, PlainQuery, QueryWord, Statistics,
    WORST_SCORE_KEY,
};
use axep_core::tasks::lock;
use axep_proto::messages::Tallies;
use axep_proto::summary::terms::{END_OF_HEAD, PlainTerm};
use tantivy::postings::{Postings, TermInfo};
use tantivy::schema::IndexRecordOption::WithFreqs;
use tantivy::{DocId, DocSet};

use super::IndexError;
use super::docs::{Docs, Positions};
use super::ranking::Shortlist;
use super::select::Selector;
use super::spelling::NearTerms;
use super::tally::{count, tally};

/// A term is frequent if more than one document in so many has it.
const FREQUENT: usize = 32;
/// Hits that are at most one document in so many are scored at once.
const FEW: usize = 512;
/// Seeking one document costs about as much as reading this many postings.
const POSTINGS_PER_SEEK: usize = 8;

/// A term that counts as a typed word.
struct Variant {
    info: TermInfo,
    closeness: Closeness,
    group: FieldGroup,
}

/// A plain query with what all segments need of it.
pub struct Prepared<'a> {
    query: &'a PlainQuery,
    /// For each word in which typing errors are forgiven.
    typos: Vec<Option<NearTerms>>,
}

impl<'a> Prepared<'a> {
    pub fn new(query: &'a PlainQuery) -> Self {
        let near = |word: &QueryWord| {
            (word.weight > 0 && word.typos > 0).then(|| NearTerms::new(&word.text, word.typos))
        };
        Self { query, typos: query.words().iter().map(near).collect() }
    }
}

/// One word of a query in one segment.
struct Word<'a> {
    typed: &'a QueryWord,
    variants: Vec<Variant>,
    /// The documents that have any of them.
    docs: Docs,
}

/// A plain query with the terms that its words have in one segment.
pub struct PlainSelector<'a> {
    selector: &'a Selector<'a>,
    query: &'a PlainQuery,
    words: Vec<Word<'a>>,
    /// The hits that come first.
    exact: Docs,
}

impl<'a> PlainSelector<'a> {
    pub fn new(
        selector: &'a Selector<'a>,
        Prepared { query, typos }: &'a Prepared<'a>,
    ) -> Result<Self, IndexError> {
        let word = |(typed, typos): (&'a QueryWord, &Option<NearTerms>)| {
            let variants = variants(selector, typed, typos.as_ref())?;
            let docs = having(selector, variants.iter().map(|it| &it.info), &selector.every())?;
            Ok(Word { typed, variants, docs })
        };
        let words = query.words().iter().zip(typos).map(word).collect::<Result<_, IndexError>>()?;
        let exact = selector.query(query.exact(), None, &selector.every())?;
        Ok(Self { selector, query, words, exact })
    }

    fn union<'d>(&self, sets: impl IntoIterator<Item = &'d Docs>) -> Docs {
        let mut all = self.selector.builder();
        sets.into_iter().for_each(|docs| all.add_set(docs));
        all.finish()
    }

    /// The documents that are hits.
    pub fn hits(&self) -> Docs {
        self.union(self.words.iter().map(|word| &word.docs).chain([&self.exact]))
    }

    /// Adds the statistics of the documents that `reader` may see.
    pub fn add_statistics(&self, reader: &str, tallies: &mut Tallies) -> Result<(), IndexError> {
        let Self { selector, words, .. } = self;
        let width = Statistics::WORDS + words.len();
        for (position, word) in (Statistics::WORDS..).zip(words) {
            let docs = selector.visible(word.docs.clone(), reader)?;
            count(selector.segment, &docs, position, width, tallies);
        }
        let with_any = selector.visible(self.union(words.iter().map(|word| &word.docs)), reader)?;
        let lengths = selector.segment.lengths();
        let figures = |doc| {
            let own = lengths[doc as usize];
            let length = |group| own.of(group) as u64;
            [1, length(FieldGroup::Title), length(FieldGroup::Names), length(FieldGroup::Rest)]
        };
        let positions = Statistics::RECORDS..Statistics::WORDS;
        tally(selector.segment, &with_any, positions, width, figures, tallies);
        Ok(())
    }

    /// Passes the hits with their score keys to `shortlist`: first those with the rarest word, then those
    /// with the next, and so on. It stops when the words that are left cannot put a hit on the page.
    pub fn rank(&self, hits: &Docs, shortlist: &mut Shortlist<'_>) -> Result<(), IndexError> {
        let size = self.selector.segment.reader.max_doc();
        let mut words = Vec::from_iter(self.words.iter().filter(|word| !word.docs.is_empty()));
        words.sort_by_cached_key(|word| word.docs.len());
        let mut rest = hits.clone();
        for done in 0..words.len().max(1) {
            let left = &words[done..];
            // A record with the text as its title has every word, and so is in the first stage too.
            let best_key = self.query.scorer().best_key(left.iter().map(|word| word.typed));
            if rest.is_empty() || done > 0 && !shortlist.has_room_for(&Rank::best(best_key, 0)) {
                break;
            }
            let stage;
            [stage, rest] = if left.len() <= 1 || rest.len() <= size as usize / FEW {
                [rest, Docs::NONE]
            } else {
                rest.partition(&self.union([&left[0].docs, &self.exact]), size)
            };
            if !stage.is_empty() {
                let docs = Vec::from_iter(stage.iter());
                let keys = self.score_keys(&stage, &docs, left)?;
                let rank = |key, tie_break| Ok(Rank::best(key, tie_break));
                shortlist.add(self.selector, keys.into_iter().zip(docs), WORST_SCORE_KEY, rank)?;
            }
        }
        Ok(())
    }

    /// The score key of each of these hits, which `docs` lists and which have no other words than these.
    fn score_keys(
        &self,
        hits: &Docs,
        docs: &[DocId],
        words: &[&Word<'_>],
    ) -> Result<Vec<u64>, IndexError> {
        let Self { selector, query, .. } = self;
        let segment = selector.segment;
        let scorer = query.scorer();
        let evidence = self.evidence(hits, docs, words)?;

        let mut with_optional = selector.every();
        if !query.optional_words().is_empty() {
            let mut with_all = selector.builder();
            let complete =
                docs.iter().copied().zip(&evidence).filter(|(_, it)| scorer.has_all(**it));
            with_all.add_all(complete.map(|(doc, _)| doc));
            with_optional = with_all.finish();
        }
        for word in query.optional_words() {
            if with_optional.is_empty() {
                break;
            }
            let mut stream = segment.plain_starting_with(&format!("{word}{END_OF_HEAD}"))?;
            let terms = Vec::from_iter(std::iter::from_fn(|| Some(stream.next()?.1.clone())));
            with_optional = having(selector, &terms, &with_optional)?;
        }
        let title = segment.plain_terms.terms().get(PlainTerm::of_title(query.title()))?;
        let exact = self.union([&having(selector, &title, hits)?, &self.exact]);

        let lengths = segment.lengths();
        let key = |(&doc, own): (&DocId, Evidence)| {
            let has_optional = || with_optional.contains(doc);
            scorer.score_key(own, lengths[doc as usize], exact.contains(doc), has_optional)
        };
        Ok(docs.iter().zip(evidence).map(key).collect())
    }

    /// Reads the postings of one word after another.
    fn evidence(
        &self,
        hits: &Docs,
        docs: &[DocId],
        words: &[&Word<'_>],
    ) -> Result<Vec<Evidence>, IndexError> {
        let segment = self.selector.segment;
        let scorer = self.query.scorer();
        let lengths = segment.lengths();
        let positions = Positions::new(hits, segment.reader.max_doc());
        let mut evidence = vec![Evidence::default(); docs.len()];
        let mut occurrences = vec![Occurrences::default(); docs.len()];
        let mut touched = Vec::new();
        for word in words {
            for Variant { info, closeness, group } in &word.variants {
                self.selector.check_deadline()?;
                let mut count = |at: usize, times| {
                    let found = &mut occurrences[at];
                    if found.is_empty() {
                        touched.push(at as u32);
                    }
                    scorer.count(found, *closeness, *group, times, lengths[docs[at] as usize]);
                };
                if info.doc_freq as usize > docs.len() * POSTINGS_PER_SEEK {
                    let mut postings =
                        segment.plain_terms.read_postings_from_terminfo(info, WithFreqs)?;
                    for (at, &doc) in docs.iter().enumerate() {
                        if postings.doc() <= doc && postings.seek(doc) == doc {
                            count(at, postings.term_freq());
                        }
                    }
                    continue;
                }
                let mut blocks =
                    segment.plain_terms.read_block_postings_from_terminfo(info, WithFreqs)?;
                while !blocks.docs().is_empty() {
                    for (&doc, &times) in blocks.docs().iter().zip(blocks.freqs()) {
                        positions.of(doc).into_iter().for_each(|at| count(at, times));
                    }
                    blocks.advance();
                }
            }
            for at in touched.drain(..) {
                evidence[at as usize]
                    .add(word.typed, std::mem::take(&mut occurrences[at as usize]));
            }
        }
        Ok(evidence)
    }
}

/// The documents in `scope` that have any of these plain terms.
fn having<'t>(
    selector: &Selector<'_>,
    terms: impl IntoIterator<Item = &'t TermInfo>,
    scope: &Docs,
) -> Result<Docs, IndexError> {
    let segment = selector.segment;
    let mut found = selector.builder();
    let terms = Vec::from_iter(terms);
    if matches!(scope, Docs::Every(_)) {
        found.expect(terms.iter().map(|info| info.doc_freq as usize).sum());
    }
    for info in terms {
        let is_frequent = info.doc_freq as usize > segment.reader.max_doc() as usize / FREQUENT;
        if !is_frequent || !matches!(scope, Docs::Every(_)) {
            selector.collect_in(&segment.plain_terms, info, scope, &mut found)?;
            continue;
        }
        let key = info.postings_range.start;
        let cached = lock(&segment.frequent_terms).get(&key).cloned();
        let docs = if let Some(docs) = cached {
            docs
        } else {
            let mut docs = selector.builder();
            selector.collect_in(&segment.plain_terms, info, scope, &mut docs)?;
            let docs = Arc::new(docs.finish());
            lock(&segment.frequent_terms).insert(key, docs.clone());
            docs
        };
        found.add_set(&docs);
    }
    Ok(found.finish())
}

fn variants(
    selector: &Selector<'_>,
    word: &QueryWord,
    typos: Option<&NearTerms>,
) -> Result<Vec<Variant>, IndexError> {
    let segment = selector.segment;
    let mut variants = Vec::new();
    if word.weight == 0 {
        return Ok(variants);
    }
    let mut consider = |term: &[u8], info: &TermInfo| {
        if let Some(PlainTerm { word: found, group, stemming }) = PlainTerm::read(term)
            && let Some(closeness) = word.closeness(found, stemming)
        {
            variants.push(Variant { info: info.clone(), closeness, group });
        }
    };
    let roots = segment.stemmings.iter().filter_map(|stemming| word.root(*stemming));
    let start = match roots.chain(word.is_prefix.then_some(&*word.text)).min() {
        Some(root) => root.to_owned(),
        None => format!("{}{END_OF_HEAD}", word.text),
    };
    selector.check_deadline()?;
    let mut stream = segment.plain_starting_with(&start)?;
    while let Some((term, info)) = stream.next() {
        consider(term, info);
    }
    if let Some(typos) = typos {
        typos.for_each(selector, |term, info| {
            if !term.starts_with(start.as_bytes()) {
                consider(term, info);
            }
            Ok(())
        })?;
    }
    Ok(variants)
}
