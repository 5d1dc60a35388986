//! `import`: a catalogue file to the node, a batch of rows at a time.

use std::path::Path;

use serde::Serialize;

use super::args::Import;
use super::output::{Output, json_text, note, progress_bar, several};
use super::{Done, Failure, Outcome, absolute, publish};
use crate::api::{Client, Rows};
use crate::catalog::{Catalog, Row};
use crate::node::{Error, Imported};
use crate::overlay::Delivery;

/// Rows and bytes to a request, which is one transaction.
const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: u64 = 4 << 20;

/// Refused rows that are listed. The others are counted.
const PROBLEMS_LISTED: usize = 1000;

#[derive(Default, Serialize)]
struct Summary {
    added: u64,
    updated: u64,
    unchanged: u64,
    refused: u64,
    problems: Vec<Problem>,
    delivery: Option<Delivery>,
}

#[derive(Serialize)]
struct Problem {
    line: u64,
    reason: String,
}

impl Summary {
    fn refuse(&mut self, line: u64, reason: String) {
        self.refused += 1;
        if self.problems.len() < PROBLEMS_LISTED {
            self.problems.push(Problem { line, reason });
        }
    }

    fn list_problems(&mut self, file: &Path) {
        self.problems.sort_by_key(|problem| problem.line);
        for Problem { line, reason } in &self.problems {
            note(format!("{}, line {line}: {reason}", file.display()));
        }
    }

    /// The next rows that can be read, with their lines.
    fn read_batch(&mut self, catalog: &mut Catalog) -> Result<(Vec<u64>, Vec<Row>), Error> {
        let (mut lines, mut rows, start) = (Vec::new(), Vec::new(), catalog.progress());
        while rows.len() < BATCH_ROWS
            && (rows.is_empty() || catalog.progress() - start < BATCH_BYTES)
            && let Some((line, row)) = catalog.next_row()?
        {
            match row {
                Ok(row) => {
                    lines.push(line);
                    rows.push(row);
                }
                Err(reason) => self.refuse(line, reason),
            }
        }
        Ok((lines, rows))
    }
}

pub async fn run(home: &Path, args: Import, out: &mut Output) -> Outcome {
    if args.file.to_string_lossy().contains("://") {
        return Err(
            Error::usage("this release imports files only: download the catalogue first").into()
        );
    }
    let beside = absolute(&args.file)?.parent().map(Path::to_owned);
    let files = args.files.as_deref().map(absolute).transpose()?.or(beside);
    let mut catalog = Catalog::open(&args.file, files.filter(|_| !args.metadata_only))?;
    let mut summary = Summary::default();
    let done = match args.dry_run {
        true => rehearse(&mut catalog, &mut summary, out).map(|()| Done::Fully),
        false => send(&Client::connect(home)?, &args.file, &mut catalog, &mut summary, out).await,
    };
    summary.list_problems(&args.file);
    Ok(Done::fully_if(done? == Done::Fully && summary.refused == 0))
}

async fn send(
    node: &Client,
    file: &Path,
    catalog: &mut Catalog,
    summary: &mut Summary,
    out: &mut Output,
) -> Outcome {
    let bar = progress_bar(
        file.metadata().map_or(0, |about| about.len()),
        "[{bar:30}] {percent}%  {msg}",
    );
    loop {
        let (lines, rows) = summary.read_batch(catalog)?;
        let last = rows.is_empty();
        let sent: Result<Imported, _> = node.post(&["imports"], &Rows { rows }).await;
        let so_far = summary.added + summary.updated + summary.unchanged;
        let imported = sent.map_err(|error| match so_far {
            0 => error,
            rows => Error::new(
                error.kind(),
                format!("{error}; {rows} rows are in, and importing again adds the rest"),
            ),
        })?;
        summary.added += imported.added;
        summary.updated += imported.updated;
        summary.unchanged += imported.unchanged;
        for refusal in imported.refused {
            summary.refuse(lines.get(refusal.row).copied().unwrap_or(0), refusal.reason);
        }
        if last {
            break;
        }
        bar.set_position(catalog.progress());
        bar.set_message(several(so_far + lines.len() as u64, "row"));
    }
    bar.set_message("waiting for the hubs");
    let delivery: Delivery = node.get(&["delivery"], &()).await?;
    drop(bar);
    summary.delivery = Some(delivery.clone());
    summary.problems.sort_by_key(|problem| problem.line);
    let Summary { added, updated, unchanged, refused, .. } = *summary;
    out.result(summary, |out| {
        out.line(format!(
            "{added} added, {updated} updated, {unchanged} unchanged, {refused} refused."
        ))
    })?;
    Ok(publish::report(&delivery))
}

/// Prints the records as they are read.
fn rehearse(catalog: &mut Catalog, summary: &mut Summary, out: &mut Output) -> Result<(), Failure> {
    let mut count = 0u64;
    out.raw(if out.json { r#"{"records":["# } else { "" })?;
    while let Some((line, row)) = catalog.next_row()? {
        let row = match row {
            Ok(Row { path: Some(path), .. }) if !path.exists() => {
                Err(format!("there is no file {}", path.display()))
            }
            row => row,
        };
        match row {
            Err(reason) => {
                summary.refuse(line, reason);
                continue;
            }
            Ok(row) if out.json => {
                out.raw(&format!("{}{}", if count > 0 { "," } else { "" }, json_text(&row)?))?
            }
            Ok(row) => {
                out.line(format!("line {line}"))?;
                let values = row
                    .metadata
                    .iter()
                    .flat_map(|(field, all)| all.iter().map(move |v| (field, v.clone())));
                let file = row.path.iter().map(|path| ("file", path.display().to_string()));
                out.table(
                    ["", ""],
                    values.chain(file).map(|(field, value)| [format!("  {field}"), value]),
                )?;
            }
        }
        count += 1;
    }
    match out.json {
        true => out.raw(&format!(
            "],\"refused\":{},\"problems\":{}}}\n",
            summary.refused,
            json_text(&summary.problems)?
        )),
        false => out.line(format!(
            "{} read, {} refused. Nothing was published.",
            several(count, "record"),
            summary.refused
        )),
    }
}
