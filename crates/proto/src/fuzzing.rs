//! This crate's fuzz targets. Each runs as a seeded test, and under libFuzzer by `fuzz/run`.

use crate::{messages, routing, summary};

axep_core::fuzz_targets! {
    advert: routing::fuzzing::adverts, routing::fuzzing::advert, 3000;
    payload: messages::fuzzing::payloads, messages::fuzzing::payload, 3000;
    record: summary::fuzzing::records, summary::fuzzing::record, 1000;
    routing: routing::fuzzing::conversations, routing::fuzzing::conversation, 500;
    summary: routing::fuzzing::summaries, routing::fuzzing::summary, 3000;
}
