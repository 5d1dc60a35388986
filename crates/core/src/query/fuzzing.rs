//! The fuzz targets of both syntaxes.

use std::sync::LazyLock;

use super::{Order, Query, XmlQuery, rank};
use crate::fixture::full_record;
use crate::object::Record;

const TEXTS: [&str; 4] = [
    "(title:\"low tide\" OR date<2000) AND NOT grant(price>5, territory=IT) or size>=1",
    "dc:creator~'é 京' title^=lo subject:* ti* language!=de",
    "date:1990..2004-06 size<=10MiB published>2020-01-01T00:00:00Z",
    "*",
];

static RECORD: LazyLock<Record> = LazyLock::new(full_record);

/// Asserts that `query` survives printing and parsing in both syntaxes.
pub(super) fn assert_round_trips(query: &Query) {
    assert_eq!(query.to_string().parse::<Query>().as_ref().ok(), Some(query), "{query}");
    assert_eq!(&XmlQuery::parse(&query.to_xml()).unwrap().query, query);
    let document = XmlQuery { query: query.clone(), network: false, library: true };
    assert_eq!(XmlQuery::parse(&document.to_xml()).unwrap(), document);
}

fn assert_usable(query: &Query) {
    assert_round_trips(query);
    assert_ne!(query.matches(&RECORD), query.clone().negated().matches(&RECORD));
    rank(query, &Order::Best, &RECORD);
}

/// Valid text queries.
pub fn texts() -> Vec<Vec<u8>> {
    TEXTS.map(Vec::from).into()
}

/// Checks that a text query either parses and is usable, or is rejected at a column within it.
pub fn text(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let last_column = Some(text.chars().count() + 1);
    let parsed = text.parse::<Query>().inspect_err(|error| assert!(error.column() <= last_column));
    parsed.inspect(assert_usable).is_ok()
}

/// Valid XML queries.
pub fn documents() -> Vec<Vec<u8>> {
    let foreign = "<?xml version='1.0'?><!-- a --><ax:query xmlns:ax='urn:a'><source><location>AXDB\
        </location></source><AXinfoQuery><querycondition><test><field>a</field><operator>EQ\
        </operator><value>&#97;&amp;<![CDATA[<]]></value></test></querycondition></AXinfoQuery>\
        </ax:query>";
    let own = TEXTS.map(|text| text.parse::<Query>().unwrap().to_xml());
    own.into_iter().chain([foreign.to_owned()]).map(Vec::from).collect()
}

/// Checks that an XML query that parses is usable.
pub fn document(bytes: &[u8]) -> bool {
    let parsed = XmlQuery::parse(&String::from_utf8_lossy(bytes));
    parsed.inspect(|document| assert_usable(&document.query)).is_ok()
}
