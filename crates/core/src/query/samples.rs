//! Records and queries for tests: written out, random from a small vocabulary, or real.

use std::io::Read;
use std::path::PathBuf;

use axep_core::object::{Axoid, Content, Digest, Grant, InfoHash, Record};
use axep_core::query::codes::CODED_GRANT_FIELDS;
use axep_core::query::limits::Budget;
use axep_core::query::{Order, Query, QueryOperator};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

const FIELDS: [&str; 11] = [
    "title",
    "creator",
    "subject",
    "description",
    "date",
    "age_min",
    "price",
    "language",
    "identifier",
    "duration",
    "shelf: \"mark\"",
];
const NODE_FIELDS: [&str; 6] = ["axoid", "version", "member", "size", "filename", "published"];
const WORDS: [&str; 27] = [
    "Straße",
    "strasse",
    "“Łódź”",
    "the",
    "riverside",
    "reverside",
    "rivr",
    "Thamse",
    "cities",
    "city",
    "b",
    "river",
    "Rivière",
    "RIVERS",
    "thames",
    "a",
    "ab",
    "not",
    "東京",
    "京都",
    "が",
    "か",
    "น้ำ",
    "ΟΔΟΣ",
    "2004",
    "\0",
    "\u{301}",
];
const JOINTS: [&str; 7] = [" ", " ", " ", "", ", ", "-", "\t\n"];
const CODES: [&str; 16] = [
    "en",
    "en-GB",
    "eng",
    "Deutsch",
    "fr, en",
    "ru",
    "IT",
    "EU",
    "WORLD",
    "-IT",
    "US-CA",
    "Europe except FR",
    "978-0-306-40615-7",
    "0306406152",
    "doi:10.1000/A-1",
    "yes",
];
const MEASURES: [&str; 23] = [
    "500 BC",
    "19th century",
    "1990s",
    "95 min",
    "01:35:00",
    "PT2H",
    "5700",
    "1",
    "2",
    "0.99",
    "1.00",
    "-3",
    "2KiB",
    "2048",
    "1999",
    "2004",
    "2004-05",
    "2004-05-17",
    "2004-12-31T23:30:00-02:00",
    "2005",
    "c. 1999",
    "1999-2004",
    "urn:axmedis:00000:obj:",
];
const OPERATORS: [QueryOperator; 13] = [
    QueryOperator::Match,
    QueryOperator::Match,
    QueryOperator::Match,
    QueryOperator::Equal,
    QueryOperator::NotEqual,
    QueryOperator::Contains,
    QueryOperator::StartsWith,
    QueryOperator::Less,
    QueryOperator::AtMost,
    QueryOperator::Greater,
    QueryOperator::AtLeast,
    QueryOperator::Exists,
    QueryOperator::Between,
];

/// Settings under which a property test does the same on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(4444), failure_persistence: None, ..Config::default() }
}

/// A record with these values, in which `grant` stands for a grant and `size` for content.
pub fn record(values: &[(&str, &str)]) -> Record {
    let axoid = Axoid::derived("acme", &format!("{values:?}"));
    // 2004-05-17T06:30:00Z
    let mut record = Record::new("acme", axoid, 1_084_775_400);
    for &(field, value) in values {
        match field {
            "grant" => record.grants.push(value.parse().unwrap()),
            "size" => record.content = Some(content(value.parse().unwrap())),
            _ => record.metadata.add(field, value).unwrap(),
        }
    }
    record
}

fn content(size: u64) -> Content {
    let info_hash = InfoHash::of(b"");
    let digest = Digest::of(b"");
    Content {
        name: "River.flac".into(),
        size,
        info_hash,
        info_digest: digest,
        manifest: digest,
        outside: None,
    }
}

/// Random text from a vocabulary that is small enough for random queries to match random records.
fn text() -> BoxedStrategy<String> {
    let phrase = vec((select(&WORDS), select(&JOINTS)), 1..4)
        .prop_map(|parts| parts.into_iter().flat_map(<[&str; 2]>::from).collect::<String>());
    let long =
        (select(&["x", "京é", "xy "]), select(&[21, 22, 63, 64, 65, 128, 130]), select(&WORDS))
            .prop_map(|(piece, times, end)| piece.repeat(times) + end);
    prop_oneof![6 => phrase, 3 => select(&MEASURES).prop_map(String::from), 3 => select(&CODES).prop_map(String::from), 1 => long].boxed()
}

/// Between `count.start` and `count.end` records of different objects.
pub fn records(count: std::ops::Range<usize>) -> impl Strategy<Value = Vec<Record>> {
    let measure = || proptest::option::of(select(&MEASURES).prop_map(String::from));
    let grant_parts = (text(), measure(), vec(text(), 0..3), measure(), measure());
    let grant = grant_parts.prop_map(|(action, price, territory, from, until)| {
        let mut grant = Grant::default();
        grant.territory.extend(territory);
        grant.action = action;
        grant.price = price;
        grant.exclusive = from.is_some();
        grant.from = from;
        grant.until = until;
        grant
    });
    let parts = (vec((select(&FIELDS), text()), 0..9), vec(grant, 0..3), 0..4u32);
    vec(parts, count).prop_map(|all| {
        let records = all.into_iter().enumerate().map(|(number, (values, grants, variant))| {
            let member = ["acme", "studio"][number / 9 % 2];
            let axoid = Axoid::derived("acme", &number.to_string());
            let mut record =
                Record::new(member, axoid, 1_060_000_000 + i64::from(variant) * 20_000_000);
            values.iter().for_each(|(field, value)| record.metadata.add(field, value).unwrap());
            record.content = (variant > 0).then(|| content(u64::from(variant) * 1024));
            Record { grants, version: variant + 1, ..record }
        });
        records.collect()
    })
}

