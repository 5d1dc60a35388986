//! `export`: a catalogue from the node, to standard output or to a file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_catalog::ExportFormat;
use clap::Args;

use super::flags::SourceArg;
use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note, progress_bar};
use super::output_file::OutputFile;
use super::search;
use crate::api::Client;
use crate::api::routes::catalogues::SUMMARY_HEADER;
use crate::error::Error;
use crate::search::Exported;

#[derive(Args)]
pub struct ExportArgs {
    /// A query, as for `search` [default: this member's own records]
    query: Vec<String>,
    /// A plain text, as for `search`
    #[arg(long, value_name = "WORDS", allow_hyphen_values = true)]
    text: Option<String>,
    /// Sort by a field, as for `search`
    #[arg(long, value_name = "FIELD", allow_hyphen_values = true)]
    sort: Option<String>,
    /// The file to write, or to replace [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The format of the catalogue [default: from FILE's extension, or csv]
    #[arg(long, value_enum)]
    format: Option<ExportFormat>,
    /// Where to search [default: network]
    #[arg(long, value_enum, value_delimiter = ',')]
    source: Vec<SourceArg>,
}

pub async fn run(node: &Client, args: ExportArgs, out: &mut Output) -> Outcome {
    let path = args.out.filter(|path| path != Path::new("-"));
    let format = match (&path, args.format) {
        (None, _) if out.json => ExportFormat::Jsonl,
        (Some(path), None) if path.extension().is_some() => {
            ExportFormat::of(path).ok_or_else(|| {
                Error::usage(format!(
                    "cannot tell the export format from the name {path:?}: use --format"
                ))
            })?
        }
        (_, format) => format.unwrap_or_default(),
    };
    let file = path.as_deref().map(OutputFile::open).transpose()?;
    let query = (!args.query.is_empty()).then(|| args.query.join(" "));
    let export = crate::search::Export {
        format,
        query,
        text: args.text,
        sources: search::sources(&args.source),
        sort: args.sort,
    };
    let spinner = progress_bar(0, "{spinner} exporting, {elapsed}");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let mut response = node.download(&["exports"], &export).await?;
    drop(spinner);
    let summary = response.headers().get(SUMMARY_HEADER).map_or(&b""[..], |text| text.as_bytes());
    let exported: Exported = serde_json::from_slice(summary).map_err(Error::failed)?;
    let mut next = async || response.chunk().await.map_err(|error| node.transport_error(error));

    if let Some(mut file) = file {
        // Excel needs the byte-order mark to recognise UTF-8.
        file.write(if format == ExportFormat::Csv { "\u{feff}".as_bytes() } else { b"" })?;
        while let Some(chunk) = next().await? {
            file.write(&chunk)?;
        }
        let path = file.finish()?;
        let mut report = serde_json::json!(exported);
        report["path"] = path.to_string_lossy().into();
        let records = counted(exported.exported, "record");
        out.result(&report, |out| out.line(format!("Wrote {records} to {}.", path.display())))?;
    } else {
        // With `--json`, the JSON Lines become one array: each newline but the last becomes a comma.
        let mut commas = if out.json { exported.exported.saturating_sub(1) } else { 0 };
        out.raw(if out.json { "[" } else { "" })?;
        while let Some(chunk) = next().await? {
            let mut chunk = Vec::from(chunk);
            for end in chunk.iter_mut().filter(|byte| **byte == b'\n').take(commas as usize) {
                *end = b',';
                commas -= 1;
            }
            out.bytes(&chunk)?;
        }
        out.raw(if out.json { "]\n" } else { "" })?;
    }
    if !exported.complete && exported.silent_hubs.is_empty() {
        note("Incomplete: no hub is linked, so the network was not searched.");
    }
    search::report_silent_hubs(exported.silent_hubs);
    Ok(Completion::complete_if(exported.complete))
}
