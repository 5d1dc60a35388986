//! Notices an import that would publish a catalogue a second time, as when `--map` has been forgotten.

use axep_catalog::Row;
use axep_core::object::Metadata;
use axep_core::query::Query;

use crate::api::Client;
use crate::error::Error;
use crate::search::{Hit, Results, Search, Source};

/// How many of the first rows are looked up, and how many of them have to be duplicates.
const SAMPLE: usize = 8;
const MIN_DUPLICATES: usize = 2;

/// How many of a row's values are tried as the title, which may be in a column that is not mapped.
const MAX_TITLES: usize = 20;
const MAX_TITLE_BYTES: usize = 300;

fn values(fields: &Metadata) -> impl Iterator<Item = &String> {
    fields.iter().flat_map(|(_, values)| values)
}

/// Whether a row and an object with its title are the same work. Different identifiers mean that they are
/// not, unless one side has the other's in some field.
fn is_same(row: &Metadata, object: &Metadata) -> bool {
    let has = |fields: &Metadata, value: &str| values(fields).any(|it| it == value);
    match (row.first("identifier"), object.first("identifier")) {
        (None, None) => {
            values(object).all(|it| has(row, it)) || values(row).all(|it| has(object, it))
        }
        (ours, theirs) => {
            let is_contained = |inner: &Metadata, outer| values(inner).all(|it| has(outer, it));
            ours.is_some_and(|it| has(object, it))
                || theirs.is_some_and(|it| has(row, it))
                || ours.is_none() && is_contained(row, object)
                || theirs.is_none() && is_contained(object, row)
        }
    }
}

/// Fails if most of these first rows are published already as other objects.
pub async fn check(node: &Client, member: &str, rows: &[Row]) -> Result<(), Error> {
    let sample = Vec::from_iter(rows.iter().step_by(rows.len().div_ceil(SAMPLE).max(1)));
    let mut duplicates = Vec::<Hit>::new();
    for row in &sample {
        let titles = row
            .metadata
            .first("title")
            .into_iter()
            .chain(values(&row.metadata).map(String::as_str));
        let titles = titles.filter(|it| it.len() <= MAX_TITLE_BYTES).take(MAX_TITLES);
        let axoid = row.object(member);
        let itself = Query::equals("axoid", &axoid.to_string());
        let find = async |query: Query| {
            let search =
                Search { sources: vec![Source::Published], ..Search::new(&query.to_string()) };
            // This is only a precaution, so a value that no query can hold is passed over.
            node.post::<Results>(&["search"], &search)
                .await
                .map(|results| results.hits)
                .unwrap_or_default()
        };
        // A release's tracks and their files' own tags are meant to recur.
        if row.axoid.is_some()
            || !row.metadata.get("part_of").is_empty()
            || !find(itself).await.is_empty()
        {
            return Ok(());
        }
        let namesakes =
            find(Query::any_of(titles.map(|title| Query::equals("title", title)))).await;
        duplicates.extend(namesakes.into_iter().find(|hit| is_same(&row.metadata, &hit.metadata)));
    }
    match duplicates.first() {
        Some(Hit { axoid, metadata, .. })
            if duplicates.len() >= MIN_DUPLICATES && duplicates.len() * 4 >= sample.len() * 3 =>
        {
            Err(Error::conflict(format!(
                "nothing was imported, because it would duplicate a catalogue: {:?} is {axoid} already, and so on. \
                 Give the --map or the --catalogue of that import, or else --allow-duplicates",
                metadata.first("title").unwrap_or_default()
            )))
        }
        _ => Ok(()),
    }
}
