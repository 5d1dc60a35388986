//! The fuzz target of a record's body, which a member can fill with anything and sign.

use std::sync::LazyLock;

use axep_core::cbor;
use axep_core::fixture::full_record;
use axep_core::object::Record;
use axep_core::query::{Order, Query, Rank, rank};

use super::keys::term_keys;
use super::terms::analyse;
use super::{BloomFilter, Probe};

/// This many of a record's own values are searched for.
const VALUES_SEARCHED: usize = 8;

static QUERIES: LazyLock<[Query; 6]> = LazyLock::new(|| {
    ["tide", "title~ow", "title:ti*", "date:1990..2004", "age_min>1", "grant(price<5 territory=IT)"]
        .map(|text| text.parse().unwrap())
});

pub fn records() -> Vec<Vec<u8>> {
    let mut restricted = Record { withdrawn: true, content: None, ..full_record() };
    restricted.restrict(["buyer".to_owned()].into());
    [full_record(), restricted].iter().map(|record| cbor::encode(record).into()).collect()
}

/// Checks that a record and its ranks round-trip, and that no summary hides it from a query.
pub fn record(bytes: &[u8]) -> bool {
    let Ok(record) = cbor::decode::<Record>(bytes) else { return false };
    assert_eq!(cbor::decode::<Record>(&cbor::encode(&record)).unwrap(), record);
    let mut summary = BloomFilter::with_capacity(bytes.len());
    analyse(&record, |term| term_keys(term, |key| _ = summary.insert(key)));

    let values = record.fields().map(|(field, values)| (field, values[0].clone()));
    let mut own = Vec::new();
    for (field, value) in values.take(VALUES_SEARCHED) {
        own.extend([Query::equals(field, &value), Query::starts_with(field, &value)]);
        let order = Order::Field { name: field.to_owned(), descending: true };
        let rank = rank(&QUERIES[0], &order, &record);
        assert_eq!(cbor::decode::<Rank>(&cbor::encode(&rank)).unwrap(), rank);
    }
    for query in QUERIES.iter().chain(&own).filter(|query| query.matches(&record)) {
        assert!(summary.may_match(&Probe::for_reader(query, "nobody")), "{query}: {record:?}");
    }
    true
}
