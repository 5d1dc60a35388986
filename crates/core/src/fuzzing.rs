//! This crate's fuzz targets. Each runs as a seeded test, and under libFuzzer by `fuzz/run`.

use crate::query;

crate::fuzz_targets! {
    query_text: query::fuzzing::texts, query::fuzzing::text, 2000;
    query_xml: query::fuzzing::documents, query::fuzzing::document, 2000;
}