fn leaf(values: BoxedStrategy<String>, in_grant: bool) -> impl Strategy<Value = Query> {
    let named = |names: &'static [&'static str]| select(names).prop_map(Some);
    let field = if in_grant {
        prop_oneof![3 => named(&Grant::FIELDS), 2 => named(&CODED_GRANT_FIELDS)].boxed()
    } else {
        prop_oneof![8 => named(&FIELDS), 2 => named(&NODE_FIELDS), 1 => named(&Grant::FIELDS), 3 => Just(None)]
            .boxed()
    };
    let ends = (select(&MEASURES), select(&MEASURES));
    (field, select(&OPERATORS), values, ends).prop_map(
        move |(field, operator, value, (low, high))| {
            let test = |operator, value: &str| Query::condition(field, operator, value, in_grant);
            test(operator, &value)
                .or_else(|_| test(operator, low))
                .or_else(|_| test(operator, &format!("{low}..{high}")))
                .or_else(|_| test(QueryOperator::Match, &value))
                .unwrap_or(Query::All)
        },
    )
}

fn tree(leaf: impl Strategy<Value = Query> + 'static) -> impl Strategy<Value = Query> {
    leaf.prop_recursive(3, 6, 2, |inner| {
        prop_oneof![
            inner.clone().prop_map(Query::negated),
            vec(inner.clone(), 2..4).prop_map(Query::all_of),
            vec(inner, 2..4).prop_map(Query::any_of),
        ]
    })
}

/// Queries whose values come from `values`.
pub fn queries_of(values: BoxedStrategy<String>) -> impl Strategy<Value = Query> {
    let grant = tree(leaf(values.clone(), true)).prop_map(|inner| Query::Grant(Box::new(inner)));
    let leaf = prop_oneof![6 => leaf(values, false), 1 => grant].boxed();
    prop_oneof![leaf.clone(), tree(leaf)]
        .prop_filter("within the limits", |query| Budget::default().spend(query).is_ok())
}

/// Queries for whole values of [`records`], for parts of them, and for their AXOIDs.
pub fn queries() -> impl Strategy<Value = Query> {
    let part =
        (text(), 0..3usize, 1..70usize, select(&["", "*"])).prop_map(|(text, skip, take, end)| {
            text.chars().skip(skip).take(take).collect::<String>() + end
        });
    let axoid =
        (0..9u8, 1..37usize, select(&OPERATORS[2..7])).prop_map(|(number, length, operator)| {
            let uuid = Axoid::derived("acme", &number.to_string()).uuid().to_string();
            Query::condition(Some("axoid"), operator, &uuid[..length], false).unwrap()
        });
    prop_oneof![20 => queries_of(prop_oneof![text(), part].boxed()), 1 => axoid]
}

/// Plain texts for [`records`], some with their ends cut off.
pub fn plain_texts() -> impl Strategy<Value = String> {
    (vec(text(), 1..4), 0..4usize).prop_map(|(parts, cut)| {
        let text = parts.join(" ");
        text.chars().take(text.chars().count().saturating_sub(cut)).collect()
    })
}

/// Every kind of order.
pub fn orders() -> impl Strategy<Value = Order> {
    let names = [&FIELDS[..], &NODE_FIELDS, &["until", "absent"]].concat();
    let by_field = (select(names), any::<bool>())
        .prop_map(|(name, descending)| Order::Field { name: name.into(), descending });
    prop_oneof![Just(Order::Best), by_field]
}

fn data(file: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("AXEP_TEST_DATA").expect("AXEP_TEST_DATA is set")).join(file)
}

/// The Tate's catalogue.
pub fn tate_records() -> Vec<Record> {
    let mut text = String::new();
    let file = std::fs::File::open(data("tate.csv.gz")).unwrap();
    flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap();
    let mut reader = csv::Reader::from_reader(text.as_bytes());
    let header = reader.headers().unwrap().clone();
    let rows = reader.records().map(Result::unwrap);
    rows.map(|row| {
        let mut record = Record::new("tate", Axoid::derived("tate", &row[0]), 0);
        header
            .iter()
            .zip(&row)
            .for_each(|(field, cell)| record.metadata.add_cell(field, cell).unwrap());
        record
    })
    .collect()
}

/// Asserts that `search` gives the known hits for each of the 66 queries on the Tate's catalogue.
pub fn check_tate_queries<'a>(search: impl Fn(&Query) -> Vec<&'a Record>) {
    let lines = std::fs::read_to_string(data("tate-queries.jsonl")).unwrap();
    assert_eq!(lines.lines().count(), 66);
    for line in lines.lines() {
        let known: serde_json::Value = serde_json::from_str(line).unwrap();
        let hits = search(&known["query"].as_str().unwrap().parse().unwrap());
        let mut found: Vec<_> =
            hits.iter().filter_map(|hit| hit.metadata.first("identifier")).collect();
        found.sort_unstable();
        assert_eq!(known["hits"], found.len(), "{line}");
        assert_eq!(known["sha256"], Digest::of(found.join("\n").as_bytes()).to_string(), "{line}");
    }
}
