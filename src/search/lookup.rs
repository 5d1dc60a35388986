//! Resolving an AXOID or its prefix to one object, and reading that object's history.

use std::collections::{BTreeMap, BTreeSet};

use axep_core::object::{AxoidPattern, ObjectKey, SignedRecord};
use axep_core::query::Query;
use axep_store::Collection;

use super::service::SearchService;
use super::types::{FoundRecord, Source};
use crate::error::{Error, ErrorKind};
use crate::overlay;
use crate::overlay::OverlayError;

/// The limit on objects that the error for an ambiguous AXOID names.
const MAX_CANDIDATES: usize = 5;

/// The one object among `keys`, if there is any. It fails if `pattern` is ambiguous.
pub fn single_match(
    pattern: &AxoidPattern,
    mut keys: Vec<ObjectKey>,
) -> Result<Option<ObjectKey>, Error> {
    if keys.len() <= 1 {
        return Ok(keys.pop());
    }
    let one_axoid = keys.iter().all(|key| key.axoid == keys[0].axoid);
    let named = keys.iter().take(MAX_CANDIDATES);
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
    /// The newest version of the one object that `id` names. If the network cannot be reached and
    /// this node has the object, it returns the local version with a warning.
    pub async fn resolve(
        &self,
        id: &str,
        from: Option<&str>,
    ) -> Result<(FoundRecord, Option<String>), Error> {
        let pattern: AxoidPattern = id.parse()?;
        let mut objects = BTreeMap::<ObjectKey, FoundRecord>::new();
        let mut add = |found: FoundRecord| match objects.get_mut(&found.signed.record.key()) {
            Some(known) => known.merge_from(found),
            None => drop(objects.insert(found.signed.record.key(), found)),
        };
        for (collection, source, member) in self.collections_of(from) {
            for key in self.store.objects(collection, member, &pattern).await? {
                let mut versions = self.store.versions(collection, &key).await?.into_iter();
                if let Some(newest) = versions.rfind(|signed| !signed.record.withdrawn) {
                    add(FoundRecord::local(newest, source));
                }
            }
        }
        let lookup_error = match self.look_up(&pattern, from).await {
            Ok(page) => {
                for hit in page.hits {
                    add(FoundRecord::new(hit, Source::Network));
                }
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
        let key = single_match(&pattern, objects.keys().cloned().collect())?;
        let Some(found) = key.and_then(|key| objects.remove(&key)) else {
            let by = from.map(|member| format!(" by {member}")).unwrap_or_default();
            let unknown = || {
                Error::not_found(format!(
                    "no object {id} is published{by}: look for it with `axep search`"
                ))
            };
            return Err(lookup_error.unwrap_or_else(unknown));
        };
        let is_confirmed = found
            .found_in
            .iter()
            .any(|source| matches!(source, Source::Network | Source::Published));
        let warning = match lookup_error {
            Some(why) if !is_confirmed => {
                Some(format!("This is the newest version held here; {why}"))
            }
            _ => None,
        };
        Ok((found, warning))
    }

    /// The collections that may hold objects of `from`, with the member to look for on each.
    fn collections_of<'a>(
        &'a self,
        from: Option<&'a str>,
    ) -> Vec<(Collection, Source, Option<&'a str>)> {
        let mut collections = vec![
            (Collection::Inbox, Source::Inbox, from),
            (Collection::Library, Source::Library, from),
        ];
        if from.is_none_or(|member| member == self.member) {
            collections.push((Collection::Published, Source::Published, Some(&self.member)));
        }
        collections
    }

    async fn look_up(
        &self,
        pattern: &AxoidPattern,
        from: Option<&str>,
    ) -> Result<overlay::SearchPage, OverlayError> {
        let mut query = match pattern {
            AxoidPattern::Whole(axoid) => Query::equals("axoid", &axoid.to_string()),
            AxoidPattern::Prefix(prefix) => Query::starts_with("axoid", prefix),
        };
        if let Some(member) = from {
            query = query.and(Query::equals("member", member));
        }
        self.overlay.search(overlay::PageRequest::new(query, MAX_CANDIDATES, self.timeout)).await
    }

    /// All records of an object, newest first, from this node and from the network if that can be
    /// reached.
    pub async fn history(&self, key: &ObjectKey) -> Result<Vec<SignedRecord>, Error> {
        let mut records = Vec::new();
        for (collection, ..) in self.collections_of(Some(&key.member)) {
            records.extend(self.store.versions(collection, key).await?);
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
