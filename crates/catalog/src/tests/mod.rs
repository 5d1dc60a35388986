//! Tests that import and export small files, in the formats that people save.

mod audience;
mod exports;
mod formats;
mod profiles;
mod rejections;
mod values;
mod workbooks;
mod xml;

use serde_json::{Value, json};

use super::*;

/// The entries of a file with this name and content, and how it was interpreted.
fn open(
    name: &str,
    bytes: &[u8],
    options: ImportOptions,
) -> Result<(Vec<CatalogEntry>, Interpretation), String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(name), bytes).unwrap();
    let mut catalog = Catalog::open(&dir.path().join(name), options).map_err(|e| e.to_string())?;
    let mut entries = Vec::new();
    while let Some((entry, _)) = catalog.next_entry().map_err(|error| error.to_string())? {
        entries.push(entry);
    }
    Ok((entries, catalog.interpretation()))
}

/// Each row as JSON, or its location and why it is rejected.
#[track_caller]
fn read_with(bytes: impl AsRef<[u8]>, options: ImportOptions) -> Vec<Value> {
    let report = |CatalogEntry { location: start, item }| match item {
        ParsedRecord::Row(row) => json!(row),
        ParsedRecord::Deletion(identifier) => json!({ "deletes": identifier }),
        ParsedRecord::Rejection { reason, .. } => json!(format!("{start}: {reason}")),
    };
    open("catalogue", bytes.as_ref(), options).unwrap().0.into_iter().map(report).collect()
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>) -> Vec<Value> {
    read_with(bytes, ImportOptions::default())
}

#[track_caller]
fn assert_rejected(entry: &Value, words: &[&str]) {
    let says_all =
        entry.as_str().is_some_and(|cause| words.iter().all(|word| cause.contains(word)));
    assert!(says_all, "{entry} lacks one of {words:?}");
}

fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|(from, to)| (from.to_string(), to.to_string())).collect()
}
