//! Plain search in one segment: the documents that have a text's words, and their scores.

use axep_core::query::plain::{
    Closeness, Evidence, FieldGroup, Occurrences, PlainQuery, QueryWord, Scorer, Statistics,
};
use axep_proto::messages::Tallies;
use axep_proto::summary::terms::{END_OF_HEAD, PlainTerm};
use tantivy::postings::TermInfo;
use tantivy::schema::IndexRecordOption::WithFreqs;

use super::IndexError;
use super::docs::{Docs, Positions};
use super::select::Selector;
use super::spelling::NearTerms;
use super::tally::tally;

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

/// A plain query with the terms that its words have in one segment.
pub struct PlainSelector<'a> {
    selector: &'a Selector<'a>,
    query: &'a PlainQuery,
    /// For each word of the query.
    variants: Vec<Vec<Variant>>,
}

impl<'a> PlainSelector<'a> {
    pub fn new(
        selector: &'a Selector<'a>,
        Prepared { query, typos }: &'a Prepared<'a>,
    ) -> Result<Self, IndexError> {
        let words = query.words().iter().zip(typos);
        let variants = words.map(|(word, typos)| variants(selector, word, typos.as_ref()));
        Ok(Self { selector, query, variants: variants.collect::<Result<_, _>>()? })
    }

    fn having<'t>(
        &self,
        terms: impl IntoIterator<Item = &'t TermInfo>,
        scope: &Docs,
    ) -> Result<Docs, IndexError> {
        let mut found = self.selector.builder();
        for info in terms {
            self.selector.collect_in(
                &self.selector.segment.plain_terms,
                info,
                scope,
                &mut found,
            )?;
        }
        Ok(found.finish())
    }

    /// The documents in `scope` that are hits.
    pub fn hits(&self, scope: &Docs) -> Result<Docs, IndexError> {
        let mut found = self.selector.builder();
        found.add_set(&self.having(self.variants.iter().flatten().map(|it| &it.info), scope)?);
        found.add_set(&self.selector.query(self.query.exact(), None, scope)?);
        Ok(found.finish())
    }

    /// Adds the statistics of the documents that `reader` may see.
    pub fn add_statistics(&self, reader: &str, tallies: &mut Tallies) -> Result<(), IndexError> {
        let Self { selector, .. } = self;
        let width = Statistics::WORDS + self.variants.len();
        let mut with_any = selector.builder();
        for (position, variants) in (Statistics::WORDS..).zip(&self.variants) {
            let docs = self.having(variants.iter().map(|it| &it.info), &selector.every())?;
            let docs = selector.visible(docs, reader)?;
            tally(selector.segment, &docs, position..position + 1, width, |_| [1], tallies);
            with_any.add_set(&docs);
        }
        let lengths = selector.segment.lengths();
        let figures = |doc| {
            let [title, names, rest] =
                FieldGroup::ALL.map(|it| lengths[doc as usize].of(it) as u64);
            [1, title, names, rest]
        };
        let positions = Statistics::RECORDS..Statistics::WORDS;
        tally(selector.segment, &with_any.finish(), positions, width, figures, tallies);
        Ok(())
    }

    /// The score key of each hit, in the order of the documents.
    pub fn score_keys(&self, hits: &Docs) -> Result<Vec<u64>, IndexError> {
        let segment = self.selector.segment;
        let scorer = Scorer::new(self.query);
        let evidence = self.evidence(&scorer, hits)?;

        let mut with_all = self.selector.builder();
        let complete = hits.iter().zip(&evidence).filter(|(_, it)| scorer.has_all(**it));
        with_all.add_all(complete.map(|(doc, _)| doc));
        let mut with_optional = with_all.finish();
        for word in self.query.optional_words() {
            let mut stream = segment.plain_starting_with(&format!("{word}{END_OF_HEAD}"))?;
            let terms = Vec::from_iter(std::iter::from_fn(|| Some(stream.next()?.1.clone())));
            with_optional = self.having(&terms, &with_optional)?;
        }

        let title = segment.plain_terms.terms().get(PlainTerm::of_title(self.query.title()))?;
        let mut exact = self.selector.builder();
        exact.add_set(&self.having(&title, hits)?);
        exact.add_set(&self.selector.query(self.query.exact(), None, hits)?);
        let exact = exact.finish();
        let mut exact = exact.iter().peekable();

        let lengths = segment.lengths();
        let mut keys = Vec::with_capacity(evidence.len());
        hits.iter().for_each(|doc| {
            let is_exact = exact.next_if_eq(&doc).is_some();
            let has_optional = || with_optional.contains(doc);
            keys.push(scorer.score_key(
                evidence[keys.len()],
                lengths[doc as usize],
                is_exact,
                has_optional,
            ));
        });
        Ok(keys)
    }

    /// Reads the postings of one word after another.
    fn evidence(&self, scorer: &Scorer, hits: &Docs) -> Result<Vec<Evidence>, IndexError> {
        let segment = self.selector.segment;
        let lengths = segment.lengths();
        let positions = Positions::new(hits, segment.reader.max_doc());
        let mut evidence = vec![Evidence::default(); hits.len()];
        let mut occurrences = vec![Occurrences::default(); hits.len()];
        let mut touched = Vec::new();
        for (word, variants) in self.query.words().iter().zip(&self.variants) {
            for Variant { info, closeness, group } in variants {
                self.selector.check_deadline()?;
                let mut blocks =
                    segment.plain_terms.read_block_postings_from_terminfo(info, WithFreqs)?;
                while !blocks.docs().is_empty() {
                    for (&doc, &times) in blocks.docs().iter().zip(blocks.freqs()) {
                        let Some(at) = positions.of(doc) else { continue };
                        let found = &mut occurrences[at];
                        if found.is_empty() {
                            touched.push(at as u32);
                        }
                        scorer.count(found, *closeness, *group, times, lengths[doc as usize]);
                    }
                    blocks.advance();
                }
            }
            for at in touched.drain(..) {
                evidence[at as usize].add(word, std::mem::take(&mut occurrences[at as usize]));
            }
        }
        Ok(evidence)
    }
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
