//! Merges the search results of many hubs into one page, in memory that does not grow with their
//! number.

use std::collections::{BTreeMap, BTreeSet};

use axep_core::object::{Bundle, SealedRecord};
use axep_core::query::Rank;

use crate::Name;
use crate::holding::Holding;
use crate::messages::{Coverage, HitInfo, PAGE_BYTES, SearchResponse};

/// How many different records are kept for one rank. Hubs may be at different versions of an
/// object, and only the requester checks signatures, so the first to arrive must not exclude the
/// rest.
const MAX_VARIANTS: usize = 4;

/// The most seeds, and the most hubs, that are named for one hit.
pub const MAX_NAMES_PER_HIT: usize = 16;

/// The best hits so far.
pub struct SearchMerge {
    limit: usize,
    hits: BTreeMap<Rank, Vec<(HitInfo, SealedRecord)>>,
    bytes: usize,
    /// Beyond this rank some hub has hits that are not here.
    cutoff: Option<Rank>,
    /// The hubs whose later state of a log made other hubs' hits be left out.
    relied_on: BTreeSet<String>,
}

impl SearchMerge {
    /// Starts a page of at most `limit` hits.
    pub fn new(limit: usize) -> Self {
        Self { limit, hits: BTreeMap::new(), bytes: 0, cutoff: None, relied_on: BTreeSet::new() }
    }

    /// Adds a hub's page. Hits from a log are left out if `superseding` names a hub with a later
    /// state of it.
    pub fn add(
        &mut self,
        hub: &str,
        page: SearchResponse,
        mut superseding: impl FnMut(u64, Holding) -> Option<Name>,
    ) {
        self.cutoff = [self.cutoff.take(), page.next].into_iter().flatten().min();
        for (mut info, sealed) in page.hits.0 {
            let later = info.holding.take().and_then(|(log, held)| superseding(log, held));
            // A hub that has restarted from an older state answers before its summary says so.
            if let Some(later) = later.filter(|later| **later != *hub) {
                self.relied_on.insert(later.to_string());
                continue;
            }
            let seeds = std::mem::take(&mut info.seeds);
            let retractions = info.retractions;
            info.hubs.clear();
            let variants = self.hits.entry(info.rank.clone()).or_default();
            let at =
                variants.iter().position(|(_, known)| *known == sealed).unwrap_or(variants.len());
            if at == variants.len() && at < MAX_VARIANTS {
                self.bytes += sealed.body.len();
                variants.push((info, sealed));
            }
            if let Some((info, _)) = variants.get_mut(at) {
                let seeds = seeds.into_iter().filter(|name| axep_certs::check_name(name).is_ok());
                info.seeds.extend(seeds.take(MAX_NAMES_PER_HIT - info.seeds.len()));
                info.retractions = info.retractions.max(retractions);
                if info.hubs.len() < MAX_NAMES_PER_HIT {
                    info.hubs.insert(hub.to_owned());
                }
            }
        }
        self.trim();
    }

    fn trim(&mut self) {
        while let Some((last, _)) = self.hits.last_key_value() {
            let too_much = self.hits.len() > self.limit || self.bytes > PAGE_BYTES;
            let beyond = self.cutoff.as_ref().is_some_and(|cutoff| last > cutoff);
            if !(beyond || too_much && self.hits.len() > 1) {
                break;
            }
            let dropped = self.hits.pop_last().into_iter().flat_map(|(_, variants)| variants);
            self.bytes -= dropped.map(|(_, sealed)| sealed.body.len()).sum::<usize>();
            if !beyond {
                self.cutoff = self.hits.keys().next_back().cloned();
            }
        }
    }

    /// The merged page.
    pub fn finish(self, mut coverage: Coverage) -> SearchResponse {
        let silent = |hub: &String| !coverage.accounts_for(hub);
        let mut silent = self.relied_on.into_iter().filter(silent).collect();
        coverage.silent.append(&mut silent);
        let hits = Bundle(self.hits.into_values().flatten().collect());
        SearchResponse { hits, next: self.cutoff, coverage, ..SearchResponse::default() }
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Certificate;
    use axep_core::cbor;

    use super::*;

    fn rank(n: u8) -> Rank {
        cbor::decode(&cbor::encode(serde_bytes::Bytes::new(&[n]))).unwrap()
    }

    fn page(ranks: &[u8], more: bool) -> SearchResponse {
        let hit = |n: &u8| {
            let holding = Some((u64::from(*n), Holding(1)));
            let info = HitInfo { holding, ..HitInfo::new(rank(*n)) };
            let body = vec![*n].into();
            let signer = Certificate::from_der(vec![]);
            (info, SealedRecord { body, signature: Default::default(), signer })
        };
        let next = if more { ranks.last().map(|n| rank(*n)) } else { None };
        SearchResponse { hits: Bundle(ranks.iter().map(hit).collect()), next, ..Default::default() }
    }

    fn listed(merge: SearchMerge) -> (Vec<(u8, usize)>, Option<Rank>) {
        let page = merge.finish(Coverage::default());
        (page.hits.0.iter().map(|(info, s)| (s.body[0], info.hubs.len())).collect(), page.next)
    }

    #[test]
    fn a_record_on_two_hubs_is_one_hit_and_the_limit_sets_the_cursor() {
        let mut merge = SearchMerge::new(3);
        merge.add("a", page(&[1, 3, 5], false), |_, _| None);
        merge.add("b", page(&[2, 3], false), |_, _| None);
        assert_eq!(listed(merge), (vec![(1, 1), (2, 1), (3, 2)], Some(rank(3))));
    }

    #[test]
    fn a_page_ends_where_the_shortest_unfinished_one_does() {
        let mut merge = SearchMerge::new(9);
        merge.add("a", page(&[1, 5, 6], false), |_, _| None);
        merge.add("b", page(&[2, 4], true), |log, _| (log == 2).then(|| "c".into()));
        assert_eq!(listed(merge), (vec![(1, 1), (4, 1)], Some(rank(4))));
    }

    #[test]
    fn hits_superseded_by_a_silent_hub_make_the_page_incomplete() {
        let mut merge = SearchMerge::new(9);
        merge.add("behind", page(&[1], false), |_, _| Some("ahead".into()));
        let page = merge
            .finish(Coverage { answered: ["behind".to_owned()].into(), ..Coverage::default() });
        assert_eq!(
            (page.hits.0.len(), Vec::from_iter(page.coverage.silent)),
            (0, vec!["ahead".to_owned()])
        );
    }
}
