//! Puts one request to one source, which is the network or a collection of this node.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use axep_core::object::{Metadata, SealedRecord, SignedRecord};
use axep_core::query::plain::Statistics;
use axep_core::query::{Query, Rank};
use axep_proto::holding::publisher_id;
use axep_proto::messages::{MAX_DEADLINE, SearchTask};
use axep_store::StoreError;

use super::service::SearchService;
use super::types::Source;
use crate::error::Error;
use crate::overlay::{PageRequest, SearchPage, VerifiedHit};

/// The answer of one source.
pub struct SourcePage {
    pub source: Source,
    pub answer: SearchPage,
    /// The library's own metadata for its hits.
    pub mapped: HashMap<Rank, Metadata>,
}

impl SourcePage {
    pub fn new(source: Source, answer: SearchPage) -> Self {
        Self { source, answer, mapped: HashMap::new() }
    }
}

impl SearchService {
    pub(super) async fn ask_all(
        &self,
        sources: &BTreeSet<Source>,
        request: &PageRequest,
    ) -> Result<Vec<SourcePage>, Error> {
        let mut pages = Vec::new();
        for source in sources {
            pages.push(self.ask(*source, request.clone()).await?);
        }
        Ok(pages)
    }

    async fn ask(&self, source: Source, request: PageRequest) -> Result<SourcePage, Error> {
        let index = match source {
            Source::Network => {
                return Ok(SourcePage::new(source, self.overlay.search(request).await?));
            }
            Source::Published => &self.indexes.published,
            Source::Inbox => &self.indexes.inbox,
            Source::Library => &self.indexes.library,
        };
        let PageRequest { mut selection, task, order, after, limit, .. } = request;
        let on_hub =
            if source == Source::Published { self.overlay.refresh_index().await } else { None };
        // On a hub, the published collection holds its leaves' records too.
        let only_of = on_hub.is_some().then(|| publisher_id(&self.member));
        match on_hub {
            Some(refreshed) => {
                refreshed?;
                selection.query = selection.query.and(Query::equals("member", &self.member));
            }
            None => drop(index.catch_up(false).await?),
        }
        let reader = &self.member;
        let deadline = Instant::now() + MAX_DEADLINE;
        let mut page = SourcePage::new(source, SearchPage::default());
        let answer = &mut page.answer;
        let tallies = match (task, selection.text.clone()) {
            (SearchTask::Statistics, Some(text)) => {
                index.statistics(reader, text, deadline).await?
            }
            (SearchTask::Spellings(words), _) => {
                answer.spellings = index.spellings(reader, words, deadline).await?;
                return Ok(page);
            }
            (task, _) => {
                if let SearchTask::CountedHits(facets) = task
                    && !facets.fields.is_empty()
                {
                    answer.facets =
                        index.facets(reader, selection.clone(), facets, deadline).await?;
                }
                let found = index.search(reader, selection, order, after, limit, deadline).await?;
                answer.hits = found.hits.into_iter().map(own_hit).collect::<Result<_, _>>()?;
                answer.next = found.next;
                answer.fields = Some(index.field_names().await?);
                page.mapped = found.mapped;
                found.totals
            }
        };
        let mut sums = Statistics(vec![0]);
        let counted =
            tallies.iter().filter(|(publisher, _)| only_of.is_none_or(|it| it == **publisher));
        counted.for_each(|(_, figures)| sums.add(figures));
        page.answer.figures = sums.0;
        Ok(page)
    }
}

/// A hit from this node's own database, whose signature was checked when it was stored.
fn own_hit((rank, sealed): (Rank, SealedRecord)) -> Result<VerifiedHit, StoreError> {
    let record = sealed.decode_unverified().map_err(StoreError::damaged)?;
    let signed = SignedRecord { record, sealed };
    Ok(VerifiedHit { signed, rank, seeds: BTreeSet::new(), hubs: BTreeSet::new() })
}
