//! The rounds before and after a plain search: tuning its words, and suggesting a spelling.

use std::collections::HashMap;

use axep_core::query::plain::{PlainQuery, Statistics, Tuner, can_be_misspelt, is_stop_word};
use axep_core::query::{Query, Selection, respell};
use axep_proto::messages::{Coverage, MAX_SPELLED_WORDS, SearchTask};

use super::plan::Plan;
use super::service::SearchService;
use super::sources::SourcePage;
use super::types::{Search, Source};
use crate::error::Error;
use crate::overlay::{PageRequest, SearchPage, VerifiedHit};

/// The hits of a plain text on hubs that know only structured queries, which are ranked here.
#[derive(Default)]
pub struct ExactWordHits(Vec<VerifiedHit>);

impl ExactWordHits {
    /// Those that belong on a page or after it.
    pub fn page(&self, PageRequest { selection, order, after, .. }: &PageRequest) -> SourcePage {
        let ranked = self.0.iter().filter_map(|hit| {
            Some(VerifiedHit { rank: selection.rank(order, &hit.signed.record)?, ..hit.clone() })
        });
        let hits = ranked.filter(|hit| Some(&hit.rank) > after.as_ref()).collect();
        SourcePage::new(Source::Network, SearchPage { hits, ..SearchPage::default() })
    }
}

impl SearchService {
    /// Asks the network for the records with all of a text's words, exactly as they are typed.
    pub(super) async fn exact_word_hits(
        &self,
        page: &PageRequest,
        text: &PlainQuery,
        coverage: &mut Coverage,
    ) -> Result<ExactWordHits, Error> {
        let query = text.to_structured().and(page.selection.query.clone());
        let request = PageRequest::new(query, Search::MAX_LIMIT, page.timeout);
        let answer =
            self.overlay.search(PageRequest { order: page.order.clone(), ..request }).await?;
        coverage.merge(answer.coverage);
        Ok(ExactWordHits(answer.hits))
    }

    /// Tunes the plan's text by the statistics of its sources. If there are outdated hubs, it returns their
    /// hits, which it has needed.
    pub(super) async fn tune(
        &self,
        plan: &mut Plan,
        coverage: &mut Coverage,
    ) -> Result<Option<ExactWordHits>, Error> {
        let untuned = plan.page.selection.text.clone().filter(|_| plan.needs_tuning);
        let Some(mut tuner) = untuned.map(Tuner::new) else { return Ok(None) };
        let mut exact = None;
        while let Some(text) = tuner.poll() {
            let selection = Selection { query: Query::All, text: Some(text.clone()) };
            let request = PageRequest::new(selection, 1, plan.page.timeout);
            let request = PageRequest { task: SearchTask::Statistics, ..request };
            let mut sums = Statistics::default();
            for SourcePage { answer, .. } in self.ask_all(&plan.sources, &request).await? {
                sums.add(&answer.figures);
                coverage.merge(answer.coverage);
            }
            if exact.is_none() && !coverage.outdated.is_empty() {
                exact = Some(self.exact_word_hits(&plan.page, &text, coverage).await?);
            }
            let records = exact.iter().flat_map(|hits| &hits.0).map(|hit| &hit.signed.record);
            sums.add(&text.statistics(records).0);
            tuner.handle_statistics(&sums);
        }
        plan.page.selection.text = Some(tuner.finish());
        plan.needs_tuning = false;
        Ok(exact)
    }

    /// The plan's text, or else its query, in a spelling that has a hit.
    pub(super) async fn suggestion(&self, mut plan: Plan) -> Result<Option<String>, Error> {
        let Selection { query, text } = plan.page.selection.clone();
        let mut words: Vec<_> = match &text {
            Some(text) => text.words().iter().map(|word| word.text.clone()).collect(),
            None => query.spelled_words().into_iter().collect(),
        };
        words.retain(|word| can_be_misspelt(word) && !is_stop_word(word));
        words.truncate(MAX_SPELLED_WORDS);
        if words.is_empty() {
            return Ok(None);
        }
        let request = PageRequest::new(Query::All, 1, plan.page.timeout);
        let request = PageRequest { task: SearchTask::Spellings(words.clone()), ..request };
        let pages = self.ask_all(&plan.sources, &request).await?;
        let best = |at: usize| {
            let all = pages.iter().filter_map(|page| page.answer.spellings.get(at)?.as_ref());
            all.min().filter(|best| best.typos > 0 && can_be_misspelt(&best.word))
        };
        let corrections: HashMap<_, _> =
            (0..words.len()).filter_map(|at| Some((&*words[at], &best(at)?.word))).collect();
        if corrections.is_empty() {
            return Ok(None);
        }
        let correct = |word: &str| corrections.get(word).map(|it| it.to_string());
        let (suggestion, selection) = match text {
            Some(text) => {
                let text = respell(text.text(), &correct);
                (text.clone(), Selection { query, text: Some(PlainQuery::new(&text)) })
            }
            None => {
                let query = query.respelled(&correct);
                (query.to_string(), query.into())
            }
        };
        plan.page = PageRequest::new(selection, 1, plan.page.timeout);
        plan.needs_tuning = true;
        Ok((!self.find_hits(&mut plan).await?.records.is_empty()).then_some(suggestion))
    }
}
