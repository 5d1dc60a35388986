//! `--dry-run`: prints the records as they are read, and then how the columns were interpreted.

use axep_catalog::{Catalog, EntryLocation, Interpretation, Row};
use axep_core::cbor;
use axep_core::object::{MAX_RECORD_BYTES, RecordError};

use super::chunks;
use super::chunks::{Chunk, Deletion};
use super::report::ImportReport;
use crate::cli::outcome::Failure;
use crate::cli::output::{Output, counted, json_text};

pub async fn print(
    catalog: Catalog,
    report: &mut ImportReport,
    out: &mut Output,
) -> Result<(), Failure> {
    let mut records = 0u64;
    let mut deleted = 0u64;
    let print = async |Chunk { rows, origins, deletions, refusals, .. }| {
        for (origin, reason) in refusals {
            report.refuse(origin, reason);
        }
        for (row, origin) in rows.iter().zip(origins) {
            if let Some(reason) = rejection_reason(row) {
                report.refuse(origin, reason);
                continue;
            }
            if out.json {
                out.raw(&format!("{}{}", json_prefix(records), json_text(row)?))?
            } else {
                show(origin.place, row, out)?
            }
            records += 1;
        }
        deleted += deletions.len() as u64;
        if !out.json {
            for Deletion { place, identifier, .. } in deletions {
                out.line(format!("{place} deletes {identifier}"))?;
            }
        }
        Ok(())
    };
    let read = chunks::for_each::<Failure>(catalog, print).await;
    let Interpretation { format, columns, notes, .. } =
        read.as_ref().map(Catalog::interpretation).unwrap_or_default();
    report.notes = notes;
    // JSON output that has started is completed, even if the rest of the catalogue cannot be read.
    if out.json && (read.is_ok() || records > 0) {
        let mut rest = serde_json::json!({
            "format": format,
            "columns": columns,
            "deleted": deleted,
            "refused": report.refused,
            "problems": report.problems,
            "notes": report.notes,
        });
        if let Err(Failure::Node(error)) = &read {
            rest["error"] = error.to_string().into();
        }
        let start = if records == 0 { json_prefix(0) } else { "" };
        out.raw(&format!("{start}],{}\n", &json_text(&rest)?[1..]))?;
    }
    read?;
    if !out.json {
        out.line(format!("Read as {format}."))?;
        let rows = columns.into_iter().map(|used| [used.column, used.read_as, used.kind.into()]);
        out.table(["COLUMN", "READ AS", "KIND"], rows)?;
        let deleted = if deleted > 0 { format!("{deleted} deleted, ") } else { String::new() };
        let records = counted(records, "record");
        let refused = report.refused;
        out.line(format!("{records} read, {deleted}{refused} refused. Nothing was published."))?;
    }
    out.flush()
}

/// The JSON text that precedes a record, given how many have been printed.
fn json_prefix(records: u64) -> &'static str {
    if records == 0 { r#"{"records":["# } else { "," }
}

/// Why the node would refuse a row, as far as that can be told without the node.
fn rejection_reason(row: &Row) -> Option<String> {
    match (&row.path, cbor::encode(&row.metadata).len()) {
        (Some(path), _) if !path.exists() && !axep_store::is_bucket_url(path) => Some(format!(
            "there is no file {}; name its folder with --files, or use --metadata-only",
            path.display()
        )),
        (_, bytes) => (bytes > MAX_RECORD_BYTES).then(|| RecordError::TooLarge(bytes).to_string()),
    }
}

fn show(place: EntryLocation, row: &Row, out: &mut Output) -> Result<(), Failure> {
    let Row { axoid, metadata, grants, to, open, licensed, path, .. } = row;
    let mut lines = Vec::from_iter(axoid.map(|axoid| ("axoid", axoid.to_string())));
    lines.extend(crate::cli::search::fields(metadata));
    lines.extend(grants.iter().flatten().map(|grant| ("grant", grant.to_string())));
    lines.extend((!to.is_empty()).then(|| ("only for", to.join(", "))));
    lines.extend((*open == Some(true)).then(|| ("open", "to anybody".to_owned())));
    lines.extend((*licensed == Some(true)).then(|| ("files", "need a licence".to_owned())));
    lines.extend(path.iter().map(|path| ("file", path.display().to_string())));
    out.line(place)?;
    out.table(["", ""], lines.into_iter().map(|(label, value)| [format!("  {label}"), value]))
}
