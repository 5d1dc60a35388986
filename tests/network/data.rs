//! Real inputs, from the folder that `AXEP_TEST_DATA` names.

use std::fs;
use std::io::Read;
use std::path::PathBuf;

use serde_json::Value;

pub const TATE_ROWS: u64 = 69_202;

pub fn data(name: &str) -> Vec<u8> {
    let dir = PathBuf::from(std::env::var_os("AXEP_TEST_DATA").expect("AXEP_TEST_DATA is not set"));
    fs::read(dir.join(name)).unwrap()
}

pub fn gunzipped(name: &str) -> Vec<u8> {
    let mut table = Vec::new();
    flate2::read::GzDecoder::new(&data(name)[..]).read_to_end(&mut table).unwrap();
    table
}

pub fn tate() -> Vec<u8> {
    gunzipped("tate.csv.gz")
}

/// Queries on that table, each with its number of `hits` and the `sha256` of their identifiers.
pub fn tate_queries() -> Vec<Value> {
    let lines = String::from_utf8(data("tate-queries.jsonl")).unwrap();
    let queries: Vec<_> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(queries.len(), 66);
    queries
}
