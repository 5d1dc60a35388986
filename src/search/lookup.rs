//! One object at a time: finding it by what the operator typed, and showing it.

use std::collections::{BTreeMap, BTreeSet};

use axep_core::object::{AxoidPattern, ObjectKey, SignedRecord};
use axep_core::query::{Order, Query};
use axep_store::Collection;

use super::service::SearchService;
use super::types::{Found, Source};
use crate::error::{Error, ErrorKind};
use crate::overlay;
use crate::overlay::OverlayError;

/// Objects named in the error for an ambiguous AXOID.
const CANDIDATES: usize = 5;

/// The one object that `pattern` matches, if it matches any.
pub fn the_one(
    pattern: &AxoidPattern,
    mut keys: Vec<ObjectKey>,
) -> Result<Option<ObjectKey>, Error> {
    if keys.len() <= 1 {
        return Ok(keys.pop());
    }
    let one_axoid = keys.iter().all(|key| key.axoid == keys[0].axoid);
    let named = keys.iter().take(CANDIDATES);
    Err(Error::conflict(if one_axoid {
        let members = named.map(|key| key.member.as_str()).collect::<Vec<_>>().join(", ");
        format!(
            "several members have published {} ({members}): choose one with --from",
            keys[0].axoid
        )
    } else {
        let axoids = named.map(|key| key.axoid.uuid().to_string()).collect::<Vec<_>>().join(", ");
        format!("several objects start with {} ({axoids}): type more of it", pattern.prefix())
    }))
}

impl SearchService {
    /// The newest version of the one object that `id` names. It does without the network if that
    /// cannot be asked and this node has the object, and then says so.
    pub async fn resolve(
        &self,
        id: &str,
        from: Option<&str>,
    ) -> Result<(Found, Option<String>), Error> {
        let pattern: AxoidPattern = id.parse()?;
        let mut objects = BTreeMap::<ObjectKey, Found>::new();
        let mut add = |found: Found| match objects.get_mut(&found.signed.record.key()) {
            Some(known) => known.absorb(found),
            None => drop(objects.insert(found.signed.record.key(), found)),
        };
        for (shelf, source, member) in self.shelves_of(from) {
            for key in self.store.objects(shelf, member, &pattern).await? {
                let mut versions = self.store.versions(shelf, &key).await?.into_iter();
                versions
                    .rfind(|s| !s.record.withdrawn)
                    .into_iter()
                    .for_each(|s| add(Found::here(s, source)));
            }
        }
        let unheard = match self.look_up(&pattern, from).await {
            Ok(page) => {
                page.hits.into_iter().for_each(|hit| add(Found::new(hit, Source::Network)));
                let silent = Vec::from_iter(page.coverage.silent).join(", ");
                (!silent.is_empty()).then(|| {
                    let why = format!(
                        "{silent} did not answer, so {id} could not be looked up: try again later"
                    );
                    Error::new(ErrorKind::Unavailable, why)
                })
            }
            Err(error) => Some(error.into()),
        };
        let key = the_one(&pattern, objects.keys().cloned().collect())?;
        let Some(found) = key.and_then(|key| objects.remove(&key)) else {
            let by = from.map(|member| format!(" by {member}")).unwrap_or_default();
            let unknown = || {
                Error::not_found(format!(
                    "no object {id} is published{by}: look for it with `axep search`"
                ))
            };
            return Err(unheard.unwrap_or_else(unknown));
        };
        let vouched = found
            .found_in
            .iter()
            .any(|source| matches!(source, Source::Network | Source::Published));
        let warning = unheard
            .filter(|_| !vouched)
            .map(|why| format!("This is the newest version held here; {why}"));
        Ok((found, warning))
    }

    /// The shelves that may hold objects of `from`, with the member to look for on each.
    fn shelves_of<'a>(
        &'a self,
        from: Option<&'a str>,
    ) -> Vec<(Collection, Source, Option<&'a str>)> {
        let mut shelves = vec![
            (Collection::Inbox, Source::Inbox, from),
            (Collection::Library, Source::Library, from),
        ];
        if from.is_none_or(|member| member == self.member) {
            shelves.push((Collection::Published, Source::Published, Some(&self.member)));
        }
        shelves
    }

    async fn look_up(
        &self,
        pattern: &AxoidPattern,
        from: Option<&str>,
    ) -> Result<overlay::SearchPage, OverlayError> {
        let query = match pattern {
            AxoidPattern::Whole(axoid) => Query::equals("axoid", &axoid.to_string()),
            AxoidPattern::Prefix(prefix) => Query::starts_with("axoid", prefix),
        };
        let query = from
            .into_iter()
            .fold(query, |query, member| query.and(Query::equals("member", member)));
        let patience = self.timeout;
        self.overlay
            .search(overlay::Search {
                query,
                order: Order::Best,
                after: None,
                limit: CANDIDATES,
                patience,
            })
            .await
    }

    /// All records of an object that this node or, if it can be asked, the network has, newest first.
    pub async fn history(&self, key: &ObjectKey) -> Result<Vec<SignedRecord>, Error> {
        let mut records = Vec::new();
        for (shelf, ..) in self.shelves_of(Some(&key.member)) {
            records.extend(self.store.versions(shelf, key).await?);
        }
        if key.member != self.member {
            let remote = self.overlay.history(&key.member, Some(key.axoid)).await;
            records.extend(remote.map(|(remote, _)| remote).unwrap_or_default());
        }
        let mut seen = BTreeSet::new();
        records.retain(|signed| seen.insert(signed.record.precedence()));
        records.sort_by_key(|signed| std::cmp::Reverse(signed.record.precedence()));
        Ok(records)
    }
}
