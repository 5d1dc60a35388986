//! Keeps each part's list of the collections around it, which searches and licences rely on.

use std::collections::{BTreeSet, HashSet};

use axep_core::object::{
    Axoid, IN_COLLECTION, MAX_COLLECTIONS, Metadata, ObjectKey, PART_NUMBER, PART_OF, Record,
};
use axep_core::query::Query;

use super::changes::{Change, CommitPolicy};
use super::service::PublishService;
use crate::error::Error;
use crate::search::{Search, Source, number_in};

/// How many collections one search for parts names.
const COLLECTIONS_PER_QUERY: usize = 50;

/// Sets the collections around a record: those that it is a part of, and those around them.
pub fn set_collections<'a>(
    record: &mut Record,
    newest: impl Fn(&Axoid) -> Option<&'a Record>,
) -> Result<(), Error> {
    let mut around = BTreeSet::from_iter(record.metadata.axoids(PART_OF));
    let parents = Vec::from_iter(around.iter().filter_map(newest));
    around.extend(parents.iter().flat_map(|parent| parent.metadata.axoids(IN_COLLECTION)));
    if around.contains(&record.axoid) {
        return Err(Error::usage("it would be a part of itself: name another collection"));
    } else if around.len() > MAX_COLLECTIONS {
        return Err(Error::usage(format!(
            "an object can be in at most {MAX_COLLECTIONS} collections"
        )));
    }
    record.set_collections(around);
    Ok(())
}

impl PublishService {
    /// Makes `fields` name a collection, and gives the part the next number unless it has one there.
    /// Returns the collection's newest record.
    pub(super) async fn join_collection(
        &self,
        id: &str,
        fields: &mut Metadata,
        last: Option<&Record>,
    ) -> Result<Record, Error> {
        let key = self.own_object(&id.parse()?).await?;
        let newest = self.store.newest(self.member(), &[key.axoid]).await?.remove(&key.axoid);
        let collection = newest.map(|signed| signed.record).filter(|record| !record.withdrawn);
        let collection = collection.ok_or_else(|| {
            Error::conflict(format!(
                "the collection {} is withdrawn: publish it again first",
                key.axoid
            ))
        })?;
        fields.remove(PART_OF);
        fields.push(PART_OF, key.axoid.to_string());
        let is_inside =
            last.is_some_and(|last| last.metadata.axoids(PART_OF).any(|it| it == key.axoid));
        if !is_inside && fields.get(PART_NUMBER).is_empty() {
            fields.push(PART_NUMBER, self.next_part_number(&key).await?.to_string());
        }
        Ok(collection)
    }

    async fn next_part_number(&self, collection: &ObjectKey) -> Result<u64, Error> {
        let mut parts = self.search.parts(collection).await?;
        parts.retain(|part| part.metadata.axoids(PART_OF).any(|it| it == collection.axoid));
        let numbers = parts.iter().filter_map(|part| number_in(part, PART_NUMBER));
        Ok(numbers.fold(parts.len() as u64, u64::max).saturating_add(1))
    }

    /// Gives the parts of collections that have moved a new version, and then their own parts.
    pub(super) async fn update_parts(&self, mut moved: Vec<Axoid>) -> Result<(), Error> {
        for _ in 0..MAX_COLLECTIONS {
            let mut parts = Vec::new();
            for collections in moved.chunks(COLLECTIONS_PER_QUERY) {
                let query = Query::any_of(
                    collections.iter().map(|it| Query::equals(PART_OF, &it.to_string())),
                );
                let search =
                    Search { sources: vec![Source::Published], ..Search::new(&query.to_string()) };
                parts.extend(self.search.all_hits(search).await?.into_iter().map(|hit| hit.axoid));
            }
            if parts.is_empty() {
                break;
            }
            let still_there = |_: &mut Record, last: Option<&Record>| {
                last.filter(|last| !last.withdrawn)
                    .map(drop)
                    .ok_or_else(|| Error::not_found("it is withdrawn"))
            };
            let changes = parts.into_iter().map(|axoid| Change::new(axoid, Box::new(still_there)));
            moved = self.commit(changes.collect(), CommitPolicy::Each).await?.1;
        }
        Ok(())
    }

    /// The objects that rows name in `part_of` by their identifiers, and that exist or are in `batch`.
    pub(super) async fn named_collections<'a>(
        &self,
        rows: impl Iterator<Item = &'a Metadata>,
        batch: &[Axoid],
    ) -> Result<HashSet<Axoid>, Error> {
        let named =
            rows.flat_map(|fields| fields.get(PART_OF)).map(|it| Axoid::derived(self.member(), it));
        let mut named = HashSet::<_>::from_iter(named);
        if !named.is_empty() {
            let stored =
                self.store.newest(self.member(), &Vec::from_iter(named.iter().copied())).await?;
            let batch = HashSet::<_>::from_iter(batch);
            named.retain(|axoid| batch.contains(axoid) || stored.contains_key(axoid));
        }
        Ok(named)
    }

    /// Replaces the identifiers in `part_of` with the AXOIDs of `known` collections. Returns a warning
    /// about any other value.
    pub(super) fn link_collections(
        &self,
        fields: &mut Metadata,
        known: &HashSet<Axoid>,
    ) -> Option<String> {
        let mut warning = None;
        let values = fields.get(PART_OF).to_vec();
        if !values.is_empty() {
            fields.remove(PART_OF);
        }
        for value in values {
            let by_identifier =
                Some(Axoid::derived(self.member(), &value)).filter(|it| known.contains(it));
            let axoid = by_identifier.or(value.parse().ok());
            if axoid.is_none() {
                warning = Some(format!(
                    "`part_of` is only text, because no object has the identifier {value:?} yet"
                ));
            }
            fields.push(PART_OF, axoid.map_or(value, |axoid| axoid.to_string()));
        }
        warning
    }
}
