//! The parts of a collection, in their order.

use std::collections::{HashMap, HashSet};

use axep_core::object::{Axoid, IN_COLLECTION, ObjectKey, PART_NUMBER, PART_OF};
use axep_core::query::Query;

use super::service::SearchService;
use super::types::{Hit, Search, Source};
use crate::error::{Error, ErrorKind};

/// The most objects that one command acts on: the parts of a collection, or the hits of a query.
pub const MAX_OBJECTS: usize = 10_000;

/// The fields that order parts, the first one that differs deciding.
const ORDER: [&str; 5] = [PART_NUMBER, "disc", "track", "season", "episode"];

/// The query for all parts of a collection, at any depth. Only its publisher's objects count.
pub fn parts_query(collection: &ObjectKey) -> Query {
    Query::equals(IN_COLLECTION, &collection.axoid.to_string())
        .and(Query::equals("member", &collection.member))
}

/// A field's leading number, as in `3` or `3/12`.
pub fn number_in(hit: &Hit, field: &str) -> Option<u64> {
    hit.metadata.first(field)?.trim().split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// Puts each part after its collection, and before the next part of that.
fn in_order(collection: Axoid, mut parts: Vec<Hit>) -> Vec<Hit> {
    parts.sort_by_cached_key(|hit| {
        let numbers = ORDER.map(|field| number_in(hit, field).unwrap_or(u64::MAX));
        (numbers, hit.metadata.first("title").map(str::to_owned), hit.axoid)
    });
    let known = HashSet::<_>::from_iter(parts.iter().map(|hit| hit.axoid));
    let mut inside = HashMap::<_, Vec<_>>::new();
    for part in parts.into_iter().rev() {
        // The collection in between may be withdrawn, or be for other members.
        let parent =
            part.metadata.axoids(PART_OF).find(|it| *it == collection || known.contains(it));
        inside.entry(parent.unwrap_or(collection)).or_default().push(part);
    }
    let mut ordered = Vec::new();
    let mut stack = inside.remove(&collection).unwrap_or_default();
    while let Some(part) = stack.pop() {
        stack.extend(inside.remove(&part.axoid).unwrap_or_default());
        ordered.push(part);
    }
    ordered
}

impl SearchService {
    /// All hits of a search. It fails if a hub is silent, or if there are too many.
    pub async fn all_hits(&self, search: Search) -> Result<Vec<Hit>, Error> {
        let mut search = Search { limit: Some(Search::MAX_LIMIT), ..search };
        let mut hits = Vec::new();
        let mut seen = HashSet::new();
        loop {
            let page = self.find(search.clone()).await?;
            if let Some(hub) = page.silent_hubs.iter().find(|hub| !page.absent_hubs.contains(hub)) {
                let why = format!(
                    "{hub} did not answer, so some objects may be missing: try again later"
                );
                return Err(Error::new(ErrorKind::Unavailable, why));
            }
            hits.extend(
                page.hits.into_iter().filter(|hit| seen.insert((hit.axoid, hit.publisher.clone()))),
            );
            if hits.len() > MAX_OBJECTS {
                return Err(Error::usage(format!(
                    "that is more than {MAX_OBJECTS} objects: choose fewer at a time"
                )));
            }
            search.after = page.next;
            if search.after.is_none() {
                return Ok(hits);
            }
        }
    }

    /// The parts of a collection that this member may see, at any depth.
    pub async fn parts(&self, collection: &ObjectKey) -> Result<Vec<Hit>, Error> {
        let source =
            if collection.member == self.member { Source::Published } else { Source::Network };
        let search =
            Search { sources: vec![source], ..Search::new(&parts_query(collection).to_string()) };
        Ok(in_order(collection.axoid, self.all_hits(search).await?))
    }
}
