//! Tests of the index and its summary keys, mostly against the reference matcher.

mod plain;
#[path = "../../../../core/src/query/samples.rs"]
mod samples;
mod search;
mod storage;
mod summary;

use std::time::{Duration, Instant};

use axep_core::object::Record;
use axep_core::query::{Order, Query, Rank};
use tempfile::TempDir;

use super::{HitPage, Index, Writer, open};

/// Builds an index of `records`, with their positions as ids, committing `batch` at a time.
fn indexed(records: &[Record], batch: usize) -> (Index, Writer, TempDir) {
    let dir = TempDir::new().unwrap();
    let (index, mut writer) = open(dir.path()).unwrap();
    for (id, record) in records.iter().enumerate() {
        writer.put(id as u64, record, |_| {}).unwrap();
        if (id + 1) % batch == 0 || id + 1 == records.len() {
            writer.commit(id as u64 + 1).unwrap();
        }
    }
    (index, writer, dir)
}

fn page(
    index: &Index,
    query: &Query,
    order: &Order,
    after: Option<&Rank>,
    limit: usize,
) -> HitPage {
    index
        .search(
            "",
            &query.clone().into(),
            order,
            after,
            limit,
            Instant::now() + Duration::from_secs(600),
        )
        .unwrap()
}

fn ids(index: &Index, query: &str) -> Vec<u64> {
    let hits = page(index, &query.parse().unwrap(), &Order::Best, None, usize::MAX).hits;
    let mut ids: Vec<_> = hits.into_iter().map(|(_, id)| id).collect();
    ids.sort_unstable();
    ids
}
